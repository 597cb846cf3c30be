//! A leader's flushes, compactions and checkpoints.
//!
//! A job belongs to the term that it was planned in, and its edit is proposed in that term or not at all.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use prost::Message;
use terrace_common::{Error, Result};
use terrace_engine::{Goal, Job};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::region_command::{Action, Empty};
use terrace_raft::{Term, crash_point};

use super::{Replica, Stamp};

/// How long a region's files must have been left alone before those that are partly in use are rewritten.
const UNCLIP_AFTER: Duration = Duration::from_secs(60);
/// Files that expire one after another are dropped together.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
/// The longest that a write stays out of the store, and so out of reach of a recovery.
const FLUSH_EVERY: Duration = Duration::from_secs(15 * 60);
/// Lets several changes share a checkpoint, and a failover finish before the new leaders write theirs.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(1);

impl Replica {
    pub(super) async fn work(self: Arc<Self>, term: Term) {
        let stamp = Stamp { term, epoch: Default::default(), generation: 0 };
        self.view().take_over();
        self.job_failures.lock().clear();
        // Seals and edits hold under any epoch and generation.
        tokio::join!(
            self.keep_flushing(stamp),
            self.keep_compacting(stamp),
            self.keep_checkpointing(),
            self.keep_finishing_clock_resets()
        );
    }

    async fn keep_flushing(&self, stamp: Stamp) {
        let (signals, mut overdue) = (&self.machine.signals, false);
        // The time under earlier leaders counts, or a region that keeps changing them would never be flushed.
        let mut waited = signals.unsealed_since.lock().map(|since| since.elapsed());
        loop {
            let seal = signals.seal_wanted.swap(false, Relaxed) || overdue || self.view().is_full();
            if seal && !self.view().is_flushed() || self.view().usage().sealed_memtables > 0 {
                self.persist("flush", async || {
                    let _permit = self.host.flushes.acquire().await;
                    self.flush(stamp).await
                })
                .await;
            }
            let wait = FLUSH_EVERY.saturating_sub(waited.take().unwrap_or_default());
            overdue = !self.view().is_full() && timeout(wait, signals.flush.notified()).await.is_err();
        }
    }

    async fn keep_compacting(&self, stamp: Stamp) {
        let (signals, mut quiet) = (&self.machine.signals, false);
        loop {
            let (wanted, now_ms) = (signals.room_wanted.lock().take(), self.job_time());
            let is_frozen = self.machine.head().frozen.is_some();
            let goal = self.view().next_goal(wanted, now_ms).filter(|_| !is_frozen);
            let Some(goal) = goal.or_else(|| self.plan(Goal::Unclip).filter(|_| quiet).map(|_| Goal::Unclip)) else {
                let deadline = self.view().time_to_upkeep(now_ms).filter(|_| !is_frozen);
                let unclip = self.plan(Goal::Unclip).map(|_| UNCLIP_AFTER);
                quiet = match deadline.into_iter().chain(unclip).min() {
                    Some(wait) => timeout(wait.max(SHORTEST_WAIT), signals.compact.notified()).await.is_err(),
                    None => signals.compact.notified().map(|()| false).await,
                };
                continue;
            };
            self.persist("compact", async || {
                let _permit = self.host.compactions.acquire().await;
                self.compact(stamp, goal).await
            })
            .await;
            // A wish that was made while it was being met is made again if it still holds.
            if Some(goal) == wanted {
                signals.room_wanted.lock().take();
            }
            self.host.squeezed.notify_one();
        }
    }

    async fn keep_checkpointing(&self) {
        if self.view().manifest().files().next().is_none() {
            self.machine.signals.checkpoint.notified().await;
        }
        loop {
            sleep(CHECKPOINT_DELAY).await;
            self.persist("checkpoint", async || self.checkpoint().await.map(drop)).await;
            self.machine.signals.checkpoint.notified().await;
        }
    }

    /// Tries until it works. A first failure is often a race with a split or the like, and is not reported.
    pub(super) async fn persist<F: Future<Output = Result<()>>>(&self, what: &'static str, attempt: impl Fn() -> F) {
        for failures in 0u32.. {
            let Err(error) = attempt().await else { break };
            if failures > 0 {
                self.job_failures.lock().insert(what, format!("cannot {what} region {}: {error}", self.id()));
            }
            if failures.is_power_of_two() {
                tracing::warn!("cannot {what} region {}, and will keep trying: {error}", self.id());
            }
            sleep(Duration::from_millis(100 << failures.min(5))).await;
        }
        self.job_failures.lock().remove(what);
    }

    /// Puts every write so far into files.
    pub async fn flush(&self, stamp: Stamp) -> Result<()> {
        let _flushing = self.flushing.lock().await;
        // First what is sealed already, so that failing flushes do not pile memtables up.
        for seal in [false, true] {
            if seal && !self.view().is_flushed() {
                self.propose(stamp, Action::Seal(Empty {})).await?;
            }
            while let Some(job) = { self.view().plan_flush(self.job_time()) } {
                // If this is a client's flush and it fails, the background task takes the sealed memtable over.
                let retry = |_: &Error| self.machine.signals.flush.notify_one();
                self.commit_job(stamp, "flush", job).await.inspect_err(retry)?;
            }
        }
        Ok(())
    }

    pub async fn compact(&self, stamp: Stamp, goal: Goal) -> Result<()> {
        let _compacting = self.compacting.lock().await;
        match self.plan(goal) {
            Some(job) => self.commit_job(stamp, "compaction", job).await,
            None => Ok(()),
        }
    }

    fn plan(&self, goal: Goal) -> Option<Job> {
        self.view().plan_compaction(goal, self.job_time()).filter(|_| self.machine.head().frozen.is_none())
    }

    async fn commit_job(&self, stamp: Stamp, step: &str, job: Job) -> Result<()> {
        let output = job.run().await?;
        crash_point(step, "proposing").await;
        let committed = self.propose(stamp, Action::Edit(output.edit.encode_to_vec().into())).await;
        // No data depends on whether an edit went through.
        committed.map_err(|error| Error::unavailable(error.message()))
    }

    /// Makes sure that the store has a checkpoint of the region as it is, and returns the image in it.
    pub async fn checkpoint(&self) -> Result<terrace_proto::cluster::RegionDescriptor> {
        let mut written = self.checkpointed.lock().await;
        let descriptor = self.machine.descriptor();
        if *written != descriptor.manifest_index {
            let name = terrace_proto::Checkpoint::of(&descriptor).to_string();
            // An earlier leader's checkpoint of this index has the same files, and is kept.
            self.host.engine.store().create_document(&name, &terrace_proto::store(&descriptor)).await?;
            *written = descriptor.manifest_index;
        }
        Ok(descriptor)
    }
}
