//! One region's flushes and compactions.
//!
//! A job belongs to the owner's [context](RegionOwner::Context) that it was planned in, and its edit is committed in
//! that context or not at all.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Error, RegionId, Result};
use terrace_env::crash_point;
use terrace_env::time::{Instant, timeout};
use tokio::sync::{Mutex, MutexGuard, OwnedSemaphorePermit, Semaphore, watch};

use crate::scheduler::admission::Admission;
use crate::scheduler::budgets::plan;
use crate::scheduler::events::{JobKind, log_job};
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::retry::Retrier;
use crate::{Goal, Job};

/// How long a region must have had no other compaction work before files that it uses only in part are rewritten. The
/// wait costs space, but an ordinary compaction often rewrites such files anyway.
const REWRITE_CLIPPED_AFTER: Duration = Duration::from_secs(60);
/// The shortest wait for a deadline, so that files which expire in quick succession are dropped by one job.
const MIN_DEADLINE_WAIT: Duration = Duration::from_millis(100);
/// The longest that a write stays out of the store, and so out of reach of a recovery. A shorter time makes more small
/// files.
const MAX_MEMTABLE_AGE: Duration = Duration::from_mins(15);

/// Schedules the jobs of one replica, and admits its writes.
#[derive(Debug)]
pub struct RegionScheduler<O> {
    id: RegionId,
    owner: Arc<O>,
    node: Arc<NodeScheduler>,
    /// A region runs at most one flush and one compaction at a time.
    flush_lock: Mutex<()>,
    compaction_lock: Mutex<()>,
    /// How many callers of [`Self::flush`] are waiting or running.
    requested_flushes: watch::Sender<usize>,
    admission: Admission,
    retrier: Retrier,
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

impl<O: RegionOwner> RegionScheduler<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Arc<Self> {
        Arc::new(Self {
            id,
            admission: Admission::new(id, owner.view().schema().id, node.clone()),
            retrier: Retrier::new(id),
            flush_lock: Mutex::new(()),
            requested_flushes: watch::Sender::new(0),
            compaction_lock: Mutex::new(()),
            owner,
            node,
        })
    }

    pub(super) fn owner(&self) -> &O {
        &self.owner
    }

    /// Waits until a write of this size may be committed, or refuses it as retryable. A refusal comes within half of
    /// `call_timeout`, because a timeout would leave the client unsure whether the write was applied.
    pub fn admit_write(&self, bytes: usize, call_timeout: Duration) -> impl Future<Output = Result<()>> {
        self.admission.admit(&*self.owner, bytes, call_timeout)
    }

    pub(super) fn log_finished_stall(&self, now: Instant) {
        self.admission.log_finished_stall(now);
    }

    /// Flushes and compacts whenever that is due. Never returns: the owner drops the future when it ceases to lead,
    /// which stops the running jobs.
    pub async fn run(&self, context: O::Context) {
        self.owner.region().start_serving_reads();
        self.retrier.clear_failures();
        tokio::join!(self.flush_loop(context), self.compaction_loop(context));
    }

    async fn flush_loop(&self, context: O::Context) {
        let (owner, signals) = (&self.owner, self.owner.signals());
        // The memtable's age under earlier leaders counts. Otherwise a region that keeps changing leaders would never
        // flush.
        let mut max_wait = MAX_MEMTABLE_AGE.saturating_sub(signals.memtable_age());
        let mut is_overdue = false;
        loop {
            let wants_seal = signals.take_seal_request() || is_overdue || owner.view().is_full();
            if (wants_seal && !owner.view().is_flushed()) || owner.view().usage().sealed_memtables > 0 {
                self.retry_forever("flush", || self.flush_with_permit(context)).await;
            }
            is_overdue = !owner.view().is_full() && timeout(max_wait, signals.flush_wakeup.notified()).await.is_err();
            max_wait = MAX_MEMTABLE_AGE;
        }
    }

    async fn compaction_loop(&self, context: O::Context) {
        let signals = self.owner.signals();
        // Whether the last wait ran to its deadline without a wake-up.
        let mut is_quiet = false;
        loop {
            let space_request = signals.take_space_request();
            let (now_ms, is_frozen) = (self.owner.job_time_ms(), self.owner.is_frozen());
            let mut goal = self.owner.view().planner().next_goal(space_request, now_ms).filter(|_| !is_frozen);
            if goal.is_none() && is_quiet && self.plan_compaction(Goal::RewriteClipped).is_some() {
                goal = Some(Goal::RewriteClipped);
            }
            let Some(goal) = goal else {
                is_quiet = self.wait_for_compaction_work(now_ms, is_frozen).await;
                continue;
            };
            self.retry_forever("compact", || self.compact_with_permit(context, goal)).await;
            // Drop requests for space that arrived during this job. Replicas resend them if they still need space.
            if Some(goal) == space_request {
                signals.take_space_request();
            }
            self.node.budget_wakeup.notify_one();
        }
    }

