//! Copies one region's SSTs out of the packs that the node's repack loop names.

use std::sync::Arc;

use terrace_common::{RegionId, Result};
use terrace_env::time::Instant;

use crate::scheduler::compactor::Compactor;
use crate::scheduler::events::JobKind;
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::run_job::commit_output;

#[derive(Debug)]
pub(super) struct Repacker<O> {
    id: RegionId,
    owner: Arc<O>,
    node: Arc<NodeScheduler>,
}

impl<O: RegionOwner> Repacker<O> {
    pub fn new(id: RegionId, owner: Arc<O>, node: Arc<NodeScheduler>) -> Self {
        Self { id, owner, node }
    }

    /// Never returns. A failure needs no retry here, since the request is repeated for as long as the packs are due.
    pub async fn run(&self, context: O::Context, compactor: &Compactor<O>) {
        loop {
            self.owner.signals().wait_for_repack_request().await;
            let _permit = self.node.repack_permits.acquire().await;
            // A compaction whose input got another name would be refused.
            let _paused = compactor.pause().await;
            if let Err(error) = self.repack(context).await {
                tracing::warn!("cannot copy the files of region {} out of their packs: {error}", self.id);
            }
        }
    }

    async fn repack(&self, context: O::Context) -> Result<()> {
        let (owner, started) = (&*self.owner, Instant::now());
        let due = owner.signals().take_due_packs();
        let repack = owner.view().planner().plan_repack(&|pack| due.contains(&pack), owner.job_time_ms());
        let Some(repack) = repack.filter(|_| !owner.is_frozen()) else { return Ok(()) };
        let output = repack.run().await?;
        commit_output(self.id, owner, context, JobKind::Compaction, output, started).await
    }
}
