//! Drives a machine that belongs to no Raft group, for a salvage.

use bytes::Bytes;
use terrace_common::Result;
use terrace_proto::cluster::region_command::Action;
use terrace_proto::cluster::{RegionCommand, RegionDescriptor};
use terrace_raft::{Position, StateMachine};

use super::Machine;

impl Machine {
    /// Applies a command of a [`terrace_raft::StoredReplica`]. A split creates no replica, since the position names no
    /// member, and its child's image is returned instead.
    pub async fn apply_outside_raft(&self, position: &Position, command: Bytes) -> Result<Option<RegionDescriptor>> {
        let child = match terrace_proto::load::<RegionCommand>("a command in the log", command.clone())?.action {
            Some(Action::Split(split)) => self.prepare_split(&self.state.lock(), position, &split).ok(),
            _ => None,
        };
        let is_accepted = self.apply(position, command).await?.reply.is_ok();
        Ok(child.filter(|_| is_accepted).and_then(|child| child.state.descriptor))
    }

    /// Puts every write into files in the store. The machine can take no command afterwards.
    pub async fn flush_outside_raft(&self, now_ms: u64) -> Result<()> {
        // A seal needs a higher number than all earlier ones, which had their log indexes.
        self.region.seal(u64::MAX);
        // Either clock may be ahead, and the flush drops expired cells for good.
        let clock_ms = self.state.lock().clock_ms.min(now_ms);
        while let Some(job) = { self.region.view().plan_flush(clock_ms) } {
            self.region.apply_edit(&job.run().await?.edit)?;
        }
        Ok(())
    }
}
