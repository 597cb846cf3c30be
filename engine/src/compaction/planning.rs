//! What a region's owner asks to learn which job is next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::Job;
use super::pick::{self, Cooling, Goal, Observed, Picker, Plan, Target};
use crate::View;
use crate::memtable::Memtable;
use crate::region::Version;
use crate::tree::{FileEntry, HOT_STACK, Manifest, Tree, is_hot};

/// After a demotion, upkeep may read so many times as much before the next one. If demotions always went first, steady
/// writes would let the level that they enter grow without end, and each would cost more than the last.
const UPKEEP_PER_DEMOTION: u64 = 2;

/// What this node has noticed of a region, across its versions. None of it is replicated.
#[derive(Debug, Default)]
pub(crate) struct Activity {
    /// The most runs in any level that stacks them.
    stacked_runs: AtomicUsize,
    /// Whether scans have stepped over many more dead rows since the owner last asked.
    pub is_littered: AtomicBool,
    /// The tracker's clock when it began to see the gets of a region that had hot rows already.
    watched_from: Mutex<Option<f64>>,
    /// How many reviews the tracker had made when the owner last asked.
    reviews: AtomicU64,
    /// How much upkeep may yet go before the next demotion.
    upkeep_bytes: AtomicU64,
}

impl Activity {
    pub fn stacked_runs(&self) -> usize {
        self.stacked_runs.load(Relaxed)
    }

    /// Notes a compaction that reads so many bytes.
    pub(super) fn take_turn(&self, goal: Goal, bytes: u64) {
        let left = self.upkeep_bytes.load(Relaxed);
        match goal {
            Goal::Demote => self.upkeep_bytes.store(bytes.saturating_mul(UPKEEP_PER_DEMOTION), Relaxed),
            Goal::Automatic => self.upkeep_bytes.store(left.saturating_sub(bytes), Relaxed),
            _ => {}
        }
    }

    pub fn follow(&self, manifest: &Manifest) {
        let stacks = manifest.trees.iter().flat_map(|tree| [0, HOT_STACK].map(|level| tree.stack(level).len()));
        self.stacked_runs.store(stacks.max().unwrap_or(0), Relaxed);
    }
}

impl View {
    /// Plans the flush of the oldest sealed memtable, if there is one.
    #[deprecated(note = "use planner().plan_flush")]
    pub fn plan_flush(&self, now_ms: u64) -> Option<Job> {
        let sealed = self.0.sealed.last()?.clone();
        let plans = (0..self.0.trees.len()).map(|at| (at, Plan { inputs: Vec::new(), target: Target::Level(0) }));
        Some(self.job(Some(sealed), plans.collect(), now_ms))
    }

    pub(crate) fn plan_load(&self, now_ms: u64) -> Job {
        Job { is_load: true, ..self.job(None, Vec::new(), now_ms) }
    }

    /// Plans the compaction that does most for `goal`, if any does.
    #[deprecated(note = "use planner().plan_compaction")]
    pub fn plan_compaction(&self, goal: Goal, now_ms: u64) -> Option<Job> {
        if goal == Goal::Promote {
            let due = (0..self.0.trees.len()).filter(|&at| self.is_promotion_due(at));
            let plans: Vec<_> =
                due.map(|at| (at, Plan { inputs: Vec::new(), target: Target::Level(HOT_STACK) })).collect();
            let promoted = self.0.trees.iter().map(|tree| tree.promoted.clone());
            return (!plans.is_empty()).then(|| Job { promoted: promoted.collect(), ..self.job(None, plans, now_ms) });
        }
        let room = self.0.engine.0.shelf.budget.room();
        let plans = self.with_pickers(now_ms, |pickers| pick::pick(pickers, goal, room));
        (!plans.is_empty()).then(|| Job { goal: Some(goal), ..self.job(None, plans, now_ms) })
    }

    /// The most pressing goal that has a plan, given which of [`Goal::Demote`] and [`Goal::Evict`] is `wanted` for the
    /// sake of some node's disk. Demotion and upkeep take turns, and runs that pile up come first once they slow reads down.
    #[deprecated(note = "use planner().next_goal")]
    pub fn next_goal(&self, wanted: Option<Goal>, now_ms: u64) -> Option<Goal> {
        let is_crowded = self.0.activity.stacked_runs() > 2 * self.0.engine.0.tuning.level0_runs;
        let has_turn = self.0.activity.upkeep_bytes.load(Relaxed) > 0;
        let upkeep_if = |is_first: bool| is_first.then_some(Goal::Automatic);
        let goals = [upkeep_if(is_crowded), Some(Goal::Promote), upkeep_if(has_turn), wanted, Some(Goal::Automatic)];
        goals.into_iter().flatten().find(|goal| self.plan_compaction(*goal, now_ms).is_some())
    }

