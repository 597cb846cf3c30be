//! Reads a whole SST, bypassing every cache, and checks each byte against a checksum.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{Error, Result};
use terrace_env::disk::File;
use terrace_env::task::blocking;

use super::block::Block;
use super::envelope::{self, decode_block};
use super::footer::{FOOTER_BYTES, decode_footer};
use super::handle::BlockHandle;
use super::partition::{PartitionPlace, adjacent_partitions};

/// How much is read at once. Larger reads would need fewer requests to the store, and more memory for each check.
const READAHEAD_BYTES: u64 = 8 << 20;
/// The same for a local SST, whose reads are cheap. Every upload and every download is checked so.
const LOCAL_READAHEAD_BYTES: u64 = 1 << 20;
/// The same for index partitions that lie together. This much indexes about 70 MiB of rows of 1 KB.
const INDEX_READAHEAD_BYTES: u64 = 512 << 10;

/// How much of an SST [`Store::find_damage`](crate::Store::find_damage) looks at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileCheck {
    /// The SST is present and long enough, and its footer and top index are intact.
    Quick,
    /// Every byte that a reader can reach is intact.
    Full,
    /// As `Full`, and no bytes follow the footer. Readers would never see those, but a faithful copy has none.
    Exact,
}

/// Checks a local SST. Damage is [`Corrupt`](terrace_common::ErrorKind::Corrupt), and so is a failure to read the disk.
pub async fn check_local(file: &Arc<dyn File>, size: u64) -> Result<()> {
    let read = |range: Range<u64>| {
        let (file, len) = (file.clone(), (range.end - range.start) as usize);
        blocking(move || file.read_at(range.start, len).map_err(|cause| Error::corrupt(cause.to_string())))
    };
    Checker { readahead_bytes: LOCAL_READAHEAD_BYTES, ..Checker::new(size, read) }.check_all().await
}

/// Checks one SST, whose byte ranges `read` returns.
pub(crate) struct Checker<R> {
    size: u64,
    read: R,
    readahead_bytes: u64,
    /// Every byte before this offset has been checked.
    checked_end: u64,
    /// The last large read, and the offset at which it starts.
    buffer: Bytes,
    buffer_offset: u64,
    /// The same for the last read of partitions that lie far ahead of their data blocks.
    partitions: Bytes,
    partitions_offset: u64,
}

impl<R: Fn(Range<u64>) -> F, F: Future<Output = Result<Bytes>>> Checker<R> {
    pub fn new(size: u64, read: R) -> Self {
        Self {
            size,
            read,
            readahead_bytes: READAHEAD_BYTES,
            checked_end: 0,
            buffer: Bytes::new(),
            buffer_offset: 0,
            partitions: Bytes::new(),
            partitions_offset: 0,
        }
    }

    /// Reads only the footer and the top index, which must end where the footer starts.
    pub async fn check_top_index(self) -> Result<()> {
        let offset = self.size.saturating_sub(FOOTER_BYTES);
        let top = decode_footer(&(self.read)(offset..self.size).await?)?;
        if top.len == 0 || top.end() != offset {
            return Err(Error::corrupt("its top index is out of place"));
        }
        children(&decode_block(&(self.read)(top.offset..offset).await?, top)?).map(drop)
    }

    /// Checks every block that the indexes name, and that these blocks cover the SST with no gap.
    pub async fn check_all(mut self) -> Result<()> {
        let offset = self.size.saturating_sub(FOOTER_BYTES);
        let footer = BlockHandle { offset, len: self.size - offset };
        let top = decode_footer(&self.bytes(footer).await?)?;
        let top_index = decode_block(&self.bytes(top).await?, top)?;
        // The partitions that have been checked, and lie beyond data blocks that have not.
        let mut ahead = VecDeque::new();
        for at in 0..top_index.len() {
            let PartitionPlace { handle, data } = PartitionPlace::parse(&top_index, at)?;
            let start = self.checked_end;
            for block in children(&decode_block(&self.partition(&top_index, at, handle).await?, handle)?)? {
                envelope::check(&self.bytes(block).await?, block.offset)?;
                self.advance_past(block)?;
            }
            if data != (start..self.checked_end) {
                return Err(Error::corrupt(format!("its top index misplaces the blocks at offset {start}")));
            }
            ahead.push_back(handle);
            while let Some(partition) = ahead.pop_front_if(|partition| partition.offset <= self.checked_end) {
                self.advance_past(partition)?;
            }
        }
        if let Some(partition) = ahead.pop_front() {
            self.advance_past(partition)?;
        }
        self.advance_past(top)?;
        self.advance_past(footer)
    }

    /// Records a block as checked. It must start where the previous one ended.
    fn advance_past(&mut self, block: BlockHandle) -> Result<()> {
        if block.offset != self.checked_end {
            return Err(Error::corrupt(format!("no block is at offset {}", self.checked_end)));
        }
        self.checked_end = block.end();
        Ok(())
    }

    /// The envelope of the partition that the top index names at position `at`.
    async fn partition(&mut self, top_index: &Block, at: usize, handle: BlockHandle) -> Result<Bytes> {
        let held = self.partitions_offset..self.partitions_offset + self.partitions.len() as u64;
        if handle.offset < held.start || handle.end() > held.end {
            let range = adjacent_partitions(top_index, at, false, INDEX_READAHEAD_BYTES)?;
            if handle.end() <= self.checked_end + self.readahead_bytes || range.end > self.size {
                return self.bytes(handle).await;
            }
            (self.partitions, self.partitions_offset) = ((self.read)(range).await?, handle.offset);
        }
        let start = (handle.offset - self.partitions_offset) as usize;
        Ok(self.partitions.slice(start..start + handle.len as usize))
    }

    async fn bytes(&mut self, handle: BlockHandle) -> Result<Bytes> {
        if handle.offset < self.checked_end || handle.end() > self.size {
            return Err(Error::corrupt(format!("the block at offset {} is out of place", handle.offset)));
        }
        if handle.end() > self.buffer_offset + self.buffer.len() as u64 {
            let end = self.size.min(self.checked_end + self.readahead_bytes);
            // An index lies after the blocks that it points to, and can be too far ahead to share a read with them.
            if handle.end() > end {
                return (self.read)(handle.offset..handle.end()).await;
            }
            // Free the last read first, so that a check never holds two.
            self.buffer = Bytes::new();
            self.buffer = (self.read)(self.checked_end..end).await?;
            self.buffer_offset = self.checked_end;
        }
        let start = (handle.offset - self.buffer_offset) as usize;
        Ok(self.buffer.slice(start..start + handle.len as usize))
    }
}

/// The blocks that an index block points to.
fn children(index: &Block) -> Result<Vec<BlockHandle>> {
    (0..index.len()).map(|at| Ok(BlockHandle::parse(index.record(at)?.body)?)).collect()
}
