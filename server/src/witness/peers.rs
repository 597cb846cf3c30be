//! Calls the other nodes that are this node's witnesses.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use terrace_common::{NodeId, Result};
use terrace_env::random::random_id;
use terrace_env::time::{sleep, timeout, uptime_ms};
use terrace_proto::cluster::witness_client::WitnessClient;
use terrace_proto::cluster::{CompareReply, CompareRequest, LogHistory};
use terrace_raft::Node;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Code;
use tonic::transport::Channel;

use super::alarm::Alarm;
use super::answers::MasterAnswers;
use super::service::{decode_reading, encode_reading};

/// How long a start waits for a witness that is down. This also bounds the age, and so the error, of a clock reading.
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// Every witness is called at least this often, which also keeps the clock readings fresh while the log is idle.
const CALL_INTERVAL: Duration = Duration::from_secs(1);
/// A master is called as soon as the log grows, but at most this often, which bounds the masters' load. A copy of a
/// busy node's data directory that is less than this old can pass for the current one.
const MIN_CALL_INTERVAL: Duration = Duration::from_millis(200);
/// The witnesses besides the masters. More would add calls in a large cluster, and no safety.
const MAX_PEERS: usize = 6;

/// Returns the current addresses of the masters, which can change while the node runs.
pub(super) type CurrentMasters = Box<dyn Fn() -> Vec<String> + Send>;

/// A client of one other node's `Witness` service.
pub(super) struct Peer {
    node: Node,
    address: String,
    client: WitnessClient<Channel>,
    /// The peer's uptime in its last reply, which the next request echoes.
    peer_uptime_ms: Option<u64>,
}

impl Peer {
    pub fn new(node: &Node, address: &str) -> Result<Self> {
        let client = WitnessClient::new(node.dialer().channel(address)?);
        Ok(Self { node: node.clone(), address: address.to_owned(), client, peer_uptime_ms: None })
    }

    /// Shows the peer this node's `history`, if given, and exchanges clock readings with it. Returns `None` if the call
    /// fails, as it does with a peer whose binary is too old to have the service.
    pub async fn compare(&mut self, history: Option<LogHistory>) -> Option<CompareReply> {
        // A starting node asks only once, and must not take a witness whose lookup is slow for one that is down.
        self.node.dialer().look_up(&self.address).await.ok()?;
        let request = CompareRequest {
            cluster_id: self.node.cluster().map_or(0, |cluster| cluster.0),
            node_id: self.node.id().0,
            history,
            clock: Some(encode_reading(self.node.clock().reading())),
            echoed_uptime_ms: self.peer_uptime_ms,
        };
        let started_ms = uptime_ms();
        let reply = timeout(CALL_TIMEOUT, self.client.compare(request)).await.ok()?;
        if reply.as_ref().is_err_and(|status| status.code() == Code::Unimplemented) {
            self.node.note_peer_without_clock();
        }
        let reply = reply.ok()?.into_inner();
        self.peer_uptime_ms = Some(reply.uptime_ms);
        // If this process was stalled, the reply's clock reading can be much older than the timeout.
        let is_recent = Duration::from_millis(uptime_ms() - started_ms) <= 2 * CALL_TIMEOUT;
        if let Some(reading) = reply.clock.filter(|_| is_recent && reply.node_id != self.node.id().0) {
            self.node.clock().hear(NodeId(reply.node_id), decode_reading(reading));
        }
        Some(reply)
    }
}

/// Chooses the witnesses anew in each interval, and updates the node's clock from the readings that have arrived. Each
/// witness is called by a task of its own, so that one which is down delays no other.
pub(super) async fn run_peer_checks(node: Node, alarm: Alarm, masters: CurrentMasters, answers: MasterAnswers) {
    let mut call_loops = BTreeMap::<String, DropGuard>::new();
    // Peers are ranked by a salted hash. So each node chooses different ones, and keeps its choice while they stay up.
    let salt = random_id();
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let mut peers = Vec::from_iter(node.stored_peers());
    loop {
        let masters = masters();
        answers.set_masters(masters.iter().filter(|address| *address != node.address()));
        peers.retain(|address| !masters.contains(address));
        peers.sort_by_key(|address| hasher.hash_one((salt, address)));
        peers.truncate(MAX_PEERS);
        call_loops.retain(|address, _| masters.contains(address) || peers.contains(address));
        for address in masters.iter().chain(&peers).filter(|address| *address != node.address()) {
            call_loops.entry(address.clone()).or_insert_with(|| {
                let stop = CancellationToken::new();
                let calls =
                    call_loop(node.clone(), alarm.clone(), answers.clone(), address.clone(), masters.contains(address));
                tokio::spawn(stop.clone().run_until_cancelled_owned(calls));
                stop.drop_guard()
            });
        }
        sleep(CALL_INTERVAL).await;
        node.clock().stop_waiting();
        node.clock().update();
        peers = Vec::from_iter(node.connected_peers());
    }
}

/// Keeps reporting this node's history to one witness, until that witness proves the data directory stale.
async fn call_loop(node: Node, alarm: Alarm, answers: MasterAnswers, address: String, is_master: bool) {
    let Ok(mut peer) = Peer::new(&node, &address) else { return };
    let mut log_end = node.history().log_end();
    let mut has_answered = false;
    loop {
        log_end.mark_unchanged();
        let asked_ms = uptime_ms();
        if let Some(reply) = peer.compare(Some(node.history().describe())).await {
            if reply.witnessed.is_some_and(|mark| !node.history().includes(&mark)) {
                alarm.raise_stale(&node, &address);
                return;
            }
            answers.record(&address, asked_ms);
            if !has_answered {
                // Use a peer's first reading at once, because the node may be waiting to learn the time.
                has_answered = true;
                node.clock().update();
            }
        }
        sleep(MIN_CALL_INTERVAL).await;
        tokio::select! {
            () = sleep(CALL_INTERVAL - MIN_CALL_INTERVAL) => {}
            Ok(()) = log_end.changed(), if is_master => {}
        }
    }
}
