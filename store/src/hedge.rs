//! Hedged reads: a user's read that takes unusually long is sent again, and the first answer wins.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use parking_lot::Mutex;
use terrace_env::time::{Instant, timeout};

use super::{Fault, Lane, Store};

/// The time of a larger read says more about its size than about the store.
const LARGEST_BYTES: u64 = 256 << 10;
const SHORTEST_DELAY: Duration = Duration::from_millis(10);
/// Reads earn their hedges, so that a store that is slow for all gets little more load.
const READS_PER_HEDGE: u32 = 20;
const MOST_CREDIT: u32 = 10 * READS_PER_HEDGE;

pub(super) struct Hedge(Mutex<History>);

struct History {
    /// Moving averages of the time of a read, and of how far it is from that.
    mean: Duration,
    deviation: Duration,
    credit: u32,
}

impl Default for Hedge {
    fn default() -> Self {
        let guess = Duration::from_millis(30);
        Self(Mutex::new(History { mean: guess, deviation: guess, credit: MOST_CREDIT }))
    }
}

impl Hedge {
    fn delay(&self) -> Duration {
        let history = self.0.lock();
        (history.mean + 4 * history.deviation).max(2 * history.mean).max(SHORTEST_DELAY)
    }

    fn record(&self, time: Duration) {
        let mut history = self.0.lock();
        history.deviation = (15 * history.deviation + time.abs_diff(history.mean)) / 16;
        history.mean = (15 * history.mean + time) / 16;
        history.credit = MOST_CREDIT.min(history.credit + 1);
    }

    fn spend(&self) -> bool {
        let mut history = self.0.lock();
        history.credit.checked_sub(READS_PER_HEDGE).map(|left| history.credit = left).is_some()
    }
}

impl Store {
    pub(super) async fn hedged<T, F>(&self, lane: Lane, bytes: u64, read: impl Fn() -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        // In a folder, both would wait for the same disk.
        if lane == Lane::Background || bytes > LARGEST_BYTES || self.backend.folder().is_some() {
            return read().await;
        }
        let (hedge, started, mut first) = (&self.requests.hedge, Instant::now(), pin!(read()));
        let result = match timeout(hedge.delay(), &mut first).await {
            Ok(result) => result,
            Err(_) if self.requests.user_slots.available_permits() == 0 || !hedge.spend() => first.await,
            Err(_) => match select(first, pin!(read())).await {
                Either::Left((Ok(answer), _)) | Either::Right((Ok(answer), _)) => Ok(answer),
                Either::Left((Err(_), other)) | Either::Right((Err(_), other)) => other.await,
            },
        };
        if result.is_ok() {
            hedge.record(started.elapsed());
        }
        result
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
