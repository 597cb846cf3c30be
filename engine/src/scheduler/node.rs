//! What the schedulers of all regions on one node share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use terrace_common::NodeId;
use terrace_env::task::parallelism;
use tokio::sync::{Notify, Semaphore};

use crate::Engine;

/// Limits how many jobs a node runs at once, and adds up its write stalls.
#[derive(Debug)]
pub struct NodeScheduler {
    pub(super) id: NodeId,
    pub(super) engine: Engine,
    /// The permits limit only the jobs that the scheduler starts by itself. A job that a client or the master has asked
    /// for takes none. Flushes have their own, so that long compactions cannot keep memtables from being freed.
    pub(super) flush_permits: Semaphore,
    pub(super) compaction_permits: Semaphore,
    /// Makes the budget loop run at once, because a write is being paced or a compaction has finished.
    pub(super) budget_wakeup: Notify,
    write_stall_us: AtomicU64,
}

impl NodeScheduler {
    pub fn new(id: NodeId, engine: Engine) -> Arc<Self> {
        // Each job keeps a thread busy, so compactions alone take half the cores at most. The minimum of two keeps one
        // slow job from holding up every other region.
        let permits = (parallelism() / 2).max(2);
        Arc::new(Self {
            id,
            engine,
            flush_permits: Semaphore::new(permits),
            compaction_permits: Semaphore::new(permits),
            budget_wakeup: Notify::new(),
            write_stall_us: AtomicU64::new(0),
        })
    }

    /// The time during which regions have paced or refused writes, summed over the regions.
    pub fn write_stall_time(&self) -> Duration {
        Duration::from_micros(self.write_stall_us.load(Relaxed))
    }

    pub(super) fn add_write_stall_time(&self, time: Duration) {
        self.write_stall_us.fetch_add(time.as_micros() as u64, Relaxed);
    }
}
