//! Uploads the SSTs that jobs have written, many at once, within a budget for the node.
//!
//! A job hands each finished SST over and goes on to the next, also in another family. It waits only when the budget is
//! used up, and at its end. The first failure stops the job and all its other uploads.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::task::OwnedTask;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::options::Budgets;
use crate::placement::SstPin;

/// Lets small SSTs overlap even on a node with tiny budgets, at a cost in memory that does not matter.
const MIN_BUDGET_BYTES: u64 = 1 << 20;
/// Enough to fill a network link, and it fits a semaphore's count.
const MAX_BUDGET_BYTES: u64 = 256 << 20;

/// Bounds the SSTs that are being uploaded. Each has an open file and at most its size in memory, and takes local disk
/// that does not count against the capacity yet.
#[derive(Debug)]
pub(crate) struct UploadBudget {
    files: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    /// A larger SST counts as this size, so that each worker can have one upload under way however large SSTs are.
    max_charge_bytes: u64,
}

/// One SST's share of an [`UploadBudget`].
#[derive(Debug)]
pub(super) struct UploadPermit {
    _file: OwnedSemaphorePermit,
    _bytes: OwnedSemaphorePermit,
}

impl UploadBudget {
    /// For jobs of which `workers` write at once.
    pub fn new(budgets: Budgets, workers: usize, max_files: usize) -> Self {
        // One full memtable, if that fits in the disk's working space.
        let bytes = (budgets.memtables / 4).min(budgets.fast / 8).clamp(MIN_BUDGET_BYTES, MAX_BUDGET_BYTES);
        Self {
            files: Arc::new(Semaphore::new(max_files.max(workers))),
            bytes: Arc::new(Semaphore::new(bytes as usize)),
            max_charge_bytes: bytes / workers as u64,
        }
    }

    async fn acquire(&self, size: u64) -> UploadPermit {
        let file = self.files.clone().acquire_owned().await;
        let bytes = self.bytes.clone().acquire_many_owned(size.min(self.max_charge_bytes) as u32).await;
        UploadPermit { _file: file.expect("it is never closed"), _bytes: bytes.expect("it is never closed") }
    }
}

/// Tells a job's thread and its uploads to stop, and why.
#[derive(Debug, Default)]
pub(super) struct StopSignal {
    /// Repeats whether there is a `cause`, so that the check for each row takes no lock.
    is_stopped: AtomicBool,
    cause: watch::Sender<Option<Error>>,
}

impl StopSignal {
    /// Only the first cause is kept.
    pub fn stop(&self, cause: Error) {
        self.cause.send_modify(|first| _ = first.get_or_insert(cause));
        self.is_stopped.store(true, Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        if self.is_stopped.load(Relaxed) { self.cause.borrow().clone().map_or(Ok(()), Err) } else { Ok(()) }
    }

    /// Runs `work` until it ends or the job is stopped.
    async fn interrupt<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut cause = self.cause.subscribe();
        let stopped = async { cause.wait_for(Option::is_some).await.ok()?.clone() };
        tokio::select! {
            biased;
            Some(cause) = stopped => Err(cause),
            result = work => result,
        }
    }
}

/// The uploads of one job. Dropping this aborts them.
#[derive(Debug)]
pub(super) struct Uploads {
    budget: Arc<UploadBudget>,
    stop: Arc<StopSignal>,
    tasks: Mutex<Vec<OwnedTask<Option<SstPin>>>>,
}

impl Uploads {
    pub fn new(budget: Arc<UploadBudget>, stop: Arc<StopSignal>) -> Self {
        Self { budget, stop, tasks: Mutex::default() }
    }

    /// Waits until the budget has room for an SST of this size. Fails if the job is stopped.
    pub async fn reserve(&self, size: u64) -> Result<UploadPermit> {
        self.stop.interrupt(async { Ok(self.budget.acquire(size).await) }).await
    }

    /// Runs `upload` as a task. It should hold an [`UploadPermit`], and returns the pin of the SST's local copy, if any.
    pub fn spawn(&self, upload: impl Future<Output = Result<Option<SstPin>>> + Send + 'static) {
        // Boxed, so that a finished task keeps little memory until the job ends.
        let (stop, upload) = (self.stop.clone(), Box::pin(upload));
        let task = async move { stop.interrupt(upload).await.inspect_err(|error| stop.stop(error.clone())) };
        self.tasks.lock().push(OwnedTask::spawn(task));
    }

    /// Waits until every upload has ended, also after a failure. Success means that all SSTs are durable in the store.
    pub async fn finish(&self) -> Result<Vec<SstPin>> {
        let tasks = std::mem::take(&mut *self.tasks.lock());
        let (mut pins, mut outcome) = (Vec::new(), Ok(()));
        for task in tasks {
            outcome = outcome.and(task.await.map(|pin| pins.extend(pin)));
        }
        outcome.map(|()| pins)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn the_budget_bounds_files_and_bytes_but_admits_one_sst_for_each_worker() {
        let admitted = |memtables, fast, size| {
            let budget = UploadBudget::new(Budgets { cache: 0, memtables, fast }, 2, 50);
            std::iter::from_fn(|| budget.acquire(size).now_or_never()).collect::<Vec<_>>().len()
        };
        assert_eq!(admitted(64 << 20, 1 << 30, 100), 50);
        assert_eq!(admitted(64 << 20, 1 << 30, 1 << 20), 16);
        assert_eq!(admitted(64 << 20, 32 << 20, 1 << 20), 4);
        assert_eq!(admitted(0, 0, u64::MAX), 2);
        assert_eq!(admitted(u64::MAX, u64::MAX, 64 << 20), 4);
    }
}
