//! Polls the other servers and the store, so that `terrace status` reports the present and not the last heartbeats.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use terrace_common::{ErrorKind, NodeId, RegionId, ReplicaId};
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Header, IdentifyRequest, Member, NodeState};
use terrace_raft::{Group, Node};
use terrace_store::Store;
use tokio::sync::{Notify, watch};

use super::state::ClusterState;
use super::steps::{Precondition, StepSender};
use crate::map::ServerState;
use crate::stats::ClusterStats;

/// How long a master, or the store, may take to answer before a status goes on without it. One that hangs delays each
/// status by this much.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(700);
/// Just over the time after which a region server that sends no heartbeat counts as down, so waiting longer would tell
/// nothing.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(2100);
/// How often the other masters are polled in the background, and so how stale the metrics and the web page can be about
/// them.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A *probe* writes and deletes a small object. The store bills each, and real writes that fail are reported anyway, so
/// a store that works is probed rarely.
const PROBE_INTERVAL: Duration = Duration::from_mins(1);
/// A failing store is probed often, since this master counts as unready until a probe succeeds.
const PROBE_RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two probes, however often the status is asked for.
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// A probe that takes this long counts as failed. It is long enough that a store which is only slow is not reported.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// The leading master hands over once it has been without the store for this long. Servers check the store every 3 s, so
/// in an outage of the store the others have noticed it too by then, and none is chosen.
const STORE_HANDOVER_DELAY: Duration = Duration::from_secs(5);

pub(crate) struct HealthChecker {
    node: Node,
    group: Group,
    store: Store,
    state: Arc<ClusterState>,
    steps: Arc<StepSender>,
    stats: Arc<Mutex<ClusterStats>>,
    /// Signals every heartbeat, including those that change nothing.
    heartbeats: watch::Sender<()>,
    probe_wanted: Notify,
    probe_done: watch::Sender<()>,
}

impl HealthChecker {
    pub(super) fn new(
        node: Node,
        group: Group,
        store: Store,
        state: Arc<ClusterState>,
        steps: Arc<StepSender>,
        stats: Arc<Mutex<ClusterStats>>,
    ) -> Self {
        Self {
            node,
            group,
            store,
            state,
            steps,
            stats,
            heartbeats: watch::Sender::default(),
            probe_wanted: Notify::new(),
            probe_done: watch::Sender::default(),
        }
    }

    /// Must be called after each heartbeat has been applied to the map.
    pub fn notify_heartbeat(&self) {
        self.heartbeats.send_replace(());
    }

    /// Waits for a new heartbeat from each region server, an answer from each master, and a probe of the store. Returns
    /// the region servers that still count as up and yet cannot be called, mostly because they have just exited.
    pub async fn refresh(&self) -> HashSet<NodeId> {
        let mut probed = self.probe_done.subscribe();
        self.probe_wanted.notify_one();
        tokio::join!(self.poll_nodes(), timeout(ANSWER_TIMEOUT, probed.changed())).0
    }

    /// As [`Self::refresh`], without the probe.
    pub async fn poll_nodes(&self) -> HashSet<NodeId> {
        tokio::join!(self.await_heartbeats(), self.poll_masters()).0
    }

    async fn await_heartbeats(&self) -> HashSet<NodeId> {
        let up = self.state.with_view(|view| view.map.up_servers(view.now));
        let pings = join_all(up.iter().map(|node| timeout(HEARTBEAT_TIMEOUT, self.ping(*node)))).await;
        let (mut unreachable, mut awaited) = (HashSet::new(), Vec::new());
        for (node, ping) in up.into_iter().zip(pings) {
            match ping {
                Ok(Some(serial)) => awaited.push((node, serial)),
                _ => {
                    unreachable.insert(node);
                }
            }
        }
        let mut heartbeats = self.heartbeats.subscribe();
        let is_heard = |(node, serial): &(NodeId, u64)| {
            let is_fresh = |server: &ServerState| server.serial > *serial || !server.is_up(Instant::now());
            self.state.lock().map.servers.get(node).is_none_or(is_fresh)
        };
        let all_heard = async {
            for server in &awaited {
                while !is_heard(server) {
                    heartbeats.changed().await.ok();
                }
            }
        };
        timeout(HEARTBEAT_TIMEOUT, all_heard).await.ok();
        unreachable
    }

