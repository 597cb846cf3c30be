//! The side of the heat tracker that gets and compactions call. None of its calls waits.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;
use terrace_common::KeyRange;

use super::filter::{KeyFilter, MAX_BITS};
use super::hot_set::HotSet;
use super::key::{KeyHash, TrackedGet, TreeId};
use super::log::AccessLog;

/// A row that was read once is forgotten after this many half-lives. A new leader waits as long before it calls
/// inherited rows cold. A longer memory would rank rarely read rows better, but take more space.
pub(super) const MEMORY_HALF_LIVES: f64 = 4.0;
/// The least capacity of the filter of recent rows. A full filter forces a score merge, so a smaller one would cause
/// many.
pub(super) const MIN_RECENT_ROWS: usize = 2048;

#[derive(Debug)]
pub(crate) struct HeatTracker {
    pub(super) log: AccessLog,
    pub(super) state: ArcSwap<TrackerState>,
    /// The tracker's peak memory, which it reaches during a score merge.
    pub memory_bytes: AtomicU64,
}

#[derive(Debug, Clone)]
pub(super) struct TrackerState {
    pub hot_set: Arc<HotSet>,
    /// The rows that have been read since the last score merge began.
    pub recent: Arc<KeyFilter>,
    /// During a score merge, the previous `recent`. Its rows are not yet reflected in `hot_set`.
    pub merging: Option<Arc<KeyFilter>>,
}

impl TrackerState {
    fn is_recent(&self, key_hash: KeyHash) -> bool {
        self.recent.contains(key_hash) || self.merging.as_ref().is_some_and(|merging| merging.contains(key_hash))
    }
}

impl HeatTracker {
    pub fn new() -> Self {
        let recent = Arc::new(KeyFilter::new(MIN_RECENT_ROWS, MAX_BITS));
        let state = TrackerState { hot_set: Arc::default(), recent, merging: None };
        Self { log: AccessLog::new(), state: ArcSwap::from_pointee(state), memory_bytes: AtomicU64::new(0) }
    }

    /// Returns false if the get was not recorded, because the log was busy or full.
    pub fn record(&self, get: TrackedGet) -> bool {
        // Log first. A score merge that discards the filter with this row in it has then also found the get in the log.
        let is_logged = self.log.add(get);
        self.state.load().recent.insert(get.key_hash);
        is_logged
    }

    /// Whether one more get makes the row hot.
    pub fn is_promotion_due(&self, key_hash: KeyHash) -> bool {
        let state = self.state.load();
        let hot_set = &state.hot_set;
        hot_set.hot.contains(key_hash)
            || hot_set.warm.contains(key_hash)
            || hot_set.two_gets_suffice && state.is_recent(key_hash)
    }

    /// Whether two gets are enough to make a row hot.
    pub fn two_gets_suffice(&self) -> bool {
        self.state.load().hot_set.two_gets_suffice
    }

    pub fn is_hot(&self, key_hash: KeyHash) -> bool {
        self.state.load().hot_set.hot.contains(key_hash)
    }

    /// Whether the row is not hot, and no get since the last score merge may have changed that.
    pub fn is_cold(&self, key_hash: KeyHash) -> bool {
        let state = self.state.load();
        !state.hot_set.hot.contains(key_hash) && !state.is_recent(key_hash)
    }

    /// An upper bound on the size of the hot rows in `rows`, which must have an end, whichever level they are in.
    pub fn hot_bytes(&self, tree_id: TreeId, rows: &KeyRange) -> u64 {
        let hot_set = &self.state.load().hot_set;
        let [start, end] = [&rows.start, &rows.end].map(|row| hot_set.hot_bytes_before(&tree_id.key(row)));
        end - start + hot_set.key_sample_step
    }

    /// The size of all the rows that would be hot if there were space.
    pub fn demand(&self) -> u64 {
        self.state.load().hot_set.demand_bytes
    }

    /// The tracker's time, in half-lives.
    pub fn clock(&self) -> f64 {
        self.state.load().hot_set.clock
    }

    /// Returns the wall time before which a hot SST must have been written to be worth checking for cold rows. Returns
    /// `None` while the tracker cannot call rows cold, because too little has been read since `tracked_since`, which is
    /// on its own [clock](Self::clock), or since it lost its scores.
    pub fn cooling_cutoff_ms(&self, tracked_since: Option<f64>) -> Option<u64> {
        let hot_set = &self.state.load().hot_set;
        let from = [tracked_since, hot_set.lost_at].into_iter().flatten().reduce(f64::max);
        from.is_none_or(|from| hot_set.clock >= from + MEMORY_HALF_LIVES).then_some(hot_set.aged_before_ms)
    }
}
