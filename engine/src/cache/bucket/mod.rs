//! The bucket cache: blocks of slow SSTs on local disk, like HBase's BucketCache.
//!
//! Blocks collect in memory and are written as one numbered file, a *bucket*. Eviction removes the oldest bucket, so a
//! block that is read from an old bucket is added again. Once the cache is full, a data block is admitted only on its
//! second miss. Readers never wait for a write: while the disk is behind, new blocks are refused.
//!
//! Only admissions and the writer take the lock of the buckets. A miss, a refusal and a hit in a written bucket use the
//! sharded [`Directory`] alone. Whoever needs both takes the buckets' lock first.

mod directory;
mod format;
mod writer;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_env::disk::{Access, Disk, File};
use terrace_env::task::blocking;
use terrace_store::FileId;
use terrace_store::sst::BlockHandle;
use tokio::sync::Notify;

use crate::disk::LocalReads;
use crate::options::Budgets;
use directory::Directory;
use format::{BucketBuilder, RecordName, record_bytes};
pub(crate) use writer::bucket_writer_loop;

/// The memory that the index spends on a block, and on a bucket.
const BLOCK_OVERHEAD: usize = 40;
const BUCKET_OVERHEAD: usize = 128;
/// This much of the index is not charged to the memory cache, so that a tiny cache keeps its memory.
const FREE_INDEX_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(crate) struct BucketCache {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    bucket_bytes: AtomicUsize,
    max_index_bytes: AtomicUsize,
    directory: Directory,
    /// Changed only through [`Self::update`].
    state: Mutex<State>,
    summary: Summary,
    /// The hits in the oldest quarter of a nearly full cache. They measure what its last quarter of space saves.
    pub late_hits: AtomicU64,
    /// Wakes the bucket writer.
    wake_writer: Notify,
}

#[derive(Debug, Default)]
struct State {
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
}

/// What gets need to know of the [`State`], without its lock.
#[derive(Debug, Default)]
struct Summary {
    bytes: AtomicU64,
    limit: AtomicU64,
    /// The buckets with a lower number are on disk.
    first_in_memory: AtomicU32,
    /// The buckets with a lower number are in the oldest quarter of a cache that is nearly full.
    first_safe: AtomicU32,
}

#[derive(Debug)]
struct Bucket {
    bytes: u64,
    keys: Vec<u64>,
}

impl BucketCache {
    pub fn new(disk: Arc<dyn Disk>, dir: PathBuf, budgets: Budgets) -> Self {
        let cache = Self {
            disk,
            dir,
            bucket_bytes: AtomicUsize::new(0),
            max_index_bytes: AtomicUsize::new(0),
            directory: Directory::default(),
            state: Mutex::default(),
            summary: Summary::default(),
            late_hits: AtomicU64::new(0),
            wake_writer: Notify::new(),
        };
        cache.resize(budgets);
        cache
    }

    /// The writer evicts what no longer fits, within a second.
    pub fn resize(&self, budgets: Budgets) {
        // A bucket is the unit of eviction, so it should be a small part of the disk. Up to two are held in memory.
        self.bucket_bytes.store((budgets.fast / 256).clamp(1 << 10, 4 << 20) as usize, Relaxed);
        self.max_index_bytes.store(budgets.cache as usize / 4 + FREE_INDEX_BYTES, Relaxed);
        let window = budgets.fast as usize / 2;
        self.directory.resize_ghosts(window, (window / 4096).min(self.max_index_bytes() / 64));
    }

    fn bucket_bytes(&self) -> usize {
        self.bucket_bytes.load(Relaxed)
    }

    fn max_index_bytes(&self) -> usize {
        self.max_index_bytes.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.summary.bytes.load(SeqCst)
    }

    /// Wakes the writer to remove the oldest buckets, if the cache takes more than `limit`.
    pub fn request_shrink(&self, limit: u64) {
        if self.bytes() > limit {
            self.wake_writer.notify_one();
        }
    }

    /// Whether the index lists a block. It reads nothing, and does not count as a use.
    pub fn contains(&self, id: FileId, offset: u64) -> bool {
        let key = RecordName::new(id, offset).key();
        self.directory.shard(key).places.contains_key(&key)
    }

