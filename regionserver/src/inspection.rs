//! Lets a simulation look into a running region server. Nothing here sends a message or changes a replica.

use std::sync::Arc;

use terrace_common::{RegionId, Result};
use terrace_engine::{Engine, View};
use terrace_proto::cluster::{RegionDescriptor, RegionState};
use terrace_raft::Status;
use terrace_store::FileId;

use crate::RegionServer;
use crate::replica::Peer;

/// A handle of one replica.
#[derive(Clone)]
pub struct InspectedReplica(Arc<Peer>);

impl RegionServer {
    pub fn inspect_replicas(&self) -> Vec<InspectedReplica> {
        let mut replicas = Vec::from_iter(self.host.replicas().iter().map(|it| InspectedReplica(it.peer.clone())));
        replicas.sort_by_key(InspectedReplica::region);
        replicas
    }

    pub fn inspect_engine(&self) -> &Engine {
        &self.host.server.engine
    }
}

impl InspectedReplica {
    pub fn region(&self) -> RegionId {
        self.0.id()
    }

    pub fn status(&self) -> Status {
        self.0.status()
    }

    pub fn applied_index(&self) -> u64 {
        self.0.group.applied_index()
    }

    /// The log index of the entry that last changed the manifest.
    pub fn manifest_index(&self) -> u64 {
        self.0.machine.manifest_index()
    }

    /// The region as of its last flush.
    pub fn descriptor(&self) -> RegionDescriptor {
        self.0.machine.descriptor()
    }

    /// The replicated state without the memtables.
    pub fn state(&self) -> RegionState {
        self.0.machine.export()
    }

    pub fn view(&self) -> View {
        self.0.view()
    }

    /// The SSTs that its readers, jobs and bulk loads hold.
    pub fn live_files(&self) -> Vec<FileId> {
        self.0.machine.region.live_files().into_iter().collect()
    }

    /// The time as of which a read here expires cells.
    pub fn read_time_ms(&self) -> Result<u64> {
        self.0.time.for_read()
    }
}
