//! The reader of one SST, and its local copy.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, ErrorKind, Result};
use terrace_env::disk::File;
use terrace_env::time::Instant;
use terrace_store::sst::{Block, BlockHandle, FOOTER_BYTES, decode_block, decode_footer, share_block};
use terrace_store::{FileId, Store};

use super::index_source::{SstTail, decode_tail, likely_tail_offset};
use super::io::SstIo;
use crate::cache::{Admission, BlockKey, CachedBlock, TOP_INDEX_OFFSET};
use crate::stats::Layer;

/// The largest read. A larger one would save few requests, and hold more memory for each open run.
pub(super) const MAX_READ_AHEAD: u64 = 1 << 20;
/// How far past the last read the next may begin and still count as sequential. It allows for an index partition
/// between two data blocks, as version 1 has them.
pub(super) const SEQUENTIAL_GAP: u64 = 16 << 10;
/// The fewest reads of partitions with which an SST's index file may displace another. A lower number would follow the
/// workload sooner, but a fetch takes up to about as many requests as these reads did.
pub(crate) const READS_TO_DISPLACE: u64 = 16;
/// How long a replica waits for a suspect SST to be restored, before it counts as warm without a local copy. While it
/// waits, it cannot replace a replica that may have the last intact copy. The limit keeps an SST with no intact copy
/// from blocking a move for good.
const REPAIR_TIMEOUT: Duration = Duration::from_secs(30);

/// An SST that this node may read, from its local copy if it has one and otherwise from the store. Nothing is read
/// until it is first used.
#[derive(Debug)]
pub(crate) struct Sst {
    pub id: FileId,
    pub size: u64,
    /// A number that is unique to this reader within the process. Cache keys use it because it is shorter than `id`.
    pub serial: u64,
    /// How many `SstPin`s ask for a local copy.
    pub pins: AtomicUsize,
    pub local: Mutex<Option<OpenCopy>>,
    /// Set while the SST is *suspect*: a read of the copy in the store has found damage.
    pub suspect_since: Mutex<Option<Instant>>,
    /// Whether the SST is in a hot level.
    pub is_hot: AtomicBool,
    /// How often scans have skipped a dead row whose newest fragment is in this SST.
    pub skipped_rows: AtomicU64,
    pub index: IndexDemand,
    pub io: Arc<SstIo>,
    /// Empty unless the top index is pinned.
    top_index: OnceLock<Block>,
    /// Whether the top index has ever gone to the block cache. Until then, looking there would count a needless miss.
    has_evictable_top: AtomicBool,
    /// Held while the top index is loaded, so that concurrent readers share one read.
    top_index_lock: tokio::sync::Mutex<()>,
    /// The stored size of this SST's blocks in the block cache.
    cached_bytes: Arc<AtomicU64>,
}

/// What decides whether an SST gets an index file on local disk.
#[derive(Debug, Default)]
pub(crate) struct IndexDemand {
    /// Whether the SST has been in a slow level.
    pub is_wanted: AtomicBool,
    /// How often gets and scans have needed a partition that was not in memory. The indexer ages the count.
    pub reads: AtomicU64,
    /// The size that the index file has or would have, or 0 if that is not known yet.
    pub file_bytes: AtomicU64,
    /// As in the SST's manifest entry.
    pub tail_bytes: AtomicU64,
    /// Set once a fetch of the index has found the SST damaged or missing, until the SST is verified.
    pub is_unreadable: AtomicBool,
}

/// An SST's copy on local disk.
#[derive(Debug)]
pub(crate) struct OpenCopy {
    pub file: Arc<dyn File>,
    /// The whole file, if local copies are memory-mapped.
    pub mapped: Option<Bytes>,
}