    /// How long until time alone gives [`Goal::Automatic`] something to do, if it ever will.
    #[deprecated(note = "use planner().time_to_next_compaction")]
    pub fn time_to_upkeep(&self, now_ms: u64) -> Option<Duration> {
        let due_ms = self.with_pickers(now_ms, |pickers| pickers.iter().filter_map(Picker::next_deadline_ms).min())?;
        Some(Duration::from_millis(due_ms.saturating_sub(now_ms)))
    }

    /// Whether reads have given it new work since the last call. To be asked now and then, and when the engine is
    /// [stirred](crate::Engine::stirred).
    #[deprecated(note = "use Region::take_compaction_hint")]
    pub fn has_news(&self) -> bool {
        let Version { engine, trees, activity, .. } = &*self.0;
        let reviews = engine.0.shelf.counters.heat_reviews.load(Relaxed);
        let is_reviewed = activity.reviews.swap(reviews, Relaxed) != reviews;
        activity.is_littered.swap(false, Relaxed)
            || is_reviewed && trees.iter().any(|tree| !tree.hot.is_empty())
            || (0..trees.len()).any(|at| self.is_promotion_due(at))
    }

    /// From now on this node gets the region's reads. Its hot rows count as hot until the tracker has seen enough.
    #[deprecated(note = "use Region::start_serving_reads")]
    pub fn take_over(&self) {
        let has_hot_rows = self.0.trees.iter().any(|tree| !tree.hot.is_empty());
        *self.0.activity.watched_from.lock() = has_hot_rows.then(|| self.0.engine.0.shelf.tracker.clock());
    }

    /// For a replica that runs no jobs, and so has no use for rows that wait for one.
    #[deprecated(note = "use Region::discard_promotions")]
    pub fn forget_promotions(&self) {
        self.0.trees.iter().for_each(|tree| drop(tree.promoted.take()));
    }

    pub(crate) fn debt_bytes(&self) -> u64 {
        self.with_pickers(0, |pickers| pickers.iter().map(Picker::debt_bytes).sum())
    }

    fn is_promotion_due(&self, position: usize) -> bool {
        let hot_bytes = || self.0.manifest.trees[position].bytes(is_hot);
        self.0.trees[position].promoted.is_due(self.0.engine.0.tuning.promote_after, hot_bytes)
    }

    fn cools_before_ms(&self) -> Option<u64> {
        self.0.engine.0.shelf.tracker.judges_before_ms(*self.0.activity.watched_from.lock())
    }

    fn with_pickers<T>(&self, now_ms: u64, pick: impl FnOnce(&[Picker]) -> T) -> T {
        let Version { engine, schema, manifest, trees, .. } = &*self.0;
        let observed: Vec<_> = trees.iter().map(|tree| Observer { view: self, tree }).collect();
        let parts = manifest.trees.iter().zip(&schema.families).zip(&observed);
        let (tuning, excess_bytes) = (&engine.0.tuning, engine.fast_excess());
        pick(&Vec::from_iter(parts.map(|((tree, (_, family)), observed)| Picker {
            tree,
            family,
            tuning,
            now_ms,
            excess_bytes,
            observed,
        })))
    }

    fn job(&self, sealed: Option<(u64, Arc<Memtable>)>, plans: Vec<(usize, Plan)>, now_ms: u64) -> Job {
        // Not the view itself: a long compaction would keep its memtables and all its local files alive.
        let Version { engine, schema, manifest, activity, .. } = &*self.0;
        let (promoted, written, stop) = Default::default();
        self.0.users.add_job(&written);
        Job {
            engine: engine.clone(),
            schema: schema.clone(),
            manifest: manifest.clone(),
            goal: None,
            sealed,
            promoted,
            plans,
            now_ms,
            may_cool: self.cools_before_ms().is_some(),
            is_load: false,
            activity: activity.clone(),
            written,
            stop,
        }
    }
}

struct Observer<'a> {
    view: &'a View,
    tree: &'a Tree,
}

impl Observed for Observer<'_> {
    fn hot_bytes(&self, file: &FileEntry) -> u64 {
        self.view.0.engine.0.shelf.tracker.hot_bytes(self.tree.subject, &file.keys())
    }

    fn skipped_rows(&self, file: &FileEntry) -> u64 {
        self.view.0.engine.0.shelf.table(file.id(), file.size).skipped_rows.load(Relaxed)
    }

    fn cooling(&self) -> Option<Cooling> {
        let is_full = self.view.0.engine.0.shelf.budget.is_hot_full();
        self.view.cools_before_ms().map(|written_before_ms| Cooling { written_before_ms, is_full })
    }
}
