//! Tells the leading master that this server lives, and what has changed among its replicas.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{ClusterId, ClusterVersion, Error, ErrorKind, NodeId, Result};
use terrace_env::time::Instant;
use terrace_env::time::{sleep, timeout};
use terrace_proto::Dialer;
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Header, Heartbeat, HeartbeatReply, IdentifyRequest, NodeState, Report};
use terrace_proto::v1::error::Redirect;
use terrace_raft::NodeIdentity;
use tokio::sync::watch;
use tonic::transport::Channel;

use crate::RegionServer;
use crate::replica::Replica;

const INTERVAL: Duration = Duration::from_millis(500);
/// News is sent sooner than the interval, but no more often than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(1);

/// The masters as far as this server knows them.
pub(crate) struct Masters {
    /// Those that it was started with, which it never forgets.
    given: Vec<String>,
    dialer: Dialer,
    /// The likeliest leader first.
    known: Mutex<Vec<(String, Channel)>>,
    /// Whether the masters accept this server, once one has said.
    verdict: watch::Sender<Option<Result<()>>>,
    /// As the last reply said.
    is_refilling: AtomicBool,
}

impl Masters {
    pub fn new(given: Vec<String>, dialer: Dialer) -> Result<Self> {
        let known: Vec<_> =
            given.iter().map(|address| Ok((address.clone(), dialer.channel(address)?))).collect::<Result<_>>()?;
        if known.is_empty() {
            return Err(Error::invalid("a region server needs the address of at least one master"));
        }
        Ok(Self {
            given,
            dialer,
            known: Mutex::new(known),
            verdict: watch::Sender::new(None),
            is_refilling: false.into(),
        })
    }

    /// Whether this server has taken the place of one that lost its disk, whose replicas have not all been rebuilt.
    pub fn is_refilling(&self) -> bool {
        self.is_refilling.load(Relaxed)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.known.lock().iter().map(|(address, _)| address.clone()).collect()
    }

    pub async fn verdict(&self, wanted: fn(&Result<()>) -> bool) -> Result<()> {
        let mut verdicts = self.verdict.subscribe();
        let verdict = verdicts.wait_for(|verdict| verdict.as_ref().is_some_and(wanted)).await;
        verdict.ok().and_then(|verdict| verdict.clone()).expect("the sender lives, and the wait was for a verdict")
    }

    fn likeliest(&self) -> (String, CoordinationClient<Channel>) {
        let (address, channel) = self.known.lock()[0].clone();
        (address, CoordinationClient::new(channel))
    }

    fn try_next(&self) {
        self.known.lock().rotate_left(1);
    }

    /// Takes these as the masters, likeliest first.
    fn learn(&self, addresses: &[String]) {
        let mut known = self.known.lock();
        let mut old: HashMap<_, _> = known.drain(..).collect();
        for address in addresses.iter().chain(&self.given) {
            if known.iter().all(|(other, _)| other != address) {
                let channel = old.remove(address).or_else(|| self.dialer.channel(address).ok());
                known.extend(channel.map(|channel| (address.clone(), channel)));
            }
        }
    }

    /// Waits for a master that belongs to a cluster.
    pub async fn find_cluster(&self, me: NodeId) -> Result<ClusterId> {
        for attempt in 1u64.. {
            let (address, mut master) = self.likeliest();
            let request = IdentifyRequest { header: Some(Header::new(None, me)) };
            let why = match timeout(PATIENCE, master.identify(request)).await {
                Ok(Ok(identity)) => {
                    let header = identity.into_inner().header;
                    Header::check(header, None)?;
                    match header.and_then(|header| header.cluster()) {
                        Some(cluster) => return Ok(cluster),
                        None => format!("{address} is waiting for its peers"),
                    }
                }
                Ok(Err(status)) => terrace_proto::failure(&address, &status).message,
                Err(_) => format!("{address} does not answer"),
            };
            if attempt % 600 == 30 {
                tracing::warn!("waiting for a master at {}: {why}", self.given.join(" or "));
            }
            self.try_next();
            sleep(RETRY_PAUSE).await;
        }
        unreachable!("the attempts do not run out")
    }

