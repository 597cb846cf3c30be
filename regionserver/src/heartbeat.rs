//! Tells the leading master that this server is alive, and what has changed among its replicas.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{ClusterVersion, NodeId, TrafficByTable};
use terrace_env::random::random_id;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::{Header, Heartbeat, HeartbeatReply, NodeState, Report, TrafficReport};
use terrace_raft::NodeIdentity;
use terrace_store::Store;

use crate::host::Host;
use crate::keyring::Keyring;
use crate::masters::{Masters, RETRY_DELAY};
use crate::metrics::{CallMetrics, server_stats};
use crate::report_serial::ReportSerial;

/// A server counts as down after 2 s of silence, so a heartbeat or two may be lost.
const INTERVAL: Duration = Duration::from_millis(500);
/// A change is reported sooner than the interval. Changes within this time share a heartbeat.
const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// The interval while a region led here has a learner. The master waits to hear that the learner has caught up, and
/// nothing wakes the heartbeat when it does.
const LEARNER_INTERVAL: Duration = Duration::from_millis(100);

/// By region id.
type Reports = HashMap<u64, Report>;

/// Store traffic that no master has acknowledged yet. Every heartbeat repeats it until one has.
struct PendingTraffic {
    id: u64,
    traffic: TrafficByTable,
    taken: Instant,
    age_when_taken: Duration,
}

impl PendingTraffic {
    fn take(store: &Store) -> Self {
        let (traffic, age_when_taken) = store.take_traffic();
        Self { id: random_id(), traffic, taken: Instant::now(), age_when_taken }
    }

    fn report(&self) -> TrafficReport {
        TrafficReport::new(self.id, &self.traffic, self.age_when_taken + self.taken.elapsed())
    }
}

pub(crate) struct HeartbeatSender {
    pub host: Arc<Host>,
    pub masters: Arc<Masters>,
    pub keyring: Arc<Keyring>,
    pub calls: Arc<CallMetrics>,
    pub serial: Arc<ReportSerial>,
    pub identity: Arc<dyn NodeIdentity>,
    pub zone: String,
}

impl HeartbeatSender {
    /// Never returns.
    pub async fn run(self) {
        let server = &self.host.server;
        // The reports that the master has, or `None` if it must be sent all.
        let mut acknowledged: Option<Reports> = None;
        let mut catalog_version = 0;
        let mut stats_due = Instant::now();
        let mut pending_traffic = None;
        loop {
            // A server whose disk hangs stays silent, so that the master counts it as down.
            while server.node.is_disk_hung() {
                sleep(RETRY_DELAY).await;
            }
            let started = Instant::now();
            let (serial, repeated) = self.serial.begin_heartbeat();
            let reports: Reports =
                self.host.replicas().iter().map(|replica| (replica.peer.id().0, replica.report())).collect();

            let previous = acknowledged.take();
            let must_send = |report: &&Report| {
                repeated.contains(&report.region_id)
                    || previous.as_ref().is_none_or(|previous| previous.get(&report.region_id) != Some(report))
            };
            let known_to_master = previous.iter().flat_map(HashMap::keys).chain(&repeated);
            let traffic = pending_traffic.get_or_insert_with(|| PendingTraffic::take(server.engine.store()));
            let heartbeat = Heartbeat {
                header: Some(Header::new(Some(server.cluster), server.node.id())),
                address: server.node.address().to_owned(),
                zone: self.zone.clone(),
                leaving: server.is_leaving(),
                disk_full: server.node.is_disk_full(),
                state: Some(NodeState {
                    served_corrupt: self.calls.has_served_corrupt(),
                    sickness: server.health.describe(),
                    archive_problem: server.archiver.problem(),
                    ..NodeState::new(
                        server.node.cluster_version(),
                        server.node.clock(),
                        server.health.store_failure(server),
                    )
                }),
                serial,
                full: previous.is_none(),
                reports: reports.values().filter(must_send).cloned().collect(),
                gone_region_ids: known_to_master.filter(|id| !reports.contains_key(id)).copied().collect(),
                catalog_version,
                stats: (started >= stats_due).then(|| server_stats(&self.host, &self.calls)),
                quota_demands: (started >= stats_due).then(|| server.quotas.demands()),
                traffic: Some(traffic.report()),
            };
            // The pauses below grow with this, so that a server with many regions spends little of its time on reports.
            let report_time = started.elapsed();
            if heartbeat.stats.is_some() {
                stats_due = started + INTERVAL / 2;
            }

            let Some(reply) = self.masters.send(heartbeat).await else {
                sleep(RETRY_DELAY.max(50 * report_time).min(INTERVAL)).await;
                continue;
            };
            pending_traffic = None;
            catalog_version = reply.catalog_version;
            let wants_full = reply.wants_full;
            self.apply_reply(reply, started).await;
            if wants_full {
                continue;
            }
            let has_learner =
                reports.values().any(|report| report.leading && report.members.iter().any(|member| member.learner));
            acknowledged = Some(reports);
            sleep(MIN_INTERVAL.max(10 * report_time).min(INTERVAL)).await;
            timeout(if has_learner { LEARNER_INTERVAL } else { INTERVAL }, server.heartbeat_wakeup()).await.ok();
        }
    }

    /// Takes the tokens, the quotas, the cluster version and the servers' addresses from the reply to a heartbeat.
    async fn apply_reply(&self, reply: HeartbeatReply, sent: Instant) {
        let server = &self.host.server;
        if self.keyring.update(reply.tokens, sent).await {
            // The master is waiting to hear that this server has the new tokens.
            server.wake_heartbeat();
        }
        if reply.quota_shares.is_some_and(|shares| server.quotas.update(shares)) {
            server.wake_heartbeat();
        }
        if let Some(settings) = reply.settings {
            server.settings.send_replace(settings);
        }
        let version = ClusterVersion::decode(reply.cluster_version);
        if version > server.node.cluster_version() {
            match server.node.raise_version(&self.identity, version).await {
                Ok(()) => server.wake_heartbeat(),
                Err(error) => tracing::debug!("cannot take cluster version {version} yet: {error}"),
            }
        }
        for (node, address) in &reply.addresses {
            server.node.set_address(NodeId(*node), address);
        }
    }
}
