//! Chooses a region's next job.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_common::ClusterVersion;
use terrace_store::manifest::{FileEntry, HOT_STACK, SLOW_STACK, is_hot};
use terrace_store::{FileId, Purpose};

use super::context::CompactionContext;
use super::job::Job;
use super::job_env::{JobEnv, JobKind};
use super::pick::{Claim, Cooling, Goal, Picker, Plan, ReadStats, Scope, pick_plans};
use super::repack::Repack;
use super::state::{CompactionState, due_promotions};
use super::uploads::{StopSignal, Uploads};
use crate::heat::TreeId;
use crate::tree::{LiveFiles, RegionVersion};

/// The urgency of a promotion, on the scale where 1 is a level at its limit. The job is short, and gets wait for the store
/// while the promotion buffers are full.
const PROMOTION_URGENCY: f64 = 2.0;
/// The least urgency of a demotion or an eviction. It rises by 1 for each 16th of the disk that is in excess.
const SPACE_URGENCY: f64 = 1.5;

/// A compaction that could start now.
#[derive(Debug)]
pub(crate) struct Choice {
    pub goal: Goal,
    /// Orders the compactions of all regions of a node. 1 stands for a level that has just reached its limit.
    pub urgency: f64,
    plans: Vec<(usize, Plan)>,
}

impl Choice {
    /// Whether the job writes only hot copies.
    pub fn is_hot(&self) -> bool {
        self.plans.iter().all(|(_, plan)| plan.target.level().is_some_and(is_hot))
    }
}

