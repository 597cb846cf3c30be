//! Comparisons of stored bytes with given ones, for filters and conditions.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::{Error, Result, owned, text};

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
        /// Bounds the memory that a user can make a server spend on one expression. A larger expression is refused.
        const MAX_REGEX_BYTES: usize = 1 << 20;
        let (pattern, ignores_case) = match self {
            Self::Binary(bytes) => return Ok(Matcher::Whole(compare, bytes.clone())),
            Self::BinaryPrefix(bytes) => return Ok(Matcher::Prefix(compare, bytes.clone())),
            Self::Regex(pattern) => (pattern.clone(), false),
            Self::Substring(text) => (regex::escape(text), true),
        };
        if !matches!(compare, Compare::Equal | Compare::NotEqual) {
            return Err(Error::invalid("regexstring and substring take only = and !="));
        }
        let mut builder = regex::bytes::RegexBuilder::new(&pattern);
        builder.case_insensitive(ignores_case).dot_matches_new_line(true);
        match builder.size_limit(MAX_REGEX_BYTES).dfa_size_limit(MAX_REGEX_BYTES).build() {
            Ok(regex) => Ok(Matcher::Pattern(compare == Compare::Equal, regex)),
            Err(error) => {
                // The library's message quotes the pattern over several lines, and gives the cause in the last line.
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(Error::invalid(format!("bad regular expression {}: {cause}", text::quote(&pattern))))
            }
        }
    }
}

/// A [`Comparator`] with its [`Compare`], ready to run. A regular expression has been compiled.
#[derive(Debug, Clone)]
pub enum Matcher {
    Whole(Compare, Bytes),
    Prefix(Compare, Bytes),
    /// Whether a match is wanted, and the pattern.
    Pattern(bool, regex::bytes::Regex),
}

impl Matcher {
    pub fn matches(&self, stored: &[u8]) -> bool {
        match self {
            Self::Whole(compare, given) => compare.accepts(stored.cmp(given)),
            Self::Prefix(compare, given) => compare.accepts(stored[..stored.len().min(given.len())].cmp(given)),
            Self::Pattern(wanted, regex) => regex.is_match(stored) == *wanted,
        }
    }
}
