//! Cell blocks: the cells of a call or a reply, one after another beside its message. All numbers are big-endian.
//!
//! ```text
//! cell   length:i32  key_length:i32  value_length:i32  key  value  [tags_length:u16  tags]
//! key    row_length:i16  row  family_length:u8  family  qualifier  timestamp:i64  type:u8
//! ```
//!
//! Only `KeyValueCodecWithTags` sends tags.

use bytes::{Buf, BufMut, Bytes};
use terrace_client::{Cell, Error, Result};

/// The bytes of a cell other than its row, family, qualifier and value.
const FIXED_BYTES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CellType {
    Put = 4,
    /// Deletes the version with the cell's timestamp.
    DeleteVersion = 8,
    /// Deletes the family's versions that have exactly the cell's timestamp.
    DeleteFamilyVersion = 10,
    /// Deletes the column's versions up to the cell's timestamp.
    DeleteColumn = 12,
    /// Deletes the family's versions up to the cell's timestamp.
    DeleteFamily = 14,
}

/// A cell that a client has sent. Its fields share the buffer of the call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyValue {
    pub row: Bytes,
    pub family: Bytes,
    pub qualifier: Bytes,
    pub timestamp: i64,
    pub kind: CellType,
    pub value: Bytes,
    /// Each is `length:u16 type:u8 bytes`, where the length counts the type.
    pub tags: Bytes,
}

/// The cells of a block that have not been read yet.
#[derive(Debug, Clone, Default)]
pub struct CellReader(Bytes);

impl CellReader {
    pub fn new(block: Bytes) -> Self {
        Self(block)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// No more cells than this are left.
    pub fn max_cells(&self) -> usize {
        self.0.len() / FIXED_BYTES
    }

    pub fn read(&mut self) -> Result<KeyValue> {
        if self.is_empty() {
            return Err(Error::invalid("the call has fewer cells than its request counts"));
        }
        read_cell(&mut self.0).ok_or_else(|| Error::invalid("the call's cell block is malformed"))
    }
}

fn read_cell(block: &mut Bytes) -> Option<KeyValue> {
    let length = block.try_get_u32().ok()?;
    let mut cell = take(block, length as usize)?;
    let (key_length, value_length) = (cell.try_get_u32().ok()?, cell.try_get_u32().ok()?);
    let mut key = take(&mut cell, key_length as usize)?;
    let value = take(&mut cell, value_length as usize)?;
    if !cell.is_empty() && usize::from(cell.try_get_u16().ok()?) != cell.len() {
        return None;
    }
    let row_length = key.try_get_u16().ok()?;
    let row = take(&mut key, row_length.into())?;
    let family_length = key.try_get_u8().ok()?;
    let family = take(&mut key, family_length.into())?;
    let qualifier = key.split_to(key.len().checked_sub(9)?);
    let timestamp = key.get_i64();
    let kind = match key.get_u8() {
        4 => CellType::Put,
        8 => CellType::DeleteVersion,
        10 => CellType::DeleteFamilyVersion,
        12 => CellType::DeleteColumn,
        14 => CellType::DeleteFamily,
        _ => return None,
    };
    Some(KeyValue { row, family, qualifier, timestamp, kind, value, tags: cell })
}

fn take(bytes: &mut Bytes, length: usize) -> Option<Bytes> {
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

/// How many bytes [`write`] adds.
pub fn encoded_len(row: &[u8], cell: &Cell) -> usize {
    FIXED_BYTES + row.len() + cell.family.len() + cell.qualifier.len() + cell.value.len()
}

/// Adds a put to a block. Terrace's limits keep every length within its field.
pub fn write(block: &mut Vec<u8>, row: &[u8], cell: &Cell) {
    let length = encoded_len(row, cell) - 4;
    block.put_u32(length as u32);
    block.put_u32((length - 8 - cell.value.len()) as u32);
    block.put_u32(cell.value.len() as u32);
    block.put_u16(row.len() as u16);
    block.extend_from_slice(row);
    block.push(cell.family.len() as u8);
    block.extend_from_slice(cell.family.as_bytes());
    block.extend_from_slice(&cell.qualifier);
    block.put_u64(cell.timestamp);
    block.push(CellType::Put as u8);
    block.extend_from_slice(&cell.value);
}
