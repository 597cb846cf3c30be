//! The bucket cache: blocks of slow SSTs on local disk, like HBase's BucketCache.
//!
//! Blocks collect in memory and are written as one numbered file, a *bucket*. Eviction removes the oldest bucket, so a
//! block that is read from an old bucket is added again. Once the cache is full, a data block is admitted only on its
//! second miss. Readers never wait for a write: while the disk is behind, new blocks are refused.

mod format;
mod writer;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::IdMap;
use terrace_env::disk::{Access, Disk, File};
use terrace_env::task::blocking;
use terrace_store::FileId;
use terrace_store::sst::BlockHandle;
use tokio::sync::Notify;

use super::ghost::GhostList;
use super::lru::Lru;
use crate::disk::LocalReads;
use crate::options::Budgets;
use format::{BucketBuilder, RecordName, record_bytes};
pub(crate) use writer::bucket_writer_loop;

/// The memory that the index spends on a block, and on a bucket.
const BLOCK_OVERHEAD: usize = 40;
const BUCKET_OVERHEAD: usize = 128;
/// This much of the index is not charged to the memory cache, so that a tiny cache keeps its memory.
const FREE_INDEX_BYTES: usize = 1 << 20;
/// More open files would save a few `open` calls, but use up the process's descriptors.
const MAX_OPEN_FILES: usize = 256;

#[derive(Debug)]
pub(crate) struct BucketCache {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    bucket_bytes: usize,
    max_index_bytes: usize,
    state: Mutex<State>,
    /// The hits in the oldest quarter of a nearly full cache. They measure what its last quarter of space saves.
    pub late_hits: AtomicU64,
    /// Wakes the bucket writer.
    wake_writer: Notify,
}

#[derive(Debug, Default)]
struct State {
    /// For each record's key, the number of its bucket and its offset there.
    index: IdMap<u64, (u32, u32)>,
    /// The closed buckets, by number. The newest may still be `unwritten`.
    buckets: BTreeMap<u32, Bucket>,
    unwritten: Option<(u32, Bytes)>,
    /// The bucket that is being filled.
    open: BucketBuilder,
    open_number: u32,
    /// Totals over `buckets`.
    bytes: u64,
    blocks: usize,
    /// The disk space that the cache may take. 0 until the writer has loaded the existing buckets.
    limit: u64,
    refused: GhostList,
    /// Open handles of the buckets that were read last.
    files: Lru<u32, Arc<dyn File>>,
}

#[derive(Debug)]
struct Bucket {
    bytes: u64,
    keys: Vec<u64>,
}

