//! Changes an engine's [`Limits`] while it runs.
//!
//! A larger budget holds at once. A smaller one would put the node far over it, which refuses writes, or stalls gets
//! while the cache evicts. So the work that frees the space starts at once, and the enforced limit follows it down:
//!
//! | Budget | The enforced limit falls |
//! | --- | --- |
//! | Cache | In steps that each evict little from any one shard |
//! | Memtables | As flushes free memory. See [`MemtableQuota::tighten`](crate::memtable::MemtableQuota::tighten) |
//! | Local disk | As far as demotion keeps up |

use std::time::Duration;

use terrace_env::time::sleep;
use tokio::sync::{Notify, watch};

use crate::compaction::CompactionContext;
use crate::options::Limits;

/// As often as the scheduler of an idle node looks at its budgets.
const STEP_INTERVAL: Duration = Duration::from_millis(250);
/// The disk's capacity falls only while the debt of demotion is below this. One step adds at most a quarter, so writers,
/// who are paced from 1 on, do not notice.
const MAX_DEMOTION_DEBT: f64 = 0.5;
/// One step takes this part of the disk's capacity.
const DISK_STEP_DIVISOR: u64 = 32;

/// Never returns.
pub(crate) async fn resize_loop(
    mut limits: watch::Receiver<Limits>,
    jobs: &CompactionContext,
    work_available: &Notify,
) {
    let io = &jobs.table_cache.io;
    while limits.changed().await.is_ok() {
        loop {
            let budgets = limits.borrow_and_update().budgets;
            let is_disk_done = step_disk(jobs, budgets.fast, work_available);
            let are_memtables_done = jobs.memtable_quota.tighten();
            io.cache.resize(budgets.cache).await;
            if is_disk_done && are_memtables_done {
                break;
            }
            sleep(STEP_INTERVAL).await;
        }
    }
    std::future::pending().await
}

/// Moves the capacity of local disk towards `target`, and returns whether it is there.
fn step_disk(jobs: &CompactionContext, target: u64, work_available: &Notify) -> bool {
    let (budget, io) = (&jobs.budget, &jobs.table_cache.io);
    let memtable_bytes = jobs.memtable_quota.budget_bytes();
    let before = budget.capacity();
    if before < target {
        budget.set_capacity(target);
    }
    while budget.capacity() > target && budget.demotion_debt(memtable_bytes) < MAX_DEMOTION_DEBT {
        let capacity = budget.capacity();
        budget.set_capacity(target.max(capacity - capacity.div_ceil(DISK_STEP_DIVISOR)));
    }
    if budget.capacity() != before {
        io.local_files.changed.notify_one();
        io.indexes.changed.notify_one();
        work_available.notify_one();
    }
    budget.capacity() == target
}
