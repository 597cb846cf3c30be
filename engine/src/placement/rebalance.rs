//! The task that moves local disk space between the bucket cache and the levels, by the reads that each has served.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;

use crate::cache::BucketCache;
use crate::disk::{DiskBudget, SavedReads};
use crate::stats::Counters;

/// How often the counters are sampled, and so the shortest time between two steps.
const INTERVAL: Duration = Duration::from_millis(250);
/// A step needs one sampled read for this many bytes of capacity. On a larger disk a step moves more data, so it needs
/// more evidence.
const BYTES_PER_READ: u64 = 64 << 10;
/// With fewer reads than this, chance would decide the direction of a step.
const MIN_READS: u64 = 500;

/// `hot_demand` returns the size of all rows that qualify as hot. `work_available` is notified after each step.
pub(crate) async fn rebalance_loop(
    budget: &DiskBudget,
    buckets: &BucketCache,
    counters: &Counters,
    hot_demand: impl Fn() -> u64,
    work_available: &Notify,
) {
    let count = || {
        [&counters.fast_reads, &counters.hot_reads, &buckets.late_hits, &counters.bucket_hits, &counters.bucket_misses]
            .map(|counter| counter.load(Relaxed))
    };
    let mut before = count();
    loop {
        terrace_env::time::sleep(INTERVAL).await;
        let now = count();
        let [fast, hot, buckets, hits, misses] = std::array::from_fn(|at| now[at] - before[at]);
        if fast + hot + hits + misses >= MIN_READS.max(budget.capacity() / BYTES_PER_READ) {
            budget.rebalance(SavedReads { fast, hot, buckets }, hot_demand());
            work_available.notify_one();
            before = now;
        }
    }
}
