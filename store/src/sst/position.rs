//! A place within one family of a row.

use std::cmp::Ordering;

/// Cells are ordered by qualifier, and then from the highest timestamp to the lowest. A position lies just before the
/// cell with its qualifier and timestamp, whether or not that cell exists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position<Q> {
    pub qualifier: Q,
    pub timestamp: u64,
}

/// No cell has this timestamp, so it stands for the start of a column.
const COLUMN_START: u64 = u64::MAX;

impl<Q: AsRef<[u8]>> Position<Q> {
    /// Before all versions of a column.
    #[inline]
    pub const fn column(qualifier: Q) -> Self {
        Self { qualifier, timestamp: COLUMN_START }
    }

    #[inline]
    pub fn is_inside_column(&self) -> bool {
        self.timestamp != COLUMN_START
    }

    #[inline]
    pub fn is_start(&self) -> bool {
        self.qualifier.as_ref().is_empty() && !self.is_inside_column()
    }

    #[inline]
    pub fn borrowed(&self) -> Position<&[u8]> {
        Position { qualifier: self.qualifier.as_ref(), timestamp: self.timestamp }
    }

    #[inline]
    pub fn map<T>(self, convert: impl FnOnce(Q) -> T) -> Position<T> {
        Position { qualifier: convert(self.qualifier), timestamp: self.timestamp }
    }
}

impl Position<&[u8]> {
    /// Before all cells.
    pub const START: Self = Self::column(&[]);

    /// `self <= other`. `self` is nearly always the start, which this tests without comparing qualifiers.
    #[inline]
    pub fn is_at_most(self, other: Position<&[u8]>) -> bool {
        self.is_start() || self <= other
    }
}

impl<Q: AsRef<[u8]> + Default> Default for Position<Q> {
    #[inline]
    fn default() -> Self {
        Self::column(Q::default())
    }
}

impl Ord for Position<&[u8]> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.qualifier.cmp(other.qualifier).then(other.timestamp.cmp(&self.timestamp))
    }
}

impl PartialOrd for Position<&[u8]> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
