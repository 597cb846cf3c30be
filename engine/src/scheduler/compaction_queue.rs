//! The queue in which the compactions of all regions of a node wait for a worker, most urgent first.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use crate::compaction::Pool;

/// Waiting this long adds 1 to a compaction's urgency, so that a busy node still gets to routine work. A shorter time would
/// bring the order closer to that of arrival.
const AGING_PERIOD: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct CompactionQueue {
    local_workers: Arc<Semaphore>,
    slow_workers: Arc<Semaphore>,
    /// In order of arrival.
    waiting: Mutex<Vec<Waiter>>,
}

#[derive(Debug)]
struct Waiter {
    pool: Pool,
    urgency: watch::Receiver<f64>,
    since: Instant,
    grant: oneshot::Sender<OwnedSemaphorePermit>,
}

impl CompactionQueue {
    /// Each pool gets this many workers.
    pub fn new(workers: usize) -> Self {
        let pool = || Arc::new(Semaphore::new(workers));
        Self { local_workers: pool(), slow_workers: pool(), waiting: Mutex::default() }
    }

    pub fn pools(&self) -> [&Arc<Semaphore>; 2] {
        [&self.local_workers, &self.slow_workers]
    }

    /// The caller may change its urgency while it waits.
    pub async fn wait_for_worker(&self, pool: Pool, urgency: watch::Receiver<f64>) -> OwnedSemaphorePermit {
        let workers = if pool == Pool::Local { &self.local_workers } else { &self.slow_workers };
        let (grant, mut granted) = oneshot::channel();
        self.waiting.lock().push(Waiter { pool, urgency, since: Instant::now(), grant });
        // Whichever waiter the semaphore serves passes the worker on to the most urgent. A permit that is sent to a waiter
        // which has just been dropped returns to the semaphore.
        loop {
            tokio::select! {
                biased;
                worker = &mut granted => return worker.expect("a waiter leaves the queue only with a worker"),
                worker = workers.clone().acquire_owned() => self.grant(pool, worker.expect("it is never closed")),
            }
        }
    }

    #[cfg(test)]
    pub fn waiters(&self) -> usize {
        self.waiting.lock().iter().filter(|waiter| !waiter.grant.is_closed()).count()
    }

    fn grant(&self, pool: Pool, worker: OwnedSemaphorePermit) {
        let (mut waiting, now) = (self.waiting.lock(), Instant::now());
        waiting.retain(|waiter| !waiter.grant.is_closed());
        let rank = |waiter: &Waiter| *waiter.urgency.borrow() + (now - waiter.since).div_duration_f64(AGING_PERIOD);
        let ranks =
            waiting.iter().enumerate().filter(|(_, waiter)| waiter.pool == pool).map(|(at, waiter)| (at, rank(waiter)));
        if let Some((at, _)) = ranks.rev().max_by(|a, b| a.1.total_cmp(&b.1)) {
            waiting.remove(at).grant.send(worker).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::{join_all, poll_immediate};
    use terrace_env::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_free_worker_goes_to_the_most_urgent_waiter_of_its_pool() {
        let (queue, order) = (CompactionQueue::new(1), Mutex::new(Vec::new()));
        let busy = queue.wait_for_worker(Pool::Local, watch::channel(0.0).1).await;
        let wait = |name, urgency| {
            queue.wait_for_worker(Pool::Local, urgency).map(move |_| name).map(|name| order.lock().push(name)).boxed()
        };
        let fixed = |urgency| watch::channel(urgency).1;

        let mut aged = wait("aged", fixed(0.5));
        assert!(poll_immediate(&mut aged).await.is_none());
        sleep(AGING_PERIOD).await;
        let (raise, rising) = watch::channel(0.0);
        let mut waiters =
            vec![wait("low", fixed(1.0)), wait("high", fixed(2.0)), wait("raised", rising), wait("gone", fixed(9.0))];
        for waiter in &mut waiters {
            assert!(poll_immediate(waiter).await.is_none());
        }
        waiters[3] = aged;
        raise.send_replace(3.0);
        drop(queue.wait_for_worker(Pool::Slow, fixed(0.0)).await);

        drop(busy);
        join_all(waiters).await;
        assert_eq!(*order.lock(), ["raised", "high", "aged", "low"]);
    }
}
