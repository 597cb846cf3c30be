//! Scans of a key range, and the pages in which regions answer them.

use bytes::Bytes;

use crate::{Error, Filter, KeyRange, Result, Row, Select, limits, owned};

/// Which rows to read, and in which order. The default is every row, in the order of its table: ascending by key,
/// unless the table was created as descending.
///
/// ```
/// # use terrace_common::{Scan, Select};
/// let last_ten = Scan::new().prefix("order#").reverse().limit(10).select(Select::new().family("info"));
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct Scan {
    start: Bytes,
    stop: Bytes,
    within: KeyRange,
    #[doc(hidden)]
    pub reverse: bool,
    /// Whether `reverse` is relative to ascending key order, and not to the order of the table.
    is_absolute: bool,
    #[doc(hidden)]
    pub limit: Option<u64>,
    #[doc(hidden)]
    pub max_cells: Option<usize>,
    #[doc(hidden)]
    pub select: Select,
    /// The part of `select`'s filter that was given to [`Self::filter`], and so is kept when `select` is replaced.
    own_filter: Option<Filter>,
}

impl Scan {
    /// Every row, in the order of its table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Begins at this key, which is included. In a scan that descends it is the highest key.
    pub fn start(mut self, key: impl AsRef<[u8]>) -> Self {
        self.start = owned(key);
        self
    }

    /// Ends at this key, which is not included. In a scan that descends it is below the start.
    pub fn stop(mut self, key: impl AsRef<[u8]>) -> Self {
        self.stop = owned(key);
        self
    }

    /// Reads only the keys that begin with `prefix`. It replaces an earlier prefix or range.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.range(KeyRange::prefix(prefix))
    }

    /// Reads only the keys in `range`, in either direction. It replaces an earlier prefix or range.
    pub fn range(mut self, range: KeyRange) -> Self {
        self.within = range;
        self
    }

    /// Returns rows in the opposite order, which for most tables is descending. The cells within a row keep their order.
    pub fn reverse(mut self) -> Self {
        self.reverse = true;
        self
    }

    /// Scans in ascending key order even if the table is descending. With [`Self::reverse`], the scan then descends.
    pub fn ascending(mut self) -> Self {
        self.is_absolute = true;
        self
    }

    /// Resolves the scan's direction for a table, so that `reverse` means descending key order.
    #[doc(hidden)]
    pub fn in_table(self, is_descending: bool) -> Self {
        Self { reverse: self.reverse != (is_descending && !self.is_absolute), is_absolute: true, ..self }
    }

    /// Ends after this many rows.
    pub fn limit(mut self, rows: u64) -> Self {
        self.limit = Some(rows);
        self
    }

    /// Cuts each row into [pieces](Row::partial) of at most this many cells, so that a row of any width is
    /// read in little memory.
    pub fn max_cells(mut self, cells: usize) -> Self {
        self.max_cells = Some(cells);
        self
    }

    /// Chooses the cells of each row. It replaces an earlier [`Select`], and that one's filter. Filters that were
    /// given to [`Self::filter`] stay.
    pub fn select(mut self, mut select: Select) -> Self {
        select.filter = match select.filter {
            Some(filter) => Some(filter.after(self.own_filter.clone())),
            None => self.own_filter.clone(),
        };
        self.select = select;
        self
    }

    /// Keeps only what `filter` passes. A further filter is joined to the earlier ones with [`Filter::and`].
    pub fn filter(mut self, filter: Filter) -> Self {
        self.own_filter = Some(filter.clone().after(self.own_filter));
        self.select = self.select.filter(filter);
        self
    }

    /// The keys that the scan covers, or `None` if there are none.
    #[doc(hidden)]
    pub fn keys(&self) -> Option<KeyRange> {
        let after = |key: &Bytes| if key.is_empty() { Bytes::new() } else { KeyRange::successor(key) };
        let bounds = if self.reverse {
            KeyRange { start: after(&self.stop), end: after(&self.start) }
        } else {
            KeyRange { start: self.start.clone(), end: self.stop.clone() }
        };
        bounds.intersect(&self.within)
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<()> {
        for key in [&self.start, &self.stop, &self.within.start] {
            limits::check_size("the scan's key", key.len(), limits::ROW_KEY_BYTES)?;
        }
        if self.max_cells == Some(0) {
            return Err(Error::invalid("a piece of a row must hold at least 1 cell"));
        }
        self.select.validate()
    }
}

/// What a scan carries from one page to the next, in addition to the keys that are left. Servers keep no state
/// between pages.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Resume {
    /// If the last page ended inside a row: that row, and the family and qualifier at which to continue.
    pub column: Option<(Bytes, String, Bytes)>,
    /// What the filter has counted so far, and the position if the page ended inside a column. Only servers read it.
    pub filter_state: Vec<u64>,
}

/// One region's answer to one step of a scan.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ScanPage {
    /// May be empty even if the scan is not finished. The first row continues the previous page's last row if their keys
    /// are equal. The last row may continue in the next page if `resume.column` names it.
    pub rows: Vec<Row>,
    /// How many rows matched, if the scan only counts. `rows` is then empty.
    pub counted: u64,
    /// The keys still to be read, in this region and beyond. `None` ends the scan.
    pub rest: Option<KeyRange>,
    pub resume: Resume,
    /// Whether the region has read ahead nearly to its end, so that the next region should begin to.
    pub is_near_region_end: bool,
}
