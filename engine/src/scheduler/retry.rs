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
    /// The latest error of each kind of work that keeps failing.
    failures: Mutex<BTreeMap<&'static str, String>>,
}

impl Retrier {
    pub fn new(region: RegionId) -> Self {
        Self { region, failures: Mutex::default() }
    }

    /// The first failure is not reported, because it is often a race with a split or a similar change.
    pub async fn retry_forever<F: Future<Output = Result<()>>>(&self, verb: &'static str, attempt: impl Fn() -> F) {
        let mut backoff = RETRY_DELAYS;
        for retries in 0u32.. {
            let Err(error) = attempt().await else { break };
            if retries > 0 {
                self.failures.lock().insert(verb, format!("cannot {verb} region {}: {error}", self.region));
            }
            if retries.is_power_of_two() {
                tracing::warn!("cannot {verb} region {}, and will keep trying: {error}", self.region);
            }
            sleep(backoff.next_delay()).await;
        }
        self.failures.lock().remove(verb);
    }

    pub fn failure(&self) -> Option<String> {
        self.failures.lock().values().next().cloned()
    }

    pub fn clear_failures(&self) {
        self.failures.lock().clear();
    }
}
