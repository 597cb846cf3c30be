//! One region's compactions.
//!
//! A region has a few *slots*, each of which runs one compaction at a time. A slot plans around the [claims](Claim) of
//! the others, so jobs run side by side where their inputs differ. It plans once to learn how urgent its work is, waits
//! in the node's queue, and plans again from the newest manifest.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use parking_lot::Mutex;
use terrace_common::{RegionId, Result};
use terrace_env::time::{Instant, timeout};
use terrace_store::FileId;
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, OwnedSemaphorePermit, RwLock, RwLockReadGuard, RwLockWriteGuard, watch};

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
/// The slot that rewrites clipped SSTs, of all levels and one at a time. It is a slow one, because that work can be long and
/// must not hold up any region's level 0.
const CLIPPED_SLOT: usize = 2;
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
    /// The jobs of the slow slots and requested compactions hold this shared too. A waiting writer keeps new readers out, so
    /// a pause takes this first, and level 0 is compacted for as long as it waits for a long job.
    running_long: RwLock<()>,
    /// Cancels the jobs of the slow slots, unless they are committing.
    cancel_slow: Notify,
    /// By slot. A slot keeps its claims while it waits to retry, so that no other slot repeats the failure meanwhile.
    claims: Mutex<Claims>,
    /// Tells the slots to plan again.
    changes: watch::Sender<()>,
}

/// A slot's permission to run one job.
struct Turn<'a> {
    worker: OwnedSemaphorePermit,
    _running: RwLockReadGuard<'a, ()>,
    _running_long: Option<RwLockReadGuard<'a, ()>>,
    cancelled: Notified<'a>,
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
        Self {
            id,
            owner,
            node,
            running: RwLock::new(()),
            running_long: RwLock::new(()),
            cancel_slow: Notify::new(),
            claims: Mutex::default(),
            changes: watch::Sender::new(()),
        }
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
        // Whether the last wait was long enough for clipped SSTs to be rewritten.
        let mut is_quiet = false;
        loop {
            changes.mark_unchanged();
            // Read before planning, so that each deadline is either seen by the plan or waited for.
            let planned_ms = self.owner.job_time_ms();
            if self.urgency(slot, is_quiet).is_none() {
                is_quiet = self.wait_for_work(slot, planned_ms, &mut changes).await;
                continue;
            }
            let _claims = ClaimGuard(self, slot);
            // Boxed, so that the slots of an idle region are small.
            retrier.retry_in_slot("compact", slot, || Box::pin(self.compact_in_slot(slot, context, is_quiet))).await;
        }
    }

    /// Waits for a wake-up, or for the next time at which a compaction falls due. Returns whether the region has had nothing
    /// to do for [`REWRITE_CLIPPED_AFTER`].
    async fn wait_for_work(&self, slot: usize, planned_ms: u64, changes: &mut watch::Receiver<()>) -> bool {
        let Some(wait) = self.time_to_next_compaction(slot, planned_ms) else {
            changes.changed().await.ok();
            return false;
        };
        let has_timed_out = timeout(wait.max(MIN_DEADLINE_WAIT), changes.changed()).await.is_err();
        has_timed_out && wait >= REWRITE_CLIPPED_AFTER && self.is_idle()
    }

    /// Work that was overdue at `planned_ms` is another slot's, and the end of that job wakes this one.
    fn time_to_next_compaction(&self, slot: usize, planned_ms: u64) -> Option<Duration> {
        if self.owner.is_frozen() {
            return None;
        }
        let view = self.owner.view();
        let has_clipped = slot == CLIPPED_SLOT && view.planner().choose_for(Goal::RewriteClipped, planned_ms).is_some();
        let until_rewrite = has_clipped.then_some(REWRITE_CLIPPED_AFTER);
        view.planner().time_to_next_compaction(planned_ms).into_iter().chain(until_rewrite).min()
    }

    fn is_idle(&self) -> bool {
        self.claims.lock().iter().all(Vec::is_empty)
    }

    async fn compact_in_slot(&self, slot: usize, context: O::Context, is_quiet: bool) -> Result<()> {
        let Some(Turn { worker, _running, _running_long, cancelled }) = self.wait_for_turn(slot, is_quiet).await else {
            return Ok(());
        };
        let Some((job, goal, is_hot)) = self.claim_next(slot, is_quiet) else { return Ok(()) };
        // A job that is given its worker frees it once its SSTs are written, and lets small ones wait for others to share an
        // object with. Hot copies should not wait, because the next promotion waits for them.
        let (given, _kept) = if is_hot { (None, Some(worker)) } else { (Some(worker), None) };
        let started = Instant::now();
        let output = tokio::select! {
            biased;
            output = job.run_as_worker(given) => output?,
            () = cancelled, if SLOTS[slot] == Pool::Slow => return Ok(()),
        };
        commit_output(self.id, &*self.owner, context, JobKind::Compaction, output, started).await?;
        // Drop requests for space that arrived during this job. Replicas resend them if they still need space.
        if Some(goal) == self.owner.signals().space_request() {
            self.owner.signals().clear_space_request();
        }
        Ok(())
    }

    /// Returns `None` once the slot has no work left to wait for.
    async fn wait_for_turn(&self, slot: usize, is_quiet: bool) -> Option<Turn<'_>> {
        let (mut changes, is_slow) = (self.changes.subscribe(), SLOTS[slot] == Pool::Slow);
        loop {
            // A paused region must not occupy a worker, and a region in the queue must not delay a pause.
            if is_slow {
                drop(self.running_long.read().await);
            }
            drop(self.running.read().await);
            let urgency = watch::Sender::new(self.urgency(slot, is_quiet)?);
            let mut turn = pin!(self.node.compactions.wait_for_worker(SLOTS[slot], urgency.subscribe()));
            let worker = loop {
                tokio::select! {
                    biased;
                    worker = &mut turn => break worker,
                    _ = changes.changed() => {}
                }
                urgency.send_replace(self.urgency(slot, is_quiet)?);
            };
            // This comes before the locks, so that a pause which waits for them also cancels the job.
            let cancelled = self.cancel_slow.notified();
            let running_long = is_slow.then(|| self.running_long.try_read()).transpose();
            if let (Ok(_running_long), Ok(_running)) = (running_long, self.running.try_read()) {
                return Some(Turn { worker, _running, _running_long, cancelled });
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
        let any_pool = view.planner().within(Scope { pool: None, claims });
        choice.or_else(|| {
            (is_quiet && slot == CLIPPED_SLOT).then(|| any_pool.choose_for(Goal::RewriteClipped, now_ms)).flatten()
        })
    }

    /// Runs one compaction for `goal`, if there is any to run. It starts after a [pause](Self::pause), and the slots then go
    /// on with whatever it leaves free.
    pub async fn compact(&self, context: O::Context, goal: Goal) -> Result<()> {
        let paused = self.pause().await;
        let Some(job) = self.claim_requested(goal) else { return Ok(()) };
        let _running = paused.map(RwLockWriteGuard::downgrade);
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
        let _paused = (self.running_long.write().await, self.running.write().await);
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

    /// Cancels the jobs of the slow slots, waits for the other compactions, and starts none while the guards live.
    pub async fn pause(&self) -> [RwLockWriteGuard<'_, ()>; 2] {
        // The lock is asked for first, so that no cancelled job starts again.
        let (no_long_jobs, ()) = join(self.running_long.write(), async { self.cancel_slow.notify_waiters() }).await;
        [no_long_jobs, self.running.write().await]
    }
}
