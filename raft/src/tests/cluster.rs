//! Nodes in one process, on simulated disks and real sockets. Node `n` holds the replicas with id `n + 1`.
//!
//! A test on a current-thread runtime must set `start_paused`, and the cluster then [drives the clock](super::clock).

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{ClusterId, NodeId, ReplicaId, Result};
use terrace_env::sim::{SimDisk, test_seed};
use terrace_env::time::timeout;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::JoinHandle;
use tokio_util::sync::DropGuard;
use tonic::service::RoutesBuilder;
use tonic::transport::Server as Grpc;
use tonic::transport::server::TcpIncoming;

use super::clock::drive_paused_clock;
use super::journal::Journal;
use super::network::Network;
use super::{TEST_TIMEOUT, eventually, until};
use crate::GroupId;
use crate::{Group, Member, Node, NodeOptions};

pub const CLUSTER: ClusterId = ClusterId(7);
pub const GROUP: GroupId = GroupId(1);

pub fn replica(node: usize) -> ReplicaId {
    ReplicaId(node as u64 + 1)
}

pub struct Server {
    pub id: NodeId,
    pub disk: SimDisk,
    pub address: String,
    running: Option<(Node, JoinHandle<()>)>,
    groups: BTreeMap<GroupId, (Group, Arc<Journal>)>,
}

pub struct Cluster {
    pub network: Arc<Network>,
    pub servers: Vec<Server>,
    log_bytes: u64,
    seed: u64,
    _clock: Option<DropGuard>,
}

impl Cluster {
    pub async fn new(nodes: usize, log_bytes: u64) -> Self {
        let _clock = (Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread).then(drive_paused_clock);
        let mut cluster = Self { network: Arc::default(), servers: Vec::new(), log_bytes, seed: test_seed(), _clock };
        for node in 0..nodes {
            let (id, address) = (NodeId(100 + node as u64), cluster.network.listen(node).await);
            cluster.servers.push(Server { id, disk: SimDisk::default(), address, running: None, groups: [].into() });
            cluster.start(node).await;
        }
        cluster
    }

    /// Three nodes that hold [`GROUP`].
    pub async fn of_three() -> Self {
        let mut cluster = Self::new(3, 1 << 20).await;
        cluster.create(GROUP, &[0, 1, 2]).await;
        cluster
    }

    pub async fn start(&mut self, index: usize) {
        let server = &mut self.servers[index];
        let options = NodeOptions {
            disk: Arc::new(server.disk.clone()),
            dir: "/data".into(),
            node_id: server.id,
            address: server.address.clone(),
            log_bytes: self.log_bytes,
        };
        let node = Node::open(options).await.unwrap();
        node.set_cluster(CLUSTER);
        let mut routes = RoutesBuilder::default();
        node.add_service(&mut routes);
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        self.network.attach(&server.address, incoming.local_addr().unwrap());
        let serve = Grpc::builder().add_routes(routes.routes()).serve_with_incoming(incoming);
        server.running = Some((node.clone(), tokio::spawn(async { serve.await.unwrap() })));
        for id in node.stored_group_ids() {
            self.start_group(index, id).await;
        }
    }

    pub async fn start_group(&mut self, index: usize, id: GroupId) {
        let journal = Arc::new(Journal::new(&self.node(index).stored_snapshot(id).unwrap()));
        let group = self.node(index).start_group(id, journal.clone()).await.unwrap();
        self.servers[index].groups.insert(id, (group, journal));
    }

    /// Cuts the node's power.
    pub async fn kill(&mut self, index: usize) {
        let server = &mut self.servers[index];
        let (node, grpc) = server.running.take().unwrap();
        self.seed += 1;
        server.disk = server.disk.crash(self.seed);
        self.network.detach(&server.address);
        grpc.abort();
        server.groups.clear();
        node.shutdown().await;
    }

    pub async fn create(&mut self, id: GroupId, nodes: &[usize]) {
        let members: Vec<_> = nodes.iter().map(|node| self.member(*node)).collect();
        for &node in nodes {
            assert!(self.node(node).seed_group(id, replica(node), members.clone(), "seed".into()).await.unwrap());
            self.start_group(node, id).await;
        }
    }

    pub fn member(&self, node: usize) -> Member {
        let Server { id, address, .. } = &self.servers[node];
        Member { replica_id: replica(node).0, node_id: id.0, address: address.clone(), learner: false }
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.servers[node].running.is_some()
    }

    pub fn node(&self, node: usize) -> &Node {
        &self.servers[node].running.as_ref().unwrap().0
    }

    pub fn group(&self, node: usize, id: GroupId) -> &Group {
        &self.servers[node].groups[&id].0
    }

    pub fn journal(&self, node: usize, id: GroupId) -> &Journal {
        &self.servers[node].groups[&id].1
    }

    /// Waits until one of `nodes` leads, and the others know it.
    pub async fn leader_among(&self, id: GroupId, nodes: &[usize]) -> usize {
        eventually("there is a leader", || {
            let leader = nodes.iter().copied().find(|node| self.group(*node, id).leading().is_some())?;
            let known = |node: &usize| self.group(*node, id).status().borrow().leader.as_ref().map(|it| it.replica_id);
            nodes.iter().all(|node| known(node) == Some(replica(leader).0)).then_some(leader)
        })
        .await
    }

    /// Submits once, to a node that must be leading.
    pub async fn submit(&self, node: usize, id: GroupId, command: impl Into<Bytes>) -> Result<Bytes> {
        let group = self.group(node, id);
        let proposal = group.submit(group.leading().expect("the node leads"), command.into()).await;
        timeout(TEST_TIMEOUT, proposal).await.expect("the proposal resolves")
    }

    /// Writes through whichever of `nodes` leads, trying until it is acknowledged. Returns that node.
    pub async fn write(&self, id: GroupId, nodes: &[usize], command: impl Into<Bytes>) -> usize {
        let command = command.into();
        let attempts = async {
            loop {
                let leading = |node: &usize| Some((*node, self.group(*node, id).leading()?));
                let (node, term) = eventually("there is a leader", || nodes.iter().find_map(leading)).await;
                if self.group(node, id).submit(term, command.clone()).await.await.is_ok() {
                    return node;
                }
            }
        };
        timeout(TEST_TIMEOUT, attempts).await.expect("the write is acknowledged")
    }

    /// Waits until all of `nodes` have applied these commands and no others, ignoring repeats.
    pub async fn applied(&self, id: GroupId, nodes: &[usize], words: &[&str]) {
        for node in nodes {
            until(&format!("node {node} has {words:?} in group {id}"), || {
                let mut applied = self.journal(*node, id).words();
                applied.dedup();
                applied == words
            })
            .await;
        }
    }
}

pub const ALL: [usize; 3] = [0, 1, 2];

pub fn others(node: usize) -> [usize; 2] {
    [(node + 1) % 3, (node + 2) % 3]
}
