//! BucketCache: blocks of slow files on local disk.
//!
//! Blocks gather in memory, are written out as one numbered file, a bucket, and leave with the oldest bucket. A
//! block that is read from an old bucket is added again. Once they are full, a data block enters only on its
//! second miss. Readers never wait for a write: while the disk is behind, blocks are turned away.

mod format;
mod keeper;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::IdMap;
use terrace_env::disk::{Access, Disk, File};
use tokio::sync::Notify;

use super::ghost::Ghost;
use super::lru::Lru;
use crate::table::Handle;
use crate::tier::LocalReads;
use crate::{Budgets, FileId, blocking};
use format::{Builder, Name, record_bytes};
pub(crate) use keeper::keep_buckets;

/// The memory that the index spends on a block, and on a bucket.
const BLOCK_OVERHEAD: usize = 40;
const BUCKET_OVERHEAD: usize = 128;
/// The index may have this much beside its quarter of the cache, so that a tiny cache keeps its memory.
const FREE_INDEX_BYTES: usize = 1 << 20;
const MOST_OPEN_FILES: usize = 256;

#[derive(Debug)]
pub(crate) struct Buckets {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    bucket_bytes: usize,
    most_index_bytes: usize,
    state: Mutex<State>,
    /// Hits in the oldest quarter of buckets that are nearly full: what the last of their room earns.
    pub late_hits: AtomicU64,
    /// Wakes the keeper.
    filled: Notify,
}

#[derive(Debug, Default)]
struct State {
    /// By key: a bucket's number, and an offset in it.
    places: IdMap<u64, (u32, u32)>,
    /// By number. The newest may still be `unwritten`.
    buckets: BTreeMap<u32, Bucket>,
    unwritten: Option<(u32, Bytes)>,
    open: Builder,
    open_number: u32,
    /// Of all `buckets`.
    bytes: u64,
    blocks: usize,
    /// What the budget leaves for buckets. 0 until the keeper has taken stock.
    limit: u64,
    refused: Ghost,
    /// Those of the buckets that were read last.
    files: Lru<u32, Arc<dyn File>>,
}

#[derive(Debug)]
struct Bucket {
    bytes: u64,
    keys: Vec<u64>,
}

impl Buckets {
    pub fn new(disk: Arc<dyn Disk>, dir: PathBuf, budgets: Budgets) -> Self {
        let bucket_bytes = (budgets.fast / 256).clamp(1 << 10, 4 << 20) as usize;
        let most_index_bytes = budgets.cache as usize / 4 + FREE_INDEX_BYTES;
        let window = budgets.fast as usize / 2;
        let refused = Ghost::new(window, (window / 4096).min(most_index_bytes / 64));
        let (state, (late_hits, filled)) = (Mutex::new(State { refused, ..State::default() }), Default::default());
        Self { disk, dir, bucket_bytes, most_index_bytes, state, late_hits, filled }
    }

    pub fn bytes(&self) -> u64 {
        self.state.lock().bytes
    }

    /// Has the oldest buckets removed soon, if they take more than `limit`.
    pub fn make_way(&self, limit: u64) {
        if self.bytes() > limit {
            self.filled.notify_one();
        }
    }

    /// The bytes at `handle` in a table file, if they are here and undamaged.
    pub async fn get(&self, reads: &LocalReads, id: FileId, handle: Handle) -> Option<Bytes> {
        let (name, len) = (Name::new(id, handle.offset), record_bytes(handle.len as usize));
        let (number, offset, in_memory, is_old) = {
            let state = self.state.lock();
            let &(number, offset) = state.places.get(&name.key())?;
            let in_memory = state.in_memory(number).and_then(|bytes| bytes.get(offset as usize..)?.get(..len));
            (number, offset, in_memory.map(Bytes::copy_from_slice), state.is_due_to_leave(number))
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
            self.state.lock().places.remove(&name.key());
            contents.iter().for_each(|contents| self.add(id, handle.offset, contents, true));
            self.late_hits.fetch_add(contents.is_some().into(), Relaxed);
        }
        contents
    }

    /// Offers bytes of a table file that have passed their checksum. `is_proven` spares them the first miss.
    pub fn add(&self, id: FileId, offset: u64, contents: &[u8], is_proven: bool) {
        let (name, mut state) = (Name::new(id, offset), self.state.lock());
        let is_behind = state.open.records.len() >= self.bucket_bytes;
        let too_large = record_bytes(contents.len()) as u64 > (state.limit / 4).min(4 << 20);
        if is_behind || too_large || state.places.contains_key(&name.key()) {
            return;
        }
        let is_full = state.bytes + 2 * self.bucket_bytes as u64 > state.limit - state.limit / 32;
        if is_full && !is_proven && !state.refused.take(name.key()) {
            return state.refused.add(name.key(), contents.len());
        }
        let place = (state.open_number, state.open.push(name, contents));
        state.places.insert(name.key(), place);
        if state.open.records.len() >= self.bucket_bytes {
            state.close_bucket();
            self.filled.notify_one();
        }
    }

    async fn file(&self, number: u32) -> Option<Arc<dyn File>> {
        if let Some(file) = self.state.lock().files.get(&number) {
            return Some(file.clone());
        }
        let (disk, path) = (self.disk.clone(), self.path(number));
        let file = blocking(move || Ok(disk.open(&path, Access::Direct).ok())).await.ok()??;
        let mut state = self.state.lock();
        // One that has been removed meanwhile must not keep its space.
        if state.buckets.contains_key(&number) {
            state.files.insert(number, file.clone(), 1);
        }
        if state.files.cost() > MOST_OPEN_FILES {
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
    fn is_due_to_leave(&self, number: u32) -> bool {
        let oldest = self.buckets.keys().next().copied().unwrap_or(number);
        self.bytes > self.limit - self.limit / 4 && (number.saturating_sub(oldest) as usize) < self.buckets.len() / 4
    }

    fn index_bytes(&self) -> usize {
        self.blocks * BLOCK_OVERHEAD + self.buckets.len() * BUCKET_OVERHEAD + self.refused.bytes()
    }

    /// Hands the open bucket to the keeper, unless it is still busy with the one before.
    fn close_bucket(&mut self) {
        if self.unwritten.is_none() && !self.open.listing.is_empty() {
            let (bytes, keys) = std::mem::take(&mut self.open).finish();
            self.enter(self.open_number, Bucket { bytes: bytes.len() as u64, keys });
            self.unwritten = Some((self.open_number, bytes));
            self.open_number = self.open_number.wrapping_add(1);
        }
    }

    fn enter(&mut self, number: u32, bucket: Bucket) {
        self.bytes += bucket.bytes;
        self.blocks += bucket.keys.len();
        self.buckets.insert(number, bucket);
    }

    fn forget(&mut self, number: u32) {
        let Some(Bucket { bytes, keys }) = self.buckets.remove(&number) else { return };
        self.files.remove(&number);
        self.bytes -= bytes;
        self.blocks -= keys.len();
        for key in keys {
            if self.places.get(&key).is_some_and(|place| place.0 == number) {
                self.places.remove(&key);
            }
        }
    }
}
