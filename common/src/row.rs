//! The rows and cells that reads return.

use std::num::NonZeroU64;
use std::sync::Arc;

use bytes::Bytes;

/// One version of one column.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cell {
    /// The column's family.
    pub family: Arc<str>,
    /// The column's name within its family.
    pub qualifier: Bytes,
    /// Milliseconds since the Unix epoch, unless the writer chose another meaning.
    pub timestamp: u64,
    /// The value, which may be empty.
    pub value: Bytes,
    /// The time to live that the cell was written with, if any. Only a read with `Select::with_ttls` sets it.
    #[doc(hidden)]
    pub ttl_ms: Option<NonZeroU64>,
}

impl Cell {
    /// What a cell counts towards a size limit in addition to its qualifier and its value.
    #[doc(hidden)]
    pub const OVERHEAD_BYTES: usize = 24;

    /// A cell from its parts.
    #[inline]
    pub fn new(family: Arc<str>, qualifier: Bytes, timestamp: u64, value: Bytes) -> Self {
        Self { family, qualifier, timestamp, value, ttl_ms: None }
    }

    /// Sets `ttl_ms`. Zero means none.
    #[doc(hidden)]
    #[inline]
    pub fn with_ttl_ms(self, ttl_ms: u64) -> Self {
        Self { ttl_ms: NonZeroU64::new(ttl_ms), ..self }
    }

    /// The value as a counter: a signed, big-endian integer. `None` unless it is 8 bytes long.
    pub fn counter(&self) -> Option<i64> {
        self.value[..].try_into().ok().map(i64::from_be_bytes)
    }

    /// The bytes that the cell counts towards a size limit.
    #[doc(hidden)]
    #[inline]
    pub fn size(&self) -> usize {
        self.qualifier.len() + self.value.len() + Self::OVERHEAD_BYTES
    }
}

/// A row that was read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row {
    /// The row's key.
    pub key: Bytes,
    /// The cells, sorted by family, then by qualifier, then newest first. Never empty.
    pub cells: Vec<Cell>,
    /// Set by a scan that cuts a wide row into pieces, on every piece but the last.
    pub partial: bool,
}

impl Row {
    /// A whole row, from cells that are in order.
    pub fn new(key: Bytes, cells: Vec<Cell>) -> Self {
        Self { key, cells, partial: false }
    }

    /// The newest version of a column.
    pub fn cell(&self, family: &str, qualifier: impl AsRef<[u8]>) -> Option<&Cell> {
        let wanted = (family, qualifier.as_ref());
        let at = self.cells.partition_point(|cell| (&*cell.family, &cell.qualifier[..]) < wanted);
        self.cells.get(at).filter(|cell| (&*cell.family, &cell.qualifier[..]) == wanted)
    }

    /// The newest value of a column.
    pub fn value(&self, family: &str, qualifier: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.cell(family, qualifier).map(|cell| &cell.value[..])
    }

    /// The bytes that the row counts towards a size limit.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        self.key.len() + self.cells.iter().map(Cell::size).sum::<usize>()
    }
}
