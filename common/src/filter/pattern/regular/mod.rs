//! Patterns that a finite automaton can match, in time that is linear in the value.
//!
//! The `regex` crate's search cannot be interrupted, and at worst takes a step for each byte of the value and each part of
//! the pattern. So it gets only the values for which that product is small. Longer ones go to `search.rs`, which drives
//! the same library's automata by hand, and gives the same answers.

mod nfa;
mod search;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex};
use std::task::Poll;

use regex_automata::util::syntax;
use regex_automata::{hybrid, meta};
use regex_syntax::hir::{Hir, HirKind};

use search::{Automata, Search};

/// Bounds the memory that a user can make a server spend on one expression. A larger expression is refused.
const MAX_REGEX_BYTES: usize = 1 << 20;
/// The most steps that a search may need if it is not to pause. The slowest then takes a few hundred microseconds.
const MAX_UNPAUSED_STEPS: u64 = 1 << 15;
/// About what one state of an NFA takes for one byte.
const STEP_NS: u64 = 4;

/// A compiled regular expression. A clone shares the automata, and has its own caches, which can grow to a few MiB.
#[derive(Debug)]
pub(super) struct Regular {
    regex: meta::Regex,
    /// About the most states that can be active at once.
    width: u64,
    /// `None` for a few literals beside a huge part that can never match. The library searches for those in linear time.
    automata: Option<Arc<Automata>>,
    /// The lazy DFA's states from earlier searches, unless a search is using them.
    idle_cache: Mutex<Option<Box<hybrid::dfa::Cache>>>,
}

/// Where a paused search goes on. It is empty between searches.
#[derive(Debug, Default)]
pub(super) struct Progress(Option<Box<Search>>);

impl Regular {
    /// Accepts what `regex::bytes::RegexBuilder` accepts with these limits. An error is the cause alone.
    pub fn new(pattern: &str, ignores_case: bool) -> Result<Self, String> {
        let syntax = syntax::Config::new().utf8(false).case_insensitive(ignores_case).dot_matches_new_line(true);
        let hir = syntax::parse_with(pattern, &syntax).map_err(|error| {
            // The library's message quotes the pattern over several lines, and gives the cause in the last line.
            error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        })?;
        Self::from_hir(&hir)
    }

    pub fn from_hir(hir: &Hir) -> Result<Self, String> {
        let config = meta::Config::new()
            .utf8_empty(false)
            .nfa_size_limit(Some(MAX_REGEX_BYTES))
            .hybrid_cache_capacity(MAX_REGEX_BYTES);
        let regex =
            meta::Builder::new().configure(config).build_from_hir(hir).map_err(|error| match error.size_limit() {
                Some(limit) => format!("Compiled regex exceeds size limit of {limit} bytes."),
                None => error.to_string(),
            })?;
        let width = width(hir);
        Ok(Self { regex, width, automata: Automata::new(hir, width).map(Arc::new), idle_cache: Mutex::default() })
    }

    /// The memory that clones share.
    pub fn bytes(&self) -> usize {
        self.regex.memory_usage() + self.automata.as_ref().map_or(0, |automata| automata.bytes())
    }

    pub fn poll_match(&self, value: &[u8], progress: &mut Progress, spend: fn(u64) -> bool) -> Poll<bool> {
        let steps = self.width.saturating_mul(value.len() as u64 + 1);
        match &self.automata {
            Some(automata) if steps > MAX_UNPAUSED_STEPS => self.poll_long(automata, value, progress, spend),
            _ => {
                let found = self.regex.is_match(value);
                spend(steps.saturating_mul(STEP_NS));
                Poll::Ready(found)
            }
        }
    }

    fn poll_long(
        &self,
        automata: &Automata,
        value: &[u8],
        progress: &mut Progress,
        spend: fn(u64) -> bool,
    ) -> Poll<bool> {
        let idle_cache = || self.idle_cache.lock().expect("nothing panics under this lock");
        let mut search =
            progress.0.take().unwrap_or_else(|| Box::new(Search::new(automata, value, idle_cache().take())));
        let found = search.poll(automata, value, spend);
        match found {
            Poll::Ready(_) => *idle_cache() = search.into_cache(),
            Poll::Pending => progress.0 = Some(search),
        }
        found
    }
}

impl Clone for Regular {
    fn clone(&self) -> Self {
        Self { regex: self.regex.clone(), automata: self.automata.clone(), idle_cache: Mutex::default(), ..*self }
    }
}

/// Counts the parts of a pattern with its repetitions written out. A class counts once, since only one of its many states
/// is active at a time. The parser limits the depth.
fn width(hir: &Hir) -> u64 {
    match hir.kind() {
        HirKind::Empty | HirKind::Class(_) | HirKind::Look(_) => 1,
        HirKind::Literal(literal) => literal.0.len() as u64,
        HirKind::Capture(capture) => width(&capture.sub).saturating_add(2),
        HirKind::Repetition(repetition) => {
            let copies = repetition.max.unwrap_or(repetition.min).max(1);
            width(&repetition.sub).saturating_add(1).saturating_mul(copies.into())
        }
        HirKind::Concat(parts) | HirKind::Alternation(parts) => parts.iter().map(width).fold(0, u64::saturating_add),
    }
}
