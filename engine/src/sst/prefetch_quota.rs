//! A node's limit on the input that its jobs request before they need it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// With this much in flight, a store that takes 40 ms for 1 MiB supplies 400 MiB/s.
const MIN_QUOTA_BYTES: u64 = 16 << 20;
/// Enough to fill a network link, and it fits a semaphore's count.
const MAX_QUOTA_BYTES: u64 = 256 << 20;

#[derive(Debug)]
pub(crate) struct PrefetchQuota {
    pool: Mutex<Pool>,
    shares: AtomicU64,
}

#[derive(Debug)]
struct Pool {
    capacity: u64,
    free_bytes: Arc<Semaphore>,
}

impl Pool {
    fn new(memtable_bytes: u64) -> Self {
        let capacity = (memtable_bytes / 4).clamp(MIN_QUOTA_BYTES, MAX_QUOTA_BYTES);
        Self { capacity, free_bytes: Arc::new(Semaphore::new(capacity as usize)) }
    }
}

/// One input run's claim to an equal part of the quota.
#[derive(Debug)]
pub(super) struct PrefetchShare(Arc<PrefetchQuota>);

impl PrefetchQuota {
    pub fn new(memtable_bytes: u64) -> Self {
        Self { pool: Mutex::new(Pool::new(memtable_bytes)), shares: AtomicU64::new(0) }
    }

    /// What has been reserved already does not count against the new quota.
    pub fn resize(&self, memtable_bytes: u64) {
        *self.pool.lock() = Pool::new(memtable_bytes);
    }

    pub(super) fn share(self: &Arc<Self>) -> PrefetchShare {
        self.shares.fetch_add(1, Relaxed);
        PrefetchShare(self.clone())
    }
}

impl PrefetchShare {
    pub fn bytes(&self) -> u64 {
        self.0.pool.lock().capacity / self.0.shares.load(Relaxed)
    }

    /// Never waits. It can fail within the share, while other runs still hold what they took when there were fewer.
    pub fn reserve(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        self.0.pool.lock().free_bytes.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }
}

impl Drop for PrefetchShare {
    fn drop(&mut self) {
        self.0.shares.fetch_sub(1, Relaxed);
    }
}