impl BucketCache {
    pub fn new(disk: Arc<dyn Disk>, dir: PathBuf, budgets: Budgets) -> Self {
        // A bucket is the unit of eviction, so it should be a small part of the disk. Up to two are held in memory.
        let bucket_bytes = (budgets.fast / 256).clamp(1 << 10, 4 << 20) as usize;
        let max_index_bytes = budgets.cache as usize / 4 + FREE_INDEX_BYTES;
        let window = budgets.fast as usize / 2;
        let refused = GhostList::new(window, (window / 4096).min(max_index_bytes / 64));
        let state = Mutex::new(State { refused, ..State::default() });
        Self {
            disk,
            dir,
            bucket_bytes,
            max_index_bytes,
            state,
            late_hits: AtomicU64::new(0),
            wake_writer: Notify::new(),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().bytes
    }

    /// Wakes the writer to remove the oldest buckets, if the cache takes more than `limit`.
    pub fn request_shrink(&self, limit: u64) {
        if self.bytes() > limit {
            self.wake_writer.notify_one();
        }
    }

    /// Whether the index lists a block. It reads nothing, and does not count as a use.
    pub fn contains(&self, id: FileId, offset: u64) -> bool {
        self.state.lock().index.contains_key(&RecordName::new(id, offset).key())
    }

    /// The bytes at `handle` in an SST, if they are cached and intact.
    pub async fn get(&self, reads: &LocalReads, id: FileId, handle: BlockHandle) -> Option<Bytes> {
        let (name, len) = (RecordName::new(id, handle.offset), record_bytes(handle.len as usize));
        let (number, offset, in_memory, is_old) = {
            let state = self.state.lock();
            let &(number, offset) = state.index.get(&name.key())?;
            let in_memory = state.in_memory(number).and_then(|bytes| bytes.get(offset as usize..)?.get(..len));
            (number, offset, in_memory.map(Bytes::copy_from_slice), state.is_near_eviction(number))
        };
        let record = match in_memory {
            Some(record) => Some(record),
            None => match self.file(number).await {
                Some(file) => reads.read(file, offset.into(), len).await.ok()?.ok(),
                None => None,
            },
        };
        let contents = record.and_then(|record| name.open(&record));
        if contents.is_none() || is_old {
            self.state.lock().index.remove(&name.key());
            contents.iter().for_each(|contents| self.add(id, handle.offset, contents, true));
            self.late_hits.fetch_add(contents.is_some().into(), Relaxed);
        }
        contents
    }

    /// Offers bytes of an SST that have passed their checksum. `admit_at_once` waives the rule of the second miss.
    pub fn add(&self, id: FileId, offset: u64, contents: &[u8], admit_at_once: bool) {
        let (name, mut state) = (RecordName::new(id, offset), self.state.lock());
        let is_behind = state.open.records.len() >= self.bucket_bytes;
        let too_large = record_bytes(contents.len()) as u64 > (state.limit / 4).min(4 << 20);
        if is_behind || too_large || state.index.contains_key(&name.key()) {
            return;
        }
        let is_full = state.bytes + 2 * self.bucket_bytes as u64 > state.limit - state.limit / 32;
        if is_full && !admit_at_once && !state.refused.take(name.key()) {
            return state.refused.add(name.key(), contents.len());
        }
        let place = (state.open_number, state.open.push(name, contents));
        state.index.insert(name.key(), place);
        if state.open.records.len() >= self.bucket_bytes {
            state.close_bucket();
            self.wake_writer.notify_one();
        }
    }

    async fn file(&self, number: u32) -> Option<Arc<dyn File>> {
        if let Some(file) = self.state.lock().files.get(&number) {
            return Some(file.clone());
        }
        let (disk, path) = (self.disk.clone(), self.path(number));
        let file = blocking(move || Ok(disk.open(&path, Access::Direct).ok())).await.ok()??;
        let mut state = self.state.lock();
        // A bucket that was removed meanwhile must not stay open, or its disk space would not be freed.
        if state.buckets.contains_key(&number) {
            state.files.insert(number, file.clone(), 1);
        }
        if state.files.cost() > MAX_OPEN_FILES {
            state.files.pop_oldest();
        }
        Some(file)
    }

    fn path(&self, number: u32) -> PathBuf {
        self.dir.join(format!("{number:010}.bucket"))
    }
}

impl State {
    fn in_memory(&self, number: u32) -> Option<&[u8]> {
        let unwritten = self.unwritten.as_ref().filter(|(own, _)| *own == number).map(|(_, bytes)| &bytes[..]);
        if number == self.open_number { Some(&self.open.records) } else { unwritten }
    }

    /// Whether a bucket is in the oldest quarter of a cache that is nearly full.
    fn is_near_eviction(&self, number: u32) -> bool {
        let oldest = self.buckets.keys().next().copied().unwrap_or(number);
        self.bytes > self.limit - self.limit / 4 && (number.saturating_sub(oldest) as usize) < self.buckets.len() / 4
    }

    fn index_bytes(&self) -> usize {
        self.blocks * BLOCK_OVERHEAD + self.buckets.len() * BUCKET_OVERHEAD + self.refused.bytes()
    }

    /// Hands the open bucket to the writer, unless the writer is still busy with the previous one.
    fn close_bucket(&mut self) {
        if self.unwritten.is_none() && !self.open.listing.is_empty() {
            let (bytes, keys) = std::mem::take(&mut self.open).finish();
            self.insert_bucket(self.open_number, Bucket { bytes: bytes.len() as u64, keys });
            self.unwritten = Some((self.open_number, bytes));
            self.open_number = self.open_number.wrapping_add(1);
        }
    }

    fn insert_bucket(&mut self, number: u32, bucket: Bucket) {
        self.bytes += bucket.bytes;
        self.blocks += bucket.keys.len();
        self.buckets.insert(number, bucket);
    }

    fn remove_bucket(&mut self, number: u32) {
        let Some(Bucket { bytes, keys }) = self.buckets.remove(&number) else { return };
        self.files.remove(&number);
        self.bytes -= bytes;
        self.blocks -= keys.len();
        for key in keys {
            if self.index.get(&key).is_some_and(|place| place.0 == number) {
                self.index.remove(&key);
            }
        }
    }
}
