//! Whether a node's flushes get their SSTs written and stored. The owner decides from this whether the node is sick.
//!
//! Commits do not count: one that fails or waits says something about the region's other replicas, and not this node.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::Result;
use terrace_env::time::Instant;

/// The node cannot flush once this many attempts in a row have failed, over at least this long. With less, a region that
/// is alone in failing would be blamed on the node whenever no other happens to flush.
const MIN_FAILURES: u32 = 3;
const MIN_FAILING_TIME: Duration = Duration::from_secs(1);
/// Failures are forgotten once no flush has been tried for this long, which is above the longest pause between retries.
/// The node has then handed its regions over, and nothing would ever prove it well again.
const FAILURE_LIFETIME: Duration = Duration::from_secs(4);
/// Flushes are stalled if none has finished for this long. It only makes the owner test the store, so it can be short.
const STALL_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct FlushHealth(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    running: usize,
    /// While flushes are running: when the last one succeeded, or when they began if that is later.
    waiting_since: Option<Instant>,
    /// The failures since the last success.
    failures: Option<Failures>,
    /// When any flush last failed, whatever has succeeded since.
    last_failed: Option<Instant>,
    last_succeeded: Option<Instant>,
    /// When the owner's latest test of the store began, if it passed.
    store_confirmed: Option<Instant>,
}

#[derive(Debug)]
struct Failures {
    count: u32,
    first: Instant,
    error: String,
}

/// Counts as a running flush until it is dropped.
struct Attempt<'a>(&'a FlushHealth);

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.running -= 1;
        state.waiting_since = state.waiting_since.filter(|_| state.running > 0);
    }
}

impl State {
    fn has_failed_lately(&self) -> bool {
        self.last_failed.is_some_and(|at| at.elapsed() < FAILURE_LIFETIME)
    }
}

impl FlushHealth {
    /// Runs the part of a flush that writes and uploads its SSTs, and records the outcome.
    pub(super) async fn track<T>(&self, flush: impl Future<Output = Result<T>>) -> Result<T> {
        let _attempt = self.begin();
        let outcome = flush.await;
        let (mut state, now) = (self.0.lock(), Instant::now());
        match &outcome {
            Ok(_) => {
                state.failures = None;
                state.waiting_since = Some(now);
                state.last_succeeded = Some(now);
            }
            Err(error) => {
                let (count, first) = state.failures.as_ref().map_or((0, now), |earlier| (earlier.count, earlier.first));
                state.failures = Some(Failures { count: count.saturating_add(1), first, error: error.to_string() });
                state.last_failed = Some(now);
            }
        }
        outcome
    }

    fn begin(&self) -> Attempt<'_> {
        let mut state = self.0.lock();
        if state.running == 0 && !state.has_failed_lately() {
            state.failures = None;
        }
        state.running += 1;
        state.waiting_since.get_or_insert_with(Instant::now);
        Attempt(self)
    }

    /// Whether flushes fail or stall, which is a reason to test the store.
    pub fn is_in_doubt(&self) -> bool {
        let state = self.0.lock();
        state.has_failed_lately() || state.waiting_since.is_some_and(|since| since.elapsed() >= STALL_TIME)
    }

    /// Whether a flush has stored its SSTs after `since`.
    pub fn has_succeeded_since(&self, since: Instant) -> bool {
        self.0.lock().last_succeeded.is_some_and(|at| at > since)
    }

    /// Takes the outcome of a test of the store that began at `started`. Failures until the store has passed one are
    /// blamed on the store, and not on the node or a region.
    pub fn record_store_test(&self, started: Instant, has_passed: bool) {
        let mut state = self.0.lock();
        if !has_passed || state.store_confirmed.is_none() {
            state.failures = None;
        }
        state.store_confirmed = has_passed.then_some(started);
    }

    pub(super) fn has_store_worked_since(&self, since: Instant) -> bool {
        self.0.lock().store_confirmed.is_some_and(|confirmed| confirmed >= since)
    }

    /// The latest error, if every flush keeps failing although the store works.
    pub fn failure(&self) -> Option<String> {
        let state = self.0.lock();
        let failures = state.failures.as_ref().filter(|_| state.running > 0 || state.has_failed_lately())?;
        let is_lasting = failures.count >= MIN_FAILURES && state.last_failed? - failures.first >= MIN_FAILING_TIME;
        (is_lasting && state.store_confirmed? >= failures.first).then(|| failures.error.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use terrace_common::Error;
    use terrace_env::time::{sleep, timeout};

    use super::*;

    /// Fails flushes for two seconds, and tests the store after each.
    async fn keep_failing(health: &FlushHealth, does_store_work: bool) {
        for _ in 0..5 {
            health.track::<()>(ready(Err(Error::unavailable("no luck")))).await.unwrap_err();
            health.record_store_test(Instant::now(), does_store_work);
            sleep(Duration::from_millis(400)).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn failures_count_only_while_the_store_works_and_no_flush_succeeds() {
        let health = FlushHealth::default();
        keep_failing(&health, false).await;
        health.record_store_test(Instant::now(), true);
        assert!(health.is_in_doubt() && health.failure().is_none());

        keep_failing(&health, true).await;
        assert_eq!(health.failure().unwrap(), "no luck");
        health.track(ready(Ok(()))).await.unwrap();
        assert_eq!(health.failure(), None);

        keep_failing(&health, true).await;
        sleep(FAILURE_LIFETIME).await;
        assert!(!health.is_in_doubt() && health.failure().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_later_success_vouches_for_the_store() {
        let health = FlushHealth::default();
        health.track(ready(Ok(()))).await.unwrap();
        let since = Instant::now();
        keep_failing(&health, true).await;
        assert!(!health.has_succeeded_since(since));
        health.track(ready(Ok(()))).await.unwrap();
        assert!(health.has_succeeded_since(since));
    }

    #[tokio::test(start_paused = true)]
    async fn a_flush_that_hangs_raises_doubt_until_it_is_dropped() {
        let health = FlushHealth::default();
        let mut hanging = Box::pin(health.track::<()>(pending()));
        assert!(timeout(STALL_TIME / 2, &mut hanging).await.is_err() && !health.is_in_doubt());
        assert!(timeout(STALL_TIME / 2, &mut hanging).await.is_err() && health.is_in_doubt());
        drop(hanging);
        assert!(!health.is_in_doubt());
    }
}
