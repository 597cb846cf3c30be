//! What all parts of one running job share.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::{ClusterVersion, Result, Schema};
use terrace_env::time::{Instant, sleep};
use terrace_store::Store;

use super::context::CompactionContext;
use super::pick::Goal;
use super::state::CompactionState;
use super::uploads::{StopSignal, Uploads};
use crate::heat::PromotionBuffer;
use crate::memtable::Memtable;
use crate::placement::SstPin;
use crate::tree::PendingFiles;

#[derive(Debug)]
pub(super) enum JobKind {
    /// Of a memtable that was sealed with `mark`.
    Flush {
        mark: u64,
        memtable: Arc<Memtable>,
    },
    Compaction(Goal),
    /// Writes promotion buffers to the hot levels. It has one buffer for each family.
    Promotion(Vec<Arc<PromotionBuffer>>),
    /// Writes SSTs for a bulk load. They stay on local disk until the importer uploads them under reserved names.
    BulkLoad,
}

#[derive(Debug)]
pub(crate) struct JobEnv {
    pub(super) node: Arc<CompactionContext>,
    pub(super) state: Arc<CompactionState>,
    pub(super) kind: JobKind,
    /// As of when the job was planned, so that all its outputs have one format.
    pub(super) cluster_version: ClusterVersion,
    pub(super) schema: Arc<Schema>,
    pub(super) now_ms: u64,
    /// Carries the job's purpose, and background priority.
    pub(super) store: Store,
    /// Whether the heat tracker has seen enough of the region's reads to call its rows cold.
    pub(super) may_cool: bool,
    /// The SSTs that the job has begun to upload.
    pub(super) pending_files: Arc<PendingFiles>,
    pub(super) stop: Arc<StopSignal>,
    pub(super) uploads: Arc<Uploads>,
}

impl JobEnv {
    /// The memtable, if the job is a flush.
    pub(super) fn memtable(&self) -> Option<&Memtable> {
        if let JobKind::Flush { memtable, .. } = &self.kind { Some(memtable) } else { None }
    }

    /// Fails if the job has been dropped, or one of its uploads has failed.
    pub(super) fn check_cancelled(&self) -> Result<()> {
        self.stop.check()
    }

    /// For a bulk load: waits until the SSTs that it has written are local copies, and returns their pins.
    pub(crate) async fn finish_files(&self) -> Result<Vec<SstPin>> {
        Ok(self.uploads.finish().await?.pins)
    }

    /// Sleeps after writing `bytes`, so that users' reads go first while the node can afford it. Flushes never sleep.
    pub(super) async fn pace(&self, bytes: u64) {
        if self.memtable().is_some() {
            return;
        }
        let CompactionContext { tuning, budget, memtable_quota, counters, pacer, .. } = &*self.node;
        // Each measure of backlog reaches 2, which lifts the limit, at: three times the runs that trigger a compaction,
        // an excess of 1/16 of the disk, and full memtables.
        let runs = self.state.stacked_runs() as f64 / tuning.level0_runs as f64 - 1.0;
        let excess = budget.excess() as f64 / (budget.capacity() / 32).max(1) as f64;
        let memtables = 4.0 * (memtable_quota.load() - 0.5);
        let debt = runs.max(excess).max(memtables).max(0.0);
        let pause = pacer.pause(bytes, debt, counters.read_bytes.load(Relaxed), Instant::now());
        if !pause.is_zero() {
            counters.compaction_pause_us.fetch_add(pause.as_micros() as u64, Relaxed);
            sleep(pause).await;
        }
    }
}