    /// Asks a server to send a heartbeat now. Returns the serial of its previous heartbeat, or `None` if it cannot be
    /// called.
    async fn ping(&self, node: NodeId) -> Option<u64> {
        // The first attempt may use a connection to the server's previous process.
        for _ in 0..2 {
            match self.steps.send(node, RegionId(0), Precondition::default(), Action::Ping(Empty {})).await {
                Ok(reply) => return Some(reply.serial),
                // A binary of cluster version 1 does not know the step, and sends its next heartbeat in its own time.
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    return self.state.with_view(|view| view.map.servers.get(&node).map(|server| server.serial));
                }
                Err(_) => {}
            }
        }
        None
    }

    async fn poll_masters(&self) {
        let ask = async |master: &Member| {
            let address = self.node.address_of(master);
            let mut client = CoordinationClient::new(self.steps.channel(NodeId(master.node_id), &address).ok()?);
            let request = IdentifyRequest { header: Some(Header::new(None, self.node.id())), takes_traffic: true };
            let mut identity = timeout(ANSWER_TIMEOUT, client.identify(request)).await.ok()?.ok()?.into_inner();
            if identity.header?.node_id != master.node_id {
                return None;
            }
            self.stats.lock().traffic.record_report(&address, identity.traffic.take(), Instant::now());
            Some((address, identity))
        };
        let answers = join_all(self.state.other_masters().iter().map(ask)).await;
        self.stats.lock().masters = answers.into_iter().flatten().collect();
    }

    /// Polls the other masters. While this master's clock is wrong, or it cannot use the store, also transfers the
    /// leadership to one that has neither problem.
    pub(super) async fn poll_masters_loop(self: Arc<Self>) {
        let mut without_store_since = None;
        loop {
            self.poll_masters().await;
            without_store_since = self.store.failure().map(|_| without_store_since.unwrap_or_else(Instant::now));
            let is_cut_off = without_store_since.is_some_and(|since| since.elapsed() >= STORE_HANDOVER_DELAY);
            let is_fit = |master: &Member| {
                let stats = self.stats.lock();
                let identity = stats.masters.get(&self.node.address_of(master));
                let has_no_problem =
                    |state: &NodeState| state.clock_problem.is_empty() && state.store_failure.is_empty();
                identity.is_some_and(|it| it.state.as_ref().is_none_or(has_no_problem))
            };
            if (self.node.clock().problem().is_some() || is_cut_off)
                && let Some(target) = self.state.other_masters().into_iter().find(|it| !it.learner && is_fit(it))
            {
                self.group.transfer_leader(ReplicaId(target.replica_id)).await.ok();
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Probes the store, since an idle cluster would otherwise not notice that the store has become read-only.
    pub(super) async fn probe_store_loop(self: Arc<Self>) {
        loop {
            let is_failing = self.stats.lock().store.write_failure.is_some();
            timeout(if is_failing { PROBE_RETRY_INTERVAL } else { PROBE_INTERVAL }, self.probe_wanted.notified())
                .await
                .ok();
            let failure = match timeout(PROBE_TIMEOUT, self.store.urgent().probe("master")).await {
                Ok(probed) => probed.err().map(|error| error.to_string()),
                Err(_) => Some(format!("the store {} does not answer", self.store)),
            };
            self.stats.lock().store.write_failure = failure;
            self.probe_done.send_replace(());
            sleep(MIN_PROBE_INTERVAL).await;
        }
    }
}
