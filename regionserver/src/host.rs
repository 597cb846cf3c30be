use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use prost::Message;
use terrace_common::{ClusterId, Error, RegionId, ReplicaId, Result};
use terrace_engine::Engine;
use terrace_proto::cluster::{FollowerFeedback, RegionState};
use terrace_raft::{Member, Node};
use tokio::sync::{Mutex, Notify, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::heartbeat::Told;
use crate::machine::Machine;
use crate::replica::Replica;

const DISK_INTERVAL: Duration = Duration::from_millis(250);

/// The replicas on this node, and what they share.
pub(crate) struct Host {
    pub cluster: ClusterId,
    pub node: Node,
    pub engine: Engine,
    /// Bound the jobs that the node starts by itself.
    pub flushes: Semaphore,
    pub compactions: Semaphore,
    /// Wakes the heartbeat: there is something that the masters should hear at once.
    pub news: Notify,
    pub told: Told,
    /// Wakes the watch over the budgets.
    pub squeezed: Notify,
    pub stopped: CancellationToken,
    replicas: RwLock<HashMap<RegionId, Arc<Replica>>>,
    /// Region ids take turns at being created and removed, on a few locks.
    turns: [Mutex<()>; 32],
    leaving: AtomicBool,
}

impl Host {
    pub async fn open(cluster: ClusterId, node: Node, engine: Engine) -> Result<Arc<Self>> {
        let jobs = std::thread::available_parallelism().map_or(2, |cores| (cores.get() / 2).max(2));
        let (news, told, squeezed, stopped, replicas, turns, leaving) = Default::default();
        let (flushes, compactions) = (Semaphore::new(jobs), Semaphore::new(jobs));
        let host = Arc::new(Self {
            cluster,
            node,
            engine,
            flushes,
            compactions,
            news,
            told,
            squeezed,
            stopped,
            replicas,
            turns,
            leaving,
        });
        host.spawn(host.clone().watch_disk());
        // Group 0 is the masters', which a standalone server keeps in the same log.
        for id in host.node.stored_groups().into_iter().filter(|id| id.0 != 0) {
            let _turn = host.turn(id).lock().await;
            host.start(id).await.map_err(|error| error.context(format_args!("region {id}")))?;
        }
        Ok(host)
    }

    /// While the disk is full, keeps table files off it, and has the leaders of its regions refuse writes.
    async fn watch_disk(self: Arc<Self>) {
        let note = Bytes::from(FollowerFeedback { disk_full: true, ..FollowerFeedback::default() }.encode_to_vec());
        loop {
            let is_full = self.node.is_disk_full();
            self.engine.set_disk_full(is_full);
            if is_full {
                self.replicas().iter().for_each(|replica| replica.group.tell_leader(note.clone()));
            }
            terrace_env::time::sleep(DISK_INTERVAL).await;
        }
    }

    pub fn replica(&self, id: RegionId) -> Option<Arc<Replica>> {
        self.replicas.read().get(&id).cloned()
    }

    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.read().values().cloned().collect()
    }

    /// Creates a replica unless the region has one here. Returns `None` if that replica has been removed.
    pub async fn create(
        self: &Arc<Self>,
        me: ReplicaId,
        members: Vec<Member>,
        state: RegionState,
    ) -> Result<Option<Arc<Replica>>> {
        let id = RegionId(state.descriptor.as_ref().map_or(0, |descriptor| descriptor.region_id));
        if id.0 == 0 {
            return Err(Error::invalid("a region cannot have the id 0"));
        }
        let data = terrace_proto::store(&state);
        Machine::check(data.clone())?;
        // In a task of its own, so that a caller who gives up leaves no replica seeded and not started.
        let host = self.clone();
        let create = tokio::spawn(async move {
            let _turn = host.turn(id).lock().await;
            host.node.seed_group(id, me, members, data).await?;
            host.start(id).await?;
            Ok(host.replica(id))
        });
        create.await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down")))
    }

    /// Replaces any earlier replica with `me`, the only voter of a new group whose log starts at the manifest index.
    pub async fn reseed(self: &Arc<Self>, id: RegionId, me: ReplicaId, state: RegionState) -> Result<Arc<Replica>> {
        let descriptor = state.descriptor.as_ref().filter(|descriptor| descriptor.region_id == id.0 && id.0 != 0);
        let base = descriptor.ok_or_else(|| Error::invalid(format!("that is no state of region {id}")))?.manifest_index;
        let data = terrace_proto::store(&state);
        Machine::check(data.clone())?;
        // In a task of its own, so that a caller who gives up does not leave the region without a replica.
        let host = self.clone();
        let reseed = tokio::spawn(async move {
            if let Some(earlier) = host.replica(id).map(|found| found.status().replica).filter(|it| *it < me) {
                host.remove(id, earlier).await?;
            }
            let _turn = host.turn(id).lock().await;
            host.node.seed_group_at(id, me, base, data).await?;
            host.start(id).await?;
            let occupied = || Error::unavailable(format!("another replica of region {id} is in the way"));
            host.replica(id).filter(|found| found.status().replica == me).ok_or_else(occupied)
        });
        reseed.await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down")))
    }

    /// Removes a replica for good, if it is here.
    pub async fn remove(self: &Arc<Self>, id: RegionId, replica: ReplicaId) -> Result<()> {
        let host = self.clone();
        let remove = tokio::spawn(async move {
            let Some(found) = host.replica(id).filter(|found| found.status().replica == replica) else { return Ok(()) };
            // Without the turn, since its last entry may be a split that is creating a region.
            if !found.retire() {
                return Ok(());
            }
            host.node.remove_group(id).await?;
            host.replicas.write().remove(&id);
            host.news.notify_one();
            Ok(())
        });
        remove.await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down")))
    }

    /// Starts a stored replica, unless it runs. The caller has the region's turn.
    async fn start(self: &Arc<Self>, id: RegionId) -> Result<()> {
        let stored: Option<Bytes> = self.replica(id).is_none().then(|| self.node.stored_snapshot(id)).flatten();
        let Some(stored) = stored else { return Ok(()) };
        let machine = Arc::new(Machine::open(self, stored)?);
        let group = self.node.start_group(id, machine.clone()).await?;
        self.replicas.write().insert(id, Replica::start(self.clone(), machine, group));
        self.news.notify_one();
        Ok(())
    }

    fn turn(&self, id: RegionId) -> &Mutex<()> {
        &self.turns[id.0 as usize % self.turns.len()]
    }

    /// Runs a task until the server stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    pub fn leave(&self) {
        self.leaving.store(true, Relaxed);
        self.news.notify_one();
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    pub fn stop(&self) {
        self.engine.close();
        self.stopped.cancel();
        self.replicas.write().clear();
    }
}