impl Sst {
    pub fn new(id: FileId, size: u64, io: Arc<SstIo>) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        Self {
            id,
            size,
            serial: SERIAL.fetch_add(1, Relaxed),
            pins: AtomicUsize::new(0),
            local: Mutex::new(None),
            suspect_since: Mutex::new(None),
            is_hot: AtomicBool::new(false),
            skipped_rows: AtomicU64::new(0),
            index: IndexDemand::default(),
            io,
            top_index: OnceLock::new(),
            has_evictable_top: AtomicBool::new(false),
            top_index_lock: tokio::sync::Mutex::new(()),
            cached_bytes: Arc::default(),
        }
    }

    pub fn key(&self, handle: BlockHandle) -> BlockKey {
        (self.serial, handle.offset)
    }

    pub fn has_cached_blocks(&self) -> bool {
        self.cached_bytes.load(Relaxed) > 0
    }

    /// How many of the SST's stored bytes are in memory.
    pub fn bytes_in_memory(&self) -> u64 {
        self.cached_bytes.load(Relaxed) + self.top_index.get().map_or(0, |top| top.bytes() as u64 + FOOTER_BYTES)
    }

    pub fn local_file(&self) -> Option<Arc<dyn File>> {
        self.local.lock().as_ref().map(|local| local.file.clone())
    }

    /// Stops using a damaged local copy, and has it fetched again.
    pub fn discard_copy(&self) {
        terrace_env::rare_state("a damaged local SST is fetched again");
        *self.local.lock() = None;
        self.io.local_files.mark_damaged(self.id);
    }

    /// Whether the SST has no local copy, but may yet get one. It may never fit even though the levels are within their
    /// budget, because a clipped SST counts there only with the part that is in use.
    pub fn awaits_copy(&self) -> bool {
        self.local.lock().is_none()
            && self.size <= self.io.local_files.spare_bytes.load(SeqCst)
            && self.suspect_since.lock().is_none_or(|since| since.elapsed() < REPAIR_TIMEOUT)
    }

    pub fn is_suspect(&self) -> bool {
        self.suspect_since.lock().is_some()
    }

    /// Marks the SST as suspect if `error`, from a read of the store, reports damage.
    pub fn note_store_error(&self, error: &Error) {
        if error.kind() == ErrorKind::Corrupt {
            self.suspect_since.lock().get_or_insert_with(Instant::now);
        }
    }

    /// Lets the reconciler and the indexer fetch from an SST that was found damaged again.
    pub fn clear_suspicion(&self) {
        if self.suspect_since.lock().take().is_some() {
            self.io.local_files.changed.notify_one();
        }
        if self.index.is_unreadable.swap(false, Relaxed) {
            self.io.indexes.changed.notify_one();
        }
    }

    /// Asks for an index file, for as long as this reader lives.
    pub fn want_index(&self) {
        if !self.index.is_wanted.swap(true, Relaxed) {
            self.io.indexes.changed.notify_one();
        }
    }

    /// Builds the index file from `file`, which holds the whole SST, if there is room. After a failure the indexer
    /// fetches it from the store. Blocks.
    pub fn save_index(&self, file: &dyn File) {
        let indexes = &self.io.indexes;
        if indexes.contains(self.id) || indexes.room() == 0 {
            return;
        }
        let save = || {
            let tail = SstTail::read(self.id, self.size, file)?;
            self.index.file_bytes.store(tail.index_file_bytes(), Relaxed);
            if tail.index_file_bytes() > indexes.room() {
                return Ok(());
            }
            indexes.insert(self.id, &tail.read_index_file(file)?)
        };
        if let Err(error) = save() {
            tracing::warn!("cannot save the index of table file {}: {error}", self.id);
        }
    }

    /// Loads data blocks into the cache. `handles` must ascend. Blocks that lie close together share one read.
    pub async fn preload(&self, mut handles: &[BlockHandle], store: &Store) -> Result<()> {
        while let Some(&BlockHandle { offset: start, .. }) = handles.first() {
            let joins = |pair: &&[BlockHandle]| {
                pair[1].offset <= pair[0].end() + SEQUENTIAL_GAP && pair[1].end() <= start + MAX_READ_AHEAD
            };
            let near;
            (near, handles) = handles.split_at(1 + handles.windows(2).take_while(joins).count());
            let end = near.iter().map(|handle| handle.end()).max().unwrap_or(start);
            let decode = |bytes: Bytes| {
                let envelope = |handle: BlockHandle| &bytes[(handle.offset - start) as usize..][..handle.len as usize];
                near.iter().map(|&handle| decode_block(envelope(handle), handle)).collect::<Result<Vec<_>>>()
            };
            for (&handle, block) in near.iter().zip(self.read(start..end, store, decode).await?) {
                self.offer_to_cache(handle, &block, Admission::Always, false, false);
            }
        }
        Ok(())
    }

    /// The layer that serves a block which no cache has.
    pub(super) fn layer(&self) -> Layer {
        match (self.local.lock().is_some(), self.is_hot.load(Relaxed)) {
            (false, _) => Layer::SlowTier,
            (true, true) => Layer::HotLevel,
            (true, false) => Layer::FastFiles,
        }
    }

    /// Loads the top index on first use. It then stays pinned in memory, if the cache allows that. Otherwise it goes to
    /// the block cache, and is loaded again after an eviction.
    pub(super) async fn top_index(&self, store: &Store) -> Result<Cow<'_, Block>> {
        if let Some(top) = self.top_index.get() {
            return Ok(Cow::Borrowed(top));
        }
        let is_evictable = self.has_evictable_top.load(Relaxed);
        match is_evictable.then(|| self.io.cache.block((self.serial, TOP_INDEX_OFFSET))).flatten() {
            Some(top) => Ok(Cow::Owned(top)),
            None => Box::pin(self.load_top_index(store)).await,
        }
    }

    async fn load_top_index(&self, store: &Store) -> Result<Cow<'_, Block>> {
        let _loading = self.top_index_lock.lock().await;
        let cache = &self.io.cache;
        if let Some(top) = self.top_index.get() {
            return Ok(Cow::Borrowed(top));
        }
        if let Some(top) = cache.peek((self.serial, TOP_INDEX_OFFSET)) {
            return Ok(Cow::Owned(top));
        }
        let top = match self.read_indexed_top().await {
            Some(top) => top,
            None => self.read_top(store).await?,
        };
        if cache.try_pin_top_index(top.bytes(), self.is_slow()) {
            return Ok(Cow::Borrowed(self.top_index.get_or_init(|| top)));
        }
        self.has_evictable_top.store(true, Relaxed);
        let handle = BlockHandle { offset: TOP_INDEX_OFFSET, len: top.bytes() as u64 + FOOTER_BYTES };
        self.offer_to_cache(handle, &top, Admission::Always, true, false);
        Ok(Cow::Owned(top))
    }

    async fn read_top(&self, store: &Store) -> Result<Block> {
        let offset = likely_tail_offset(self.size);
        let open = |tail: &[u8]| {
            let handle = decode_footer(&tail[tail.len().saturating_sub(FOOTER_BYTES as usize)..])?;
            let start = handle.offset.checked_sub(offset).map(|start| start as usize);
            let envelope = start.and_then(|start| tail.get(start..)?.get(..handle.len as usize));
            Ok((handle, envelope.map(|envelope| decode_block(envelope, handle)).transpose()?))
        };
        match self.read_through_bucket(BlockHandle { offset, len: self.size - offset }, store, open).await? {
            (_, Some(top)) => Ok(top),
            (handle, None) => self.read_through_bucket(handle, store, |bytes| decode_block(bytes, handle)).await,
        }
    }

    /// Whether index blocks should be looked for in the index file. A local copy has them too.
    fn uses_index_file(&self) -> bool {
        self.index.is_wanted.load(Relaxed) && self.local.lock().is_none()
    }

    async fn read_indexed_top(&self) -> Option<Block> {
        if !self.uses_index_file() {
            return None;
        }
        let tail = self.io.indexes.tail(&self.io.reads, self.id).await?;
        decode_tail(&tail).ok().or_else(|| self.io.indexes.mark_damaged(self.id))
    }

    /// Whether a partition that no cache has would cost a request to the store.
    pub(super) fn needs_store_for_index(&self) -> bool {
        self.local.lock().is_none() && !self.io.indexes.contains(self.id)
    }

    /// Reads a partition from the index file, if there is one and the partition is intact. Only the reads of users count
    /// towards keeping the file.
    pub(super) async fn read_indexed_partition(&self, handle: BlockHandle, is_foreground: bool) -> Option<Block> {
        if !self.uses_index_file() {
            return None;
        }
        let SstIo { indexes, reads, counters, .. } = &*self.io;
        let read_count = is_foreground.then(|| self.index.reads.fetch_add(1, Relaxed) + 1);
        if !indexes.contains(self.id) {
            if read_count.is_some_and(|count| count.is_multiple_of(READS_TO_DISPLACE)) {
                indexes.changed.notify_one();
            }
            return None;
        }
        let top = match self.top_index.get().cloned().or_else(|| self.io.cache.peek((self.serial, TOP_INDEX_OFFSET))) {
            Some(top) => top,
            None => Box::pin(self.read_indexed_top()).await?,
        };
        let mut partitions = Vec::new();
        while partitions.last() != Some(&handle) {
            let at = Some(partitions.len()).filter(|at| *at < top.len())?;
            partitions.push(BlockHandle::parse(top.record(at).ok()?.body).ok()?);
        }
        // Boxed, as is the read of a bucket, so that local reads have small futures to move.
        let envelope = Box::pin(indexes.partition(reads, self.id, &partitions)).await?;
        let block = decode_block(&envelope, handle).ok().or_else(|| indexes.mark_damaged(self.id))?;
        if is_foreground {
            counters.index_hits.fetch_add(1, Relaxed);
            counters.read_bytes.fetch_add(handle.len, Relaxed);
        }
        Some(block)
    }

    /// Offers the cache a block that it missed. A block that lies in a mapping is copied if the cache admits it.
    pub(super) fn offer_to_cache(
        &self,
        handle: BlockHandle,
        block: &Block,
        admission: Admission,
        is_index: bool,
        is_mapped: bool,
    ) {
        self.io.cache.offer_block(self.key(handle), block, admission, || {
            let block = if is_mapped { block.copied() } else { block.clone() };
            CachedBlock::new(block, is_index, handle.len, self.cached_bytes.clone())
        });
    }

    /// Returns a checked block of a mapped SST, without copying unless it is compressed. Returns `None` if the block is
    /// damaged, so that the caller falls back to `read`.
    pub(super) fn read_mapped(&self, handle: BlockHandle) -> Option<Block> {
        let mapped = self.io.is_mapped.then(|| self.local.lock().as_ref()?.mapped.clone())??;
        share_block(&mapped.slice_ref(mapped.get(handle.offset as usize..handle.end() as usize)?), handle).ok()
    }

    /// Whether nothing asks for a local copy, as in the slow levels. Only such SSTs use the bucket cache.
    pub(super) fn is_slow(&self) -> bool {
        self.pins.load(Relaxed) == 0
    }

    pub(super) async fn read_bucket(&self, handle: BlockHandle) -> Option<Bytes> {
        if !self.is_slow() {
            return None;
        }
        let bytes = Box::pin(self.io.buckets.get(&self.io.reads, self.id, handle)).await;
        let counters = &self.io.counters;
        let counter = if bytes.is_some() { &counters.bucket_hits } else { &counters.bucket_misses };
        counter.fetch_add(1, Relaxed);
        bytes
    }

    pub(super) fn add_to_bucket(&self, handle: BlockHandle, bytes: &[u8], is_index: bool) {
        if self.is_slow() {
            self.io.buckets.add(self.id, handle.offset, bytes, is_index);
        }
    }

    async fn read_through_bucket<T>(
        &self,
        handle: BlockHandle,
        store: &Store,
        check: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<T> {
        if let Some(checked) = self.read_bucket(handle).await.and_then(|bytes| check(&bytes).ok()) {
            return Ok(checked);
        }
        let keep = |bytes: Bytes| check(&bytes).inspect(|_| self.add_to_bucket(handle, &bytes, true));
        self.read(handle.offset..handle.end(), store, keep).await
    }

    /// Reads a range and passes it to `check`. If the local copy fails either, it is discarded and the store is read.
    pub(super) async fn read<T>(
        &self,
        range: Range<u64>,
        store: &Store,
        check: impl Fn(Bytes) -> Result<T>,
    ) -> Result<T> {
        let context = |error: Error| error.context(format_args!("table file {}", self.id));
        if range.end > self.size {
            return Err(context(Error::corrupt("a block lies past its end")));
        }
        if let Some(file) = self.local_file() {
            let (offset, len) = (range.start, (range.end - range.start) as usize);
            let read = self.io.reads.read(file, offset, len).await?;
            match read.map_err(|cause| Error::corrupt(cause.to_string())).and_then(&check) {
                Ok(checked) => return Ok(checked),
                Err(error) => {
                    tracing::warn!("the local copy of {}; it will be fetched again", context(error));
                    self.discard_copy();
                }
            }
        }
        self.io.counters.store_reads.fetch_add(1, Relaxed);
        // Boxed, as is the read of a bucket, so that local reads have small futures to move.
        let read = Box::pin(store.read(self.id, range)).await;
        read.and_then(check).map_err(context).inspect_err(|error| self.note_store_error(error))
    }
}

impl Drop for Sst {
    fn drop(&mut self) {
        if let Some(top) = self.top_index.get() {
            self.io.cache.unpin_top_index(top.bytes());
        }
        if self.has_cached_blocks() {
            self.io.cache.close_sst(self.serial);
        }
        if *self.index.is_wanted.get_mut() {
            self.io.indexes.changed.notify_one();
        }
    }
}
