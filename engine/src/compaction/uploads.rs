//! Uploads the SSTs that jobs have written, many at once, within a budget for the node.
//!
//! A job hands each finished SST over and goes on to the next, also in another family. It waits only when the budget is
//! used up, and at its end. The first failure stops the job and all its other uploads. Small SSTs go through a
//! [`Packer`], which may put them into one object with those of other jobs.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::{Error, Result, TableId};
use terrace_env::task::OwnedTask;
use terrace_store::{FileId, Store};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::packer::{PackTiming, Packer, StoredSst, Ticket};
use crate::options::Budgets;
use crate::placement::{FastTier, SstPin};
use crate::stats::Counters;
use crate::tree::PendingFiles;

/// Lets small SSTs overlap even on a node with tiny budgets, at a cost in memory that does not matter.
const MIN_BUDGET_BYTES: u64 = 1 << 20;
/// Enough to fill a network link, and it fits a semaphore's count.
const MAX_BUDGET_BYTES: u64 = 256 << 20;

/// What the uploads of all flushes share, or those of all other jobs.
#[derive(Debug)]
pub(crate) struct UploadLane {
    store: Store,
    budget: Mutex<Arc<UploadBudget>>,
    pub packer: Arc<Packer>,
}

impl UploadLane {
    /// For jobs of which `workers` write at once. `store` carries their purpose.
    pub fn new(store: Store, budgets: Budgets, workers: usize, timing: PackTiming, counters: Arc<Counters>) -> Self {
        let budget = UploadBudget::new(budgets, workers, store.upload_concurrency());
        let packer = Packer::new(store.clone(), timing, budget.bytes.available_permits() as u64, counters);
        Self { store, budget: Mutex::new(Arc::new(budget)), packer: Arc::new(packer) }
    }

    /// Later uploads get a new budget. Those under way finish within the old one.
    pub fn resize(&self, budgets: Budgets, workers: usize) {
        let budget = UploadBudget::new(budgets, workers, self.store.upload_concurrency());
        self.packer.resize(budget.bytes.available_permits() as u64);
        *self.budget.lock() = Arc::new(budget);
    }

    fn budget(&self) -> Arc<UploadBudget> {
        self.budget.lock().clone()
    }
}

/// Bounds the SSTs that are being uploaded. Each has an open file and at most its size in memory, and takes local disk
/// that does not count against the capacity yet. An SST for a pack has only the memory.
#[derive(Debug)]
struct UploadBudget {
    files: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    /// A larger SST counts as this size in `bytes`, which thus has room for one SST for each worker.
    max_charge_bytes: u64,
    /// Counts the parts that uploads hold in memory, in full. Without it, the memory would grow with the workers.
    part_bytes: Arc<Semaphore>,
}

/// One SST's share of an [`UploadBudget`].
#[derive(Debug)]
pub(super) struct UploadPermit {
    _file: OwnedSemaphorePermit,
    _bytes: OwnedSemaphorePermit,
    _parts: OwnedSemaphorePermit,
}

impl UploadBudget {
    /// For jobs of which `workers` write at once.
    fn new(budgets: Budgets, workers: usize, max_files: usize) -> Self {
        // One full memtable, if that fits in the disk's working space.
        let bytes = (budgets.memtables / 4).min(budgets.fast / 8).clamp(MIN_BUDGET_BYTES, MAX_BUDGET_BYTES);
        Self {
            files: Arc::new(Semaphore::new(max_files.max(workers))),
            bytes: Arc::new(Semaphore::new(bytes as usize)),
            max_charge_bytes: bytes / workers as u64,
            part_bytes: Arc::new(Semaphore::new(bytes.max(Store::UPLOAD_BYTES) as usize)),
        }
    }

    async fn acquire(&self, size: u64) -> UploadPermit {
        let file = self.files.clone().acquire_owned().await.expect("it is never closed");
        let bytes = self.acquire_memory(size).await;
        let parts = self.part_bytes.clone().acquire_many_owned(size.min(Store::UPLOAD_BYTES) as u32).await;
        UploadPermit { _file: file, _bytes: bytes, _parts: parts.expect("it is never closed") }
    }

    async fn acquire_memory(&self, size: u64) -> OwnedSemaphorePermit {
        let permit = self.bytes.clone().acquire_many_owned(size.min(self.max_charge_bytes) as u32).await;
        permit.expect("it is never closed")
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
    lane: Arc<UploadLane>,
    stop: Arc<StopSignal>,
    tasks: Mutex<Vec<OwnedTask<Uploaded>>>,
    ticket: Mutex<Option<Ticket>>,
}

/// A finished SST that is in memory.
#[derive(Debug)]
pub(super) struct SmallSst {
    /// The id that it keeps unless it goes into a pack.
    pub id: FileId,
    pub contents: Bytes,
    /// Whether it is for a slow level, and so gets no local copy.
    pub is_slow: bool,
}

/// The outcome of one upload, or of all of a job's.
#[derive(Debug, Default)]
pub(super) struct Uploaded {
    /// Keeps the local copies and index files.
    pub pins: Vec<SstPin>,
    /// For the first id of each SST that went into a pack: its id there, and the size of the pack.
    pub packed: HashMap<FileId, (FileId, u32)>,
}

impl Uploads {
    pub fn new(lane: Arc<UploadLane>, stop: Arc<StopSignal>) -> Self {
        Self { lane, stop, tasks: Mutex::default(), ticket: Mutex::default() }
    }