/// Plans flushes and compactions for one version of a region. Planning changes nothing, so a plan can be dropped.
#[derive(Debug, Clone, Copy)]
pub struct Planner<'a> {
    context: &'a Arc<CompactionContext>,
    version: &'a RegionVersion,
    state: &'a Arc<CompactionState>,
    live_files: &'a Arc<LiveFiles>,
    scope: Scope<'a>,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(
        context: &'a Arc<CompactionContext>,
        version: &'a RegionVersion,
        state: &'a Arc<CompactionState>,
        live_files: &'a Arc<LiveFiles>,
    ) -> Self {
        Self { context, version, state, live_files, scope: Scope::default() }
    }

    /// A planner that plans only the compactions within `scope`.
    pub(crate) fn within(self, scope: Scope<'a>) -> Self {
        Self { scope, ..self }
    }

    /// Plans the flush of the oldest sealed memtable, if there is one.
    pub fn plan_flush(self, now_ms: u64) -> Option<Job> {
        let (mark, memtable) = self.version.sealed.last()?.clone();
        let plans = (0..self.version.trees.len()).map(|position| (position, Plan::without_inputs(0)));
        Some(self.job(JobKind::Flush { mark, memtable }, plans.collect(), now_ms))
    }

    /// Plans to copy SSTs out of their packs, if `is_due` accepts any. It is given each with the id of its family.
    pub fn plan_repack(self, is_due: &dyn Fn(u32, FileId) -> bool, now_ms: u64) -> Option<Repack> {
        Repack::plan(self.context, self.version, self.live_files, is_due, now_ms)
    }

    /// Plans the compaction that does most for `goal`, if any does.
    pub fn plan_compaction(self, goal: Goal, now_ms: u64) -> Option<Job> {
        Some(self.start(self.choose_for(goal, now_ms)?, now_ms))
    }

    /// What the job for `choice` needs for itself.
    pub(crate) fn claims(self, choice: &Choice) -> Vec<Claim> {
        let trees = &self.version.manifest.trees;
        choice.plans.iter().map(|(position, plan)| Claim::new(trees[*position].family, plan)).collect()
    }

    /// `choice` must have been made for this version.
    pub(crate) fn start(self, Choice { goal, plans, .. }: Choice, now_ms: u64) -> Job {
        let kind = match goal {
            Goal::Promote => {
                JobKind::Promotion(self.version.trees.iter().map(|tree| tree.promotions.clone()).collect())
            }
            _ => JobKind::Compaction(goal),
        };
        self.job(kind, plans, now_ms)
    }

    /// The most urgent goal that has a plan. `wanted` is [`Goal::Demote`] or [`Goal::Evict`] if some replica needs disk
    /// space. Demotions and automatic compactions take turns, except that the automatic ones go first once so many runs
    /// have stacked up that they slow reads down.
    pub fn next_goal(self, wanted: Option<Goal>, now_ms: u64) -> Option<Goal> {
        self.choose(wanted, now_ms).map(|choice| choice.goal)
    }

    /// The compaction for the [next goal](Self::next_goal).
    pub(crate) fn choose(self, wanted: Option<Goal>, now_ms: u64) -> Option<Choice> {
        let has_many_runs = self.state.stacked_runs() > 2 * self.context.tuning.level0_runs;
        let goals = [
            has_many_runs.then_some(Goal::Automatic),
            Some(Goal::Promote),
            self.state.has_automatic_credit().then_some(Goal::Automatic),
            wanted,
            Some(Goal::Automatic),
        ];
        goals.into_iter().flatten().find_map(|goal| self.choose_for(goal, now_ms))
    }

    /// How long until the passing of time alone gives [`Goal::Automatic`] something new to do, if it ever will.
    /// Deadlines that have passed do not count.
    pub fn time_to_next_compaction(self, now_ms: u64) -> Option<Duration> {
        let due_ms = self.with_pickers(now_ms, |pickers| pickers.iter().filter_map(Picker::next_deadline_ms).min())?;
        Some(Duration::from_millis(due_ms.saturating_sub(now_ms)))
    }

    pub(crate) fn debt_bytes(self) -> u64 {
        self.with_pickers(0, |pickers| pickers.iter().map(Picker::debt_bytes).sum())
    }

    /// The environment in which a bulk load writes its SSTs.
    pub(crate) fn bulk_load_env(self, now_ms: u64) -> JobEnv {
        self.env(JobKind::BulkLoad, now_ms)
    }

    /// The compaction that does most for `goal`, if any does.
    pub(crate) fn choose_for(self, goal: Goal, now_ms: u64) -> Option<Choice> {
        let budget = &self.context.budget;
        let (urgency, plans) = self.with_pickers(now_ms, |pickers| match goal {
            Goal::Promote => {
                let due = due_promotions(self.version, &self.context.tuning);
                let plans = due.map(|position| (position, Plan::without_inputs(HOT_STACK)));
                (PROMOTION_URGENCY, plans.filter(|(position, plan)| pickers[*position].admits(plan)).collect())
            }
            Goal::Demote | Goal::Evict => {
                let excess = budget.excess() as f64 / (budget.capacity() / 16).max(1) as f64;
                (SPACE_URGENCY + excess, pick_plans(pickers, goal, budget.room()).1)
            }
            _ => pick_plans(pickers, goal, budget.room()),
        });
        (!plans.is_empty()).then_some(Choice { goal, urgency, plans })
    }

    /// Calls `pick` with a picker for each family.
    fn with_pickers<T>(self, now_ms: u64, pick: impl FnOnce(&[Picker]) -> T) -> T {
        let RegionVersion { schema, manifest, trees, .. } = self.version;
        let stats: Vec<_> = trees.iter().map(|tree| TreeReadStats { planner: self, tree: tree.id }).collect();
        let (tuning, excess_bytes) = (&self.context.current_tuning(), self.context.budget.excess());
        let families = manifest.trees.iter().zip(&schema.families).zip(&stats);
        let is_upgraded = self.context.cluster_version.get() >= ClusterVersion::V2;
        let pickers: Vec<_> = families
            .map(|((tree, (_, family)), read_stats)| {
                // A new leader may not have heard of the upgrade yet, but a stack of slow runs proves it.
                let is_tiered = is_upgraded || tree.stack(SLOW_STACK).len() > 1;
                let (is_growing, scope) = (self.state.is_growing(tree.family), self.scope);
                Picker { tree, family, tuning, now_ms, excess_bytes, read_stats, is_tiered, is_growing, scope }
            })
            .collect();
        pick(&pickers)
    }

    fn job(self, kind: JobKind, plans: Vec<(usize, Plan)>, now_ms: u64) -> Job {
        Job {
            env: self.env(kind, now_ms),
            manifest: self.version.manifest.clone(),
            plans,
            live_files: self.live_files.clone(),
        }
    }

    fn env(self, kind: JobKind, now_ms: u64) -> JobEnv {
        let (purpose, upload_budget) = match kind {
            JobKind::Flush { .. } => (Purpose::Flush, &self.context.flush_uploads),
            JobKind::Compaction(_) | JobKind::Promotion(_) => (Purpose::Compaction, &self.context.compaction_uploads),
            JobKind::BulkLoad => (Purpose::Import, &self.context.compaction_uploads),
        };
        let stop = Arc::new(StopSignal::default());
        JobEnv {
            node: self.context.clone(),
            state: self.state.clone(),
            kind,
            cluster_version: self.context.cluster_version.get(),
            schema: self.version.schema.clone(),
            now_ms,
            store: self.context.store.with_purpose(purpose),
            may_cool: self.state.cooling_cutoff_ms(&self.context.tracker).is_some(),
            pending_files: Arc::default(),
            uploads: Arc::new(Uploads::new(upload_budget.clone(), stop.clone())),
            stop,
        }
    }
}

/// Answers a picker's questions from the heat tracker and the table cache.
struct TreeReadStats<'a> {
    planner: Planner<'a>,
    tree: TreeId,
}

impl ReadStats for TreeReadStats<'_> {
    fn hot_bytes(&self, file: &FileEntry) -> u64 {
        self.planner.context.tracker.hot_bytes(self.tree, &file.keys())
    }

    fn skipped_rows(&self, file: &FileEntry) -> u64 {
        self.planner.context.table_cache.get(file.id(), file.size).skipped_rows.load(Relaxed)
    }

    fn cooling(&self) -> Option<Cooling> {
        let Planner { context, state, .. } = self.planner;
        let is_full = context.budget.is_hot_full();
        state.cooling_cutoff_ms(&context.tracker).map(|written_before_ms| Cooling { written_before_ms, is_full })
    }
}
