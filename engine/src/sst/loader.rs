//! Gets a block for a reader: from the block cache, a mapping or what has been read ahead, or else with one read of the
//! bucket cache, the local copy or the store.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::Result;
use terrace_store::Store;
use terrace_store::sst::{Block, BlockHandle, decode_block, share_block};

use super::cost::ReadCost;
use super::index_chunk::IndexChunk;
use super::read_ahead::ReadAhead;
use super::reader::{MAX_READ_AHEAD, SEQUENTIAL_GAP, Sst};
use super::scan_reads::{ScanReads, WindowHit};
use crate::cache::{Admission, BlockKey};
use crate::stats::Layer;

/// The largest first read of a scan's page. A larger one would save round trips, but waste more when keys are
/// not spread as evenly as the estimate assumes.
const MAX_EXPECTED_BYTES: u64 = 256 << 10;
/// What a scan reads of a slow SST beyond that estimate. Its rows fall into the runs by chance, and a second round trip
/// of 25 ms would take as long as reading a hundred such margins at 90 MiB/s.
const SLOW_MARGIN_BYTES: u64 = 24 << 10;
/// A scan counts as long after this many sequential reads. Its blocks are then not offered to the bucket cache, where
/// they would only displace blocks that are read repeatedly.
const LONG_SCAN_STREAK: u32 = 2;

