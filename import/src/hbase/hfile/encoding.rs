//! Decodes the cells of a data block, in each of HBase's data block encodings.
//!
//! ```text
//! NONE           cells
//! ROW_INDEX_V1   id: u16 | cells as in NONE | an index of rows | length of the cells: u32
//! the others     id: u16 | decoded length: u32 | cells
//! cell           key and value, as each encoding's function shows | tags | sequence id: vlong
//! tags           length: u16 in NONE, and otherwise a varint | tags, which the others may compress
//! ```

use std::ops::Range;

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader};
use terrace_common::{Error, Result};

use super::cell::{Cell, KEY_SUFFIX_BYTES, KeyLayout};
use super::numbers::JavaNumbers;
use super::tags::TagDictionary;

/// What a file's cells have after their values.
#[derive(Debug, Clone, Copy)]
pub(super) struct CellFormat {
    pub has_tags: bool,
    pub has_compressed_tags: bool,
    pub has_sequence_ids: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Encoding {
    None,
    Prefix,
    Diff,
    FastDiff,
}

/// Holds one cell, from which the next is decoded.
pub(super) struct CellDecoder {
    format: CellFormat,
    encoding: Encoding,
    /// The block's cells, and where the next one starts.
    cells: Bytes,
    position: usize,
    /// Empty before a block's first cell.
    key: Vec<u8>,
    layout: KeyLayout,
    /// The family with its length, which DIFF and FAST_DIFF store once for each block.
    family: Vec<u8>,
    value: Range<usize>,
    tags: Vec<u8>,
    dictionary: TagDictionary,
    sequence_id: i64,
}

impl CellDecoder {
    pub fn new(format: CellFormat) -> Self {
        Self {
            format,
            encoding: Encoding::None,
            cells: Bytes::new(),
            position: 0,
            key: Vec::new(),
            layout: KeyLayout::default(),
            family: Vec::new(),
            value: 0..0,
            tags: Vec::new(),
            dictionary: TagDictionary::default(),
            sequence_id: 0,
        }
    }

    pub fn start_block(&mut self, contents: Bytes, is_encoded: bool) -> Result<()> {
        let mut reader = Reader(&contents);
        let id = if is_encoded { reader.short()? } else { 0 };
        self.encoding = match id {
            0 | 7 => Encoding::None,
            2 => Encoding::Prefix,
            3 => Encoding::Diff,
            4 => Encoding::FastDiff,
            6 => return Err(Error::invalid("it has the encoding PREFIX_TREE, which HBase 2 and Terrace cannot read")),
            _ => return Err(Error::invalid(format!("it has an unknown data block encoding, number {id}"))),
        };
        if id == 7 {
            let length = u32::from_be_bytes(*reader.0.last_chunk().ok_or(Malformed)?);
            reader = Reader(reader.take(length as usize)?);
        } else if self.encoding != Encoding::None {
            reader.int()?;
        }
        (self.cells, self.position, self.value) = (contents.slice_ref(reader.0), 0, 0..0);
        (self.layout, self.dictionary) = (KeyLayout::default(), TagDictionary::default());
        self.key.clear();
        Ok(())
    }

    pub fn is_at_block_end(&self) -> bool {
        self.position == self.cells.len()
    }

    /// The cell that [`Self::advance`] last decoded, which must have succeeded.
    #[inline]
    pub fn cell(&self) -> Cell<'_> {
        let KeyLayout { row_end, qualifier_start, timestamp, kind } = self.layout;
        Cell {
            row: &self.key[size_of::<u16>()..row_end],
            qualifier: &self.key[qualifier_start..self.key.len() - KEY_SUFFIX_BYTES],
            timestamp,
            kind,
            value: &self.cells[self.value.clone()],
            tags: &self.tags,
            sequence_id: self.sequence_id,
        }
    }

    pub fn advance(&mut self) -> Result<(), Malformed> {
        let mut reader = Reader(&self.cells[self.position..]);
        let (key, old_value_length) = (&mut self.key, self.value.len());
        let value_length = match self.encoding {
            Encoding::None => Some(plain_key(&mut reader, key)?),
            Encoding::Prefix => Some(prefix_key(&mut reader, key)?),
            Encoding::Diff => Some(diff_key(&mut reader, key, &mut self.family, old_value_length)?),
            Encoding::FastDiff => fast_diff_key(&mut reader, key, &mut self.family, old_value_length)?,
        };
        self.layout = KeyLayout::parse(key)?;
        if let Some(length) = value_length {
            let start = self.cells.len() - reader.0.len();
            self.value = start..start + reader.take(length)?.len();
        }

        self.tags.clear();
        if self.format.has_tags {
            let is_plain = self.encoding == Encoding::None;
            let length = if is_plain { reader.short()? } else { reader.compressed_int()? };
            if self.format.has_compressed_tags && !is_plain {
                self.dictionary.decompress(&mut reader, length, &mut self.tags)?;
            } else {
                self.tags.extend_from_slice(reader.take(length)?);
            }
        }
        if self.format.has_sequence_ids {
            self.sequence_id = reader.vlong()?;
        }
        self.position = self.cells.len() - reader.0.len();
        Ok(())
    }
}

// Each of these turns the previous key into the next, and returns the length of the value that follows.

/// `key length: u32 | value length: u32 | key`
fn plain_key(reader: &mut Reader, key: &mut Vec<u8>) -> Result<usize, Malformed> {
    let (key_length, value_length) = (reader.int()?, reader.int()?);
    reader.take(key_length)?.clone_into(key);
    Ok(value_length)
}

