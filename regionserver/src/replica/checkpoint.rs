//! Keeps a region's *checkpoint* current: the copy of its descriptor in the store, from which `terrace recover` can
//! rebuild it.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::Result;
use terrace_engine::scheduler::RegionScheduler;
use terrace_proto::cluster::RegionDescriptor;

use super::peer::Peer;
use crate::checkpoint_writer::CheckpointSource;

/// Lets several changes share a checkpoint, many regions share a request, and a failover finish before the new leaders
/// write theirs. In return, a recovery can miss a flush that is this recent.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(1);

pub(crate) struct Checkpointer {
    peer: Arc<Peer>,
    scheduler: Arc<RegionScheduler<Peer>>,
    source: Arc<CheckpointSource>,
}

impl Checkpointer {
    pub(super) fn new(peer: Arc<Peer>, scheduler: Arc<RegionScheduler<Peer>>) -> Self {
        let machine = peer.machine.clone();
        let source = CheckpointSource::new(peer.view().schema().id, move || machine.descriptor());
        Self { peer, scheduler, source }
    }

    /// A leader's task: writes a checkpoint after each change of the region's files. Never returns.
    pub(super) async fn run(&self) {
        let files_changed = &self.peer.machine.files_changed;
        if self.peer.view().manifest().files().next().is_none() {
            files_changed.notified().await;
        }
        let write = || async { self.peer.server.checkpoints.write(&self.source, CHECKPOINT_DELAY).await.map(drop) };
        loop {
            self.scheduler.retry_forever("checkpoint", write).await;
            files_changed.notified().await;
        }
    }

    /// Makes sure that the store has a checkpoint of the region as it is now, and returns the descriptor in it.
    pub async fn write(&self) -> Result<RegionDescriptor> {
        self.peer.server.checkpoints.write(&self.source, Duration::ZERO).await
    }
}
