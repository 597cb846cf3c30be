//! What the schedulers of all regions on one node share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{NodeId, TableId};
use tokio::sync::{Notify, Semaphore};

use crate::scheduler::compaction_queue::CompactionQueue;
use crate::scheduler::flush_health::FlushHealth;
use crate::{Engine, Tuning};

/// How many flushes may be under way for each that is writing SSTs. The others wait for the store or for a commit, and
/// have no thread. A higher factor hides more latency and fills packs, but seals memtables earlier, while they could
/// still grow.
const FLUSHES_PER_WORKER: usize = 32;
/// How many regions may copy SSTs out of packs at once. Their copies share new packs, and need no thread.
const MAX_REPACKS: usize = 32;

/// Limits how many jobs a node runs at once, and adds up its write stalls.
#[derive(Debug)]
pub struct NodeScheduler {
    pub(super) id: NodeId,
    pub(super) engine: Engine,
    /// The permits limit only the jobs that the scheduler starts by itself. A job that a client or the master has asked
    /// for takes none. Flushes have their own, so that long compactions cannot keep memtables from being freed.
    pub(super) flush_permits: Arc<Semaphore>,
    pub(super) compactions: CompactionQueue,
    /// A flush that has a permit also needs one of these, but only while it writes its SSTs.
    pub(super) flush_workers: Arc<Semaphore>,
    /// The numbers of workers for flushes and for compactions that the semaphores are sized for.
    workers: Mutex<(usize, usize)>,
    pub(super) repack_permits: Semaphore,
    /// Makes the budget loop run at once, because a write is being paced or a compaction has finished.
    pub(super) budget_wakeup: Notify,
    /// The [light tables](super::light_tables), as of the budget loop's last round.
    pub(super) light_tables: Mutex<Vec<TableId>>,
    write_stall_us: AtomicU64,
    pub flushes: FlushHealth,
    is_sick: AtomicBool,
}

impl NodeScheduler {
    pub fn new(id: NodeId, engine: Engine) -> Arc<Self> {
        let Tuning { flush_workers, compaction_workers, .. } = engine.compactions().tuning;
        Arc::new(Self {
            id,
            engine,
            flush_permits: Arc::new(Semaphore::new(flush_workers * FLUSHES_PER_WORKER)),
            compactions: CompactionQueue::new(compaction_workers),
            flush_workers: Arc::new(Semaphore::new(flush_workers)),
            workers: Mutex::new((flush_workers, compaction_workers)),
            repack_permits: Semaphore::new(MAX_REPACKS),
            budget_wakeup: Notify::new(),
            light_tables: Mutex::default(),
            write_stall_us: AtomicU64::new(0),
            flushes: FlushHealth::default(),
            is_sick: AtomicBool::new(false),
        })
    }

    /// While the node is sick, its feedback tells the leaders of all regions that it follows.
    pub fn set_sick(&self, is_sick: bool) {
        if self.is_sick.swap(is_sick, Relaxed) != is_sick {
            self.budget_wakeup.notify_one();
        }
    }

    pub fn is_sick(&self) -> bool {
        self.is_sick.load(Relaxed)
    }

    /// Jobs that are running go on.
    pub(super) fn set_workers(&self, flushes: usize, compactions: usize) {
        let (old_flushes, old_compactions) = std::mem::replace(&mut *self.workers.lock(), (flushes, compactions));
        resize(&self.flush_workers, old_flushes, flushes);
        resize(&self.flush_permits, old_flushes * FLUSHES_PER_WORKER, flushes * FLUSHES_PER_WORKER);
        self.compactions.pools().into_iter().for_each(|pool| resize(pool, old_compactions, compactions));
    }

    /// The time during which regions have paced or refused writes, summed over the regions.
    pub fn write_stall_time(&self) -> Duration {
        Duration::from_micros(self.write_stall_us.load(Relaxed))
    }

    pub(super) fn add_write_stall_time(&self, time: Duration) {
        self.write_stall_us.fetch_add(time.as_micros() as u64, Relaxed);
    }
}

/// Changes a semaphore's total of permits, whose users each take one. Those that hold one keep it.
fn resize(semaphore: &Arc<Semaphore>, from: usize, to: usize) {
    semaphore.add_permits(to.saturating_sub(from));
    let surplus = from.saturating_sub(to);
    let in_use = surplus - semaphore.forget_permits(surplus);
    if in_use > 0 {
        let returned = semaphore.clone().acquire_many_owned(in_use as u32);
        tokio::spawn(async { returned.await.map(|permits| permits.forget()) });
    }
}

#[cfg(test)]
mod tests {
    use tokio::task::yield_now;

    use super::*;

    #[tokio::test]
    async fn permits_that_are_in_use_are_taken_away_when_they_return() {
        let semaphore = Arc::new(Semaphore::new(4));
        let held = semaphore.acquire_many(3).await.unwrap();
        resize(&semaphore, 4, 1);
        yield_now().await;
        resize(&semaphore, 1, 2);
        assert_eq!(semaphore.available_permits(), 0);
        drop(held);
        yield_now().await;
        assert_eq!(semaphore.available_permits(), 2);
    }
}
