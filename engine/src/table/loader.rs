//! A block's way to a reader: the cache, a mapping or the read-ahead window, and failing those one read.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::Result;

use super::{Block, Cost, Handle, Layer, ReadAhead, Table};
use super::{decode_block, share_block};
use crate::cache::{BlockKey, Demand};

pub(super) const MAX_READ_AHEAD: u64 = 1 << 20;
const MOST_EXPECTED_BYTES: u64 = 256 << 10;
/// How far past the last read the next may begin and still count as sequential: an index partition may
/// lie between.
pub(super) const SEQUENTIAL_GAP: u64 = 16 << 10;
/// After so many reads in a row a scan is a long one, whose blocks would only empty the bucket cache.
const LONG_STREAK: u32 = 2;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Purpose<'a> {
    Get(&'a Cost),
    /// With the most rows that it wants, or 0.
    Scan(&'a Cost, u64),
    /// Flushes and compactions, whose data blocks go around the caches.
    Background,
    /// The same, for single rows.
    Lookup,
}

/// Fetches blocks for one reader, and reads ahead once that reader proves sequential.
#[derive(Debug)]
pub(crate) struct Loader<'a> {
    purpose: Purpose<'a>,
    /// The last read: the table's serial, the offset, and the bytes.
    window: (u64, u64, Bytes),
    /// How many reads in a row began where the one before ended.
    streak: u32,
    /// How much more a scan that knows its length is likely to need.
    expected_bytes: u64,
    /// Whether the reader goes from the end of the file to its start.
    pub(super) is_reverse: bool,
    /// For lookups, which come in key order and cannot count on the cache.
    last_partition: Option<Box<(BlockKey, Block)>>,
    /// For a compaction, which hands it on from file to file.
    pub(super) ahead: Option<Box<ReadAhead>>,
}

impl<'a> Loader<'a> {
    pub fn new(purpose: Purpose<'a>) -> Self {
        Self {
            purpose,
            window: Default::default(),
            streak: 0,
            expected_bytes: 0,
            is_reverse: false,
            last_partition: None,
            ahead: None,
        }
    }

    /// Lets a scan with a limit get all that it needs of a file in one read.
    pub(super) fn expect(&mut self, stride_bytes: u64) {
        if let Purpose::Scan(_, rows) = self.purpose {
            let bytes = rows.saturating_mul(stride_bytes).min(MOST_EXPECTED_BYTES);
            self.expected_bytes = bytes + bytes / 8;
        }
    }

    pub(super) async fn partition(&mut self, table: &Table, handle: Handle) -> Result<Block> {
        let cache = &table.shelf.cache;
        let key = table.key(handle);
        let cached = match (self.cost(), self.last_partition.as_deref()) {
            (Some(cost), _) => cache.block(key).inspect(|_| cost.touch(Layer::BlockCache)),
            (None, Some((last, block))) if *last == key => return Ok(block.clone()),
            (None, _) => cache.peek(key),
        };
        let block = match cached {
            Some(block) => block,
            None => self.miss(table, handle, true).await?,
        };
        if matches!(self.purpose, Purpose::Lookup) {
            self.last_partition = Some(Box::new((key, block.clone())));
        }
        Ok(block)
    }

    /// Also says whether the block was in the cache.
    pub(super) async fn data(&mut self, table: &Table, handle: Handle) -> Result<(Block, bool)> {
        let cached = self
            .cost()
            .and_then(|cost| table.shelf.cache.block(table.key(handle)).inspect(|_| cost.touch(Layer::BlockCache)));
        let found = match cached {
            Some(block) => (block, true),
            None => (self.miss(table, handle, false).await?, false),
        };
        self.expected_bytes = self.expected_bytes.saturating_sub(handle.len);
        Ok(found)
    }

    pub(super) fn is_for_get(&self) -> bool {
        matches!(self.purpose, Purpose::Get(_))
    }

