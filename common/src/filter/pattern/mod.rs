//! Regular expressions whose searches can pause.
//!
//! A pattern in Rust's syntax searches the stored bytes with an automaton. One in Java's syntax searches the text that Java
//! would decode from them: with an automaton if there is one, and otherwise by backtracking, within limits.

mod charset;
mod java;
mod regular;

use std::sync::Arc;
use std::task::{Poll, ready};

use crate::{Error, Result, text};
pub use charset::Charset;
use charset::Decoder;
use regular::Regular;

/// The arguments of HBase's `RegexStringComparator`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JavaRegex {
    pub pattern: String,
    /// The bits of `java.util.regex.Pattern`.
    pub flags: u32,
    pub charset: Charset,
}

impl JavaRegex {
    /// With HBase's defaults.
    pub fn new(pattern: String) -> Self {
        Self { pattern, flags: java::DOTALL, charset: Charset::Utf8 }
    }
}

/// A compiled regular expression. A clone shares the automata, and has its own caches, which can grow to a few MiB.
#[derive(Debug, Clone)]
pub struct Pattern {
    engine: Engine,
    /// `None` if the stored bytes are searched as they are.
    charset: Option<Charset>,
}

#[derive(Debug, Clone)]
enum Engine {
    Regular(Regular),
    Backtracking(Arc<java::Program>),
}

/// Where a paused search goes on, which is nowhere between searches, and the first comparison that has failed.
#[derive(Debug, Default)]
pub struct Progress {
    decoder: Decoder,
    regular: regular::Progress,
    backtracking: Option<Box<java::Search>>,
    failure: Option<Error>,
}

impl Progress {
    /// Fails if any comparison has failed.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Returns false, to stand in for the comparison's answer.
    pub(super) fn fail(&mut self, error: impl FnOnce() -> Error) -> bool {
        self.failure.get_or_insert_with(error);
        false
    }
}

impl Pattern {
    pub(super) fn new(pattern: &str, ignores_case: bool) -> Result<Self> {
        let regular = Regular::new(pattern, ignores_case).map_err(|cause| refuse(pattern, &cause))?;
        Ok(Self { engine: Engine::Regular(regular), charset: None })
    }

    /// The Thrift gateway's first release took Rust's syntax. So a pattern that is plainly written in that syntax, or that
    /// only Rust accepts, keeps Rust's meaning.
    pub(super) fn from_java(JavaRegex { pattern, flags, charset }: &JavaRegex) -> Result<Self> {
        let may_be_rust = *flags == java::DOTALL && *charset == Charset::Utf8;
        let as_rust = || may_be_rust.then(|| Self::new(pattern, false).ok()).flatten();
        let tree = match java::parse(pattern, *flags) {
            Ok(tree) => tree,
            Err(cause) => return as_rust().ok_or_else(|| refuse(pattern, &cause)),
        };
        if let Some(rust) = tree.looks_like_rust.then(as_rust).flatten() {
            return Ok(rust);
        }
        let engine = match tree.to_hir().and_then(|hir| Regular::from_hir(&hir).ok()) {
            Some(regular) => Engine::Regular(regular),
            None => Engine::Backtracking(Arc::new(java::Program::new(&tree).map_err(|cause| refuse(pattern, cause))?)),
        };
        Ok(Self { engine, charset: Some(*charset) })
    }

    /// The memory that clones share.
    pub fn bytes(&self) -> usize {
        match &self.engine {
            Engine::Regular(regular) => regular.bytes(),
            Engine::Backtracking(program) => program.bytes(),
        }
    }

    /// Searches, and passes `spend` estimates of the nanoseconds of work done. If that returns true, the search may return
    /// `Pending`, and must then be polled again with the same value and `progress`. Every poll advances. A failure is left
    /// in `progress`.
    pub fn poll_match(&self, value: &[u8], progress: &mut Progress, spend: fn(u64) -> bool) -> Poll<bool> {
        if progress.failure.is_some() {
            return Poll::Ready(false);
        }
        let text = match self.charset {
            Some(charset) => ready!(progress.decoder.poll(charset, value, spend)),
            None => value,
        };
        let found = match &self.engine {
            Engine::Regular(regular) => Ok(ready!(regular.poll_match(text, &mut progress.regular, spend))),
            Engine::Backtracking(program) => {
                let search = progress.backtracking.get_or_insert_with(|| Box::new(java::Search::new(program, text)));
                let found = ready!(search.poll(program, text, spend));
                progress.backtracking = None;
                found
            }
        };
        progress.decoder = Decoder::default();
        Poll::Ready(found.unwrap_or_else(|error| progress.fail(|| error)))
    }
}

fn refuse(pattern: &str, cause: &str) -> Error {
    Error::invalid(format!("bad regular expression {}: {cause}", text::quote(pattern)))
}