    /// The bytes at `handle` in an SST, if they are cached and intact.
    pub async fn get(&self, reads: &LocalReads, id: FileId, handle: BlockHandle) -> Option<Bytes> {
        let (name, len) = (RecordName::new(id, handle.offset), record_bytes(handle.len as usize));
        let key = name.key();
        let (number, offset) = *self.directory.shard(key).places.get(&key)?;
        let is_old = number < self.summary.first_safe.load(SeqCst);
        let copy =
            || Some(Bytes::copy_from_slice(self.state.lock().in_memory(number)?.get(offset as usize..)?.get(..len)?));
        let in_memory = if number >= self.summary.first_in_memory.load(SeqCst) { copy() } else { None };
        let record = match in_memory {
            Some(record) => Some(record),
            None => match self.file(number).await {
                Some(file) => reads.read(file, offset.into(), len).await.ok()?.ok(),
                None => None,
            },
        };
        let contents = record.and_then(|record| name.open(&record));
        if contents.is_none() || is_old {
            self.directory.shard(key).places.remove(&key);
            contents.iter().for_each(|contents| self.add(id, handle.offset, contents, true));
            self.late_hits.fetch_add(contents.is_some().into(), Relaxed);
        }
        contents
    }

    /// Offers bytes of an SST that have passed their checksum. `admit_at_once` waives the rule of the second miss.
    pub fn add(&self, id: FileId, offset: u64, contents: &[u8], admit_at_once: bool) {
        let (name, limit) = (RecordName::new(id, offset), self.summary.limit.load(SeqCst));
        let key = name.key();
        if record_bytes(contents.len()) as u64 > (limit / 4).min(4 << 20) {
            return;
        }
        let is_full = self.bytes() + 2 * self.bucket_bytes() as u64 > limit - limit / 32;
        let mut shard = self.directory.shard(key);
        if shard.places.contains_key(&key) {
            return;
        }
        if is_full && !admit_at_once && !shard.refused.take(key) {
            return shard.refused.add(key, contents.len());
        }
        drop(shard);
        self.update(|state| {
            let is_behind = state.open.records.len() >= self.bucket_bytes();
            if is_behind || self.directory.shard(key).places.contains_key(&key) {
                return;
            }
            let place = (state.open_number, state.open.push(name, contents));
            self.directory.shard(key).places.insert(key, place);
            if state.open.records.len() >= self.bucket_bytes() {
                state.close_bucket();
                self.wake_writer.notify_one();
            }
        });
    }

    /// Changes the state under its lock, and brings the summary up to date.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let Summary { bytes, limit, first_in_memory, first_safe } = &self.summary;
        bytes.store(state.bytes, SeqCst);
        limit.store(state.limit, SeqCst);
        first_in_memory.store(state.unwritten.as_ref().map_or(state.open_number, |(number, _)| *number), SeqCst);
        first_safe.store(state.first_safe(), SeqCst);
        result
    }

    async fn file(&self, number: u32) -> Option<Arc<dyn File>> {
        if let Some(file) = self.directory.file(number) {
            return Some(file);
        }
        let (disk, path) = (self.disk.clone(), self.path(number));
        let file = blocking(move || Ok(disk.open(&path, Access::Direct).ok())).await.ok()??;
        let state = self.state.lock();
        // A bucket that was removed meanwhile must not stay open, or its disk space would not be freed.
        if state.buckets.contains_key(&number) {
            self.directory.keep_open(number, file.clone());
        }
        Some(file)
    }

    fn index_bytes(&self, state: &State) -> usize {
        state.blocks * BLOCK_OVERHEAD + state.buckets.len() * BUCKET_OVERHEAD + self.directory.ghost_bytes.load(Relaxed)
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

    /// See [`Summary::first_safe`].
    fn first_safe(&self) -> u32 {
        let oldest = self.buckets.keys().next().filter(|_| self.bytes > self.limit - self.limit / 4);
        oldest.map_or(0, |oldest| oldest.saturating_add((self.buckets.len() / 4) as u32))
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

    /// Returns the bucket's keys.
    fn remove_bucket(&mut self, number: u32) -> Vec<u64> {
        let Some(Bucket { bytes, keys }) = self.buckets.remove(&number) else { return Vec::new() };
        self.bytes -= bytes;
        self.blocks -= keys.len();
        keys
    }
}
