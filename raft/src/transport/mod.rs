//! Carries all groups' messages between nodes, and knows which nodes are alive.
//!
//! A node opens two lanes to each node that it has something to ask: `control` for small messages that must not
//! wait, and `bulk` for entries and snapshots. Each lane is a gRPC stream on a TCP connection of its own.

mod connection;
mod lane;
mod service;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{ClusterId, ClusterVersion, NodeId};
use terrace_env::clock::Clock;
use terrace_proto::Dialer;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::connection::{Answer, Connection};
pub use self::lane::Lane;
pub use self::service::{Handler, Response, Session, add_service};
use crate::History;
use crate::consensus::Host;

const PROTOCOL_VERSION: u32 = 1;
/// The largest snapshot, and the requests batched with it.
const MESSAGE_BYTES: usize = (1 << 30) + (16 << 20);

/// How often [`Transport::tick`] is called.
pub const TICK: Duration = Duration::from_millis(100);
/// A node that has said nothing for this many ticks is taken for dead.
const SILENT_TICKS: u32 = 10;
/// The lanes to a node are closed when no group has needed them for this many ticks.
const UNUSED_TICKS: u32 = 600;

/// How long the other end has said nothing. It is counted in ticks and not in time, so that a node that was
/// itself stalled does not blame the others.
#[derive(Default)]
struct Silence(AtomicU32);

impl Silence {
    fn is_long(&self) -> bool {
        self.0.load(Ordering::SeqCst) >= SILENT_TICKS
    }

    /// Returns whether the silence has just become long.
    fn tick(&self) -> bool {
        self.0.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |ticks| ticks.checked_add(1)) == Ok(SILENT_TICKS - 1)
    }

    /// Returns whether it had been long.
    fn end(&self) -> bool {
        self.0.swap(0, Ordering::SeqCst) >= SILENT_TICKS
    }
}

/// Another node.
pub struct Peer {
    pub control: Arc<Lane>,
    pub bulk: Arc<Lane>,
    unused_ticks: AtomicU32,
    _lanes: DropGuard,
}

impl Peer {
    pub fn is_responsive(&self) -> bool {
        self.control.connection().is_some_and(|connection| connection.is_responsive())
    }

    fn retry_now(&self) {
        self.control.retry_now();
        self.bulk.retry_now();
    }
}

/// Where a node listens.
struct Address {
    text: String,
    /// Whether the node or the master said so. A group's member list only knows where the node once was.
    current: bool,
}

pub struct Transport {
    pub node: NodeId,
    pub address: String,
    /// For the calls that may come from other threads.
    pub runtime: Handle,
    pub dialer: Mutex<Dialer>,
    pub clock: Clock,
    /// A stream opens with the caller's history, and is refused if that is of an old copy of a data directory.
    history: Option<Arc<History>>,
    cluster: Mutex<Option<ClusterId>>,
    cluster_version: AtomicU32,
    addresses: Mutex<HashMap<NodeId, Address>>,
    peers: Mutex<HashMap<NodeId, Arc<Peer>>>,
    /// The newest incoming stream from each node, by whether it is the bulk lane.
    sessions: Mutex<HashMap<(NodeId, bool), Arc<Session>>>,
    liveness: watch::Sender<()>,
    muted: AtomicBool,
    stop: CancellationToken,
}

