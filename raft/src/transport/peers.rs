//! All of a node's streams, in both directions, and the timer tick that watches them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dashmap::DashMap;
use parking_lot::Mutex;
use terrace_common::{ClusterId, IdHasher, IdMap, NodeId};
use tokio_util::sync::DropGuard;

use super::inbound::InboundStream;
use super::local::{LocalNode, PeerAddress};
use super::outbound::OutboundStream;
use super::protocol::StreamKind;
use crate::consensus::Host;

/// The streams to a node are closed once no group has used them for this many ticks, which is a minute. Until then they
/// cost pings, and afterwards the next request must wait for a new connection.
const MAX_UNUSED_TICKS: u32 = 600;

/// The two streams to another node.
pub struct Peer {
    pub control: Arc<OutboundStream>,
    pub bulk: Arc<OutboundStream>,
    unused_ticks: AtomicU32,
    _close_on_drop: DropGuard,
}

impl Peer {
    pub fn is_responsive(&self) -> bool {
        self.control.connection().is_some_and(|connection| connection.is_responsive())
    }

    fn reconnect_now(&self) {
        self.control.reconnect_now();
        self.bulk.reconnect_now();
    }
}

pub struct Transport {
    pub local: Arc<LocalNode>,
    /// Every round of read confirmation looks its node up here.
    peers: DashMap<NodeId, Arc<Peer>, IdHasher>,
    /// The newest stream of each kind from each node. No request looks here, so one lock is enough.
    inbound: Mutex<IdMap<(NodeId, StreamKind), Arc<InboundStream>>>,
}

impl Transport {
    pub fn new(local: LocalNode) -> Arc<Self> {
        Arc::new(Self {
            local: Arc::new(local),
            peers: DashMap::with_hasher_and_shard_amount(IdHasher::default(), terrace_env::task::shard_count()),
            inbound: Mutex::default(),
        })
    }

    pub fn set_cluster(&self, cluster: ClusterId) {
        *self.local.cluster.lock() = Some(cluster);
        self.peers.iter().for_each(|peer| peer.reconnect_now());
    }

    pub fn connected_addresses(&self) -> BTreeSet<String> {
        let mut nodes: Vec<_> = self.inbound.lock().keys().map(|(node, _)| *node).collect();
        nodes.extend(self.peers.iter().filter(|peer| peer.is_responsive()).map(|peer| *peer.key()));
        let addresses = self.local.peer_addresses.lock();
        nodes.iter().filter_map(|node| Some(addresses.get(node)?.address.clone())).collect()
    }

    pub fn set_address(&self, node: NodeId, address: &str) {
        let current = PeerAddress { address: address.to_owned(), is_current: true };
        let before = self.local.peer_addresses.lock().insert(node, current);
        if before.is_none_or(|before| before.address != address) {
            self.reconnect_now(node);
        }
    }

    /// Cuts short the backoff of any stream to `node` that is down.
    pub(super) fn reconnect_now(&self, node: NodeId) {
        if let Some(peer) = self.peers.get(&node) {
            peer.reconnect_now();
        }
    }

    /// The streams to a node, which are opened if need be, and stay open while the result is held.
    pub fn peer(&self, host: &Host) -> Arc<Peer> {
        let known = self.peers.get(&host.node).map(|peer| peer.clone());
        if known.as_ref().is_none_or(|peer| !peer.is_responsive()) {
            let mut addresses = self.local.peer_addresses.lock();
            if addresses.get(&host.node).is_none_or(|known| !known.is_current) {
                addresses.insert(host.node, PeerAddress { address: host.address.clone(), is_current: false });
            }
        }
        let peer = known.unwrap_or_else(|| {
            self.peers.entry(host.node).or_insert_with(|| Arc::new(self.open_peer(host.node))).clone()
        });
        peer.unused_ticks.store(0, Ordering::Relaxed);
        peer
    }

    fn open_peer(&self, node: NodeId) -> Peer {
        let stop = self.local.stop.child_token();
        let open = |kind| OutboundStream::open(&self.local, node, kind, stop.clone());
        let (control, bulk) = (open(StreamKind::Control), open(StreamKind::Bulk));
        Peer { control, bulk, unused_ticks: AtomicU32::new(0), _close_on_drop: stop.drop_guard() }
    }

    /// Records a stream that has just been accepted, and closes the one that it replaces.
    pub(super) fn register_inbound(&self, kind: StreamKind, stream: Arc<InboundStream>) {
        if let Some(replaced) = self.inbound.lock().insert((stream.from, kind), stream) {
            replaced.closed.cancel();
        }
    }

    pub fn has_peers(&self) -> bool {
        !self.peers.is_empty() || !self.inbound.lock().is_empty()
    }

    /// A suspended node closes all its streams and allows no new ones, so that other nodes take it for dead.
    /// Returns whether the node was suspended before.
    pub fn set_suspended(&self, is_suspended: bool) -> bool {
        let was_suspended = self.local.is_suspended.swap(is_suspended, Ordering::SeqCst);
        if is_suspended {
            self.inbound.lock().values().for_each(|stream| stream.closed.cancel());
            for peer in &self.peers {
                let connections = [&peer.control, &peer.bulk].into_iter().filter_map(|stream| stream.connection());
                connections.for_each(|connection| connection.close());
            }
        }
        was_suspended
    }

    /// Pings every peer, notices those that have fallen silent, and forgets streams that are unused or closed.
    pub fn tick(&self) {
        let mut fell_silent = false;
        self.peers.retain(|_, peer| {
            fell_silent |= peer.control.connection().is_some_and(|connection| connection.ping());
            Arc::strong_count(peer) > 1 || peer.unused_ticks.fetch_add(1, Ordering::Relaxed) < MAX_UNUSED_TICKS
        });
        self.inbound.lock().retain(|(_, kind), stream| {
            fell_silent |= *kind == StreamKind::Control && stream.silence.tick();
            !stream.closed.is_cancelled()
        });
        if fell_silent {
            self.local.notify_liveness_changed();
        }
    }
}
