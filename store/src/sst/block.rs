//! A block of an SST: a sorted list of records that can be searched in place.
//!
//! ```text
//! block  = record... | extra | record offsets: u32... | offset of extra: u32 | record count: u32
//! record = [0: u8 | timestamp: varint] | row: field | qualifier: field | body, up to the next record
//! ```
//!
//! A record has a timestamp only if its position is inside a column. No row is empty, so the 0 is unambiguous.
//!
//! A *field* is a varint length and that many bytes. `extra` holds the Bloom filter in an index partition, the prefix
//! length in the top index, and nothing in a data block.

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, put_field, put_varint};

use super::position::Position;

const CACHE_LINE_BYTES: usize = 64;
/// A larger block has large records, which a reader may skip, and which the CPU prefetches well by itself.
const MAX_WARMED_BYTES: usize = 8 << 10;

/// A row, and a position within it.
pub type Key<'a> = (&'a [u8], Position<&'a [u8]>);

#[derive(Debug, Clone, Copy)]
pub struct Record<'a> {
    pub row: &'a [u8],
    pub position: Position<&'a [u8]>,
    pub body: &'a [u8],
}

/// A decoded block, which is never empty. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Block {
    data: Bytes,
    /// Where the record offsets start in `data`.
    offsets_at: usize,
    count: usize,
}

#[expect(clippy::len_without_is_empty, reason = "a block is never empty")]
impl Block {
    #[inline]
    pub fn parse(data: Bytes) -> Result<Self, Malformed> {
        let count = u32::from_le_bytes(*data.last_chunk().ok_or(Malformed)?) as usize;
        let offsets_at = data.len().checked_sub(4 * count + 8).filter(|_| count > 0).ok_or(Malformed)?;
        Ok(Self { data, offsets_at, count })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.data.len()
    }

    /// A copy of the block in a buffer of its own, which keeps no larger buffer alive.
    pub fn copied(&self) -> Self {
        Self { data: Bytes::copy_from_slice(&self.data), ..*self }
    }

    /// Brings a small block into the CPU's cache, for a reader that will go through all of it. These loads overlap,
    /// whereas going from record to record waits for memory at each.
    #[inline]
    pub fn warm(&self) {
        if self.data.len() <= MAX_WARMED_BYTES {
            std::hint::black_box(self.data.iter().step_by(CACHE_LINE_BYTES).fold(0, |sum, byte| sum ^ byte));
        }
    }

    /// Turns `part`, which must be a slice of this block, into `Bytes` without copying.
    #[inline]
    pub fn share(&self, part: &[u8]) -> Bytes {
        self.data.slice_ref(part)
    }

    #[inline]
    pub fn extra(&self) -> Result<&[u8], Malformed> {
        self.data.get(self.offset(self.count)?..self.offsets_at).ok_or(Malformed)
    }

    #[inline]
    fn offset(&self, index: usize) -> Result<usize, Malformed> {
        let bytes = self.data.get(self.offsets_at + 4 * index..).and_then(<[u8]>::first_chunk);
        Ok(u32::from_le_bytes(*bytes.ok_or(Malformed)?) as usize)
    }

    #[inline]
    pub fn record(&self, index: usize) -> Result<Record<'_>, Malformed> {
        let mut reader = Reader(self.data.get(self.offset(index)?..self.offset(index + 1)?).ok_or(Malformed)?);
        let (mut row, mut position) = (reader.field()?, Position::START);
        if row.is_empty() {
            position.timestamp = reader.varint()?;
            row = reader.field()?;
        }
        position.qualifier = reader.field()?;
        Ok(Record { row, position, body: reader.0 })
    }

    /// The index of the last record whose key is at most `key`.
    #[inline]
    pub fn seek_for_prev(&self, key: Key) -> Result<Option<usize>, Malformed> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            let record = self.record(middle)?;
            let order = record.row.cmp(key.0);
            if order.is_lt() || (order.is_eq() && record.position.is_at_most(key.1)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low.checked_sub(1))
    }
}

/// Builds blocks, one after another, from records that are pushed in key order.
#[derive(Debug, Default)]
pub struct BlockBuilder {
    data: Vec<u8>,
    offsets: Vec<u32>,
}

#[expect(clippy::len_without_is_empty, reason = "callers compare the count with thresholds")]
impl BlockBuilder {
    #[inline]
    pub fn push(&mut self, (row, position): Key, body: &[u8]) {
        self.offsets.push(self.data.len() as u32);
        if position.is_inside_column() {
            self.data.push(0);
            put_varint(&mut self.data, position.timestamp);
        }
        put_field(&mut self.data, row);
        put_field(&mut self.data, position.qualifier);
        self.data.extend_from_slice(body);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.data.len() + 4 * self.offsets.len()
    }

    /// Hands the finished block to `consume`, and starts another.
    pub fn finish<T>(&mut self, extra: &[u8], consume: impl FnOnce(&[u8]) -> T) -> T {
        let trailer = [self.data.len() as u32, self.offsets.len() as u32];
        self.data.extend_from_slice(extra);
        self.data.extend(self.offsets.drain(..).chain(trailer).flat_map(u32::to_le_bytes));
        let result = consume(&self.data);
        self.data.clear();
        result
    }
}
