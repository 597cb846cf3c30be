//! Makes sure that a round has put the risky machinery to work. One that has not would pass without proving much.

use std::time::Duration;

use parking_lot::Mutex;

use super::{Report, Stage, wait};

const REQUIRED: [&str; 4] = ["split", "merge", "promotion", "read from the store"];

/// How often each of the required things had happened when the current round began.
#[derive(Default)]
pub(super) struct Coverage(Mutex<[u64; REQUIRED.len()]>);

pub(super) fn begin_round(stage: &Stage) {
    *stage.coverage.0.lock() = counts(&stage.report.lock());
}

/// What has not happened in this round.
pub(super) fn missing(stage: &Stage) -> Vec<&'static str> {
    let before = *stage.coverage.0.lock();
    let now = counts(&stage.report.lock());
    (0..REQUIRED.len()).filter(|at| now[*at] == before[*at]).map(|at| REQUIRED[at]).collect()
}

/// Returns once nothing is missing, the trial has failed, or the time is up.
pub(super) async fn await_all(stage: &Stage, timeout: Duration) {
    wait(timeout, || missing(stage).is_empty() || stage.has_failed()).await;
}

/// In the order of [`REQUIRED`].
fn counts(report: &Report) -> [u64; REQUIRED.len()] {
    let reshapings = |kind: &str| report.reshapings.get(kind).copied().unwrap_or(0);
    let engine = |name: &str| report.engine.get(name).copied().unwrap_or(0);
    let promotions = engine("rows_promoted_by_flush") + engine("rows_promoted_by_compaction");
    [reshapings("split"), reshapings("merge"), promotions, engine("store_reads")]
}
