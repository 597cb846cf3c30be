//! Comparisons of stored bytes with given ones, for filters and conditions.

use std::cmp::Ordering;
use std::task::Poll;

use bytes::Bytes;

use super::pattern::{Pattern, Progress};
use crate::{Error, Result, owned};

/// How stored bytes must relate to the bytes given: `stored <compare> given`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Compare {
    /// `<`
    Less,
    /// `<=`
    LessOrEqual,
    /// `=`
    Equal,
    /// `!=`
    NotEqual,
    /// `>=`
    GreaterOrEqual,
    /// `>`
    Greater,
}

impl Compare {
    /// Whether the relation holds, given how the stored bytes order against the bytes given.
    pub(crate) fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::GreaterOrEqual => order.is_ge(),
            Self::Greater => order.is_gt(),
        }
    }
}

/// What stored bytes are compared with.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparator {
    /// These bytes, in byte order.
    Binary(Bytes),
    /// These bytes, compared with a prefix of the stored bytes that has the same length.
    BinaryPrefix(Bytes),
    /// Equal if this regular expression matches anywhere. Takes only `=` and `!=`.
    Regex(String),
    /// Equal if this text occurs anywhere, in any letter case. Takes only `=` and `!=`.
    Substring(String),
}

impl Comparator {
    /// A [`Comparator::Binary`].
    pub fn binary(bytes: impl AsRef<[u8]>) -> Self {
        Self::Binary(owned(bytes))
    }

    /// A [`Comparator::BinaryPrefix`].
    pub fn binary_prefix(bytes: impl AsRef<[u8]>) -> Self {
        Self::BinaryPrefix(owned(bytes))
    }

    /// Prepares the test `stored <compare> self`.
    #[doc(hidden)]
    pub fn matcher(&self, compare: Compare) -> Result<Matcher> {
        self.matcher_with(compare, Self::compile)
    }

    /// As [`Self::matcher`], with the pattern from `compile` if one is needed.
    #[doc(hidden)]
    pub fn matcher_with(&self, compare: Compare, compile: impl FnOnce(&Self) -> Result<Pattern>) -> Result<Matcher> {
        self.check(compare)?;
        Ok(match self {
            Self::Binary(bytes) => Matcher::Whole(compare, bytes.clone()),
            Self::BinaryPrefix(bytes) => Matcher::Prefix(compare, bytes.clone()),
            Self::Regex(_) | Self::Substring(_) => Matcher::Pattern(compare == Compare::Equal, compile(self)?),
        })
    }

    /// Whether this has to be [compiled](Self::compile).
    #[doc(hidden)]
    pub fn is_pattern(&self) -> bool {
        matches!(self, Self::Regex(_) | Self::Substring(_))
    }

    /// Compiles a regular expression or a substring. That can take seconds.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<Pattern> {
        match self {
            Self::Regex(pattern) => Pattern::new(pattern, false),
            Self::Substring(text) => Pattern::new(&regex::escape(text), true),
            Self::Binary(_) | Self::BinaryPrefix(_) => Err(Error::invalid("a binary comparator is not a pattern")),
        }
    }

    pub(super) fn check(&self, compare: Compare) -> Result<()> {
        if self.is_pattern() && !matches!(compare, Compare::Equal | Compare::NotEqual) {
            return Err(Error::invalid("regexstring and substring take only = and !="));
        }
        Ok(())
    }
}

/// A [`Comparator`] with its [`Compare`], ready to run. A regular expression has been compiled.
#[derive(Debug, Clone)]
pub enum Matcher {
    Whole(Compare, Bytes),
    Prefix(Compare, Bytes),
    /// Whether a match is wanted, and the pattern.
    Pattern(bool, Pattern),
}

impl Matcher {
    pub fn matches(&self, stored: &[u8]) -> bool {
        match self {
            Self::Whole(compare, given) => compare.accepts(stored.cmp(given)),
            Self::Prefix(compare, given) => compare.accepts(stored[..stored.len().min(given.len())].cmp(given)),
            Self::Pattern(wanted, pattern) => pattern.is_match(stored) == *wanted,
        }
    }

    /// As [`Self::matches`], but a long search can pause: see [`Pattern::poll_match`].
    #[inline]
    pub fn poll_matches(&self, stored: &[u8], progress: &mut Progress, spend: fn(u64) -> bool) -> Poll<bool> {
        match self {
            Self::Pattern(wanted, pattern) => pattern.poll_match(stored, progress, spend).map(|found| found == *wanted),
            _ => Poll::Ready(self.matches(stored)),
        }
    }
}
