//! One region's compactions.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{RegionId, Result};
use terrace_env::time::timeout;
use tokio::sync::{Mutex, MutexGuard};

use crate::scheduler::budgets::plan;
use crate::scheduler::events::JobKind;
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

#[derive(Debug)]
pub(super) struct Compactor<O> {
    id: RegionId,
    owner: Arc<O>,
    node: Arc<NodeScheduler>,
    compaction_lock: Mutex<()>,
}

impl<O: RegionOwner> Compactor<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Self {
        Self { id, owner, node, compaction_lock: Mutex::new(()) }
    }

    /// Never returns.
    pub async fn run(&self, context: O::Context, retrier: &Retrier) {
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
            retrier.retry_forever("compact", || self.compact_with_permit(context, goal)).await;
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

    /// Not async, so that no view is held during a job. A view keeps its memtables and its local files alive.
    fn plan_compaction(&self, goal: Goal) -> Option<Job> {
        self.owner.view().planner().plan_compaction(goal, self.owner.job_time_ms()).filter(|_| !self.owner.is_frozen())
    }

    pub async fn pause(&self) -> MutexGuard<'_, ()> {
        self.compaction_lock.lock().await
    }
}