impl Transport {
    pub fn new(node: NodeId, address: String, history: Option<Arc<History>>, stop: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            node,
            address,
            runtime: Handle::current(),
            dialer: Mutex::default(),
            clock: Clock::default(),
            history,
            cluster: Mutex::default(),
            cluster_version: AtomicU32::new(ClusterVersion::V1.0),
            addresses: Mutex::default(),
            peers: Mutex::default(),
            sessions: Mutex::default(),
            liveness: watch::Sender::new(()),
            muted: AtomicBool::new(false),
            stop,
        })
    }

    pub fn set_cluster(&self, cluster: ClusterId) {
        *self.cluster.lock() = Some(cluster);
        self.peers.lock().values().for_each(|peer| peer.retry_now());
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        *self.cluster.lock()
    }

    pub fn cluster_version(&self) -> ClusterVersion {
        ClusterVersion(self.cluster_version.load(Ordering::SeqCst))
    }

    pub fn set_cluster_version(&self, version: ClusterVersion) {
        self.cluster_version.fetch_max(version.0, Ordering::SeqCst);
    }

    pub fn connected_addresses(&self) -> BTreeSet<String> {
        let mut nodes: Vec<_> = self.sessions.lock().keys().map(|(node, _)| *node).collect();
        nodes.extend(self.peers.lock().iter().filter(|(_, peer)| peer.is_responsive()).map(|(node, _)| *node));
        let addresses = self.addresses.lock();
        nodes.iter().filter_map(|node| Some(addresses.get(node)?.text.clone())).collect()
    }

    pub fn set_address(&self, node: NodeId, address: &str) {
        let before = self.addresses.lock().insert(node, Address { text: address.to_owned(), current: true });
        if before.is_none_or(|before| before.text != address) {
            self.retry_now(node);
        }
    }

    fn retry_now(&self, node: NodeId) {
        if let Some(peer) = self.peers.lock().get(&node) {
            peer.retry_now();
        }
    }

    pub fn address_of(&self, host: &Host) -> String {
        if host.node == self.node {
            return self.address.clone();
        }
        let addresses = self.addresses.lock();
        addresses.get(&host.node).filter(|known| known.current).map_or(&host.address, |known| &known.text).clone()
    }

    /// The lanes to a node, which stay open while the result is held.
    pub fn peer(self: &Arc<Self>, host: &Host) -> Arc<Peer> {
        let known = self.peers.lock().get(&host.node).cloned();
        if known.as_ref().is_none_or(|peer| !peer.is_responsive()) {
            let mut addresses = self.addresses.lock();
            if addresses.get(&host.node).is_none_or(|known| !known.current) {
                addresses.insert(host.node, Address { text: host.address.clone(), current: false });
            }
        }
        let peer = known.unwrap_or_else(|| {
            self.peers.lock().entry(host.node).or_insert_with(|| Arc::new(self.open_peer(host.node))).clone()
        });
        peer.unused_ticks.store(0, Ordering::Relaxed);
        peer
    }

    fn open_peer(self: &Arc<Self>, node: NodeId) -> Peer {
        let stop = self.stop.child_token();
        let [control, bulk] = [false, true].map(|bulk| Lane::open(self, node, bulk, stop.clone()));
        Peer { control, bulk, unused_ticks: AtomicU32::new(0), _lanes: stop.drop_guard() }
    }

    /// Changes whenever a control lane, in either direction, opens, ends, falls silent or is heard again.
    pub fn liveness(&self) -> watch::Receiver<()> {
        self.liveness.subscribe()
    }

    fn liveness_changed(&self) {
        self.liveness.send_replace(());
    }

    pub fn has_peers(&self) -> bool {
        !self.peers.lock().is_empty() || !self.sessions.lock().is_empty()
    }

    /// While it is muted, the node ends all its streams and takes no new ones. Returns whether it was.
    pub fn set_muted(&self, muted: bool) -> bool {
        let was_muted = self.muted.swap(muted, Ordering::SeqCst);
        if muted {
            self.sessions.lock().values().for_each(|session| session.ended.cancel());
            let peers = self.peers.lock();
            let lanes = peers.values().flat_map(|peer| [&peer.control, &peer.bulk]);
            lanes.filter_map(|lane| lane.connection()).for_each(|connection| connection.close());
        }
        was_muted
    }

    fn check_unmuted(&self) -> Result<(), tonic::Status> {
        match self.muted.load(Ordering::SeqCst) {
            true => Err(tonic::Status::unavailable(format!("the disk of the node at {} hangs", self.address))),
            false => Ok(()),
        }
    }

    /// Pings every peer, and notices those that have fallen silent.
    pub fn tick(&self) {
        let mut changed = false;
        self.peers.lock().retain(|_, peer| {
            changed |= peer.control.connection().is_some_and(|connection| connection.ping());
            Arc::strong_count(peer) > 1 || peer.unused_ticks.fetch_add(1, Ordering::Relaxed) < UNUSED_TICKS
        });
        self.sessions.lock().retain(|(_, bulk), session| {
            changed |= !bulk && session.silence.tick();
            !session.ended.is_cancelled()
        });
        if changed {
            self.liveness_changed();
        }
    }
}
