//! The promotion buffer: hot rows that gets have read from the slow levels, until a job writes them to the hot levels.
//!
//! A buffer is shared by those versions of a tree whose slow levels fold to the same rows. An edit that changes that
//! fold gives the new version a new buffer. So a reader with an old view can neither see nor add a row that is wrong
//! for another version.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use terrace_common::KeyRange;
use terrace_env::time::Instant;
use tokio::sync::Notify;

use crate::cache::MemoryCache;
use crate::disk::DiskBudget;

/// What the map and the allocator spend on a row beside its bytes.
const ROW_OVERHEAD: usize = 112;
/// The buffers may use this much without charging the cache, so that promotion works with a tiny cache too.
const FREE_BYTES: u64 = 64 << 10;
/// Unless memory is short, a buffer is written only once the hot levels are at most this many times its size. Smaller
/// runs would make promoted rows durable sooner, but cause more compactions of the hot levels.
const MAX_HOT_BYTES_RATIO: u64 = 64;

/// The memory of all promotion buffers of a node.
#[derive(Debug)]
pub(crate) struct PromotionQuota {
    cache: Arc<MemoryCache>,
    budget: Arc<DiskBudget>,
    /// Notified when half of the limit is in use.
    work_available: Arc<Notify>,
    bytes: AtomicU64,
    /// How many [`PromotionBatch`]es exist.
    batches: AtomicU64,
}

impl PromotionQuota {
    pub fn new(cache: Arc<MemoryCache>, budget: Arc<DiskBudget>, work_available: Arc<Notify>) -> Self {
        Self { cache, budget, work_available, bytes: AtomicU64::new(0), batches: AtomicU64::new(0) }
    }

    pub fn used_bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    fn limit(&self) -> u64 {
        self.cache.capacity() as u64 / 4 + FREE_BYTES
    }
}

#[derive(Debug, Default)]
pub(crate) struct PromotionBuffer(RwLock<State>);

#[derive(Debug, Default)]
struct State {
    open: Option<PromotionBatch>,
    /// The rows that a job is writing.
    flushing: Weak<PromotionBatch>,
}

/// Rows, each as one complete piece. Their memory counts against the cache until the batch is dropped.
#[derive(Debug)]
pub(crate) struct PromotionBatch {
    pub rows: BTreeMap<Bytes, Bytes>,
    bytes: u64,
    since: Instant,
    quota: Arc<PromotionQuota>,
}

fn cost(row: &[u8], piece: &[u8]) -> u64 {
    (row.len() + piece.len() + ROW_OVERHEAD) as u64
}

impl PromotionBuffer {
    pub fn get(&self, row: &[u8]) -> Option<Bytes> {
        let state = self.0.read();
        let open = state.open.as_ref().and_then(|batch| batch.rows.get(row).cloned());
        open.or_else(|| state.flushing.upgrade()?.rows.get(row).cloned())
    }

    /// Does nothing if there is no space for the row, in memory or in the hot levels.
    pub fn insert(&self, quota: &Arc<PromotionQuota>, row: &[u8], piece: Bytes) {
        let (used, bytes) = (quota.used_bytes(), cost(row, &piece));
        if used + bytes > quota.limit().min(quota.budget.hot_room()) {
            return;
        }
        let mut state = self.0.write();
        let batch = state.open.get_or_insert_with(|| PromotionBatch::new(quota));
        if batch.rows.insert(Bytes::copy_from_slice(row), piece).is_none() {
            batch.resize(batch.bytes + bytes);
        }
        if used + bytes >= quota.limit() / 2 {
            quota.work_available.notify_one();
        }
    }

    /// Whether the rows should be written to hot levels that have `hot_bytes`. They should if memory is short and this
    /// buffer is at least half the average size, or if they have waited for `time` and are enough for a run.
    pub fn is_due(&self, time: Duration, hot_bytes: impl Fn() -> u64) -> bool {
        self.0.read().open.as_ref().is_some_and(|PromotionBatch { bytes, since, quota, .. }| {
            let (used, batches) = (quota.used_bytes(), quota.batches.load(Relaxed));
            used >= quota.limit() / 2 && 2 * bytes * batches >= used
                || since.elapsed() >= time && bytes * MAX_HOT_BYTES_RATIO >= hot_bytes()
        })
    }

    /// Takes the rows for a job. Gets still find them for as long as the caller holds the batch.
    pub fn take(&self) -> Option<Arc<PromotionBatch>> {
        let mut state = self.0.write();
        let batch = Arc::new(state.open.take()?);
        state.flushing = Arc::downgrade(&batch);
        Some(batch)
    }

    /// The buffer for a version whose slow levels differ only in `changed`. This buffer's other rows move to it.
    pub fn without(&self, changed: &KeyRange) -> Self {
        let open = self.0.write().open.take().and_then(|mut batch| {
            batch.rows.retain(|row, _| !changed.contains(row));
            batch.resize(batch.rows.iter().map(|(row, piece)| cost(row, piece)).sum());
            (!batch.rows.is_empty()).then_some(batch)
        });
        Self(RwLock::new(State { open, flushing: Weak::new() }))
    }
}

impl PromotionBatch {
    fn new(quota: &Arc<PromotionQuota>) -> Self {
        quota.batches.fetch_add(1, Relaxed);
        Self { rows: BTreeMap::new(), bytes: 0, since: Instant::now(), quota: quota.clone() }
    }

    fn resize(&mut self, bytes: u64) {
        let old = std::mem::replace(&mut self.bytes, bytes);
        let before = self.quota.bytes.fetch_add(bytes.wrapping_sub(old), Relaxed);
        self.quota.cache.reserve((before + bytes - old).saturating_sub(FREE_BYTES) as usize);
        self.quota.cache.release(before.saturating_sub(FREE_BYTES) as usize);
    }
}

impl Drop for PromotionBatch {
    fn drop(&mut self) {
        self.resize(0);
        self.quota.batches.fetch_sub(1, Relaxed);
    }
}
