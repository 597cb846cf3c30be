//! Asks the other servers and the store how they are, so that `terrace status` does not answer from memory.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use terrace_common::{ErrorKind, NodeId, RegionId, ReplicaId};
use terrace_env::time::Instant;
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Header, IdentifyRequest, Member};
use tokio::sync::{Notify, watch};

use super::Office;
use super::steps::Given;
use crate::map::Server;
use crate::plan::Situation;

/// How long a master, or the store, may take to answer before a status goes on without it.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(700);
/// By then a region server that sends no heartbeat counts as down.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(2100);
const POLL_EVERY: Duration = Duration::from_secs(2);
/// Each probe is a PUT that the store bills. Real writes that fail are reported anyway, so an idle store is probed rarely.
const PROBE_EVERY: Duration = Duration::from_mins(1);
const PROBE_RETRY: Duration = Duration::from_secs(1);
/// The least time between two probes, however often the status is asked for.
const PROBE_GAP: Duration = Duration::from_millis(200);
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct StoreProbe {
    wanted: Notify,
    done: watch::Sender<()>,
}

impl Office {
    /// Waits for a new heartbeat from each region server, an answer from each master, and a probe of the store. The result
    /// is the region servers that still count as up and yet cannot be called, mostly because they have just exited.
    pub async fn refresh(&self) -> HashSet<NodeId> {
        let mut probed = self.store_probe.done.subscribe();
        self.store_probe.wanted.notify_one();
        let (unreachable, (), _) =
            tokio::join!(self.await_heartbeats(), self.poll_masters(), timeout(ANSWER_TIMEOUT, probed.changed()));
        unreachable
    }

    async fn await_heartbeats(&self) -> HashSet<NodeId> {
        let up = self.look(|Situation { map, now, .. }| {
            map.servers.keys().copied().filter(|node| map.is_up(*node, now)).collect::<Vec<_>>()
        });
        let pings = join_all(up.iter().map(|node| timeout(HEARTBEAT_TIMEOUT, self.ping(*node)))).await;
        let (mut unreachable, mut awaited) = (HashSet::new(), Vec::new());
        for (node, ping) in up.into_iter().zip(pings) {
            match ping {
                Ok(Some(serial)) => awaited.push((node, serial)),
                _ => _ = unreachable.insert(node),
            }
        }
        let mut heartbeats = self.heartbeats.subscribe();
        let is_heard = |(node, serial): &(NodeId, u64)| {
            let is_fresh = |server: &Server| server.serial > *serial || !server.is_up(Instant::now());
            self.board.lock().map.servers.get(node).is_none_or(is_fresh)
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

    /// Has a server send a heartbeat. Returns the serial of the one before it, or `None` if the server cannot be called.
    async fn ping(&self, node: NodeId) -> Option<u64> {
        // The first attempt may meet a connection to the server's previous process.
        for _ in 0..2 {
            match self.send(node, RegionId(0), Given::default(), Action::Ping(Empty {})).await {
                Ok(reply) => return Some(reply.serial),
                // A binary of cluster version 1 does not know the step, and sends its next heartbeat in its own time.
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    return self.look(|situation| situation.map.servers.get(&node).map(|server| server.serial));
                }
                Err(_) => {}
            }
        }
        None
    }

    pub async fn poll_masters(&self) {
        let ask = async |master: &Member| {
            let address = self.node.address_of(master);
            let mut client = CoordinationClient::new(self.channel(NodeId(master.node_id), &address).ok()?);
            let request = IdentifyRequest { header: Some(Header::new(None, self.node.id())) };
            let identity = timeout(ANSWER_TIMEOUT, client.identify(request)).await.ok()?.ok()?.into_inner();
            (identity.header?.node_id == master.node_id).then_some((address, identity))
        };
        let answers = join_all(self.other_masters().iter().map(ask)).await;
        self.pulse.lock().masters = answers.into_iter().flatten().collect();
    }

    pub fn other_masters(&self) -> Vec<Member> {
        let mut members = self.group.status().borrow().members.clone();
        members.retain(|member| member.node_id != self.node.id().0);
        members
    }

    /// Also passes the leadership on while this master's clock is wrong.
    pub(super) async fn keep_polling_masters(self: Arc<Self>) {
        loop {
            self.poll_masters().await;
            let has_right_clock = |master: &Member| {
                let pulse = self.pulse.lock();
                let identity = pulse.masters.get(&self.node.address_of(master));
                identity.is_some_and(|it| it.state.as_ref().is_none_or(|state| state.clock_problem.is_empty()))
            };
            if self.node.clock().problem().is_some()
                && let Some(target) = self.other_masters().into_iter().find(|it| !it.learner && has_right_clock(it))
            {
                self.group.transfer_leader(ReplicaId(target.replica_id)).await.ok();
            }
            sleep(POLL_EVERY).await;
        }
    }

    /// An idle cluster would not notice that its store has become read-only.
    pub(super) async fn keep_probing_store(self: Arc<Self>) {
        loop {
            let is_failing = self.pulse.lock().store.write_failure.is_some();
            timeout(if is_failing { PROBE_RETRY } else { PROBE_EVERY }, self.store_probe.wanted.notified()).await.ok();
            let failure = match timeout(PROBE_TIMEOUT, self.store.urgent().probe("master")).await {
                Ok(probed) => probed.err().map(|error| error.to_string()),
                Err(_) => Some(format!("the store {} does not answer", self.store)),
            };
            self.pulse.lock().store.write_failure = failure;
            self.store_probe.done.send_replace(());
            sleep(PROBE_GAP).await;
        }
    }
}
