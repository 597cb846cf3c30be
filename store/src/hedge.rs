//! Hedged reads: a user's read that takes unusually long is sent again, and the first answer wins.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use parking_lot::Mutex;
use terrace_env::time::{Instant, timeout};

/// A larger read is not hedged, since its latency says more about its size than about the store.
pub(crate) const MAX_BYTES: u64 = 256 << 10;
/// On a very fast store, a shorter delay would spend the hedges on scheduling noise and save the user little.
const MIN_DELAY: Duration = Duration::from_millis(10);
/// Each successful read earns one credit, and a hedge costs this many. So a store that is slow for every read gets only
/// 5% more load.
const READS_PER_HEDGE: u32 = 20;
/// Allows a burst of ten hedges, but keeps a long calm spell from paying for a flood of them.
const MAX_CREDIT: u32 = 10 * READS_PER_HEDGE;

pub(crate) struct Hedge(Mutex<History>);

struct History {
    /// The moving average of a read's latency.
    mean: Duration,
    /// The moving average of how far a read's latency is from `mean`.
    deviation: Duration,
    credit: u32,
}

impl Default for Hedge {
    fn default() -> Self {
        let guess = Duration::from_millis(30);
        Self(Mutex::new(History { mean: guess, deviation: guess, credit: MAX_CREDIT }))
    }
}

impl Hedge {
    /// Runs `read`. If it has not answered after the hedge delay, runs it a second time, provided that there is a free
    /// slot and enough credit. Returns the first success, or else the later failure.
    pub async fn run<T, E, F>(&self, read: impl Fn() -> F, has_free_slot: impl FnOnce() -> bool) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        let started = Instant::now();
        let mut first = pin!(read());
        let result = match timeout(self.delay(), &mut first).await {
            Ok(result) => result,
            Err(_) if has_free_slot() && self.spend() => match select(first, pin!(read())).await {
                Either::Left((Ok(answer), _)) | Either::Right((Ok(answer), _)) => Ok(answer),
                Either::Left((Err(_), other)) | Either::Right((Err(_), other)) => other.await,
            },
            Err(_) => first.await,
        };
        if result.is_ok() {
            self.record(started.elapsed());
        }
        result
    }

    /// The mean plus four deviations, as in TCP's retransmission timer, and at least twice the mean.
    fn delay(&self) -> Duration {
        let history = self.0.lock();
        (history.mean + 4 * history.deviation).max(2 * history.mean).max(MIN_DELAY)
    }

    fn record(&self, latency: Duration) {
        let mut history = self.0.lock();
        history.deviation = (15 * history.deviation + latency.abs_diff(history.mean)) / 16;
        history.mean = (15 * history.mean + latency) / 16;
        history.credit = MAX_CREDIT.min(history.credit + 1);
    }

    /// Takes the credit for one hedge, if there is enough.
    fn spend(&self) -> bool {
        let mut history = self.0.lock();
        let has_credit = history.credit >= READS_PER_HEDGE;
        if has_credit {
            history.credit -= READS_PER_HEDGE;
        }
        has_credit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_follows_the_store_and_hedges_are_rationed() {
        let hedge = Hedge::default();
        for millis in [20, 400] {
            (0..200).for_each(|_| hedge.record(Duration::from_millis(millis)));
            assert!((millis + 1..3 * millis).contains(&(hedge.delay().as_millis() as u64)));
        }
        assert_eq!((0..100).filter(|_| hedge.spend()).count(), 10);
        let earned = (0..100).filter(|_| {
            hedge.record(Duration::ZERO);
            hedge.spend()
        });
        assert_eq!(earned.count(), 5);
    }
}
