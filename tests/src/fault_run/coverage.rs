//! Tracks whether a round has exercised the riskiest mechanisms. A round that has not would pass without proving much.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::report::Report;

const REQUIRED: [&str; 4] = ["split", "merge", "promotion", "read from the store"];

#[derive(Default)]
pub(super) struct Coverage {
    /// How often each of the required things had happened when the current round began.
    before: Mutex<[u64; REQUIRED.len()]>,
    /// Whether the round is in *overtime*: its faults are over, and it continues only until nothing is missing.
    is_overtime: AtomicBool,
}

impl Coverage {
    pub fn begin_round(&self, report: &Report) {
        *self.before.lock() = counts(report);
    }

    /// What has not happened in this round.
    pub fn missing(&self, report: &Report) -> Vec<&'static str> {
        let (before, now) = (*self.before.lock(), counts(report));
        (0..REQUIRED.len()).filter(|at| now[*at] == before[*at]).map(|at| REQUIRED[at]).collect()
    }

    pub fn set_overtime(&self, is_overtime: bool) {
        self.is_overtime.store(is_overtime, SeqCst);
    }

    pub fn is_overtime(&self) -> bool {
        self.is_overtime.load(SeqCst)
    }
}

/// In the order of [`REQUIRED`].
fn counts(report: &Report) -> [u64; REQUIRED.len()] {
    let reshapings = |kind: &str| report.reshapings.get(kind).copied().unwrap_or(0);
    let engine = |name: &str| report.engine.get(name).copied().unwrap_or(0);
    let promotions = engine("rows_promoted_by_flush") + engine("rows_promoted_by_compaction");
    [reshapings("split"), reshapings("merge"), promotions, engine("store_reads")]
}
