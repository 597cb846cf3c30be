//! The task that tells the budget what the users of local disk have earned.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Shelf;
use super::budget::Earnings;

const INTERVAL: Duration = Duration::from_millis(250);
/// A step is made after one read of a file for so many bytes of the disk, so a larger one takes more evidence.
const BYTES_PER_READ: u64 = 64 << 10;
const FEWEST_READS: u64 = 500;

pub(crate) async fn keep_border(shelf: &Shelf) {
    let counters = &shelf.counters;
    let count = || {
        [
            &counters.fast_reads,
            &counters.hot_reads,
            &shelf.buckets.late_hits,
            &counters.bucket_hits,
            &counters.bucket_misses,
        ]
        .map(|counter| counter.load(Relaxed))
    };
    let mut before = count();
    loop {
        terrace_env::time::sleep(INTERVAL).await;
        let now = count();
        let [fast, hot, buckets, hits, misses] = std::array::from_fn(|at| now[at] - before[at]);
        if fast + hot + hits + misses >= FEWEST_READS.max(shelf.budget.capacity / BYTES_PER_READ) {
            shelf.budget.move_border(Earnings { fast, hot, buckets }, shelf.tracker.demand());
            shelf.stirred.notify_one();
            before = now;
        }
    }
}
