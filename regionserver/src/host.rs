//! The replicas on this server: finds, creates and removes them.

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use futures::future::BoxFuture;
use terrace_common::{Error, IdHasher, NodeId, RegionId, ReplicaId, Result};
use terrace_engine::scheduler::{Feedback, run_budget_loop};
use terrace_proto::cluster::RegionState;
use terrace_proto::v1;
use terrace_raft::{GroupId, Member};
use tokio::sync::{Mutex, MutexGuard};

use crate::context::ServerContext;
use crate::machine::{Machine, MachineHost};
use crate::replica::{Replica, RouteLookup};

/// Creating a replica waits for a sync of the log. With this many locks, a new table's regions share those syncs.
const CREATION_LOCKS: usize = 32;
/// A standalone server keeps the masters' group in the same Raft log as its regions.
pub(crate) const MASTER_GROUP: GroupId = GroupId(0);

pub(crate) struct Host {
    pub server: Arc<ServerContext>,
    /// Every call looks its region up here. Only masters choose the ids.
    replicas: DashMap<RegionId, Arc<Replica>, IdHasher>,
    /// A region's lock, which it shares with other regions, is held while its replica is seeded and started.
    creation_locks: [Mutex<()>; CREATION_LOCKS],
}

impl Host {
    /// Starts every stored replica.
    pub async fn open(server: Arc<ServerContext>) -> Result<Arc<Self>> {
        let host = Arc::new(Self {
            server,
            replicas: DashMap::with_hasher_and_shard_amount(IdHasher::default(), terrace_env::task::shard_count()),
            creation_locks: Default::default(),
        });
        let server = host.server.clone();
        host.server.spawn(async move { server.health.run(&server).await });
        for group in host.server.node.stored_group_ids().into_iter().filter(|group| *group != MASTER_GROUP) {
            let id = RegionId(group.0);
            let _creating = host.lock_creation(id).await;
            host.start(id).await.map_err(|error| error.context(format_args!("region {id}")))?;
        }
        host.server.spawn(host.clone().budget_loop());
        Ok(host)
    }

    async fn budget_loop(self: Arc<Self>) {
        let schedulers = || self.replicas.iter().map(|replica| replica.scheduler.clone()).collect();
        run_budget_loop(&self.server.scheduler, schedulers).await;
    }

    pub fn replica(&self, id: RegionId) -> Option<Arc<Replica>> {
        self.replicas.get(&id).map(|entry| entry.value().clone())
    }

