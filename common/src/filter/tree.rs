//! The typed form of a filter. A filter *passes* the rows and cells that a read returns, and *drops* the others.

use std::ops::Bound;

use bytes::Bytes;

use super::compare::{Comparator, Compare};
use crate::{KeyRange, owned};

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
    /// Passes this many columns from the start of each row.
    ColumnCountGet(u64),
    /// Passes rows until the scan has returned this many.
    Page(u64),
    /// Passes one page of each row's columns, with one version of each column.
    ColumnPagination {
        /// How many columns to pass.
        limit: u64,
        /// How many columns to skip first.
        offset: u64,
    },
    /// Passes the rows up to and including this key, in the scan's direction.
    InclusiveStop(Bytes),
    /// Passes the cells with any of these timestamps.
    Timestamps(Vec<u64>),
    /// Passes the rows whose keys satisfy the comparison.
    Row(Compare, Comparator),
    /// Passes the cells whose families' names satisfy the comparison.
    Family(Compare, Comparator),
    /// Passes the cells whose qualifiers satisfy the comparison.
    Qualifier(Compare, Comparator),
    /// Passes the cells whose values satisfy the comparison.
    Value(Compare, Comparator),
    /// Passes the columns whose qualifiers lie between two bounds.
    ColumnRange(Bound<Bytes>, Bound<Bytes>),
    /// Passes the whole of each row in which one column passes a test.
    SingleColumnValue(ColumnTest),
    /// As [`Self::SingleColumnValue`], but without the tested column's cells.
    SingleColumnValueExclude(ColumnTest),
    /// Passes the cells that share a timestamp with a version of a reference column.
    DependentColumn {
        /// The reference column's family.
        family: String,
        /// The reference column's qualifier.
        qualifier: Bytes,
        /// Leaves the reference column out of the result.
        drop: bool,
        /// Counts only the versions whose values satisfy the comparison.
        value: Option<(Compare, Comparator)>,
    },
    /// Passes only those cells of one column whose values satisfy the comparison.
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
    /// Passes what every inner filter passes. Each sees only the cells that the filters before it passed.
    And(Vec<Filter>),
    /// Passes what any inner filter passes.
    Or(Vec<Filter>),
    /// Passes the rows whose keys lie in any of these ranges. Needs cluster version 2.
    MultiRowRange(Vec<KeyRange>),
    /// Passes the rows whose keys fit any of these templates. A key fits if it has each of the template's `Some` bytes
    /// at the same offset. Needs cluster version 2.
    FuzzyRow(Vec<Vec<Option<u8>>>),
    /// Passes a sample of the rows, which differs from one read to the next. Needs cluster version 2.
    RandomRow {
        /// The chance that a row passes, from 0 to 1,000,000,000.
        per_billion: u32,
    },
    /// As [`Self::ColumnPagination`], but the page begins at a qualifier. Needs cluster version 2.
    ColumnPaginationFrom {
        /// How many columns to pass.
        limit: u64,
        /// The page begins at the row's first column whose qualifier is not below this, and goes on into later families.
        qualifier: Bytes,
    },
    /// Passes each row's cells up to and including the first that has any of these qualifiers. Needs cluster version 2.
    FirstKeyValueMatchingQualifiers(Vec<Bytes>),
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
    /// Passes what both filters pass.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        match self {
            Self::And(all) => Self::And(all.into_iter().chain([other]).collect()),
            first => Self::And(vec![first, other]),
        }
    }

    /// `earlier AND self`, or this filter alone if there is no earlier one.
    pub(crate) fn after(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier) => earlier.and(self),
            None => self,
        }
    }

    /// Passes what either filter passes.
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

    /// Whether a server must refuse this filter before cluster version 2, when other servers may not know it.
    #[doc(hidden)]
    pub fn needs_version_2(&self) -> bool {
        use Comparator::{BigDecimal, BinaryComponent, Bit, Long};
        let is_new = matches!(
            self,
            Self::MultiRowRange(_)
                | Self::FuzzyRow(_)
                | Self::RandomRow { .. }
                | Self::ColumnPaginationFrom { .. }
                | Self::FirstKeyValueMatchingQualifiers(_)
        );
        // `JavaRegex` is left out. The Thrift gateway begins to send it, for filters that have always worked, once the
        // master has the new version, which can be a heartbeat before a server does.
        is_new
            || matches!(self.comparator(), Some(BinaryComponent { .. } | Long(_) | BigDecimal(_) | Bit(..)))
            || self.children().iter().any(Self::needs_version_2)
    }

    /// This filter's own comparator, and not those inside it.
    #[doc(hidden)]
    pub fn comparator(&self) -> Option<&Comparator> {
        match self {
            Self::Row(_, with) | Self::Family(_, with) | Self::Qualifier(_, with) | Self::Value(_, with) => Some(with),
            Self::SingleColumnValue(test) | Self::SingleColumnValueExclude(test) => Some(&test.comparator),
            Self::DependentColumn { value, .. } => value.as_ref().map(|(_, with)| with),
            Self::ColumnValue { comparator, .. } => Some(comparator),
            _ => None,
        }
    }
}

/// Whether what `filter` passes of a row can depend on the rows before it. A scan with such a filter must read its
/// regions in turn.
pub fn depends_on_earlier_rows(filter: &Filter) -> bool {
    matches!(filter, Filter::Page(_) | Filter::While(_)) || filter.children().iter().any(depends_on_earlier_rows)
}
