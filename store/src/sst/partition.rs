//! The records of an SST's top index.
//!
//! ```text
//! body = handle of the partition | [handle that spans the partition's data blocks]
//! ```
//!
//! Version 1 has no second handle, because there the data blocks fill the gap between two partitions.

use std::ops::Range;

use terrace_common::codec::{Malformed, Reader};

use super::block::Block;
use super::handle::BlockHandle;

/// Where an index partition lies, and where the data blocks that it points to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PartitionPlace {
    pub handle: BlockHandle,
    pub data: Range<u64>,
}

impl PartitionPlace {
    /// Parses the record of a top index at position `at`.
    pub fn parse(top: &Block, at: usize) -> Result<Self, Malformed> {
        let mut reader = Reader(top.record(at)?.body);
        let handle = BlockHandle::read(&mut reader)?;
        let data = match (reader.is_empty(), at.checked_sub(1)) {
            (false, _) => BlockHandle::read(&mut reader).map(|data| data.offset..data.end())?,
            (true, Some(previous)) => BlockHandle::parse(top.record(previous)?.body)?.end()..handle.offset,
            (true, None) => 0..handle.offset,
        };
        Ok(Self { handle, data })
    }

    /// The body of a record in version 2.
    pub fn encode(&self) -> Vec<u8> {
        let data = BlockHandle { offset: self.data.start, len: self.data.end - self.data.start };
        [self.handle.encode(), data.encode()].concat()
    }
}

/// The bytes of the partition at `at`, and of those after it, or in reverse before it, that are contiguous with it. Only
/// the first partition may take the range past `max_bytes`.
pub fn adjacent_partitions(top: &Block, at: usize, is_reverse: bool, max_bytes: u64) -> Result<Range<u64>, Malformed> {
    let handle_at = |at: usize| BlockHandle::parse(top.record(at)?.body);
    let first = handle_at(at)?;
    let mut range = first.offset..first.end();
    let count = if is_reverse { at } else { top.len().saturating_sub(at + 1) };
    for distance in 1..=count {
        let next = handle_at(if is_reverse { at - distance } else { at + distance })?;
        let joined = match is_reverse {
            true if next.end() == range.start => next.offset..range.end,
            false if next.offset == range.end => range.start..next.end(),
            _ => break,
        };
        if joined.end - joined.start > max_bytes {
            break;
        }
        range = joined;
    }
    Ok(range)
}
