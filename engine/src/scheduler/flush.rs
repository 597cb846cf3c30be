//! One region's flushes. A region runs at most one at a time.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{RegionId, Result};
use terrace_env::time::{Instant, timeout};
use tokio::sync::{Mutex, MutexGuard, OwnedSemaphorePermit, Semaphore, watch};

use crate::Job;
use crate::compaction::Ticket;
use crate::scheduler::events::JobKind;
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::retry::Retrier;
use crate::scheduler::run_job::commit_output;

/// The longest that a write stays out of the store, and so out of reach of a recovery. A shorter time makes more small
/// files.
const MAX_MEMTABLE_AGE: Duration = Duration::from_mins(15);

/// Seals and flushes the memtables of one replica.
#[derive(Debug)]
pub(super) struct Flusher<O> {
    id: RegionId,
    owner: Arc<O>,
    node: Arc<NodeScheduler>,
    flush_lock: Mutex<()>,
    /// How many callers of [`Self::flush`] are waiting or running.
    requested_flushes: watch::Sender<usize>,
}

/// Counts as one requested flush until it is dropped.
struct FlushRequest<'a>(&'a watch::Sender<usize>);

impl<'a> FlushRequest<'a> {
    fn new(requested: &'a watch::Sender<usize>) -> Self {
        requested.send_modify(|count| *count += 1);
        Self(requested)
    }
}

impl Drop for FlushRequest<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl<O: RegionOwner> Flusher<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Self {
        Self { id, owner, node, flush_lock: Mutex::new(()), requested_flushes: watch::Sender::new(0) }
    }

    /// Flushes whenever that is due. Never returns.
    pub async fn run(&self, context: O::Context, retrier: &Retrier) {
        let (owner, signals) = (&self.owner, self.owner.signals());
        // The memtable's age under earlier leaders counts. Otherwise a region that keeps changing leaders would never
        // flush.
        let mut max_wait = MAX_MEMTABLE_AGE.saturating_sub(signals.memtable_age());
        let mut is_overdue = false;
        if owner.view().usage().sealed_memtables > 0 {
            terrace_env::rare_state("a new leader flushes a memtable that was sealed before");
        }
        loop {
            let wants_seal = signals.take_seal_request() || is_overdue || owner.view().is_full();
            if (wants_seal && !owner.view().is_flushed()) || owner.view().usage().sealed_memtables > 0 {
                retrier.retry_forever("flush", || self.flush_with_permit(context)).await;
            }
            is_overdue = !owner.view().is_full() && timeout(max_wait, signals.flush_wakeup.notified()).await.is_err();
            max_wait = MAX_MEMTABLE_AGE;
        }
    }

    /// Puts every write so far into files.
    pub async fn flush(&self, context: O::Context) -> Result<()> {
        let _request = FlushRequest::new(&self.requested_flushes);
        self.seal_and_flush(context, None).await
    }

    /// Like [`Self::flush`], but counts against the node's limits on concurrent flushes.
    pub async fn flush_with_permit(&self, context: O::Context) -> Result<()> {
        let _permit = self.node.flush_permits.acquire().await;
        self.seal_and_flush(context, Some(&self.node.flush_workers)).await
    }

    /// Each job first takes a permit from `workers`, if given.
    async fn seal_and_flush(&self, context: O::Context, workers: Option<&Arc<Semaphore>>) -> Result<()> {
        let _flush_lock = self.flush_lock.lock().await;
        // What is sealed already goes first, so that failing flushes do not pile up sealed memtables.
        self.flush_sealed(context, workers, None).await?;
        if self.owner.view().is_flushed() {
            return Ok(());
        }
        // Flushes that start together then share a pack, however long their seals take to commit.
        let ticket = self.node.engine.compactions().flush_uploads.packer.ticket(self.owner.view().schema().id);
        self.owner.commit_seal(context).await?;
        self.flush_sealed(context, workers, Some(ticket)).await
    }

    /// `ticket` is held until the first job has its own.
    async fn flush_sealed(
        &self,
        context: O::Context,
        workers: Option<&Arc<Semaphore>>,
        mut ticket: Option<Ticket>,
    ) -> Result<()> {
        while self.owner.view().usage().sealed_memtables > 0 {
            // The job is planned after the wait, so that it starts from the current manifest.
            let worker = match workers {
                Some(workers) => self.wait_for_worker(workers).await,
                None => None,
            };
            let Some(job) = self.plan_flush() else { break };
            job.announce();
            drop(ticket.take());
            if let Err(error) = self.run_flush(context, job, worker).await {
                // The caller may be a client that does not retry, so the flush loop takes the sealed memtable over.
                self.owner.signals().flush_wakeup.notify_one();
                return Err(error);
            }
        }
        Ok(())
    }

    async fn run_flush(&self, context: O::Context, job: Job, worker: Option<OwnedSemaphorePermit>) -> Result<()> {
        let started = Instant::now();
        let output = self.node.flushes.track(job.run_as_worker(worker)).await;
        self.owner.signals().record_flush(output.is_ok());
        commit_output(self.id, &*self.owner, context, JobKind::Flush, output?, started).await
    }

    /// Stops waiting, and returns no permit, once a requested flush needs the flush lock. That caller may have paused
    /// the region's writes, and must not queue behind the flushes of other regions.
    async fn wait_for_worker(&self, workers: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
        let mut requested = self.requested_flushes.subscribe();
        tokio::select! {
            biased;
            permit = workers.clone().acquire_owned() => permit.ok(),
            _ = requested.wait_for(|count| *count > 0) => None,
        }
    }

    /// Waits for the running flush, and starts no other while the guard lives.
    pub async fn pause(&self) -> MutexGuard<'_, ()> {
        self.flush_lock.lock().await
    }

    /// Not part of an async function, so that no view is held during the job. A view keeps its memtables and its local
    /// files alive.
    fn plan_flush(&self) -> Option<Job> {
        self.owner.view().planner().plan_flush(self.owner.job_time_ms())
    }
}
