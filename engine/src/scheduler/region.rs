//! One region's flushes and compactions.
//!
//! A job belongs to the owner's [context](RegionOwner::Context) that it was planned in, and its edit is committed in
//! that context or not at all.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{RegionId, Result};
use terrace_env::time::Instant;
use tokio::sync::{MutexGuard, RwLockWriteGuard};

use crate::Goal;
use crate::scheduler::admission::Admission;
use crate::scheduler::compactor::Compactor;
use crate::scheduler::flush::Flusher;
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::retry::Retrier;

/// Schedules the jobs of one replica, and admits its writes.
#[derive(Debug)]
pub struct RegionScheduler<O> {
    owner: Arc<O>,
    flusher: Flusher<O>,
    compactor: Compactor<O>,
    admission: Admission,
    retrier: Retrier,
}

impl<O: RegionOwner> RegionScheduler<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Arc<Self> {
        Arc::new(Self {
            admission: Admission::new(id, owner.view().schema().id, node.clone()),
            retrier: Retrier::new(id),
            flusher: Flusher::new(id, owner.clone(), node.clone()),
            compactor: Compactor::new(id, owner.clone(), node),
            owner,
        })
    }

    pub(super) fn owner(&self) -> &O {
        &self.owner
    }

    /// Waits until a write of this size may be committed, or refuses it as retryable. A refusal comes within half of
    /// `call_timeout`, because a timeout would leave the client unsure whether the write was applied.
    pub fn admit_write(&self, bytes: usize, call_timeout: Duration) -> impl Future<Output = Result<()>> {
        self.admission.admit(&*self.owner, bytes, call_timeout)
    }

    pub(super) fn log_finished_stall(&self, now: Instant) {
        self.admission.log_finished_stall(now);
    }

    /// Flushes and compacts whenever that is due. Never returns: the owner drops the future when it ceases to lead,
    /// which stops the running jobs.
    pub async fn run(&self, context: O::Context) {
        self.owner.region().start_serving_reads();
        self.retrier.clear_failures();
        self.owner.signals().forget_flush_failures();
        tokio::join!(self.flusher.run(context, &self.retrier), self.compactor.run(context, &self.retrier));
    }

    /// Puts every write so far into files.
    pub async fn flush(&self, context: O::Context) -> Result<()> {
        self.flusher.flush(context).await
    }

    /// Like [`Self::flush`], but counts against the node's limits on concurrent flushes.
    pub async fn flush_with_permit(&self, context: O::Context) -> Result<()> {
        self.flusher.flush_with_permit(context).await
    }

    /// Runs one compaction for `goal`, if there is any to run.
    pub async fn compact(&self, context: O::Context, goal: Goal) -> Result<()> {
        self.compactor.compact(context, goal).await
    }

    /// Runs the compactions that are due until there is none, so that a measurement can start from a settled tree. If
    /// the node is short of local disk, this region alone frees the space.
    pub async fn compact_until_idle(&self, context: O::Context) -> Result<()> {
        self.compactor.compact_until_idle(context).await
    }

    /// Waits for the running flush, and starts no other while the guard lives.
    pub async fn pause_flushes(&self) -> MutexGuard<'_, ()> {
        self.flusher.pause().await
    }

    /// Cancels or waits for the running compactions, and starts no other while the guards live.
    pub async fn pause_compactions(&self) -> [RwLockWriteGuard<'_, ()>; 2] {
        self.compactor.pause().await
    }

    /// Repeats `attempt` until it succeeds. Meanwhile [`Self::failure`] says "cannot `verb` region N", and why. The
    /// owner uses this for its own background work too.
    pub async fn retry_forever<F: Future<Output = Result<()>>>(&self, verb: &'static str, attempt: impl Fn() -> F) {
        self.retrier.retry_forever(verb, attempt).await;
    }

    /// Why some background work keeps failing, if this replica leads.
    pub fn failure(&self) -> Option<String> {
        if self.owner.is_leader() { self.retrier.failure() } else { None }
    }
}
