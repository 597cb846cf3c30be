//! Flushes and compactions: [`pick`] chooses, and a [`Job`] carries the choice out.

mod copies;
mod files;
mod merge;
mod pick;
mod planning;
mod probe;
mod summary;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_common::{Error, Family, FamilyId, Result, Schema};
use terrace_env::time::{Instant, sleep};
use tokio::sync::oneshot;

use crate::fragment::{Retention, Rules};
use crate::heat::{Batch, Promoted};
use crate::memtable::Memtable;
use crate::tier::Pin;
use crate::tree::{FAST_LEVELS, TreeEdit, TreeManifest, is_hot};
use crate::{Edit, Engine, FileId, Manifest, Store, spawn};
use files::Files;
pub use pick::Goal;
pub(crate) use pick::{FEWEST_SKIPPED_ROWS, garbage_bytes};
use pick::{Plan, Target};
pub(crate) use planning::Activity;
pub use summary::JobSummary;

/// A flush or compaction that has been planned. It changes nothing in the region.
///
/// A region runs at most one flush and one compaction at a time.
#[derive(Debug)]
pub struct Job {
    engine: Engine,
    schema: Arc<Schema>,
    manifest: Manifest,
    /// For a compaction that was picked.
    goal: Option<Goal>,
    /// For a flush: the mark and the memtable.
    sealed: Option<(u64, Arc<Memtable>)>,
    /// For a promotion: each family's buffer.
    promoted: Vec<Arc<Promoted>>,
    /// Each with the position of its family.
    plans: Vec<(usize, Plan)>,
    now_ms: u64,
    /// Whether the tracker knows enough of the region to call its rows cold.
    may_cool: bool,
    /// Whether its files are for a bulk load, and so stay out of the store for now.
    is_load: bool,
    activity: Arc<Activity>,
    written: Arc<Written>,
    stop: Arc<AtomicBool>,
}

/// One family's part of a job.
#[derive(Clone, Copy)]
struct Task<'a> {
    job: &'a Job,
    id: FamilyId,
    family: &'a Family,
    tree: &'a TreeManifest,
    plan: &'a Plan,
    rules: Rules<'a>,
}

/// The files that a job has begun. They count as [busy](crate::View::busy_files) until its output is dropped.
pub(crate) type Written = Mutex<Vec<FileId>>;

/// A finished job, whose files are durable in the store.
#[derive(Debug)]
pub struct Output {
    pub edit: Edit,
    pub summary: JobSummary,
    /// These keep the new files on local disk, and promoted rows in memory, until the edit has been applied.
    _pins: Vec<Pin>,
    _batches: Vec<Arc<Batch>>,
    _written: Arc<Written>,
}

impl Job {
    /// Writes and uploads the files, on a thread of its own. Dropping the future stops the work.
    pub async fn run(self) -> Result<Output> {
        struct StopOnDrop(Arc<AtomicBool>);
        impl Drop for StopOnDrop {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let _guard = StopOnDrop(self.stop.clone());
        if let Some(goal) = self.goal {
            let inputs = self.plans.iter().flat_map(|(_, plan)| &plan.inputs).flat_map(|run| &run.files);
            self.activity.take_turn(goal, inputs.map(|file| file.live_bytes).sum());
        }
        let (runtime, (sender, outcome)) = (tokio::runtime::Handle::current(), oneshot::channel());
        // Not one of the pool's: each of those that had run a job would keep megabytes in its allocator's cache.
        spawn("job", move || {
            let output = runtime.block_on(Store::in_background(self.execute()));
            drop(self);
            sender.send(output).ok();
        })?;
        outcome.await.expect("a job does not panic")
    }

    async fn execute(&self) -> Result<Output> {
        let mut edit = Edit { flushed: self.sealed.as_ref().map(|(mark, _)| *mark), trees: Vec::new() };
        let (mut pins, mut batches) = (Vec::new(), Vec::new());
        for (position, plan) in &self.plans {
            let ((id, family), tree) = (&self.schema.families[*position], &self.manifest.trees[*position]);
            let rules = Rules { retention: Retention::of(family), cutoffs: &tree.cutoffs, now_ms: self.now_ms };
            let task = Task { job: self, id: *id, family, tree, plan, rules };
            let added = match (plan.target, self.promoted.get(*position)) {
                (_, Some(promoted)) => {
                    let Some(batch) = promoted.take() else { continue };
                    batches.push(batch.clone());
                    task.write_promoted(&batch, &mut pins).await?
                }
                (Target::Nowhere, _) => Vec::new(),
                (Target::Level(level), _) if is_hot(level) => task.merge_copies(level, &mut pins).await?,
                _ => task.merge(&mut pins).await?,
            };
            let revision = plan.goes_beneath_fast_levels().then_some(tree.revision);
            edit.trees.push(TreeEdit { family: tree.family, removed: plan.inputs.clone(), added, revision });
        }
        let summary = match &self.sealed {
            Some((_, memtable)) => JobSummary::new("flush", &edit, memtable.bytes()),
            None => JobSummary::new(self.goal.unwrap_or(Goal::Promote).name(), &edit, 0),
        };
        Ok(Output { edit, summary, _pins: pins, _batches: batches, _written: self.written.clone() })
    }

    /// For a bulk load: where to write each family's rows.
    pub(crate) fn files_to_load(&self) -> Vec<Files<'_>> {
        let target = Target::Level(*FAST_LEVELS.end());
        self.schema.families.iter().map(|(_, family)| Files::new(self, family, target, None)).collect()
    }

    fn check_wanted(&self) -> Result<()> {
        if self.stop.load(Relaxed) { Err(Error::unavailable("the job was called off")) } else { Ok(()) }
    }

    /// Lets users' reads go first, as far as the region and the node can afford it. Flushes never wait.
    async fn pace(&self, bytes: u64) {
        let (shelf, tuning) = (&self.engine.0.shelf, &self.engine.0.tuning);
        if self.sealed.is_some() {
            return;
        }
        let runs = self.activity.stacked_runs() as f64 / tuning.level0_runs as f64 - 1.0;
        let excess = shelf.budget.excess() as f64 / (shelf.budget.capacity / 32).max(1) as f64;
        let debt = runs.max(excess).max(4.0 * (self.engine.memtable_load() - 0.5)).max(0.0);
        let pause = shelf.compactions.pause(bytes, debt, shelf.counters.read_bytes.load(Relaxed), Instant::now());
        if !pause.is_zero() {
            shelf.counters.compaction_pause_us.fetch_add(pause.as_micros() as u64, Relaxed);
            sleep(pause).await;
        }
    }
}
