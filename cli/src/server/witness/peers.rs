//! Calls the other nodes that are this one's witnesses.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use terrace_common::{NodeId, Result};
use terrace_env::time::uptime_ms;
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::witness_client::WitnessClient;
use terrace_proto::cluster::{CompareReply, CompareRequest};
use terrace_raft::Node;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::transport::Channel;

use super::Watch;
use super::service::{decode_reading, encode_reading};

/// This also bounds the error of a clock reading.
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const CALL_EVERY: Duration = Duration::from_secs(1);
/// A master is told as soon as the log grows, but no more often than this. A copy of a busy node's directory that is
/// younger than this can pass for the current one.
const MIN_CALL_GAP: Duration = Duration::from_millis(200);
/// Beside the masters. More would add calls in a large cluster, and no safety.
const MAX_PEERS: usize = 6;

pub(super) struct Peer {
    node: Node,
    client: WitnessClient<Channel>,
    /// From its last reply.
    uptime_ms: Option<u64>,
}

impl Peer {
    pub fn new(node: &Node, address: &str) -> Result<Self> {
        Ok(Self { node: node.clone(), client: WitnessClient::new(node.dialer().channel(address)?), uptime_ms: None })
    }

    /// Takes the peer's clock reading in. Returns `None` if the peer does not answer, as one with an old binary does not.
    pub async fn compare(&mut self, shows_history: bool) -> Option<CompareReply> {
        let request = CompareRequest {
            cluster_id: self.node.cluster().map_or(0, |cluster| cluster.0),
            node_id: self.node.id().0,
            history: shows_history.then(|| self.node.history().describe()),
            clock: Some(encode_reading(self.node.clock().reading())),
            echoed_uptime_ms: self.uptime_ms,
        };
        let started_ms = uptime_ms();
        let reply = timeout(CALL_TIMEOUT, self.client.compare(request)).await.ok()?.ok()?.into_inner();
        self.uptime_ms = Some(reply.uptime_ms);
        // If this process was stalled, the reply can be much older than the timeout.
        let is_recent = Duration::from_millis(uptime_ms() - started_ms) <= 2 * CALL_TIMEOUT;
        if let Some(reading) = reply.clock.filter(|_| is_recent && reply.node_id != self.node.id().0) {
            self.node.clock().hear(NodeId(reply.node_id), decode_reading(reading));
        }
        Some(reply)
    }
}

impl Watch {
    /// Keeps one task for each witness, so that one which is down delays no other.
    pub(super) async fn keep_comparing(self, masters: impl Fn() -> Vec<String>) {
        let (mut tasks, order) = (HashMap::<String, DropGuard>::new(), RandomState::new());
        let mut peers = Vec::from_iter(self.node.stored_peers());
        loop {
            let masters = masters();
            peers.retain(|address| !masters.contains(address));
            peers.sort_by_key(|address| order.hash_one(address));
            peers.truncate(MAX_PEERS);
            tasks.retain(|address, _| masters.contains(address) || peers.contains(address));
            for address in masters.iter().chain(&peers).filter(|address| *address != self.node.address()) {
                tasks.entry(address.clone()).or_insert_with(|| {
                    let stop = CancellationToken::new();
                    let task = self.clone().keep_calling(address.clone(), masters.contains(address));
                    tokio::spawn(stop.clone().run_until_cancelled_owned(task));
                    stop.drop_guard()
                });
            }
            sleep(CALL_EVERY).await;
            self.node.clock().stop_waiting();
            self.node.clock().update();
            peers = Vec::from_iter(self.node.connected_peers());
        }
    }

    async fn keep_calling(self, address: String, is_master: bool) {
        let Ok(mut peer) = Peer::new(&self.node, &address) else { return };
        let (mut log_end, mut has_answered) = (self.node.history().log_end(), false);
        loop {
            log_end.mark_unchanged();
            if let Some(reply) = peer.compare(true).await {
                if reply.witnessed.is_some_and(|mark| !self.node.history().includes(&mark)) {
                    return self.raise_stale(&address);
                }
                if !std::mem::replace(&mut has_answered, true) {
                    self.node.clock().update();
                }
            }
            sleep(MIN_CALL_GAP).await;
            tokio::select! {
                () = sleep(CALL_EVERY - MIN_CALL_GAP) => {}
                Ok(()) = log_end.changed(), if is_master => {}
            }
        }
    }
}
