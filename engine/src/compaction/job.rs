//! Runs a planned flush or compaction.

use std::sync::Arc;

use terrace_common::{ClusterVersion, Error, Result};
use terrace_env::thread::{block_on, spawn_in_runtime};
use terrace_store::Manifest;
use terrace_store::manifest::{Retention, is_hot};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::hot_copies::{merge_hot_runs, write_promoted};
use super::job_env::{JobEnv, JobKind};
use super::merge::merge_runs;
use super::move_check::MoveCheck;
use super::pick::{Goal, Plan, Target};
use super::summary::JobSummary;
use super::task::FamilyTask;
use super::uploads::StopSignal;
use crate::fragment::FoldRules;
use crate::heat::PromotionBatch;
use crate::memtable::Memtable;
use crate::placement::SstPin;
use crate::tree::{Edit, LiveFiles, PendingFiles};

/// A flush or compaction that has been planned. Running it changes nothing in the region, until its edit is applied.
#[derive(Debug)]
pub struct Job {
    pub(super) env: JobEnv,
    /// The job holds no version, because that would keep the memtables and all local copies alive while it runs.
    pub(super) manifest: Manifest,
    /// Each with the position of its family.
    pub(super) plans: Vec<(usize, Plan)>,
    pub(super) live_files: Arc<LiveFiles>,
}

/// A finished job, whose SSTs are durable in the store. It must be held until its edit has been applied or given up.
#[derive(Debug)]
pub struct Output {
    pub edit: Edit,
    pub summary: JobSummary,
    /// Keeps the new SSTs on local disk.
    pub(super) _pins: Vec<SstPin>,
    /// Keeps promoted rows readable in memory.
    pub(super) _batches: Vec<Arc<PromotionBatch>>,
    /// Keeps the collector from deleting the new SSTs.
    pub(super) _pending_files: Arc<PendingFiles>,
}

struct CancelOnDrop(Arc<StopSignal>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.stop(Error::unavailable("the job was called off"));
    }
}

impl Job {
    /// Writes the SSTs on a thread of its own, and uploads them meanwhile. Dropping the future cancels the work. After a
    /// failure, it returns once the thread and the other uploads have stopped.
    pub async fn run(self) -> Result<Output> {
        self.run_as_worker(None).await
    }

    /// As [`Self::run`]. The thread releases `worker` once it has written the SSTs, which may still be on their way to
    /// the store. Only a job that has a worker waits long for a pack to fill: a client may be waiting for any other.
    pub(crate) async fn run_as_worker(mut self, worker: Option<OwnedSemaphorePermit>) -> Result<Output> {
        let (_guard, uploads) = (CancelOnDrop(self.env.stop.clone()), self.env.uploads.clone());
        self.live_files.add_pending(&self.env.pending_files);
        self.announce();
        let (table, pending_files) = (self.env.schema.id, self.env.pending_files.clone());
        // Promotion buffers take no more rows once they have used up their memory.
        let is_in_hurry = worker.is_none() || matches!(self.env.kind, JobKind::Promotion(_));
        if let JobKind::Compaction(goal) = self.env.kind {
            let inputs = self.plans.iter().flat_map(|(_, plan)| &plan.inputs).flat_map(|run| &run.files);
            self.env.state.record_compaction(goal, inputs.map(|file| file.live_bytes).sum());
        }
        let move_check = MoveCheck::new(&self.env, self.plans.iter_mut().map(|(_, plan)| plan));
        let (sender, outcome) = oneshot::channel();
        // The blocking pool is avoided because each of its threads that ran a job would keep megabytes in its allocator
        // cache.
        spawn_in_runtime("job", move || {
            let output = block_on(self.write()).inspect_err(|error| self.env.stop.stop(error.clone()));
            drop(self);
            drop(worker);
            sender.send(output).ok();
        })?;
        let (written, checked) = tokio::join!(outcome, move_check.run());
        let written = written.expect("a job does not panic");
        if is_in_hurry {
            uploads.packer().hurry(table, &pending_files);
        }
        let uploaded = uploads.finish().await;
        let (mut output, uploaded) = (written?, uploaded?);
        checked?;
        for file in output.edit.trees.iter_mut().flat_map(|tree| &mut tree.added).flat_map(|run| &mut run.files) {
            if let Some(&(id, pack_bytes)) = uploaded.packed.get(&file.id()) {
                file.set_id(id);
                file.pack_bytes = pack_bytes;
            }
        }
        Ok(Output { _pins: uploaded.pins, ..output })
    }

    /// Has the open pack of the job's table wait for its SSTs. Running the job does this too.
    pub(crate) fn announce(&self) {
        self.env.uploads.announce(self.env.schema.id);
    }

    /// Writes the SSTs and starts their uploads. The output is not valid until those have finished.
    async fn write(&self) -> Result<Output> {
        let env = &self.env;
        let mut trees = Vec::new();
        let mut batches = Vec::new();
        for (position, plan) in &self.plans {
            let ((id, family), tree) = (&env.schema.families[*position], &self.manifest.trees[*position]);
            let rules = FoldRules { retention: Retention::of(family), cutoffs: &tree.cutoffs, now_ms: env.now_ms };
            let task = FamilyTask { job: env, id: *id, family, tree, plan, rules };
            let added = match (&env.kind, plan.target) {
                (JobKind::Promotion(buffers), _) => {
                    let Some(batch) = buffers[*position].take() else { continue };
                    batches.push(batch.clone());
                    write_promoted(task, &batch).await?
                }
                (_, Target::DeleteOnly) => Vec::new(),
                (_, Target::Level(level)) if is_hot(level) => merge_hot_runs(task).await?,
                _ => merge_runs(task).await?,
            };
            env.state.record_merge(tree.family, plan, &added);
            trees.extend(plan.edits(tree, added));
        }
        let (reason, flushed) = match env.kind {
            JobKind::Flush { mark, .. } => ("flush", Some(mark)),
            JobKind::Compaction(goal) => (goal.name(), None),
            JobKind::Promotion(_) => (Goal::Promote.name(), None),
            JobKind::BulkLoad => unreachable!("a bulk load writes its rows itself, and makes no job"),
        };
        let job_ms = (env.cluster_version >= ClusterVersion::V2).then_some(env.now_ms);
        let edit = Edit { flushed, trees, job_ms, ..Edit::default() };
        let summary = JobSummary::new(reason, &edit, env.memtable().map_or(0, Memtable::bytes));
        Ok(Output { edit, summary, _pins: Vec::new(), _batches: batches, _pending_files: env.pending_files.clone() })
    }
}