    /// A replica that is created or removed during the call may or may not be listed.
    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.iter().map(|entry| entry.value().clone()).collect()
    }

    /// Creates a replica unless the region has one here. Returns `None` if that replica has been removed.
    pub async fn create(
        self: &Arc<Self>,
        replica_id: ReplicaId,
        members: Vec<Member>,
        state: RegionState,
    ) -> Result<Option<Arc<Replica>>> {
        let id = RegionId(state.descriptor.as_ref().map_or(0, |descriptor| descriptor.region_id));
        if id.0 == 0 {
            return Err(Error::invalid("a region cannot have the id 0"));
        }
        let snapshot = terrace_proto::encode_stored(&state);
        Machine::validate(snapshot.clone())?;
        let host = self.clone();
        run_to_completion(async move {
            let _creating = host.lock_creation(id).await;
            host.server.node.seed_group(GroupId(id.0), replica_id, members, snapshot).await?;
            host.start(id).await?;
            Ok(host.replica(id))
        })
        .await
    }

    /// Replaces any earlier replica with the only voter of a new group, whose log starts at the manifest index.
    pub async fn reseed(
        self: &Arc<Self>,
        id: RegionId,
        replica_id: ReplicaId,
        state: RegionState,
    ) -> Result<Arc<Replica>> {
        let descriptor = state.descriptor.as_ref().filter(|descriptor| descriptor.region_id == id.0 && id.0 != 0);
        let base = descriptor.ok_or_else(|| Error::invalid(format!("that is no state of region {id}")))?.manifest_index;
        let snapshot = terrace_proto::encode_stored(&state);
        Machine::validate(snapshot.clone())?;
        let host = self.clone();
        run_to_completion(async move {
            let existing = host.replica(id).map(|replica| replica.peer.status().replica);
            if let Some(earlier) = existing.filter(|existing| *existing < replica_id) {
                host.remove(id, earlier).await?;
            }
            let _creating = host.lock_creation(id).await;
            host.server.node.seed_group_at(GroupId(id.0), replica_id, base, snapshot).await?;
            host.start(id).await?;
            let occupied = || Error::unavailable(format!("another replica of region {id} is in the way"));
            host.exact_replica(id, replica_id).ok_or_else(occupied)
        })
        .await
    }

    /// Removes a replica for good, if it is here.
    pub async fn remove(self: &Arc<Self>, id: RegionId, replica_id: ReplicaId) -> Result<()> {
        let host = self.clone();
        run_to_completion(async move {
            // No creation lock is taken. Removal waits for the entry that is being applied, and if that is a split, it
            // may need the same lock to create its child.
            let Some(replica) = host.exact_replica(id, replica_id) else { return Ok(()) };
            if !replica.retire() {
                return Ok(());
            }
            host.server.node.remove_group(GroupId(id.0)).await?;
            host.replicas.remove(&id);
            host.server.wake_heartbeat();
            Ok(())
        })
        .await
    }

    /// Starts a replica again from its stored snapshot, unless it is being removed.
    pub async fn restart(self: &Arc<Self>, replica: Arc<Replica>) -> Result<()> {
        let id = replica.peer.id();
        if !replica.retire() {
            return Ok(());
        }
        // The stopped replica stays listed meanwhile, so that the master does not take it for lost. As in `remove`, no
        // creation lock is held while it stops.
        self.server.node.stop_group(GroupId(id.0)).await?;
        let _creating = self.lock_creation(id).await;
        // If it is not listed, the master has it created, which starts the stored replica.
        self.start_stored(id).await.inspect_err(|_| drop(self.replicas.remove(&id)))
    }

    fn exact_replica(&self, id: RegionId, replica_id: ReplicaId) -> Option<Arc<Replica>> {
        self.replica(id).filter(|replica| replica.peer.status().replica == replica_id)
    }

    /// Starts a stored replica, unless it is running. The caller holds the region's creation lock.
    async fn start(self: &Arc<Self>, id: RegionId) -> Result<()> {
        if self.replicas.contains_key(&id) { Ok(()) } else { self.start_stored(id).await }
    }

    async fn start_stored(self: &Arc<Self>, id: RegionId) -> Result<()> {
        let Some(snapshot) = self.server.node.stored_snapshot(GroupId(id.0)) else { return Ok(()) };
        let machine = Arc::new(self.open_machine(snapshot)?);
        let group = self.server.node.start_group(GroupId(id.0), machine.clone()).await?;
        let routes: Weak<Self> = Arc::downgrade(self);
        self.replicas.insert(id, Replica::start(self.server.clone(), routes, machine, group));
        self.server.wake_heartbeat();
        Ok(())
    }

    pub fn open_machine(self: &Arc<Self>, snapshot: bytes::Bytes) -> Result<Machine> {
        let host: Weak<Self> = Arc::downgrade(self);
        Machine::open(&self.server.engine, host, snapshot)
    }

    async fn lock_creation(&self, id: RegionId) -> MutexGuard<'_, ()> {
        self.creation_locks[id.0 as usize % CREATION_LOCKS].lock().await
    }

    pub fn stop(&self) {
        self.server.engine.close();
        self.server.stopped.cancel();
        self.replicas.clear();
    }
}

/// Runs `work` in a task of its own, so that a caller who gives up cannot leave a replica half created or half removed.
async fn run_to_completion<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(work).await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down")))
}

impl MachineHost for Host {
    fn create_child(
        self: Arc<Self>,
        replica: ReplicaId,
        members: Vec<Member>,
        state: RegionState,
    ) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move { self.create(replica, members, state).await.map(drop) })
    }

    fn is_uncommitted(&self, region: RegionId) -> bool {
        match self.replica(region) {
            Some(replica) => !replica.peer.group.has_committed(),
            // `stop` empties the map, so a replica that is missing after it may still exist and be uncommitted.
            None => self.server.stopped.is_cancelled(),
        }
    }

    fn may_leave(&self, region: RegionId, node: NodeId) -> bool {
        self.replica(region).is_some_and(|replica| replica.departure.may_leave(node))
    }

    fn on_feedback(&self, region: RegionId, from: NodeId, feedback: Feedback) {
        if let Some(replica) = self.replica(region) {
            replica.followers.on_feedback(from, feedback);
        }
    }

    fn hurry_archive(&self, region: RegionId) {
        if self.replica(region).is_some_and(|replica| replica.peer.is_leader()) {
            self.server.archiver.hurry();
        }
    }

    fn wake_heartbeat(&self) {
        self.server.wake_heartbeat();
    }
}

impl RouteLookup for Host {
    fn route(&self, region: RegionId) -> Option<v1::Region> {
        self.replica(region).map(|replica| replica.peer.route())
    }
}
