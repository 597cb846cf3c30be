//! Makes sure that a round has put the risky machinery to work. One that has not would pass without proving much.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Report, Stage, wait};

const REQUIRED: [&str; 4] = ["split", "merge", "promotion", "read from the store"];

#[derive(Default)]
pub(super) struct Coverage {
    /// How often each of the required things had happened when the current round began.
    before: Mutex<[u64; REQUIRED.len()]>,
    /// Whether the faults are over, and the round goes on only for what is missing.
    is_overtime: AtomicBool,
}

pub(super) fn begin_round(stage: &Stage) {
    *stage.coverage.before.lock() = counts(&stage.report.lock());
}

/// What has not happened in this round.
pub(super) fn missing(stage: &Stage) -> Vec<&'static str> {
    let before = *stage.coverage.before.lock();
    let now = counts(&stage.report.lock());
    (0..REQUIRED.len()).filter(|at| now[*at] == before[*at]).map(|at| REQUIRED[at]).collect()
}

/// Returns once nothing is missing, the trial has failed, or the time is up.
pub(super) async fn await_all(stage: &Stage, timeout: Duration) {
    stage.coverage.is_overtime.store(true, SeqCst);
    wait(timeout, || missing(stage).is_empty() || stage.has_failed()).await;
    stage.coverage.is_overtime.store(false, SeqCst);
}

pub(super) fn is_overtime(stage: &Stage) -> bool {
    stage.coverage.is_overtime.load(SeqCst)
}

/// In the order of [`REQUIRED`].
fn counts(report: &Report) -> [u64; REQUIRED.len()] {
    let reshapings = |kind: &str| report.reshapings.get(kind).copied().unwrap_or(0);
    let engine = |name: &str| report.engine.get(name).copied().unwrap_or(0);
    let promotions = engine("rows_promoted_by_flush") + engine("rows_promoted_by_compaction");
    [reshapings("split"), reshapings("merge"), promotions, engine("store_reads")]
}
