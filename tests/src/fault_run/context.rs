//! The state that all tasks of a run share, and the checks that they all apply.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_client::{Error, ErrorKind, Family, Row};
use tokio::time::sleep;

use super::coverage::Coverage;
use super::report::Report;
use super::time::{log_line, true_time_ms};
use crate::network::Network;
use crate::{Cluster, StoreAccess, WAIT_TIMEOUT};

/// How far a cell's timestamp may lie outside the run. It is far more than correct clocks differ by, and far less than
/// any offset that a fault injects.
const MAX_TIMESTAMP_ERROR_MS: u64 = 60_000;

pub(super) struct RunContext {
    pub cluster: Cluster,
    pub network: Network,
    pub store: StoreAccess,
    pub report: Mutex<Report>,
    pub coverage: Coverage,
    pub started_ms: u64,
    /// The time to live of the tables' families.
    pub ttl: Duration,
    /// Tells the clients to finish.
    pub is_ending: AtomicBool,
}

impl RunContext {
    pub fn is_running(&self) -> bool {
        !self.is_ending.load(SeqCst)
    }

    pub fn fail(&self, finding: String) {
        log_line(&format!("FOUND: {finding}"));
        self.report.lock().findings.push(finding);
    }

    /// Fails the run unless the error is `Unavailable` or `OutcomeUnknown`, the only kinds that a fault may cause.
    pub fn expect_retryable(&self, doing: &str, error: &Error) {
        if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
            self.fail(format!("{doing} has failed as {:?}: {error}", error.kind()));
        }
    }

    pub fn family(&self, name: &str) -> Family {
        Family::new(name).ttl(self.ttl)
    }

    /// Checks that every cell's timestamp lies within the run, whatever the servers' clocks have said.
    pub fn check_timestamps(&self, row: &Row) {
        let plausible = self.started_ms - MAX_TIMESTAMP_ERROR_MS..=true_time_ms() + MAX_TIMESTAMP_ERROR_MS;
        if let Some(cell) = row.cells.iter().find(|cell| !plausible.contains(&cell.timestamp))
            && !self.has_failed()
        {
            self.fail(format!(
                "row {:?} has the timestamp {}, which is outside {plausible:?}",
                row.key, cell.timestamp
            ));
        }
    }

    pub fn has_failed(&self) -> bool {
        !self.report.lock().findings.is_empty()
    }

    /// The kinds of coverage that the current round still lacks.
    pub fn missing_coverage(&self) -> Vec<&'static str> {
        self.coverage.missing(&self.report.lock())
    }

    /// Waits until the master sees no problem. If the wait times out, it fails the run and returns false.
    pub async fn await_recovery(&self) -> bool {
        let (started, mut logged) = (Instant::now(), 0);
        loop {
            let status = self.cluster.client().with_timeout(Duration::from_secs(5)).status().await;
            let problems = status.map_or_else(|error| vec![error.to_string()], |status| status.problems);
            if problems.is_empty() {
                let report = &mut *self.report.lock();
                report.longest_recovery = report.longest_recovery.max(started.elapsed());
                return true;
            }
            if started.elapsed() > WAIT_TIMEOUT {
                self.fail(format!("the cluster has not recovered by itself: {}", problems.join("; ")));
                return false;
            }
            if started.elapsed().as_secs() / 10 > logged {
                logged += 1;
                log_line(&format!("still waiting: {}", problems.join("; ")));
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}