/// Who is reading, which decides how the caches are used and how far to read ahead.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ReadMode<'a> {
    Get(&'a ReadCost),
    /// One page of a scan.
    Scan(&'a ScanReads<'a>),
    /// The cache refresh after a compaction. It uses the caches as a get does.
    Refresh(&'a ReadCost, &'a Store),
    /// A sequential read by a flush or compaction. Data blocks bypass the caches.
    Background(&'a Store),
    /// Like `Background`, but for single rows, so without the long read-ahead.
    Lookup(&'a Store),
}

/// Fetches blocks for one reader, and reads ahead once that reader proves sequential.
#[derive(Debug)]
pub(crate) struct BlockLoader<'a> {
    mode: ReadMode<'a>,
    /// The result of the last read: the SST's serial, the offset, and the bytes.
    last_read: (u64, u64, Bytes),
    /// How many consecutive reads began where the one before ended.
    streak: u32,
    /// Whether a data block has come from the bucket cache. A later miss may then be only a small gap in a cached range.
    has_bucket_hit: bool,
    /// How many more bytes a scan's page is likely to need.
    expected_bytes: u64,
    /// Whether the reader goes from the end of the SST to its start.
    pub(super) is_reverse: bool,
    /// For `Lookup`, whose rows come in key order, and whose partitions the cache may refuse.
    last_partition: Option<Box<(BlockKey, Block)>>,
    /// For a cursor: the top index of the SST with this serial, if it is not pinned. That saves a lookup for each block.
    held_top: Option<Box<(u64, Block)>>,
    /// For a compaction, which passes the prefetcher on from one SST of a run to the next.
    pub(super) read_ahead: Option<Box<ReadAhead>>,
}

impl<'a> BlockLoader<'a> {
    pub fn new(mode: ReadMode<'a>) -> Self {
        Self {
            mode,
            last_read: Default::default(),
            streak: 0,
            has_bucket_hit: false,
            expected_bytes: 0,
            is_reverse: false,
            last_partition: None,
            held_top: None,
            read_ahead: None,
        }
    }

    /// Lets a page get all that it needs of an SST in one read, with an eighth to spare. A long scan of a slow SST has
    /// windows for that.
    pub(super) fn set_stride(&mut self, sst: &Sst, stride_bytes: u64) {
        if let ReadMode::Scan(scan) = self.mode {
            let rows = if sst.is_slow() { scan.page.max_rows } else { scan.expected_rows() };
            let bytes = rows.saturating_mul(stride_bytes).min(MAX_EXPECTED_BYTES);
            self.expected_bytes = bytes + bytes / 8;
        }
    }

    /// The store handle, and so the purpose and priority, for this reader's requests.
    pub(super) fn store<'s>(&self, sst: &'s Sst) -> &'s Store
    where
        'a: 's,
    {
        match self.mode {
            ReadMode::Get(_) | ReadMode::Scan(..) => &sst.io.store,
            ReadMode::Refresh(_, store) | ReadMode::Background(store) | ReadMode::Lookup(store) => store,
        }
    }

    pub(super) async fn top_index<'s>(&mut self, sst: &'s Sst) -> Result<Cow<'s, Block>> {
        if let Some((_, top)) = self.held_top.as_deref().filter(|(serial, _)| *serial == sst.serial) {
            return Ok(Cow::Owned(top.clone()));
        }
        let top = sst.top_index(self.store(sst)).await?;
        if let Cow::Owned(top) = &top {
            self.held_top = Some(Box::new((sst.serial, top.clone())));
        }
        Ok(top)
    }

    pub(super) async fn partition(&mut self, sst: &Sst, handle: BlockHandle) -> Result<Block> {
        let cache = &sst.io.cache;
        let key = sst.key(handle);
        let cached = match (self.cost(), self.last_partition.as_deref()) {
            (Some(cost), _) => cache.block(key).inspect(|_| cost.touch(Layer::BlockCache)),
            (None, Some((last, block))) if *last == key => return Ok(block.clone()),
            (None, _) => cache.peek(key),
        };
        let block = match cached {
            Some(block) => block,
            None => match self.scan().and_then(|scan| scan.kept_partition(sst, key)) {
                Some(block) => block,
                None => {
                    let block = self.load_uncached(sst, handle, true).await?;
                    self.scan().inspect(|scan| scan.keep_partition(sst, key, &block));
                    block
                }
            },
        };
        if matches!(self.mode, ReadMode::Lookup(_)) {
            self.last_partition = Some(Box::new((key, block.clone())));
        }
        Ok(block)
    }

    /// Returns a data block, and whether it was in the cache.
    pub(super) async fn data(&mut self, sst: &Sst, handle: BlockHandle) -> Result<(Block, bool)> {
        let cached =
            self.cost().and_then(|cost| sst.io.cache.block(sst.key(handle)).inspect(|_| cost.touch(Layer::BlockCache)));
        let found = match cached {
            Some(block) => (block, true),
            None => (self.load_uncached(sst, handle, false).await?, false),
        };
        self.expected_bytes = self.expected_bytes.saturating_sub(handle.len);
        Ok(found)
    }

    pub(super) fn is_for_get(&self) -> bool {
        matches!(self.mode, ReadMode::Get(_))
    }

    /// `None` for flushes and compactions.
    fn cost(&self) -> Option<&'a ReadCost> {
        match self.mode {
            ReadMode::Get(cost) | ReadMode::Refresh(cost, _) => Some(cost),
            ReadMode::Scan(scan) => Some(scan.cost),
            ReadMode::Background(_) | ReadMode::Lookup(_) => None,
        }
    }

    fn scan(&self) -> Option<&'a ScanReads<'a>> {
        if let ReadMode::Scan(scan) = self.mode { Some(scan) } else { None }
    }

    async fn load_uncached(&mut self, sst: &Sst, handle: BlockHandle, is_index: bool) -> Result<Block> {
        let cost = self.cost();
        let charge = |bytes: usize| cost.map_or(Ok(()), |cost| cost.charge(bytes));
        charge(handle.len as usize)?;
        let mapped = sst.read_mapped(handle);
        let is_mapped = mapped.is_some();
        let block = match mapped.or_else(|| self.read_from_last(sst, handle)) {
            Some(block) => block,
            // Boxed so that the futures of reads served from memory stay small.
            None => Box::pin(self.read_deduplicated(sst, handle, is_index)).await?,
        };
        if let Some(cost) = self.cost() {
            if is_mapped {
                self.touch(sst, sst.layer());
                sst.io.counters.mapped_reads.fetch_add(1, Relaxed);
            } else {
                cost.count_read(is_index);
            }
        }
        let admission = match self.mode {
            // A partition covers about a hundred data blocks, so it is very likely to be needed again.
            ReadMode::Get(_) | ReadMode::Refresh(..) if is_index => Admission::Always,
            _ if is_mapped && !is_index && !sst.io.cache.wants_mapped_block() => return Ok(block),
            ReadMode::Get(_) | ReadMode::Refresh(..) => Admission::Get,
            ReadMode::Background(_) | ReadMode::Lookup(_) if !is_index => return Ok(block),
            ReadMode::Scan(..) | ReadMode::Background(_) | ReadMode::Lookup(_) => Admission::Scan,
        };
        sst.offer_to_cache(handle, &block, admission, is_index, is_mapped);
        charge(block.bytes().saturating_sub(handle.len as usize)).map(|()| block)
    }

    /// Records the layer that a user's block came from. The counts also decide how local disk is divided.
    fn touch(&self, sst: &Sst, layer: Layer) {
        let Some(cost) = self.cost() else { return };
        cost.touch(layer);
        match layer {
            Layer::FastFiles => sst.io.counters.fast_reads.fetch_add(1, Relaxed),
            Layer::HotLevel => sst.io.counters.hot_reads.fetch_add(1, Relaxed),
            _ => 0,
        };
    }

    /// Returns `None` for a damaged block too. `read` then fetches it again, and can tell which copy is at fault.
    fn read_from_last(&self, sst: &Sst, handle: BlockHandle) -> Option<Block> {
        let (serial, offset, bytes) = &self.last_read;
        let start = handle.offset.checked_sub(*offset).filter(|_| *serial == sst.serial)? as usize;
        let envelope = bytes.get(start..start + handle.len as usize)?;
        decode_block(envelope, handle).ok().inspect(|_| self.offer_to_bucket_cache(sst, handle, envelope, false))
    }

    /// Returns `None` for a damaged partition too, as [`Self::read_from_last`] does.
    fn read_from_index_chunk(&self, sst: &Sst, handle: BlockHandle) -> Option<Block> {
        let envelope = match self.scan() {
            Some(scan) => scan.index_envelope(sst, handle)?,
            None => self.read_ahead.as_ref()?.index_chunk.as_ref()?.envelope(sst, handle)?,
        };
        let block = decode_block(&envelope, handle).ok()?;
        self.touch(sst, Layer::SlowTier);
        self.offer_to_bucket_cache(sst, handle, &envelope, true);
        Some(block)
    }

    /// Takes a block from the scan's window on the SST's run, if it has one.
    async fn read_from_window(&mut self, sst: &Sst, handle: BlockHandle, is_index: bool) -> Result<Option<Block>> {
        let Some(scan) = self.scan().filter(|scan| scan.has_window_for(sst)) else { return Ok(None) };
        // The index file answers sooner than a chunk that may still be in flight.
        if is_index && !sst.needs_store_for_index() {
            return Ok(None);
        }
        // A block that the bucket cache has must not draw the window on, or one miss in a cached range would have all
        // the rest read from the store.
        let hit = match is_index || sst.is_slow() && sst.io.buckets.contains(sst.id, handle.offset) {
            true => scan.peek(sst, handle),
            false => scan.find_data(sst, &*self.top_index(sst).await?, handle),
        };
        self.decode_hit(sst, handle, is_index, hit).await
    }

    /// Reads a data block as the start of a new window, if the scan deserves one.
    async fn start_window(&mut self, sst: &Sst, handle: BlockHandle) -> Result<Option<Block>> {
        let Some(scan) = self.scan().filter(|_| sst.layer() == Layer::SlowTier) else { return Ok(None) };
        let is_sequential = self.streak >= LONG_SCAN_STREAK;
        if self.has_bucket_hit && !is_sequential {
            return Ok(None);
        }
        let hit = scan.start(sst, &*self.top_index(sst).await?, handle, is_sequential);
        self.decode_hit(sst, handle, false, hit).await
    }

    /// Returns `None` for a damaged block too, as [`Self::read_from_last`] does.
    async fn decode_hit(
        &self,
        sst: &Sst,
        handle: BlockHandle,
        is_index: bool,
        hit: Option<WindowHit>,
    ) -> Result<Option<Block>> {
        let Some((scan, hit)) = self.scan().zip(hit) else { return Ok(None) };
        let is_cacheable = hit.is_cacheable;
        let Some(envelope) = scan.wait(sst, hit).await? else { return Ok(None) };
        let Ok(block) = decode_block(&envelope, handle) else { return Ok(None) };
        self.touch(sst, Layer::SlowTier);
        if is_cacheable {
            self.offer_to_bucket_cache(sst, handle, &envelope, is_index);
        }
        Ok(Some(block))
    }

    /// Reads a block, and shares one read among the gets and scans that miss it at the same time.
    async fn read_deduplicated(&mut self, sst: &Sst, handle: BlockHandle, is_index: bool) -> Result<Block> {
        if is_index && let Some(block) = self.read_from_index_chunk(sst, handle) {
            return Ok(block);
        }
        if let Some(read_ahead) = &mut self.read_ahead
            && let Some(envelope) = read_ahead.envelope(sst, handle, is_index).await?
            // A compaction's data blocks are never cached, so they can borrow the chunk's buffer.
            && let Ok(block) = if is_index { decode_block(&envelope, handle) } else { share_block(&envelope, handle) }
        {
            return Ok(block);
        }
        // This wait is not shared, or a get could end up behind a chunk that has yet to be sent.
        if let Some(block) = self.read_from_window(sst, handle, is_index).await? {
            return Ok(block);
        }
        // Jobs do not share reads, or a get could end up waiting for a compaction's large, low-priority request.
        if self.cost().is_none() {
            return self.read(sst, handle, is_index).await;
        }
        let mut was_shared = true;
        let block = {
            let read = pin!(async {
                was_shared = false;
                self.read(sst, handle, is_index).await
            });
            sst.io.cache.in_flight.share(sst.key(handle), read).await?
        };
        if was_shared {
            sst.io.counters.shared_reads.fetch_add(1, Relaxed);
            self.touch(sst, sst.layer());
        }
        Ok(block)
    }

    async fn read(&mut self, sst: &Sst, handle: BlockHandle, is_index: bool) -> Result<Block> {
        let count = |bytes: &Bytes| sst.io.counters.read_bytes.fetch_add(bytes.len() as u64, Relaxed);
        let is_foreground = self.cost().is_some();
        if is_index && let Some(block) = sst.read_indexed_partition(handle, is_foreground).await {
            self.touch(sst, Layer::BucketCache);
            return Ok(block);
        }
        if is_foreground
            && let Some(envelope) = sst.read_bucket(handle).await
            && let Ok(block) = decode_block(&envelope, handle)
        {
            count(&envelope);
            self.has_bucket_hit |= !is_index;
            self.touch(sst, Layer::BucketCache);
            return Ok(block);
        }
        if is_index && let Some(block) = self.read_index_chunk(sst, handle).await? {
            return Ok(block);
        }
        let ahead = if is_index { 0 } else { self.bytes_ahead(sst, handle) };
        if !is_index && let Some(block) = self.start_window(sst, handle).await? {
            self.last_read = Default::default();
            return Ok(block);
        }
        let range = if self.is_reverse {
            handle.offset.min(handle.end().saturating_sub(ahead))..handle.end()
        } else if sst.size.saturating_sub(handle.offset) <= ahead + ahead / 4 {
            // Read a short remainder of the SST now, to save a request.
            handle.offset..handle.end().max(sst.size)
        } else {
            handle.offset..handle.end().max(handle.offset.saturating_add(ahead))
        };
        let (start, own) = (range.start, (handle.offset - range.start) as usize..(handle.end() - range.start) as usize);
        let check = |bytes: Bytes| Ok((decode_block(&bytes[own.clone()], handle)?, bytes));
        self.touch(sst, sst.layer());
        let (block, bytes) = sst.read(range, self.store(sst), check).await?;
        if is_foreground {
            count(&bytes);
        }
        self.offer_to_bucket_cache(sst, handle, &bytes[own], is_index);
        if !is_index {
            self.last_read = (sst.serial, start, bytes);
        }
        Ok(block)
    }

    /// Reads a partition together with the next ones, if this reader streams the SST and each would cost a request. A
    /// compaction does so in a local copy too, where each would make the merge wait for the disk.
    async fn read_index_chunk(&mut self, sst: &Sst, handle: BlockHandle) -> Result<Option<Block>> {
        let scan = self.scan().filter(|scan| scan.has_window_for(sst));
        let reads_ahead = match self.read_ahead {
            Some(_) => sst.needs_store_for_index() || sst.local_file().is_some(),
            None => scan.is_some() && sst.needs_store_for_index(),
        };
        if !reads_ahead {
            return Ok(None);
        }
        let top = self.top_index(sst).await?;
        let Some((block, chunk)) = IndexChunk::read(sst, &top, handle, self.is_reverse, self.store(sst)).await? else {
            return Ok(None);
        };
        if let Some(scan) = scan {
            self.touch(sst, Layer::SlowTier);
            sst.io.counters.read_bytes.fetch_add(chunk.bytes(), Relaxed);
            chunk.envelope(sst, handle).inspect(|envelope| self.offer_to_bucket_cache(sst, handle, envelope, true));
            scan.keep_index_chunk(sst, chunk);
        } else if let Some(read_ahead) = &mut self.read_ahead {
            read_ahead.index_chunk = Some(chunk);
        }
        Ok(Some(block))
    }

    /// How many bytes to read for a data block. The size grows with each sequential read.
    fn bytes_ahead(&mut self, sst: &Sst, handle: BlockHandle) -> u64 {
        let (serial, offset, bytes) = &self.last_read;
        let end = offset + bytes.len() as u64;
        let follows = match self.is_reverse {
            true => (offset.saturating_sub(SEQUENTIAL_GAP)..end).contains(&handle.end()),
            false => (offset + 1..=end + SEQUENTIAL_GAP).contains(&handle.offset),
        };
        self.streak = if *serial == sst.serial && !bytes.is_empty() && follows { self.streak + 1 } else { 0 };
        match (self.mode, self.streak.min(10)) {
            (ReadMode::Background(_), _) => MAX_READ_AHEAD,
            // A request to the store costs as much as transferring many blocks, so start larger and grow faster.
            (ReadMode::Scan(..), streak) if sst.is_slow() => {
                MAX_READ_AHEAD.min((32 << 10) << (2 * streak)).max(self.expected_bytes + SLOW_MARGIN_BYTES)
            }
            _ if self.expected_bytes > 0 => self.expected_bytes + handle.len.min(MAX_READ_AHEAD),
            (_, 0) => 0,
            (_, streak) => MAX_READ_AHEAD.min((16 << 10) << streak),
        }
    }

    fn offer_to_bucket_cache(&self, sst: &Sst, handle: BlockHandle, envelope: &[u8], is_index: bool) {
        if self.cost().is_some() && self.streak < LONG_SCAN_STREAK {
            sst.add_to_bucket(handle, envelope, is_index);
        }
    }
}
