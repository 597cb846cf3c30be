//! One region's compactions.
//!
//! A region has a few *slots*, each of which runs one compaction at a time. A slot plans around the [claims](Claim) of the
//! others, so jobs run side by side where their inputs differ. It plans once to learn how urgent its work is, waits in
//! the node's queue, and plans again from the newest manifest.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use terrace_common::{RegionId, Result};
use terrace_env::time::{Instant, timeout};
use terrace_store::FileId;
use tokio::sync::{OwnedSemaphorePermit, RwLock, RwLockReadGuard, RwLockWriteGuard, watch};

use crate::compaction::{Choice, Claim, Pool, Scope};
use crate::scheduler::budgets::plan;
use crate::scheduler::events::JobKind;
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::retry::Retrier;
use crate::scheduler::run_job::{commit_output, run_job};
use crate::{Goal, Job, Repack, View};

/// How long a region must have had no other compaction work before files that it uses only in part are rewritten. The
/// wait costs space, but an ordinary compaction often rewrites such files anyway.
const REWRITE_CLIPPED_AFTER: Duration = Duration::from_secs(60);
/// The shortest wait for a deadline, so that files which expire in quick succession are dropped by one job.
const MIN_DEADLINE_WAIT: Duration = Duration::from_millis(100);
/// The pool of each slot. Two of each let a short job pass a long one. Every slot plans whenever the region changes, so
/// more would cost time and seldom find work.
const SLOTS: [Pool; 4] = [Pool::Local, Pool::Local, Pool::Slow, Pool::Slow];
/// One more slot holds the claims of a compaction that somebody has asked for.
const REQUESTED_SLOT: usize = SLOTS.len();
/// And one those of a [`Repack`].
const REPACK_SLOT: usize = SLOTS.len() + 1;

type Claims = [Vec<Claim>; SLOTS.len() + 2];

#[derive(Debug)]
pub(super) struct Compactor<O> {
    id: RegionId,
    owner: Arc<O>,
    node: Arc<NodeScheduler>,
    /// Each running job holds it shared.
    running: RwLock<()>,
    /// By slot. A slot keeps its claims while it waits to retry, so that no other slot repeats the failure meanwhile.
    claims: Mutex<Claims>,
    /// Tells the slots to plan again.
    changes: watch::Sender<()>,
}

/// Releases a slot's claims when it is dropped.
struct ClaimGuard<'a, O>(&'a Compactor<O>, usize);

impl<O> Drop for ClaimGuard<'_, O> {
    fn drop(&mut self) {
        let Self(compactor, slot) = *self;
        let released = std::mem::take(&mut compactor.claims.lock()[slot]);
        if !released.is_empty() {
            compactor.changes.send_replace(());
            compactor.node.budget_wakeup.notify_one();
        }
    }
}

