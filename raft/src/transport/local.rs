//! This node as its streams need to know it: who it is, how it dials, and where its peers listen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use terrace_common::{ClusterId, ClusterVersion, IdMap, NodeId, SharedClusterVersion};
use terrace_env::clock::Clock;
use terrace_proto::Dialer;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::consensus::Host;
use crate::history::History;

pub struct LocalNode {
    pub id: NodeId,
    pub address: String,
    /// Spawns tasks for callers that may be on a thread outside the runtime.
    pub runtime: Handle,
    pub dialer: Mutex<Dialer>,
    pub clock: Clock,
    pub has_peer_without_clock: AtomicBool,
    pub is_sick: AtomicBool,
    /// A stream opens with the caller's history, and is refused if that shows the caller's log to be an old copy.
    pub(super) history: Option<Arc<History>>,
    pub(super) cluster: Mutex<Option<ClusterId>>,
    pub cluster_version: SharedClusterVersion,
    pub(super) peer_addresses: Mutex<IdMap<NodeId, PeerAddress>>,
    liveness: watch::Sender<()>,
    /// While this is set, the node opens and accepts no streams.
    pub(super) is_suspended: AtomicBool,
    pub(super) stop: CancellationToken,
}

/// Where another node listens.
pub(super) struct PeerAddress {
    pub address: String,
    /// Whether the address came from that node or from the master. A group's membership only says where the node
    /// listened when it joined.
    pub is_current: bool,
}

impl LocalNode {
    pub fn new(id: NodeId, address: String, history: Option<Arc<History>>, stop: CancellationToken) -> Self {
        Self {
            id,
            address,
            runtime: Handle::current(),
            dialer: Mutex::default(),
            clock: Clock::default(),
            has_peer_without_clock: AtomicBool::new(false),
            is_sick: AtomicBool::new(false),
            history,
            cluster: Mutex::default(),
            cluster_version: SharedClusterVersion::new(ClusterVersion::V1),
            peer_addresses: Mutex::default(),
            liveness: watch::Sender::new(()),
            is_suspended: AtomicBool::new(false),
            stop,
        }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        *self.cluster.lock()
    }

    /// Whether this node's replicas let others win elections.
    pub fn should_not_lead(&self) -> bool {
        self.is_sick.load(SeqCst) || self.clock.problem().is_some()
    }

    /// The current address of `host` if that is known, and otherwise the address in its group's membership.
    pub fn address_of(&self, host: &Host) -> String {
        if host.node == self.id {
            return self.address.clone();
        }
        let addresses = self.peer_addresses.lock();
        let current = addresses.get(&host.node).filter(|known| known.is_current);
        current.map_or(&host.address, |known| &known.address).clone()
    }

    /// Changes whenever a control stream, in either direction, opens, ends, falls silent or is heard again.
    pub fn watch_liveness(&self) -> watch::Receiver<()> {
        self.liveness.subscribe()
    }

    pub(super) fn notify_liveness_changed(&self) {
        self.liveness.send_replace(());
    }

    pub(super) fn check_not_suspended(&self) -> Result<(), tonic::Status> {
        if self.is_suspended.load(SeqCst) {
            return Err(tonic::Status::unavailable(format!("the disk of the node at {} hangs", self.address)));
        }
        Ok(())
    }
}
