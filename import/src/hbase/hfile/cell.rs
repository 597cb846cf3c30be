//! A cell, and its key.
//!
//! ```text
//! key   row length: u16 | row | family length: u8 | family | qualifier | timestamp: i64 | type: u8
//! ```

use terrace_common::codec::{Malformed, Reader};

use super::numbers::JavaNumbers;

/// The timestamp and the type.
pub(super) const KEY_SUFFIX_BYTES: usize = 9;

/// Among cells of one column and timestamp, HBase puts the highest type first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::hbase) enum CellType {
    #[default]
    Put,
    /// Hides the column's version with this timestamp.
    DeleteVersion,
    /// Hides the family's versions with this timestamp. Its qualifier is empty.
    DeleteFamilyVersion,
    /// Hides the column's versions up to this timestamp.
    DeleteColumn,
    /// Hides the family's versions up to this timestamp. Its qualifier is empty.
    DeleteFamily,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hbase) struct Cell<'a> {
    pub row: &'a [u8],
    pub qualifier: &'a [u8],
    pub timestamp: i64,
    pub kind: CellType,
    pub value: &'a [u8],
    pub tags: &'a [u8],
    /// The order of the write within its region. Compactions set it to 0 once no reader needs it.
    pub sequence_id: i64,
}

/// What has been read from a key.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct KeyLayout {
    pub row_end: usize,
    pub qualifier_start: usize,
    pub timestamp: i64,
    pub kind: CellType,
}

impl KeyLayout {
    pub fn parse(key: &[u8]) -> Result<Self, Malformed> {
        let (columns, [timestamp @ .., kind]) = key.split_last_chunk::<KEY_SUFFIX_BYTES>().ok_or(Malformed)?;
        let row_end = size_of::<u16>() + row_of_key(columns)?.len();
        let qualifier_start = row_end + 1 + usize::from(*columns.get(row_end).ok_or(Malformed)?);
        let kind = match kind {
            _ if qualifier_start > columns.len() => return Err(Malformed),
            4 => CellType::Put,
            8 => CellType::DeleteVersion,
            10 => CellType::DeleteFamilyVersion,
            12 => CellType::DeleteColumn,
            14 => CellType::DeleteFamily,
            _ => return Err(Malformed),
        };
        Ok(Self { row_end, qualifier_start, timestamp: i64::from_be_bytes(*timestamp), kind })
    }
}

pub(in crate::hbase) fn row_of_key(key: &[u8]) -> Result<&[u8], Malformed> {
    let mut reader = Reader(key);
    let length = reader.short()?;
    reader.take(length)
}