impl<O: RegionOwner> Compactor<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Self {
        Self { id, owner, node, running: RwLock::new(()), claims: Mutex::default(), changes: watch::Sender::new(()) }
    }

    /// Compacts whenever that is due. Never returns.
    pub async fn run(&self, context: O::Context, retrier: &Retrier) {
        let forward_wakeups = async {
            loop {
                self.owner.signals().compaction_wakeup.notified().await;
                self.changes.send_replace(());
            }
        };
        let slots = join_all((0..SLOTS.len()).map(|slot| self.run_slot(slot, context, retrier)));
        tokio::join!(forward_wakeups, slots, self.run_repacks(context));
    }

    /// A failure needs no retry here, since the request is repeated for as long as the packs are due.
    async fn run_repacks(&self, context: O::Context) {
        loop {
            self.owner.signals().wait_for_repack_request().await;
            if let Err(error) = Box::pin(self.repack(context)).await {
                tracing::warn!("cannot copy the files of region {} out of their packs: {error}", self.id);
            }
        }
    }

    async fn repack(&self, context: O::Context) -> Result<()> {
        let _permit = self.node.repack_permits.acquire().await;
        // A paused region must not occupy a permit.
        let Ok(_running) = self.running.try_read() else { return Ok(()) };
        let Some(repack) = self.claim_repack() else { return Ok(()) };
        let (_claims, started) = (ClaimGuard(self, REPACK_SLOT), Instant::now());
        let output = repack.run().await?;
        commit_output(self.id, &*self.owner, context, JobKind::Compaction, output, started).await
    }

    /// Leaves out the inputs of running compactions, whose edits would be refused if an input got another name.
    fn claim_repack(&self) -> Option<Repack> {
        let (due, mut claims) = (self.owner.signals().take_due_packs(), self.claims.lock());
        let is_due = |family, file: FileId| {
            due.contains(&file.object()) && !claims.iter().flatten().any(|claim| claim.holds(family, file))
        };
        let repack = self.owner.view().planner().plan_repack(&is_due, self.owner.job_time_ms());
        let repack = repack.filter(|_| !self.owner.is_frozen())?;
        claims[REPACK_SLOT] = repack.claims();
        Some(repack)
    }

    async fn run_slot(&self, slot: usize, context: O::Context, retrier: &Retrier) {
        let mut changes = self.changes.subscribe();
        // Whether the last wait ran to its deadline without a wake-up.
        let mut is_quiet = false;
        loop {
            changes.mark_unchanged();
            if self.urgency(slot, is_quiet).is_none() {
                is_quiet = self.wait_for_work(slot, &mut changes).await;
                continue;
            }
            let _claims = ClaimGuard(self, slot);
            // Boxed, so that the slots of an idle region are small.
            retrier.retry_forever("compact", || Box::pin(self.compact_in_slot(slot, context, is_quiet))).await;
        }
    }

    /// Waits for a wake-up, or for the next time at which a compaction falls due. Returns true in the second case, unless
    /// other jobs are running.
    async fn wait_for_work(&self, slot: usize, changes: &mut watch::Receiver<()>) -> bool {
        match self.time_to_next_compaction(slot) {
            Some(wait) => timeout(wait.max(MIN_DEADLINE_WAIT), changes.changed()).await.is_err() && self.is_idle(),
            None => {
                changes.changed().await.ok();
                false
            }
        }
    }

    fn time_to_next_compaction(&self, slot: usize) -> Option<Duration> {
        if self.owner.is_frozen() {
            return None;
        }
        let (view, now_ms) = (self.owner.view(), self.owner.job_time_ms());
        let has_clipped = slot == 0 && view.planner().choose_for(Goal::RewriteClipped, now_ms).is_some();
        let until_rewrite = has_clipped.then_some(REWRITE_CLIPPED_AFTER);
        // Overdue work that this slot could not take is another's, and the end of that job wakes this one.
        let until_due = view.planner().time_to_next_compaction(now_ms).filter(|wait| !wait.is_zero() || self.is_idle());
        until_due.into_iter().chain(until_rewrite).min()
    }

    fn is_idle(&self) -> bool {
        self.claims.lock().iter().all(Vec::is_empty)
    }

    async fn compact_in_slot(&self, slot: usize, context: O::Context, is_quiet: bool) -> Result<()> {
        let Some((worker, _running)) = self.wait_for_turn(slot, is_quiet).await else { return Ok(()) };
        let Some((job, goal, is_hot)) = self.claim_next(slot, is_quiet) else { return Ok(()) };
        // A job that is given its worker frees it once its SSTs are written, and lets small ones wait for others to share an
        // object with. Hot copies should not wait, because the next promotion waits for them.
        let (given, _kept) = if is_hot { (None, Some(worker)) } else { (Some(worker), None) };
        run_job(self.id, &*self.owner, context, JobKind::Compaction, job, given).await?;
        // Drop requests for space that arrived during this job. Replicas resend them if they still need space.
        if Some(goal) == self.owner.signals().space_request() {
            self.owner.signals().clear_space_request();
        }
        Ok(())
    }

    /// Returns `None` once the slot has no work left to wait for.
    async fn wait_for_turn(
        &self,
        slot: usize,
        is_quiet: bool,
    ) -> Option<(OwnedSemaphorePermit, RwLockReadGuard<'_, ()>)> {
        let mut changes = self.changes.subscribe();
        loop {
            // A paused region must not occupy a worker, and a region in the queue must not delay a pause.
            drop(self.running.read().await);
            let urgency = watch::Sender::new(self.urgency(slot, is_quiet)?);
            let mut turn = pin!(self.node.compactions.wait_for_worker(SLOTS[slot], urgency.subscribe()));
            let worker = loop {
                tokio::select! {
                                   biased;
                                   worker = &mut turn => break worker,
                                   _ = changes.changed() => {
                urgency.send_replace(self.urgency(slot, is_quiet)?);
                }
                               }
            };
            if let Ok(running) = self.running.try_read() {
                return Some((worker, running));
            }
        }
    }

    // Planning is done outside the async functions, so that no view is held during a job. A view keeps its memtables and
    // its local files alive. Views are taken under the lock of the claims, which a job releases only after its edit.

    fn urgency(&self, slot: usize, is_quiet: bool) -> Option<f64> {
        let claims = self.claims.lock();
        self.choose(&self.owner.view(), &claims, slot, is_quiet).map(|choice| choice.urgency)
    }

    /// Also returns the job's goal, and whether it writes only hot copies.
    fn claim_next(&self, slot: usize, is_quiet: bool) -> Option<(Job, Goal, bool)> {
        let mut claims = self.claims.lock();
        let view = self.owner.view();
        let choice = self.choose(&view, &claims, slot, is_quiet)?;
        claims[slot] = view.planner().claims(&choice);
        let (goal, is_hot) = (choice.goal, choice.is_hot());
        Some((view.planner().start(choice, self.owner.job_time_ms()), goal, is_hot))
    }

    fn choose(&self, view: &View, claims: &Claims, slot: usize, is_quiet: bool) -> Option<Choice> {
        if self.owner.is_frozen() {
            return None;
        }
        let (pool, signals, now_ms) = (SLOTS[slot], self.owner.signals(), self.owner.job_time_ms());
        let others = claims.iter().enumerate().filter(|(other, _)| *other != slot);
        let claims = &Vec::from_iter(others.flat_map(|(_, claims)| claims.iter().cloned()));
        let wanted = signals.space_request().filter(|_| pool == Pool::Local);
        let choice = view.planner().within(Scope { pool: Some(pool), claims }).choose(wanted, now_ms);
        if choice.is_none() && wanted.is_some() && claims.is_empty() {
            signals.clear_space_request();
        }
        // One slot rewrites the clipped SSTs of all levels, one at a time.
        let any_pool = view.planner().within(Scope { pool: None, claims });
        choice.or_else(|| (is_quiet && slot == 0).then(|| any_pool.choose_for(Goal::RewriteClipped, now_ms)).flatten())
    }

    /// Runs one compaction for `goal`, if there is any to run. It starts when no other is running, and the slots then go on
    /// with whatever it leaves free.
    pub async fn compact(&self, context: O::Context, goal: Goal) -> Result<()> {
        let paused = self.running.write().await;
        let Some(job) = self.claim_requested(goal) else { return Ok(()) };
        let _running = paused.downgrade();
        let _claims = ClaimGuard(self, REQUESTED_SLOT);
        run_job(self.id, &*self.owner, context, JobKind::Compaction, job, None).await
    }

    fn claim_requested(&self, goal: Goal) -> Option<Job> {
        let (view, now_ms) = (self.owner.view(), self.owner.job_time_ms());
        let choice = view.planner().choose_for(goal, now_ms).filter(|_| !self.owner.is_frozen())?;
        self.claims.lock()[REQUESTED_SLOT] = view.planner().claims(&choice);
        Some(view.planner().start(choice, now_ms))
    }

    /// Runs the compactions that are due until there is none, so that a measurement can start from a settled tree. If
    /// the node is short of local disk, this region alone frees the space.
    pub async fn compact_until_idle(&self, context: O::Context) -> Result<()> {
        let _paused = self.running.write().await;
        while let Some(job) = self.plan_alone() {
            run_job(self.id, &*self.owner, context, JobKind::Compaction, job, None).await?;
        }
        Ok(())
    }

    fn plan_alone(&self) -> Option<Job> {
        let (view, now_ms) = (self.owner.view(), self.owner.job_time_ms());
        let space_request = plan(&[view.usage()], u64::MAX, self.node.engine.fast_excess(), 0.0)[0].space_goal();
        let choice = view.planner().choose(space_request, now_ms).filter(|_| !self.owner.is_frozen())?;
        Some(view.planner().start(choice, now_ms))
    }

    /// Waits for the running compactions, and starts no other while the guard lives.
    pub async fn pause(&self) -> RwLockWriteGuard<'_, ()> {
        self.running.write().await
    }
}
