//! Retries a region's background work, and remembers why it fails.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Backoff, RegionId, Result};
use terrace_env::time::sleep;

/// A lost race is retried almost at once. During an outage of the store, each job makes an attempt every few seconds.
const RETRY_DELAYS: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(3200));

#[derive(Debug)]
pub(super) struct Retrier {
    region: RegionId,
    /// The latest error of each kind of work that keeps failing, by verb and slot.
    failures: Mutex<BTreeMap<(&'static str, usize), String>>,
}

impl Retrier {
    pub fn new(region: RegionId) -> Self {
        Self { region, failures: Mutex::default() }
    }

    /// The first failure is not reported, because it is often a race with a split or a similar change.
    pub async fn retry_forever<F: Future<Output = Result<()>>>(&self, verb: &'static str, attempt: impl Fn() -> F) {
        self.retry_in_slot(verb, 0, attempt).await;
    }

    /// As [`Self::retry_forever`], for work that runs in several slots at once. A success in one hides no failure in another.
    pub async fn retry_in_slot<F: Future<Output = Result<()>>>(
        &self,
        verb: &'static str,
        slot: usize,
        attempt: impl Fn() -> F,
    ) {
        let mut backoff = RETRY_DELAYS;
        for retries in 0u32.. {
            let Err(error) = attempt().await else { break };
            if retries > 0 {
                self.failures.lock().insert((verb, slot), format!("cannot {verb} region {}: {error}", self.region));
            }
            if retries.is_power_of_two() {
                tracing::warn!("cannot {verb} region {}, and will keep trying: {error}", self.region);
            }
            sleep(backoff.next_delay()).await;
        }
        self.failures.lock().remove(&(verb, slot));
    }

    pub fn failure(&self) -> Option<String> {
        self.failures.lock().values().next().cloned()
    }

    pub fn clear_failures(&self) {
        self.failures.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;
    use std::pin::pin;

    use terrace_common::Error;
    use terrace_env::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_success_in_one_slot_does_not_hide_a_failure_in_another() {
        let retrier = Retrier::new(RegionId(1));
        let mut failing = pin!(retrier.retry_in_slot("compact", 2, || ready(Err(Error::corrupt("damaged")))));
        assert!(timeout(Duration::from_secs(10), &mut failing).await.is_err());
        retrier.retry_in_slot("compact", 0, || ready(Ok(()))).await;
        assert!(retrier.failure().unwrap().contains("damaged"));
    }
}