    pub fn packer(&self) -> &Packer {
        &self.lane.packer
    }

    /// Has the table's open pack wait for this job, until [`Self::finish`].
    pub fn announce(&self, table: TableId) {
        self.ticket.lock().get_or_insert_with(|| self.lane.packer.ticket(table));
    }

    /// As [`Self::reserve`], for an SST that has no file.
    pub async fn reserve_memory(&self, bytes: u64) -> Result<OwnedSemaphorePermit> {
        self.stop.interrupt(async { Ok(self.lane.budget().acquire_memory(bytes).await) }).await
    }

    /// Adds an SST to its table's open pack, and keeps it on local disk once it is in the store.
    pub fn pack(&self, sst: SmallSst, memory: OwnedSemaphorePermit, job: &Arc<PendingFiles>, tier: &Arc<FastTier>) {
        let SmallSst { id: first_id, contents, is_slow } = sst;
        self.keep(first_id, is_slow, self.lane.packer.add(first_id, contents, job.clone()), memory, tier);
    }

    /// Keeps an SST on local disk once `stored` says that it is in the store.
    pub fn keep(
        &self,
        first_id: FileId,
        is_slow: bool,
        stored: impl Future<Output = Result<StoredSst>> + Send + 'static,
        memory: OwnedSemaphorePermit,
        tier: &Arc<FastTier>,
    ) {
        let tier = tier.clone();
        self.spawn_task(async move {
            let _memory = memory;
            let StoredSst { id, pack_bytes, contents } = stored.await?;
            let pin = match is_slow {
                true => Some(tier.keep_index_of_contents(id, contents).await?),
                // Without a copy, the SST is read from the store until the reconciler can fetch it.
                false => tier.keep_contents(id, contents).await.unwrap_or_else(|error| {
                    tracing::warn!("cannot keep table file {id} on local disk: {error}");
                    None
                }),
            };
            let packed = (id != first_id).then_some((first_id, (id, pack_bytes)));
            Ok(Uploaded { pins: pin.into_iter().collect(), packed: packed.into_iter().collect() })
        });
    }

    /// Waits until the budget has room for an SST of this size. Fails if the job is stopped.
    pub async fn reserve(&self, size: u64) -> Result<UploadPermit> {
        self.stop.interrupt(async { Ok(self.lane.budget().acquire(size).await) }).await
    }

    /// Runs `upload` as a task. It should hold an [`UploadPermit`], and returns the pin of the SST's local copy, if any.
    pub fn spawn(&self, upload: impl Future<Output = Result<Option<SstPin>>> + Send + 'static) {
        self.spawn_task(async { Ok(Uploaded { pins: upload.await?.into_iter().collect(), ..Uploaded::default() }) });
    }

    fn spawn_task(&self, upload: impl Future<Output = Result<Uploaded>> + Send + 'static) {
        // Boxed, so that a finished task keeps little memory until the job ends.
        let (stop, upload) = (self.stop.clone(), Box::pin(upload));
        let task = async move { stop.interrupt(upload).await.inspect_err(|error| stop.stop(error.clone())) };
        self.tasks.lock().push(OwnedTask::spawn(task));
    }

    /// Waits until every upload has ended, also after a failure. Success means that all SSTs are durable in the store.
    pub async fn finish(&self) -> Result<Uploaded> {
        self.ticket.lock().take();
        let tasks = std::mem::take(&mut *self.tasks.lock());
        let (mut all, mut outcome) = (Uploaded::default(), Ok(()));
        for task in tasks {
            outcome = outcome.and(task.await.map(|Uploaded { pins, packed }| {
                all.pins.extend(pins);
                all.packed.extend(packed);
            }));
        }
        outcome.map(|()| all)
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
        assert_eq!(admitted(0, 0, 16 << 20), 2);
        assert_eq!(admitted(u64::MAX, u64::MAX, 64 << 20), 4);
    }

    #[test]
    fn more_workers_get_no_more_memory_for_large_ssts() {
        let admitted = |memtables| {
            let budget = UploadBudget::new(Budgets { cache: 0, memtables, fast: 1 << 40 }, 32, 50);
            std::iter::from_fn(|| budget.acquire(64 << 20).now_or_never()).collect::<Vec<_>>().len()
        };
        assert_eq!([0, 64 << 20, 512 << 20].map(admitted), [1, 1, 4]);
    }
}
