use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::disk::File;
use terrace_env::time::Instant;
use tokio::sync::OnceCell;

use super::loader::{MAX_READ_AHEAD, SEQUENTIAL_GAP};
use super::{Block, FOOTER_BYTES, FileId, Handle, Layer, decode_block, decode_footer, share_block};
use crate::cache::{BlockKey, Demand, Resident};
use crate::tier::Shelf;

/// How much of a file's end is read when it is opened, at least.
const TAIL_BYTES: u64 = 1 << 10;

/// A table file that this node may read, from its local copy if it has one and else from the store.
/// Nothing is read until it is first used.
#[derive(Debug)]
pub(crate) struct Table {
    pub id: FileId,
    pub size: u64,
    /// Stands for `id` in the cache's keys.
    pub serial: u64,
    /// How many [pins](crate::tier::Pin) ask for a local copy.
    pub pins: AtomicUsize,
    pub local: Mutex<Option<Local>>,
    /// Since when the copy in the store is thought to be damaged.
    pub suspected: Mutex<Option<Instant>>,
    /// Whether it is a file of the hot levels.
    pub is_hot: AtomicBool,
    /// How often scans have stepped over a row that is dead by what it says.
    pub skipped_rows: AtomicU64,
    pub shelf: Arc<Shelf>,
    top: OnceCell<Block>,
    /// The stored size of its blocks in the cache.
    cached_bytes: Arc<AtomicU64>,
}

/// A table's copy on local disk.
#[derive(Debug)]
pub(crate) struct Local {
    pub file: Arc<dyn File>,
    /// In the mapped mode, all its bytes.
    pub mapped: Option<Bytes>,
}

