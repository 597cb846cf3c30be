//! A node's limits on the memory and the requests that scans use to read ahead.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::Semaphore;

/// The quota is twice `cache.size`, up to this size. A scan waits for the slowest request of each window, which on an
/// object store takes about 0.1 s, so half as much would hold one scan below 150 MiB/s.
const SMALL_QUOTA_BYTES: u64 = 32 << 20;
/// A large cache is this many times the quota. A larger quota would let more scans run at full speed, but it comes on
/// top of `cache.size`.
const CACHE_PER_QUOTA: u64 = 16;
/// Requests that no scan needed yet when they were planned. They have foreground priority, since a scan will soon wait
/// for them. This leaves most of the store's 128 foreground slots free, so that gets do not queue behind them.
const MAX_EARLY_REQUESTS: usize = 48;

#[derive(Debug)]
pub(super) struct WindowQuota {
    capacity: AtomicU64,
    used: AtomicU64,
    was_short: AtomicBool,
    pub early_requests: Semaphore,
}

/// Memory for one chunk, which returns to the quota on drop.
#[derive(Debug)]
pub(super) struct WindowPermit {
    quota: Arc<WindowQuota>,
    bytes: u64,
}

impl WindowQuota {
    pub fn new(cache_bytes: u64) -> Self {
        Self {
            capacity: capacity_for(cache_bytes).into(),
            used: AtomicU64::new(0),
            was_short: AtomicBool::new(false),
            early_requests: Semaphore::new(MAX_EARLY_REQUESTS),
        }
    }

    pub fn resize(&self, cache_bytes: u64) {
        self.capacity.store(capacity_for(cache_bytes), Relaxed);
    }

    pub fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// The part of the quota that scans divide among them. The rest is kept for chunks that a scan needs at once.
    pub fn shared_bytes(&self) -> u64 {
        let capacity = self.capacity.load(Relaxed);
        capacity - capacity / 8
    }

    /// Never waits: a scan can always read without a window.
    pub fn reserve(self: &Arc<Self>, bytes: u64, is_needed: bool) -> Option<WindowPermit> {
        let limit = if is_needed { self.capacity.load(Relaxed) } else { self.shared_bytes() };
        let mut used = self.used_bytes();
        while used + bytes <= limit {
            match self.used.compare_exchange_weak(used, used + bytes, Relaxed, Relaxed) {
                Ok(_) => return Some(WindowPermit { quota: self.clone(), bytes }),
                Err(current) => used = current,
            }
        }
        self.was_short.store(true, Relaxed);
        None
    }

    /// Whether a reservation has failed since the last call.
    pub fn take_shortage(&self) -> bool {
        self.was_short.swap(false, Relaxed)
    }
}

fn capacity_for(cache_bytes: u64) -> u64 {
    cache_bytes.saturating_mul(2).min(SMALL_QUOTA_BYTES).max(cache_bytes / CACHE_PER_QUOTA)
}

impl Drop for WindowPermit {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(self.bytes, Relaxed);
    }
}
