//! Whether SSTs can be written to the local disk.
//!
//! Flushes cannot tell: a small one is built in memory and goes straight to the store. So a leader with a broken disk may
//! go on flushing while all its compactions fail, until level 0 is full and its regions refuse writes.

use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;

/// The disk counts as failing once this many SSTs in a row have failed, over at least this long. One error does not do.
const MIN_FAILURES: u32 = 3;
const MIN_FAILING_TIME: Duration = Duration::from_secs(1);
/// Failures are forgotten after this long, which is above the longest pause between a job's retries. A node that has
/// handed its regions over may write nothing that would prove it well again.
const FAILURE_LIFETIME: Duration = Duration::from_secs(4);

#[derive(Debug, Default)]
pub(crate) struct WriteHealth(Mutex<Option<Failures>>);

/// The failures since an SST was last written and synced.
#[derive(Debug)]
struct Failures {
    count: u32,
    first: Instant,
    last: Instant,
    error: String,
}

impl Failures {
    fn is_recent(&self) -> bool {
        self.last.elapsed() < FAILURE_LIFETIME
    }
}

impl WriteHealth {
    pub fn record_failure(&self, error: &impl Display) {
        let (mut failures, now) = (self.0.lock(), Instant::now());
        let (count, first) = failures.take().filter(Failures::is_recent).map_or((0, now), |it| (it.count, it.first));
        *failures = Some(Failures { count: count.saturating_add(1), first, last: now, error: error.to_string() });
    }

    pub fn record_success(&self) {
        *self.0.lock() = None;
    }

    /// The latest error, if writes keep failing.
    pub fn failure(&self) -> Option<String> {
        let is_lasting = |it: &&Failures| it.count >= MIN_FAILURES && it.last - it.first >= MIN_FAILING_TIME;
        self.0.lock().as_ref().filter(is_lasting).filter(|it| it.is_recent()).map(|it| it.error.clone())
    }
}
