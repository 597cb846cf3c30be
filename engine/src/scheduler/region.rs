//! One region's flushes and compactions.
//!
//! A job belongs to the owner's [context](RegionOwner::Context) that it was planned in, and its edit is committed in
//! that context or not at all.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{RegionId, Result};
use terrace_env::time::{Instant, timeout};
use tokio::sync::{Mutex, MutexGuard};

use crate::scheduler::admission::Admission;
use crate::scheduler::budgets::plan;
use crate::scheduler::events::JobKind;
use crate::scheduler::flush::Flusher;
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::retry::Retrier;
use crate::scheduler::run_job::run_job;
use crate::{Goal, Job};

/// How long a region must have had no other compaction work before files that it uses only in part are rewritten. The
/// wait costs space, but an ordinary compaction often rewrites such files anyway.
const REWRITE_CLIPPED_AFTER: Duration = Duration::from_secs(60);
/// The shortest wait for a deadline, so that files which expire in quick succession are dropped by one job.
const MIN_DEADLINE_WAIT: Duration = Duration::from_millis(100);

/// Schedules the jobs of one replica, and admits its writes.
#[derive(Debug)]
pub struct RegionScheduler<O> {
    id: RegionId,
    owner: Arc<O>,
    node: Arc<NodeScheduler>,
    flusher: Flusher<O>,
    /// A region runs at most one compaction at a time.
    compaction_lock: Mutex<()>,
    admission: Admission,
    retrier: Retrier,
}

impl<O: RegionOwner> RegionScheduler<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Arc<Self> {
        Arc::new(Self {
            id,
            admission: Admission::new(id, owner.view().schema().id, node.clone()),
            retrier: Retrier::new(id),
            flusher: Flusher::new(id, owner.clone(), node.clone()),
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
        tokio::join!(self.flusher.run(context, &self.retrier), self.compaction_loop(context));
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
        self.flusher.flush(context).await
    }

    /// Like [`Self::flush`], but counts against the node's limits on concurrent flushes.
    pub async fn flush_with_permit(&self, context: O::Context) -> Result<()> {
        self.flusher.flush_with_permit(context).await
    }

    /// Runs one compaction for `goal`, if there is any to run.
    pub async fn compact(&self, context: O::Context, goal: Goal) -> Result<()> {
        let _compaction_lock = self.compaction_lock.lock().await;
        match self.plan_compaction(goal) {
            Some(job) => run_job(self.id, &*self.owner, context, JobKind::Compaction, job, None).await,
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
            run_job(self.id, &*self.owner, context, JobKind::Compaction, job, None).await?;
        }
    }

    // Planning is done outside the async functions, so that no view is held during a job. A view keeps its memtables
    // and its local files alive.

    fn plan_compaction(&self, goal: Goal) -> Option<Job> {
        self.owner.view().planner().plan_compaction(goal, self.owner.job_time_ms()).filter(|_| !self.owner.is_frozen())
    }

    /// Waits for the running flush, and starts no other while the guard lives.
    pub async fn pause_flushes(&self) -> MutexGuard<'_, ()> {
        self.flusher.pause().await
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
