//! Filters: a typed tree, and HBase's filter language as its text. The engine evaluates them.

mod parse;
mod print;

use std::cmp::Ordering;
use std::ops::Bound;

use bytes::Bytes;

use crate::{Error, Result, limits, owned, text};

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
    /// These bytes, against as many leading stored bytes.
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
        /// Bounds the memory of one compiled expression.
        const REGEX_BYTES: usize = 1 << 20;
        let (pattern, any_case) = match self {
            Self::Binary(bytes) => return Ok(Matcher::Whole(compare, bytes.clone())),
            Self::BinaryPrefix(bytes) => return Ok(Matcher::Prefix(compare, bytes.clone())),
            Self::Regex(pattern) => (pattern.clone(), false),
            Self::Substring(text) => (regex::escape(text), true),
        };
        if !matches!(compare, Compare::Equal | Compare::NotEqual) {
            return Err(Error::invalid("regexstring and substring take only = and !="));
        }
        let mut builder = regex::bytes::RegexBuilder::new(&pattern);
        builder.case_insensitive(any_case).dot_matches_new_line(true);
        match builder.size_limit(REGEX_BYTES).dfa_size_limit(REGEX_BYTES).build() {
            Ok(regex) => Ok(Matcher::Pattern(compare == Compare::Equal, regex)),
            Err(error) => {
                // The library draws the pattern over several lines, and names the cause in the last.
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(Error::invalid(format!("bad regular expression {}: {cause}", text::quote(&pattern))))
            }
        }
    }
}

/// A comparison that is ready to run.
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

/// A test of rows and cells that runs on the server. Build one from the variants, or [parse](Self::parse)
/// HBase's filter language, in which each variant's name ends in `Filter`.
///
/// ```
/// # use terrace_common::{Comparator, Compare, Filter};
/// let typed = Filter::Prefix("user#".into()).and(Filter::Value(Compare::Equal, Comparator::binary("Ada")));
/// assert_eq!(typed, Filter::parse("PrefixFilter('user#') AND ValueFilter(=, 'binary:Ada')").unwrap());
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filter {
    /// Passes every cell, without its value.
    KeyOnly {
        /// Puts the value's length in its place, as 4 big-endian bytes.
        length_as_value: bool,
    },
    /// Passes the first cell of each row.
    FirstKeyOnly,
    /// Passes the rows whose keys begin with these bytes.
    Prefix(Bytes),
    /// Passes the columns whose qualifiers begin with these bytes.
    ColumnPrefix(Bytes),
    /// Passes the columns whose qualifiers begin with any of these.
    MultipleColumnPrefix(Vec<Bytes>),
    /// Passes the first so many columns of each row.
    ColumnCountGet(u64),
    /// Passes rows until the scan has returned so many.
    Page(u64),
    /// Passes one version each of a stretch of each row's columns.
    ColumnPagination {
        /// How many columns to pass.
        limit: u64,
        /// How many columns to leave out before them.
        offset: u64,
    },
    /// Passes the rows up to and including this key, in the scan's direction.
    InclusiveStop(Bytes),
    /// Passes the cells with any of these timestamps.
    Timestamps(Vec<u64>),
    /// Passes the rows whose keys compare so.
    Row(Compare, Comparator),
    /// Passes the cells whose families' names compare so.
    Family(Compare, Comparator),
    /// Passes the cells whose qualifiers compare so.
    Qualifier(Compare, Comparator),
    /// Passes the cells whose values compare so.
    Value(Compare, Comparator),
    /// Passes the columns whose qualifiers lie between two bounds.
    ColumnRange(Bound<Bytes>, Bound<Bytes>),
    /// Passes the whole of each row in which one column passes a test.
    SingleColumnValue(ColumnTest),
    /// The same, without the tested column's cells.
    SingleColumnValueExclude(ColumnTest),
    /// Passes the cells that share a timestamp with a version of a reference column.
    DependentColumn {
        /// The reference column's family.
        family: String,
        /// The reference column's qualifier.
        qualifier: Bytes,
        /// Leaves the reference column out of the result.
        drop: bool,
        /// Counts only the versions whose values compare so.
        value: Option<(Compare, Comparator)>,
    },
    /// Passes only those cells of one column whose values compare so.
    ColumnValue {
        /// The column's family.
        family: String,
        /// The column's qualifier.
        qualifier: Bytes,
        /// The relation that must hold.
        compare: Compare,
        /// What values are compared with.
        comparator: Comparator,
    },
    /// Drops the whole row if the inner filter drops any of its cells.
    Skip(Box<Filter>),
    /// Ends the scan at the first row or cell that the inner filter drops.
    While(Box<Filter>),
    /// Passes what all pass. Each sees only the cells that those before it passed.
    And(Vec<Filter>),
    /// Passes what any passes.
    Or(Vec<Filter>),
}

/// The test of [`Filter::SingleColumnValue`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ColumnTest {
    /// The column's family.
    pub family: String,
    /// The column's qualifier.
    pub qualifier: Bytes,
    /// The relation that must hold.
    pub compare: Compare,
    /// What the value is compared with.
    pub comparator: Comparator,
    /// Whether a row without the column is dropped. The default is to pass it.
    pub drop_if_missing: bool,
    /// Whether only the newest version is tested, which is the default. Otherwise any version may pass.
    pub newest_only: bool,
}

impl ColumnTest {
    /// Tests the newest value of a column, and passes a row that lacks the column.
    pub fn new(family: &str, qualifier: impl AsRef<[u8]>, compare: Compare, comparator: Comparator) -> Self {
        let (family, qualifier) = (family.into(), owned(qualifier));
        Self { family, qualifier, compare, comparator, drop_if_missing: false, newest_only: true }
    }

    /// Drops a row that lacks the column.
    #[must_use]
    pub fn drop_if_missing(self) -> Self {
        Self { drop_if_missing: true, ..self }
    }

    /// Passes a row if any version of the column passes.
    #[must_use]
    pub fn any_version(self) -> Self {
        Self { newest_only: false, ..self }
    }
}

impl Filter {
    /// Reads HBase's filter language. An error names the place.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self> {
        parse::parse(text.as_ref())
    }

    /// The filter in HBase's filter language. It is bytes, since keys and values stand in it unescaped.
    pub fn to_text(&self) -> Vec<u8> {
        print::print(self)
    }

    /// Passes what both pass.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        match self {
            Self::And(all) => Self::And(all.into_iter().chain([other]).collect()),
            first => Self::And(vec![first, other]),
        }
    }

    /// Passes what this and the `earlier` filter pass, if there is one.
    pub(crate) fn after(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier) => earlier.and(self),
            None => self,
        }
    }

    /// Passes what either passes.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        match self {
            Self::Or(any) => Self::Or(any.into_iter().chain([other]).collect()),
            first => Self::Or(vec![first, other]),
        }
    }

    /// The filters directly inside this one.
    #[doc(hidden)]
    pub fn children(&self) -> &[Self] {
        match self {
            Self::Skip(inner) | Self::While(inner) => std::slice::from_ref(inner),
            Self::And(list) | Self::Or(list) => list,
            _ => &[],
        }
    }

    /// Checks the filter's depth and length, and that its text can be read back.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        fn fits(filter: &Filter, levels: usize) -> bool {
            levels > 0 && filter.children().iter().all(|child| fits(child, levels - 1))
        }
        if !fits(self, limits::FILTER_DEPTH) {
            return Err(Error::invalid(format!(
                "the filter is nested past the limit of {} levels",
                limits::FILTER_DEPTH
            )));
        }
        Self::parse(self.to_text()).map(drop)
    }
}
