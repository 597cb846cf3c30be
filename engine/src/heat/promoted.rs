//! The promotion buffer: hot rows that gets have read from the slow levels, on their way to the hot ones.
//!
//! A buffer belongs to those versions of a tree whose slow levels fold to the same rows. An edit that changes that
//! fold gives the new version a new buffer, so a reader with an old view can neither see nor add a row that is wrong
//! for another.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use terrace_common::KeyRange;
use terrace_env::time::Instant;

use crate::tier::Shelf;

/// What the map and the allocator spend on a row beside its bytes.
const ROW_OVERHEAD: usize = 112;
/// The buffers may have this much beside their quarter of the cache.
const FREE_BYTES: u64 = 64 << 10;
/// Rows are not written to a hot level that is more than so many times their size, unless memory is short.
const WORTH_A_FILE: u64 = 64;

/// All the buffers of a node.
#[derive(Debug, Default)]
pub(crate) struct Promotions {
    pub bytes: AtomicU64,
    /// How many [`Batch`]es there are.
    batches: AtomicU64,
}

#[derive(Debug, Default)]
pub(crate) struct Promoted(RwLock<State>);

#[derive(Debug, Default)]
struct State {
    open: Option<Batch>,
    /// The rows that a job is writing.
    leaving: Weak<Batch>,
}

/// Rows, each with a complete piece. Their memory counts against the cache until it is dropped.
#[derive(Debug)]
pub(crate) struct Batch {
    pub rows: BTreeMap<Bytes, Bytes>,
    bytes: u64,
    since: Instant,
    shelf: Arc<Shelf>,
}

fn limit(shelf: &Shelf) -> u64 {
    shelf.cache.capacity() as u64 / 4 + FREE_BYTES
}

fn cost(row: &[u8], piece: &[u8]) -> u64 {
    (row.len() + piece.len() + ROW_OVERHEAD) as u64
}

impl Promoted {
    pub fn get(&self, row: &[u8]) -> Option<Bytes> {
        let state = self.0.read();
        let open = state.open.as_ref().and_then(|batch| batch.rows.get(row).cloned());
        open.or_else(|| state.leaving.upgrade()?.rows.get(row).cloned())
    }

    /// Does nothing if there is no room for the row, here or in the hot levels.
    pub fn insert(&self, shelf: &Arc<Shelf>, row: &[u8], piece: Bytes) {
        let (used, bytes) = (shelf.promotions.bytes.load(Relaxed), cost(row, &piece));
        if used + bytes > limit(shelf).min(shelf.budget.hot_room()) {
            return;
        }
        let mut state = self.0.write();
        let batch = state.open.get_or_insert_with(|| Batch::new(shelf));
        if batch.rows.insert(Bytes::copy_from_slice(row), piece).is_none() {
            batch.resize(batch.bytes + bytes);
        }
        if used + bytes >= limit(shelf) / 2 {
            shelf.stirred.notify_one();
        }
    }

    /// Whether its rows should be written to hot levels that have `hot_bytes`: because they have waited for `time`
    /// and are enough, or because memory is short and other buffers have no more.
    pub fn is_due(&self, time: Duration, hot_bytes: impl Fn() -> u64) -> bool {
        self.0.read().open.as_ref().is_some_and(|Batch { bytes, since, shelf, .. }| {
            let (used, batches) = (shelf.promotions.bytes.load(Relaxed), shelf.promotions.batches.load(Relaxed));
            used >= limit(shelf) / 2 && 2 * bytes * batches >= used
                || since.elapsed() >= time && bytes * WORTH_A_FILE >= hot_bytes()
        })
    }

    /// Gets go on finding these rows for as long as the caller holds them.
    pub fn take(&self) -> Option<Arc<Batch>> {
        let mut state = self.0.write();
        let batch = Arc::new(state.open.take()?);
        state.leaving = Arc::downgrade(&batch);
        Some(batch)
    }

    /// The buffer for a version whose slow levels have changed in `changed` only. This one gives it the other rows.
    pub fn without(&self, changed: &KeyRange) -> Self {
        let open = self.0.write().open.take().and_then(|mut batch| {
            batch.rows.retain(|row, _| !changed.contains(row));
            batch.resize(batch.rows.iter().map(|(row, piece)| cost(row, piece)).sum());
            (!batch.rows.is_empty()).then_some(batch)
        });
        Self(RwLock::new(State { open, leaving: Weak::new() }))
    }
}

impl Batch {
    fn new(shelf: &Arc<Shelf>) -> Self {
        shelf.promotions.batches.fetch_add(1, Relaxed);
        Self { rows: BTreeMap::new(), bytes: 0, since: Instant::now(), shelf: shelf.clone() }
    }

    fn resize(&mut self, bytes: u64) {
        let old = std::mem::replace(&mut self.bytes, bytes);
        let before = self.shelf.promotions.bytes.fetch_add(bytes.wrapping_sub(old), Relaxed);
        self.shelf.cache.reserve((before + bytes - old).saturating_sub(FREE_BYTES) as usize);
        self.shelf.cache.release(before.saturating_sub(FREE_BYTES) as usize);
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.resize(0);
        self.shelf.promotions.batches.fetch_sub(1, Relaxed);
    }
}
