//! Writes a region's *checkpoints*: copies of its descriptor in the store, from which `terrace recover` can rebuild it.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{RegionId, Result, TableId};
use terrace_engine::scheduler::RegionScheduler;
use terrace_env::time::sleep;
use terrace_proto::cluster::RegionDescriptor;
use terrace_store::Purpose;
use terrace_store::layout::Checkpoint;
use tokio::sync::Mutex;

use super::peer::Peer;

/// Lets several changes share a checkpoint, and a failover finish before the new leaders write theirs. In return, a
/// recovery can miss a flush that is this recent.
const CHECKPOINT_DELAY: Duration = Duration::from_secs(1);

pub(crate) struct Checkpointer {
    peer: Arc<Peer>,
    scheduler: Arc<RegionScheduler<Peer>>,
    /// The manifest index of the last checkpoint that this replica wrote. Locked while one is written.
    written_index: Mutex<u64>,
}

impl Checkpointer {
    pub(super) fn new(peer: Arc<Peer>, scheduler: Arc<RegionScheduler<Peer>>) -> Self {
        Self { peer, scheduler, written_index: Mutex::new(0) }
    }

    /// A leader's task: writes a checkpoint after each change of the region's files. Never returns.
    pub(super) async fn run(&self) {
        let files_changed = &self.peer.machine.files_changed;
        if self.peer.view().manifest().files().next().is_none() {
            files_changed.notified().await;
        }
        loop {
            sleep(CHECKPOINT_DELAY).await;
            self.scheduler.retry_forever("checkpoint", || async { self.write().await.map(drop) }).await;
            files_changed.notified().await;
        }
    }

    /// Makes sure that the store has a checkpoint of the region as it is now, and returns the descriptor in it.
    pub async fn write(&self) -> Result<RegionDescriptor> {
        let mut written_index = self.written_index.lock().await;
        let descriptor = self.peer.machine.descriptor();
        if *written_index != descriptor.manifest_index {
            let store = self.peer.server.engine.store().with_purpose(Purpose::Metadata);
            // An earlier leader's checkpoint of this index has the same files, and is kept.
            store.create_document(&name(&descriptor), &terrace_proto::encode_stored(&descriptor)).await?;
            *written_index = descriptor.manifest_index;
        }
        Ok(descriptor)
    }
}

fn name(descriptor: &RegionDescriptor) -> String {
    let table = TableId(descriptor.schema.as_ref().map_or(0, |schema| schema.table_id));
    Checkpoint { table, region: RegionId(descriptor.region_id), index: descriptor.manifest_index }.to_string()
}
