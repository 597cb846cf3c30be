//! Flushes and compactions: [`pick`] chooses, and a [`Job`] carries the choice out.

mod files;
mod merge;
mod pick;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_common::{Result, Schema};

use crate::memtable::Memtable;
use crate::region::Version;
use crate::tier::Pin;
use crate::tree::TreeEdit;
use crate::{Edit, Engine, FileId, Manifest, Store, View, blocking};
pub use pick::Goal;
use pick::{Plan, Target};

/// A flush or compaction that has been planned. It changes nothing in the region.
///
/// A region runs at most one flush and one compaction at a time.
#[derive(Debug)]
pub struct Job {
    engine: Engine,
    schema: Arc<Schema>,
    manifest: Manifest,
    /// For a flush: the mark and the memtable.
    sealed: Option<(u64, Arc<Memtable>)>,
    /// Each with the position of its family.
    plans: Vec<(usize, Plan)>,
    now_ms: u64,
    written: Arc<Written>,
}

/// The files that a job has begun. They count as [busy](View::busy_files) until its output is dropped.
pub(crate) type Written = Mutex<Vec<FileId>>;

/// A finished job, whose files are durable in the store.
#[derive(Debug)]
pub struct Output {
    pub edit: Edit,
    /// Keeps the new fast files on local disk until the edit has been applied.
    _pins: Vec<Pin>,
    _written: Arc<Written>,
}

impl View {
    /// Plans the flush of the oldest sealed memtable, if there is one.
    pub fn plan_flush(&self, now_ms: u64) -> Option<Job> {
        let sealed = self.0.sealed.last()?.clone();
        let plans = (0..self.0.trees.len()).map(|at| (at, Plan { inputs: Vec::new(), target: Target::Level(0) }));
        Some(self.job(Some(sealed), plans.collect(), now_ms))
    }

    /// Plans the compaction that does most for `goal`, if any does.
    pub fn plan_compaction(&self, goal: Goal, now_ms: u64) -> Option<Job> {
        let Version { engine, schema, manifest, .. } = &*self.0;
        let placements: Vec<_> = schema.families.iter().map(|(_, family)| family.placement).collect();
        let plans = pick::pick(&manifest.trees, &placements, goal, &engine.0.tuning, engine.0.shelf.budget.room());
        (!plans.is_empty()).then(|| self.job(None, plans, now_ms))
    }

    fn job(&self, sealed: Option<(u64, Arc<Memtable>)>, plans: Vec<(usize, Plan)>, now_ms: u64) -> Job {
        // Not the view itself: a long compaction would keep its memtables and all its local files alive.
        let Version { engine, schema, manifest, .. } = &*self.0;
        let written = Arc::default();
        self.0.users.add_job(&written);
        Job {
            engine: engine.clone(),
            schema: schema.clone(),
            manifest: manifest.clone(),
            sealed,
            plans,
            now_ms,
            written,
        }
    }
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
        let stop = Arc::new(AtomicBool::new(false));
        let _guard = StopOnDrop(stop.clone());
        let runtime = tokio::runtime::Handle::current();
        blocking(move || runtime.block_on(Store::in_background(self.execute(&stop)))).await
    }

    async fn execute(&self, stop: &AtomicBool) -> Result<Output> {
        let mut edit = Edit { flushed: self.sealed.as_ref().map(|(mark, _)| *mark), trees: Vec::new() };
        let mut pins = Vec::new();
        for (position, plan) in &self.plans {
            let added = match plan.target {
                Target::Move(level) => plan.moved_to(level),
                _ => merge::merge(self, *position, plan, stop).await?.finish(&mut pins).await?,
            };
            let family = self.manifest.trees[*position].family;
            edit.trees.push(TreeEdit { family, removed: plan.inputs.clone(), added });
        }
        Ok(Output { edit, _pins: pins, _written: self.written.clone() })
    }
}