    /// Waits for a wake-up, or for the next time at which a compaction falls due. Returns true in the second case.
    async fn wait_for_compaction_work(&self, now_ms: u64, is_frozen: bool) -> bool {
        let until_due = self.owner.view().planner().time_to_next_compaction(now_ms).filter(|_| !is_frozen);
        let until_rewrite = self.plan_compaction(Goal::RewriteClipped).map(|_| REWRITE_CLIPPED_AFTER);
        let wakeup = self.owner.signals().compaction_wakeup.notified();
        match until_due.into_iter().chain(until_rewrite).min() {
            Some(wait) => timeout(wait.max(MIN_DEADLINE_WAIT), wakeup).await.is_err(),
            None => {
                wakeup.await;
                false
            }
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
        self.flush_sealed(context, workers).await?;
        if !self.owner.view().is_flushed() {
            self.owner.commit_seal(context).await?;
        }
        self.flush_sealed(context, workers).await
    }

    async fn flush_sealed(&self, context: O::Context, workers: Option<&Arc<Semaphore>>) -> Result<()> {
        while self.owner.view().usage().sealed_memtables > 0 {
            // The job is planned after the wait, so that it starts from the current manifest.
            let worker = match workers {
                Some(workers) => self.wait_for_worker(workers).await,
                None => None,
            };
            let Some(job) = self.plan_flush() else { break };
            if let Err(error) = self.run_job(context, JobKind::Flush, job, worker).await {
                // The caller may be a client that does not retry, so the flush loop takes the sealed memtable over.
                self.owner.signals().flush_wakeup.notify_one();
                return Err(error);
            }
        }
        Ok(())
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

    /// Runs one compaction for `goal`, if there is any to run.
    pub async fn compact(&self, context: O::Context, goal: Goal) -> Result<()> {
        let _compaction_lock = self.compaction_lock.lock().await;
        match self.plan_compaction(goal) {
            Some(job) => self.run_job(context, JobKind::Compaction, job, None).await,
            None => Ok(()),
        }
    }

    async fn compact_with_permit(&self, context: O::Context, goal: Goal) -> Result<()> {
        let _permit = self.node.compaction_permits.acquire().await;
        self.compact(context, goal).await
    }

    /// Runs the compactions that are due until there is none, so that a measurement can start from a settled tree. If
    /// the node is short of local disk, this region alone frees the space.
    pub async fn compact_until_idle(&self, context: O::Context) -> Result<()> {
        let _compaction_lock = self.compaction_lock.lock().await;
        loop {
            let usage = self.owner.view().usage();
            let space_request = plan(&[usage], u64::MAX, self.node.engine.fast_excess(), 0.0)[0].space_goal();
            let goal = self.owner.view().planner().next_goal(space_request, self.owner.job_time_ms());
            let Some(job) = goal.and_then(|goal| self.plan_compaction(goal)) else { return Ok(()) };
            self.run_job(context, JobKind::Compaction, job, None).await?;
        }
    }

    // Planning is done outside the async functions, so that no view is held during a job. A view keeps its memtables
    // and its local files alive.

    fn plan_flush(&self) -> Option<Job> {
        self.owner.view().planner().plan_flush(self.owner.job_time_ms())
    }

    fn plan_compaction(&self, goal: Goal) -> Option<Job> {
        self.owner.view().planner().plan_compaction(goal, self.owner.job_time_ms()).filter(|_| !self.owner.is_frozen())
    }

    async fn run_job(
        &self,
        context: O::Context,
        kind: JobKind,
        job: Job,
        worker: Option<OwnedSemaphorePermit>,
    ) -> Result<()> {
        let started = Instant::now();
        let output = job.run_as_worker(worker).await?;
        crash_point(kind.name(), "proposing").await;
        // An unknown outcome is reported as retryable, since no row depends on whether the edit was applied.
        self.owner.commit_edit(context, &output.edit).await.map_err(|error| Error::unavailable(error.message()))?;
        log_job(self.id, self.owner.view().schema().id, kind, &output.summary, started.elapsed());
        Ok(())
    }

    /// Waits for the running flush, and starts no other while the guard lives.
    pub async fn pause_flushes(&self) -> MutexGuard<'_, ()> {
        self.flush_lock.lock().await
    }

    /// Waits for the running compaction, and starts no other while the guard lives.
    pub async fn pause_compactions(&self) -> MutexGuard<'_, ()> {
        self.compaction_lock.lock().await
    }

    /// Repeats `attempt` until it succeeds. Meanwhile [`Self::failure`] says "cannot `verb` region N", and why. The
    /// owner uses this for its own background work too.
    pub async fn retry_forever<F: Future<Output = Result<()>>>(&self, verb: &'static str, attempt: impl Fn() -> F) {
        self.retrier.retry_forever(verb, attempt).await;
    }

    /// Why some background work keeps failing, if this replica leads.
    pub fn failure(&self) -> Option<String> {
        if self.owner.is_leader() { self.retrier.failure() } else { None }
    }
}
