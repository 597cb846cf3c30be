//! Comparisons of stored bytes with given ones, for filters and conditions.

use std::cmp::Ordering;
use std::task::{Poll, ready};

use bytes::Bytes;

use super::decimal::Decimal;
use super::pattern::{JavaRegex, Pattern, Progress};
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
    /// These bytes, compared with as many of the stored bytes from an offset on. Needs cluster version 2.
    BinaryComponent {
        /// Where the component begins in the stored bytes.
        offset: u32,
        /// What the component is compared with.
        bytes: Bytes,
    },
    /// This number. The stored bytes must be 8, big-endian, as a counter's are, or the read fails. Needs cluster
    /// version 2.
    Long(i64),
    /// This number, such as `-12.5` or `3e9`. The stored bytes must be what HBase's `Bytes.toBytes(BigDecimal)` writes,
    /// or the read fails. Needs cluster version 2.
    BigDecimal(String),
    /// Equal if the stored bytes are as long as these, and the operation on both leaves any bit set. Takes only `=` and
    /// `!=`. Needs cluster version 2.
    Bit(BitOp, Bytes),
    /// As [`Self::Regex`], with Java's meaning. The HBase gateways send this.
    #[doc(hidden)]
    JavaRegex(JavaRegex),
}

/// The operation of a [`Comparator::Bit`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BitOp {
    /// `&`
    And,
    /// `|`
    Or,
    /// `^`
    Xor,
}

impl BitOp {
    fn apply(self, a: u8, b: u8) -> u8 {
        match self {
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
        }
    }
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
            Self::BinaryComponent { offset, bytes } => Matcher::Component(compare, *offset as usize, bytes.clone()),
            Self::Long(number) => Matcher::Long(compare, *number),
            Self::BigDecimal(number) => Matcher::Decimal(compare, number.parse()?),
            Self::Bit(op, bytes) => Matcher::Bits(compare == Compare::Equal, *op, bytes.clone()),
            Self::Regex(_) | Self::Substring(_) | Self::JavaRegex(_) => {
                Matcher::Pattern(compare == Compare::Equal, compile(self)?)
            }
        })
    }

    /// Whether this has to be [compiled](Self::compile).
    #[doc(hidden)]
    pub fn is_pattern(&self) -> bool {
        matches!(self, Self::Regex(_) | Self::Substring(_) | Self::JavaRegex(_))
    }

    /// Compiles a regular expression or a substring. That can take seconds.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<Pattern> {
        match self {
            Self::Regex(pattern) => Pattern::new(pattern, false),
            Self::Substring(text) => Pattern::new(&regex::escape(text), true),
            Self::JavaRegex(regex) => Pattern::from_java(regex),
            _ => Err(Error::invalid("this comparator is not a pattern")),
        }
    }

    pub(super) fn check(&self, compare: Compare) -> Result<()> {
        match self {
            _ if matches!(compare, Compare::Equal | Compare::NotEqual) => Ok(()),
            _ if self.is_pattern() => Err(Error::invalid("regexstring and substring take only = and !=")),
            Self::Bit(..) => Err(Error::invalid("bitand, bitor and bitxor take only = and !=")),
            _ => Ok(()),
        }
    }
}

/// A [`Comparator`] with its [`Compare`], ready to run. A regular expression has been compiled.
#[derive(Debug, Clone)]
pub enum Matcher {
    Whole(Compare, Bytes),
    Prefix(Compare, Bytes),
    /// With the component's offset.
    Component(Compare, usize, Bytes),
    Long(Compare, i64),
    Decimal(Compare, Decimal),
    /// With whether a result other than zero is wanted.
    Bits(bool, BitOp, Bytes),
    /// Whether a match is wanted, and the pattern.
    Pattern(bool, Pattern),
}

impl Matcher {
    /// Tests without a pause, however long that takes. Fails if `stored` is not the kind of number that is compared, or
    /// if a search passes its limits.
    pub fn matches(&self, stored: &[u8]) -> Result<bool> {
        let mut progress = Progress::default();
        let matches = self.poll_matches(stored, &mut progress, |_| false);
        progress.check().map(|()| matches == Poll::Ready(true))
    }

    /// As [`Self::matches`], but a long search can pause: see [`Pattern::poll_match`]. A failure is left in `progress`,
    /// and the answer then means nothing.
    #[inline]
    pub fn poll_matches(&self, stored: &[u8], progress: &mut Progress, spend: fn(u64) -> bool) -> Poll<bool> {
        let compare_prefix = |stored: &[u8], given: &[u8]| stored[..stored.len().min(given.len())].cmp(given);
        Poll::Ready(match self {
            Self::Whole(compare, given) => compare.accepts(stored.cmp(given)),
            Self::Prefix(compare, given) => compare.accepts(compare_prefix(stored, given)),
            Self::Component(compare, offset, given) => {
                compare.accepts(compare_prefix(stored.get(*offset..).unwrap_or_default(), given))
            }
            Self::Long(compare, given) => match stored.try_into() {
                Ok(bytes) => compare.accepts(i64::from_be_bytes(bytes).cmp(given)),
                Err(_) => progress.fail(|| {
                    Error::invalid(format!("the long comparator needs 8 bytes, and has met {}", stored.len()))
                }),
            },
            Self::Decimal(compare, given) => match Decimal::decode(stored) {
                Ok(number) => {
                    // Decoding is quadratic in the length.
                    spend(100 + (stored.len() as u64).pow(2));
                    compare.accepts(number.cmp(given))
                }
                Err(error) => progress.fail(|| error),
            },
            Self::Bits(wanted, op, given) => {
                let has_bits = |(stored, given): (&u8, &u8)| op.apply(*stored, *given) != 0;
                (stored.len() == given.len() && stored.iter().zip(given).any(has_bits)) == *wanted
            }
            Self::Pattern(wanted, pattern) => ready!(pattern.poll_match(stored, progress, spend)) == *wanted,
        })
    }
}
