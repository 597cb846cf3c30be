//! Reads a whole SST, bypassing every cache, and checks each byte against a checksum.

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

/// How much is read at once. Larger reads would need fewer requests to the store, and more memory for each check.
const READAHEAD_BYTES: u64 = 8 << 20;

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
    Checker::new(size, read).check_all().await
}

/// Checks one SST, whose byte ranges `read` returns.
pub(crate) struct Checker<R> {
    size: u64,
    read: R,
    /// Every byte before this offset has been checked.
    checked_end: u64,
    /// The last large read, and the offset at which it starts.
    buffer: Bytes,
    buffer_offset: u64,
}

impl<R: Fn(Range<u64>) -> F, F: Future<Output = Result<Bytes>>> Checker<R> {
    pub fn new(size: u64, read: R) -> Self {
        Self { size, read, checked_end: 0, buffer: Bytes::new(), buffer_offset: 0 }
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
        for partition in children(&decode_block(&self.bytes(top).await?, top)?)? {
            for block in children(&decode_block(&self.bytes(partition).await?, partition)?)? {
                envelope::check(&self.bytes(block).await?, block.offset)?;
                self.advance_past(block)?;
            }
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

    async fn bytes(&mut self, handle: BlockHandle) -> Result<Bytes> {
        if handle.offset < self.checked_end || handle.end() > self.size {
            return Err(Error::corrupt(format!("the block at offset {} is out of place", handle.offset)));
        }
        if handle.end() > self.buffer_offset + self.buffer.len() as u64 {
            let end = self.size.min(self.checked_end + READAHEAD_BYTES);
            // An index lies after the blocks that it points to, and can be too far ahead to share a read with them.
            if handle.end() > end {
                return (self.read)(handle.offset..handle.end()).await;
            }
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
