//! The region's clock, as requests see it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::Notify;

/// At least the replicated clock, and at least every timestamp that this replica has assigned. On a leader it runs
/// ahead of the replicated clock by the writes that are not applied yet.
#[derive(Debug)]
pub(crate) struct RegionClock {
    now_ms: AtomicU64,
    was_set: Notify,
}

impl RegionClock {
    pub(super) fn new(now_ms: u64) -> Self {
        Self { now_ms: AtomicU64::new(now_ms), was_set: Notify::new() }
    }

    pub fn now_ms(&self) -> u64 {
        self.now_ms.load(Relaxed)
    }

    /// Moves the clock forward to `to_ms`, unless it is later already. Returns the clock's time.
    pub fn advance(&self, to_ms: u64) -> u64 {
        // Most calls change nothing. A plain load lets the cores share the cache line, which `fetch_max` would not.
        let now_ms = self.now_ms();
        if to_ms <= now_ms { now_ms } else { self.now_ms.fetch_max(to_ms, Relaxed).max(to_ms) }
    }

    /// Unlike [`Self::advance`], this can move the clock back.
    pub(super) fn set(&self, to_ms: u64) {
        self.now_ms.store(to_ms, Relaxed);
        self.was_set.notify_one();
    }

    /// Returns once a clock reset has begun or a snapshot has been installed, since the last call.
    pub async fn wait_until_set(&self) {
        self.was_set.notified().await;
    }
}