    fn cost(&self) -> Option<&'a Cost> {
        match self.purpose {
            Purpose::Get(cost) | Purpose::Scan(cost, _) => Some(cost),
            Purpose::Background | Purpose::Lookup => None,
        }
    }

    async fn miss(&mut self, table: &Table, handle: Handle, is_index: bool) -> Result<Block> {
        let cost = self.cost();
        let spend = |bytes: usize| cost.map_or(Ok(()), |cost| cost.spend(bytes));
        spend(handle.len as usize)?;
        let in_place = table.in_place(handle);
        let is_mapped = in_place.is_some();
        let block = match in_place.or_else(|| self.read_earlier(table, handle)) {
            Some(block) => block,
            // Boxed so that the futures of reads served from memory stay small.
            None => Box::pin(self.read_once(table, handle, is_index)).await?,
        };
        if let Some(cost) = self.cost() {
            if is_mapped {
                self.touch(table, table.layer());
                table.shelf.counters.mapped_reads.fetch_add(1, Relaxed);
            } else {
                cost.count_read(is_index);
            }
        }
        let demand = match self.purpose {
            // A partition serves a hundred blocks.
            Purpose::Get(_) if is_index => Demand::Certain,
            _ if is_mapped && !is_index && !table.shelf.cache.wants_mapped_block() => return Ok(block),
            Purpose::Get(_) => Demand::Get,
            Purpose::Background | Purpose::Lookup if !is_index => return Ok(block),
            Purpose::Scan(..) | Purpose::Background | Purpose::Lookup => Demand::Scan,
        };
        table.offer(handle, &block, demand, is_index, is_mapped);
        spend(block.bytes().saturating_sub(handle.len as usize)).map(|()| block)
    }

    /// Notes where a user's block has come from, which is also what that layer earns.
    fn touch(&self, table: &Table, layer: Layer) {
        let Some(cost) = self.cost() else { return };
        cost.touch(layer);
        match layer {
            Layer::FastFiles => table.shelf.counters.fast_reads.fetch_add(1, Relaxed),
            Layer::HotLevel => table.shelf.counters.hot_reads.fetch_add(1, Relaxed),
            _ => 0,
        };
    }

    /// A damaged block is left for `read`, which knows where it came from.
    fn read_earlier(&self, table: &Table, handle: Handle) -> Option<Block> {
        let (serial, offset, bytes) = &self.window;
        let start = handle.offset.checked_sub(*offset).filter(|_| *serial == table.serial)? as usize;
        let envelope = bytes.get(start..start + handle.len as usize)?;
        decode_block(envelope, handle).ok().inspect(|_| self.keep_in_bucket(table, handle, envelope, false))
    }

    async fn read_once(&mut self, table: &Table, handle: Handle, is_index: bool) -> Result<Block> {
        if let Some(ahead) = &mut self.ahead
            && let Some(envelope) = ahead.envelope(table, handle, is_index).await?
            // The cache takes none of its data blocks, so they need no buffers of their own.
            && let Ok(block) = if is_index { decode_block(&envelope, handle) } else { share_block(&envelope, handle) }
        {
            return Ok(block);
        }
        // A get must not wait for a compaction's long read.
        if self.cost().is_none() {
            return self.read(table, handle, is_index).await;
        }
        let mut was_shared = true;
        let block = {
            let read = pin!(async {
                was_shared = false;
                self.read(table, handle, is_index).await
            });
            table.shelf.cache.flights.share(table.key(handle), read).await?
        };
        if was_shared {
            table.shelf.counters.shared_reads.fetch_add(1, Relaxed);
            self.touch(table, table.layer());
        }
        Ok(block)
    }

    async fn read(&mut self, table: &Table, handle: Handle, is_index: bool) -> Result<Block> {
        let count = |bytes: &Bytes| table.shelf.counters.read_bytes.fetch_add(bytes.len() as u64, Relaxed);
        let is_foreground = self.cost().is_some();
        if is_foreground
            && let Some(envelope) = table.read_bucket(handle).await
            && let Ok(block) = decode_block(&envelope, handle)
        {
            count(&envelope);
            self.touch(table, Layer::BucketCache);
            return Ok(block);
        }
        let ahead = if is_index { 0 } else { self.bytes_ahead(table, handle) };
        let range = match self.is_reverse {
            true => handle.offset.min(handle.end().saturating_sub(ahead))..handle.end(),
            // A short rest of the file is not left for a request of its own.
            false if table.size.saturating_sub(handle.offset) <= ahead + ahead / 4 => {
                handle.offset..handle.end().max(table.size)
            }
            false => handle.offset..handle.end().max(handle.offset.saturating_add(ahead)),
        };
        let (start, own) = (range.start, (handle.offset - range.start) as usize..(handle.end() - range.start) as usize);
        let check = |bytes: Bytes| Ok((decode_block(&bytes[own.clone()], handle)?, bytes));
        self.touch(table, table.layer());
        let (block, bytes) = table.read(range, check).await?;
        if is_foreground {
            count(&bytes);
        }
        self.keep_in_bucket(table, handle, &bytes[own], is_index);
        if !is_index {
            self.window = (table.serial, start, bytes);
        }
        Ok(block)
    }

    fn bytes_ahead(&mut self, table: &Table, handle: Handle) -> u64 {
        let (serial, offset, bytes) = &self.window;
        let end = offset + bytes.len() as u64;
        let follows = match self.is_reverse {
            true => (offset.saturating_sub(SEQUENTIAL_GAP)..end).contains(&handle.end()),
            false => (offset + 1..=end + SEQUENTIAL_GAP).contains(&handle.offset),
        };
        self.streak = if *serial == table.serial && !bytes.is_empty() && follows { self.streak + 1 } else { 0 };
        match (self.purpose, self.streak.min(10)) {
            (Purpose::Background, _) => MAX_READ_AHEAD,
            // A request to the store costs as much as many blocks do.
            (Purpose::Scan(..), streak) if table.is_slow() => MAX_READ_AHEAD.min((32 << 10) << (2 * streak)),
            _ if self.expected_bytes > 0 => self.expected_bytes + handle.len.min(MAX_READ_AHEAD),
            (_, 0) => 0,
            (_, streak) => MAX_READ_AHEAD.min((16 << 10) << streak),
        }
    }

    fn keep_in_bucket(&self, table: &Table, handle: Handle, envelope: &[u8], is_index: bool) {
        if self.cost().is_some() && self.streak < LONG_STREAK {
            table.add_to_bucket(handle, envelope, is_index);
        }
    }
}