/// `length of the rest | value length | length of the prefix shared with the previous key | the rest of the key`
fn prefix_key(reader: &mut Reader, key: &mut Vec<u8>) -> Result<usize, Malformed> {
    let (rest_length, value_length) = (reader.compressed_int()?, reader.compressed_int()?);
    keep_prefix(reader, key)?;
    key.extend_from_slice(reader.take(rest_length)?);
    Ok(value_length)
}

/// `[family] | flags | [key length] | [value length] | columns | timestamp: 1 to 8 bytes, lowest first | [type]`
fn diff_key(
    reader: &mut Reader,
    key: &mut Vec<u8>,
    family: &mut Vec<u8>,
    old_value_length: usize,
) -> Result<usize, Malformed> {
    const SAME_KEY_LENGTH: u8 = 1;
    const SAME_VALUE_LENGTH: u8 = 1 << 1;
    const SAME_TYPE: u8 = 1 << 2;
    const TIMESTAMP_IS_DIFFERENCE: u8 = 1 << 3;
    const TIMESTAMP_IS_NEGATED: u8 = 1 << 7;

    if key.is_empty() {
        let length = *reader.0.first().ok_or(Malformed)?;
        reader.take(1 + usize::from(length))?.clone_into(family);
    }
    let [old_timestamp @ .., old_type] = key.last_chunk::<KEY_SUFFIX_BYTES>().copied().unwrap_or_default();
    let flags = reader.byte()?;
    let key_length = if flags & SAME_KEY_LENGTH != 0 { key.len() } else { reader.compressed_int()? };
    let value_length = if flags & SAME_VALUE_LENGTH != 0 { old_value_length } else { reader.compressed_int()? };
    read_columns(reader, key, family, key_length)?;

    let stored = reader.take(usize::from(flags >> 4 & 7) + 1)?;
    let mut timestamp = stored.iter().rev().fold(0, |number, byte| number << 8 | i64::from(*byte));
    if flags & TIMESTAMP_IS_NEGATED != 0 {
        timestamp = timestamp.wrapping_neg();
    }
    if flags & TIMESTAMP_IS_DIFFERENCE != 0 {
        timestamp = i64::from_be_bytes(old_timestamp).wrapping_sub(timestamp);
    }
    key.extend(timestamp.to_be_bytes());
    key.push(if flags & SAME_TYPE != 0 { old_type } else { reader.byte()? });
    Ok(value_length)
}

/// `flags | [key length] | [value length] | columns | the timestamp's bytes that differ | [type]`, but a block's first key
/// is whole. `None` means the previous cell's value.
fn fast_diff_key(
    reader: &mut Reader,
    key: &mut Vec<u8>,
    family: &mut Vec<u8>,
    old_value_length: usize,
) -> Result<Option<usize>, Malformed> {
    const SAME_KEY_LENGTH: u8 = 1 << 3;
    const SAME_VALUE_LENGTH: u8 = 1 << 4;
    const SAME_TYPE: u8 = 1 << 5;
    const SAME_VALUE: u8 = 1 << 6;

    let flags = reader.byte()?;
    let key_length = if flags & SAME_KEY_LENGTH != 0 { key.len() } else { reader.compressed_int()? };
    let value_length = if flags & SAME_VALUE_LENGTH != 0 { old_value_length } else { reader.compressed_int()? };
    let Some([old_timestamp @ .., old_type]) = key.last_chunk::<KEY_SUFFIX_BYTES>().copied() else {
        keep_prefix(reader, key)?;
        key.extend_from_slice(reader.take(key_length)?);
        let layout = KeyLayout::parse(key)?;
        key[layout.row_end..layout.qualifier_start].clone_into(family);
        return Ok(Some(value_length));
    };
    read_columns(reader, key, family, key_length)?;

    let shared = usize::from(flags & 7);
    key.extend_from_slice(&old_timestamp[..shared]);
    key.extend_from_slice(reader.take(old_timestamp.len() - shared)?);
    key.push(if flags & SAME_TYPE != 0 { old_type } else { reader.byte()? });
    Ok((flags & SAME_VALUE == 0).then_some(value_length))
}

/// `length of the shared prefix | the rest of the row and the qualifier`. Leaves the key without its timestamp and type.
fn read_columns(reader: &mut Reader, key: &mut Vec<u8>, family: &[u8], key_length: usize) -> Result<(), Malformed> {
    keep_prefix(reader, key)?;
    let mut fill_to = |key: &mut Vec<u8>, length: usize| {
        reader.take(length.saturating_sub(key.len())).map(|bytes| key.extend_from_slice(bytes))
    };
    fill_to(key, size_of::<u16>())?;
    let row_end = size_of::<u16>() + Reader(key).short()?;
    if key.len() < row_end {
        fill_to(key, row_end)?;
        key.extend_from_slice(family);
    }
    let length = key_length.checked_sub(KEY_SUFFIX_BYTES).filter(|length| *length >= key.len());
    fill_to(key, length.ok_or(Malformed)?)
}

/// Cuts the previous key down to what the next one shares with it.
fn keep_prefix(reader: &mut Reader, key: &mut Vec<u8>) -> Result<(), Malformed> {
    let shared = reader.compressed_int()?;
    if shared > key.len() {
        return Err(Malformed);
    }
    key.truncate(shared);
    Ok(())
}