impl Table {
    pub fn new(id: FileId, size: u64, shelf: Arc<Shelf>) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let (pins, local, suspected, is_hot, skipped_rows, top, cached_bytes) = Default::default();
        let serial = SERIAL.fetch_add(1, Relaxed);
        Self { id, size, serial, pins, local, suspected, is_hot, skipped_rows, shelf, top, cached_bytes }
    }

    pub fn key(&self, handle: Handle) -> BlockKey {
        (self.serial, handle.offset)
    }

    pub fn has_cached_blocks(&self) -> bool {
        self.cached_bytes.load(Relaxed) > 0
    }

    /// How much of the file a reader would not have to read.
    pub fn bytes_in_memory(&self) -> u64 {
        self.cached_bytes.load(Relaxed) + self.top.get().map_or(0, |top| top.bytes() as u64 + FOOTER_BYTES)
    }

    /// Puts data blocks, which are in order, into the cache, with one read for those that lie close together.
    pub async fn preload(&self, mut handles: &[Handle]) -> Result<()> {
        while let Some(&Handle { offset: start, .. }) = handles.first() {
            let joins = |pair: &&[Handle]| {
                pair[1].offset <= pair[0].end() + SEQUENTIAL_GAP && pair[1].end() <= start + MAX_READ_AHEAD
            };
            let near;
            (near, handles) = handles.split_at(1 + handles.windows(2).take_while(joins).count());
            let end = near.iter().map(|handle| handle.end()).max().unwrap_or(start);
            let decode = |bytes: Bytes| {
                let envelope = |handle: Handle| &bytes[(handle.offset - start) as usize..][..handle.len as usize];
                near.iter().map(|&handle| decode_block(envelope(handle), handle)).collect::<Result<Vec<_>>>()
            };
            for (&handle, block) in near.iter().zip(self.read(start..end, decode).await?) {
                self.offer(handle, &block, Demand::Certain, false, false);
            }
        }
        Ok(())
    }

    /// Where its bytes come from, if no cache has them.
    pub(super) fn layer(&self) -> Layer {
        match (self.local.lock().is_some(), self.is_hot.load(Relaxed)) {
            (false, _) => Layer::SlowTier,
            (true, true) => Layer::HotLevel,
            (true, false) => Layer::FastFiles,
        }
    }

    pub(super) async fn top(&self) -> Result<&Block> {
        if let Some(top) = self.top.get() {
            return Ok(top);
        }
        Box::pin(self.top.get_or_try_init(|| async {
            // The top index lies before the footer, and is so small that one read nearly always gets both.
            let offset = self.size.saturating_sub(TAIL_BYTES.max(self.size >> 12));
            let open = |tail: &[u8]| {
                let handle = decode_footer(&tail[tail.len().saturating_sub(FOOTER_BYTES as usize)..])?;
                let start = handle.offset.checked_sub(offset).map(|start| start as usize);
                let envelope = start.and_then(|start| tail.get(start..)?.get(..handle.len as usize));
                Ok((handle, envelope.map(|envelope| decode_block(envelope, handle)).transpose()?))
            };
            let top = match self.read_through_bucket(Handle { offset, len: self.size - offset }, open).await? {
                (_, Some(top)) => top,
                (handle, None) => self.read_through_bucket(handle, |bytes| decode_block(bytes, handle)).await?,
            };
            self.shelf.cache.reserve(top.bytes());
            Ok(top)
        }))
        .await
    }

    /// Offers the cache a block that it lacked. It copies one that lies in a mapping.
    pub(super) fn offer(&self, handle: Handle, block: &Block, demand: Demand, is_index: bool, is_mapped: bool) {
        self.shelf.cache.offer_block(self.key(handle), block, demand, || {
            let block = if is_mapped { block.copied() } else { block.clone() };
            Resident::new(block, is_index, handle.len, self.cached_bytes.clone())
        });
    }

    /// A checked block of a mapped file, which is not copied unless it is compressed. A damaged one is left
    /// for `read`.
    pub(super) fn in_place(&self, handle: Handle) -> Option<Block> {
        let mapped = self.shelf.is_mapped.then(|| self.local.lock().as_ref()?.mapped.clone())??;
        share_block(&mapped.slice_ref(mapped.get(handle.offset as usize..handle.end() as usize)?), handle).ok()
    }

    pub(super) fn is_slow(&self) -> bool {
        self.pins.load(Relaxed) == 0
    }

    pub(super) async fn read_bucket(&self, handle: Handle) -> Option<Bytes> {
        if !self.is_slow() {
            return None;
        }
        let bytes = Box::pin(self.shelf.buckets.get(&self.shelf.reads, self.id, handle)).await;
        let counters = &self.shelf.counters;
        if bytes.is_some() { &counters.bucket_hits } else { &counters.bucket_misses }.fetch_add(1, Relaxed);
        bytes
    }

    pub(super) fn add_to_bucket(&self, handle: Handle, bytes: &[u8], is_index: bool) {
        if self.is_slow() {
            self.shelf.buckets.add(self.id, handle.offset, bytes, is_index);
        }
    }

    async fn read_through_bucket<T>(&self, handle: Handle, check: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
        if let Some(checked) = self.read_bucket(handle).await.and_then(|bytes| check(&bytes).ok()) {
            return Ok(checked);
        }
        let keep = |bytes: Bytes| check(&bytes).inspect(|_| self.add_to_bucket(handle, &bytes, true));
        self.read(handle.offset..handle.end(), keep).await
    }

    /// Reads a range and hands it to `check`. A local copy that fails is given up for the store's.
    pub(super) async fn read<T>(&self, range: Range<u64>, check: impl Fn(Bytes) -> Result<T>) -> Result<T> {
        let context = |error: Error| error.context(format_args!("table file {}", self.id));
        if range.end > self.size {
            return Err(context(Error::corrupt("a block lies past its end")));
        }
        let local = self.local.lock().as_ref().map(|local| local.file.clone());
        if let Some(file) = local {
            let (offset, len) = (range.start, (range.end - range.start) as usize);
            let read = self.shelf.reads.read(file, offset, len).await?;
            match read.map_err(|cause| Error::corrupt(cause.to_string())).and_then(&check) {
                Ok(checked) => return Ok(checked),
                Err(error) => {
                    tracing::warn!("the local copy of {}; it will be fetched again", context(error));
                    self.shelf.discard_copy(self);
                }
            }
        }
        self.shelf.counters.store_reads.fetch_add(1, Relaxed);
        // Boxed, as is the read of a bucket, so that local reads have small futures to move.
        let read = Box::pin(self.shelf.store.read(self.id, range)).await;
        read.and_then(check).map_err(context).inspect_err(|error| self.suspect(error))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if let Some(top) = self.top.get() {
            self.shelf.cache.release(top.bytes());
        }
        if self.has_cached_blocks() {
            self.shelf.cache.close_table(self.serial);
        }
    }
}
