use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::Result;

use super::reader::decode_block;
use super::{Block, Handle, Table};

const MAX_READ_AHEAD: u64 = 1 << 20;
/// How far past the last read the next may begin and still count as sequential: an index partition may
/// lie between.
const SEQUENTIAL_GAP: u64 = 16 << 10;

/// Fetches data blocks for one reader, and reads ahead once that reader proves sequential.
#[derive(Debug, Default)]
pub(crate) struct Loader {
    /// Flushes and compactions go around the cache.
    background: bool,
    /// The last read: the table's serial, the offset, and the bytes.
    window: (u64, u64, Bytes),
    /// How many reads in a row began where the one before ended.
    streak: u32,
}

impl Loader {
    pub fn new(background: bool) -> Self {
        Self { background, ..Self::default() }
    }

    pub(super) async fn data(&mut self, table: &Table, handle: Handle) -> Result<Block> {
        if !self.background
            && let Some(block) = table.cached(handle)
        {
            return Ok(block);
        }
        let block = match self.read_earlier(table, handle) {
            Some(block) => block,
            // Boxed so that the futures of reads served from memory stay small.
            None => Box::pin(self.read(table, handle)).await?,
        };
        if !self.background {
            table.cache(handle, &block);
        }
        Ok(block)
    }

    /// A damaged block is left for `read`, which knows where it came from.
    fn read_earlier(&self, table: &Table, handle: Handle) -> Option<Block> {
        let (serial, offset, bytes) = &self.window;
        let start = handle.offset.checked_sub(*offset).filter(|_| *serial == table.serial)? as usize;
        decode_block(bytes.get(start..start + handle.len as usize)?, handle).ok()
    }

    async fn read(&mut self, table: &Table, handle: Handle) -> Result<Block> {
        let (serial, offset, bytes) = &self.window;
        let follows = (offset + 1..=offset + bytes.len() as u64 + SEQUENTIAL_GAP).contains(&handle.offset);
        self.streak = if *serial == table.serial && !bytes.is_empty() && follows { self.streak + 1 } else { 0 };
        let ahead = match self.streak {
            _ if self.background => MAX_READ_AHEAD,
            0 => 0,
            streak => MAX_READ_AHEAD.min((16 << 10) << streak.min(10)),
        };
        let end = handle.end().max(table.size.min(handle.offset.saturating_add(ahead)));
        let check = |bytes: Bytes| Ok((decode_block(&bytes[..handle.len as usize], handle)?, bytes));
        let (block, bytes) = table.read(handle.offset..end, check).await?;
        if !self.background {
            table.shelf.counters.read_bytes.fetch_add(bytes.len() as u64, Relaxed);
        }
        self.window = (table.serial, handle.offset, bytes);
        Ok(block)
    }
}