    /// `None` if no leading master answered.
    async fn send(&self, heartbeat: Heartbeat) -> Option<HeartbeatReply> {
        let (address, mut master) = self.likeliest();
        let error = match timeout(PATIENCE, master.beat(heartbeat)).await {
            Ok(Ok(reply)) => {
                self.learn(&reply.get_ref().masters);
                self.is_refilling.store(reply.get_ref().is_refilling, Relaxed);
                self.verdict.send_if_modified(|verdict| verdict.is_none() && verdict.replace(Ok(())).is_none());
                return Some(reply.into_inner());
            }
            Ok(Err(status)) => terrace_proto::failure(&address, &status),
            Err(_) => Error::unavailable("no answer").into(),
        };
        match (&error.redirect, Error::from(error.clone())) {
            (Some(Redirect::NotLeader(hint)), _) if !hint.addresses.is_empty() => {
                self.learn(&[&hint.addresses[..], &self.addresses()].concat());
            }
            // Once this server has been accepted, a stranger at a master's address is no reason to stop.
            (_, error)
                if error.kind() == ErrorKind::Denied
                    || error.kind() == ErrorKind::Invalid && self.verdict.borrow().is_none() =>
            {
                self.verdict
                    .send_replace(Some(Err(error.context(format_args!("the master {address} refuses this server")))));
            }
            _ => self.try_next(),
        }
        None
    }
}

/// Orders the reports in replies to steps among the heartbeats, which may overtake them.
#[derive(Default)]
pub(crate) struct Told(Mutex<(u64, HashSet<u64>)>);

impl Told {
    /// Reports that the next heartbeat will repeat, and the serial of the one before.
    pub fn aside(&self, replicas: impl Iterator<Item = Arc<Replica>>) -> (u64, Vec<Report>) {
        let (serial, regions) = &mut *self.0.lock();
        let reports: Vec<_> = replicas.map(|replica| replica.report()).collect();
        regions.extend(reports.iter().map(|report| report.region_id));
        (*serial, reports)
    }

    /// Begins a heartbeat. Returns its serial, and the regions that it must tell of even if they have not changed.
    fn begin(&self) -> (u64, HashSet<u64>) {
        let (serial, regions) = &mut *self.0.lock();
        *serial += 1;
        (*serial, std::mem::take(regions))
    }
}

pub(crate) async fn beat(
    RegionServer { host, masters, keyring, meter }: RegionServer,
    identity: Arc<dyn NodeIdentity>,
    zone: String,
) {
    // What the master has, or `None` if it must be sent everything.
    let mut reported: Option<HashMap<u64, Report>> = None;
    let (mut catalog_version, mut vitals_due) = (0, Instant::now());
    loop {
        // To the masters, a server whose disk hangs is down.
        while host.node.is_disk_hung() {
            sleep(RETRY_PAUSE).await;
        }
        let (started, (serial, repeated)) = (Instant::now(), host.told.begin());
        let reports: HashMap<_, _> = host.replicas().iter().map(|replica| (replica.id().0, replica.report())).collect();
        let (before, cost) = (reported.take(), started.elapsed());
        let is_news = |report: &&Report| {
            repeated.contains(&report.region_id)
                || before.as_ref().is_none_or(|before| before.get(&report.region_id) != Some(report))
        };
        let heartbeat = Heartbeat {
            header: Some(Header::new(Some(host.cluster), host.node.id())),
            address: host.node.address().to_owned(),
            zone: zone.clone(),
            leaving: host.is_leaving(),
            disk_full: host.node.is_disk_full(),
            state: Some(NodeState {
                served_corrupt: meter.has_served_corrupt(),
                ..NodeState::new(host.node.cluster_version(), host.node.clock(), host.engine.store().failure())
            }),
            serial,
            full: before.is_none(),
            reports: reports.values().filter(is_news).cloned().collect(),
            gone_region_ids: before
                .iter()
                .flat_map(HashMap::keys)
                .chain(&repeated)
                .filter(|id| !reports.contains_key(id))
                .copied()
                .collect(),
            catalog_version,
            stats: (started >= vitals_due).then(|| meter.stats(&host)),
        };
        if heartbeat.stats.is_some() {
            vitals_due = started + INTERVAL / 2;
        }
        let Some(reply) = masters.send(heartbeat).await else {
            sleep(RETRY_PAUSE.max(50 * cost).min(INTERVAL)).await;
            continue;
        };
        if keyring.hear(reply.tokens, started).await {
            // The master is waiting to hear that this server has them.
            host.news.notify_one();
        }
        let version = ClusterVersion::decode(reply.cluster_version);
        if version > host.node.cluster_version() {
            match host.node.raise_version(&identity, version).await {
                Ok(()) => host.news.notify_one(),
                Err(error) => tracing::debug!("cannot take cluster version {version} yet: {error}"),
            }
        }
        catalog_version = reply.catalog_version;
        reply.addresses.iter().for_each(|(node, address)| host.node.set_address(NodeId(*node), address));
        if !reply.wants_full {
            // A master is waiting to hear that a learner has caught up, which raises no news.
            let learning =
                reports.values().any(|report| report.leading && report.members.iter().any(|member| member.learner));
            reported = Some(reports);
            sleep(SHORTEST_INTERVAL.max(10 * cost).min(INTERVAL)).await;
            timeout(if learning { RETRY_PAUSE } else { INTERVAL }, host.news.notified()).await.ok();
        }
    }
}
