//! Which cells of a row a get or a scan returns.

use std::ops::{Bound, Range, RangeBounds};
use std::time::Duration;

use crate::{Error, Filter, KeyRange, Result, limits};

/// Which cells of a row to read. The default is the newest version of every column.
///
/// ```
/// # use terrace_common::Select;
/// let history = Select::new().column("info", "email").family("stats").versions(5).time_range(..1_700_000_000_000);
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Select {
    /// Empty means every column.
    #[doc(hidden)]
    pub columns: Vec<Columns>,
    #[doc(hidden)]
    pub versions: u32,
    #[doc(hidden)]
    pub time_range: Range<u64>,
    #[doc(hidden)]
    pub filter: Option<Filter>,
    #[doc(hidden)]
    pub max_staleness: Option<Duration>,
    /// Whether the cells tell their own times to live. Servers of 0.1 ignore it.
    #[doc(hidden)]
    pub with_ttls: bool,
}

/// A range of the columns of one family.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Columns {
    pub family: String,
    pub qualifiers: KeyRange,
}

impl Default for Select {
    fn default() -> Self {
        Self {
            columns: Vec::new(),
            versions: 1,
            time_range: 0..u64::MAX,
            filter: None,
            max_staleness: None,
            with_ttls: false,
        }
    }
}

impl Select {
    /// The newest version of every column.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a whole family to the chosen columns. If no column is chosen, all are read.
    pub fn family(self, family: &str) -> Self {
        self.column_range(family, KeyRange::all())
    }

    /// Adds one column to the chosen columns.
    pub fn column(self, family: &str, qualifier: impl AsRef<[u8]>) -> Self {
        self.column_range(family, KeyRange::only(qualifier))
    }

    /// Adds a range of a family's qualifiers to the chosen columns.
    pub fn column_range(mut self, family: &str, qualifiers: KeyRange) -> Self {
        self.columns.push(Columns { family: family.into(), qualifiers });
        self
    }

    /// Reads up to this many versions of each column. `u32::MAX` reads all that are kept.
    pub fn versions(mut self, versions: u32) -> Self {
        self.versions = versions;
        self
    }

    /// Reads only the versions whose timestamps lie in `range`.
    pub fn time_range(mut self, range: impl RangeBounds<u64>) -> Self {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&end) => end.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        self.time_range = start..end;
        self
    }

    /// Keeps only what `filter` passes. It runs on the server. A further filter is joined to the earlier ones with
    /// [`Filter::and`].
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filter = Some(filter.after(self.filter));
        self
    }

    /// Lets any replica answer, provided that it has all writes that were acknowledged more than `bound` ago.
    /// Without this, reads are linearizable.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.max_staleness = Some(bound);
        self
    }

    /// Checks everything that can be checked without the table's schema.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        if self.versions == 0 {
            return Err(Error::invalid("a read must ask for at least 1 version"));
        }
        self.columns.iter().try_for_each(|columns| limits::check_qualifier(&columns.qualifiers.start))?;
        self.filter.as_ref().map_or(Ok(()), Filter::validate)
    }
}
