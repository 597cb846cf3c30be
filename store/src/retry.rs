//! Decides whether and when a failed request is sent again. The client libraries' own retries are off.
//!
//! Retries come out of a *budget* that successes refill. So a store that fails now and then is retried every time, and one
//! that fails every request gets hardly more of them than the callers make. Users' reads have a budget of their own, since
//! they are many and would leave no retries to flushes, or to the read of the marker that a flush waits for.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use terrace_common::Backoff;
use terrace_env::random::random_id;
use terrace_env::time::sleep;

/// Enough to get past a dropped connection or one bad server, and few enough that the caller soon learns of an outage.
pub(crate) const MAX_ATTEMPTS: u32 = 3;
/// For a background request that the store has throttled. No client waits for it, and its failure would waste a job's work.
pub(crate) const MAX_THROTTLED_ATTEMPTS: u32 = 5;
/// A success earns each budget one credit, and a retry costs this many. So in the long run, a budget's retries add at most a
/// fifth to the load.
const SUCCESSES_PER_RETRY: u32 = 5;
/// Covers the requests that a busy server has in flight when its connections break.
pub(crate) const MAX_SAVED_RETRIES: u32 = 50;
const MAX_CREDIT: u32 = MAX_SAVED_RETRIES * SUCCESSES_PER_RETRY;

#[derive(Clone, Copy)]
pub(crate) enum Budget {
    /// For foreground reads of SSTs.
    Reads,
    /// For all other requests.
    General,
}

pub(crate) struct Retries {
    /// By [`Budget`].
    credits: [AtomicU32; 2],
    delays: Backoff,
}

impl Retries {
    /// With the usual `base_timeout`, the delays are 0.1, 0.4, 1.6 and 2.5 s.
    pub fn new(base_timeout: Duration) -> Self {
        let delays = Backoff::new(base_timeout / 100, base_timeout / 4).with_factor(4);
        Self { credits: [MAX_CREDIT; 2].map(AtomicU32::new), delays }
    }

    pub fn record_success(&self) {
        for credit in &self.credits {
            credit.fetch_update(Relaxed, Relaxed, |credit| (credit < MAX_CREDIT).then_some(credit + 1)).ok();
        }
    }

    /// Takes one retry from a budget, if it has one.
    pub fn spend(&self, budget: Budget) -> bool {
        let credit = &self.credits[budget as usize];
        credit.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(SUCCESSES_PER_RETRY)).is_ok()
    }

    /// Waits after the attempt with this number, counted from 1. Up to as much again is added at random, so that requests
    /// which failed together do not return together.
    pub async fn back_off(&self, attempt: u32) {
        let mut delays = self.delays.clone();
        let delay = (0..attempt).map(|_| delays.next_delay()).last().unwrap_or_default();
        sleep(delay + delay * (random_id() % 100) as u32 / 100).await;
    }
}
