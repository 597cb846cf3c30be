//! A node: the replicas in one process, with the log, the transport and the timer that they share.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use dashmap::{DashMap, Entry};
use futures::future::BoxFuture;
use std::sync::atomic::Ordering::Relaxed;
use terrace_common::{
    ClusterId, ClusterVersion, Error, ErrorKind, IdHasher, NodeId, ReplicaId, Result, SharedClusterVersion,
};
use terrace_env::clock::Clock;
use terrace_env::disk::Disk;
use terrace_env::task::blocking;
use terrace_env::time::{MissedTickBehavior, interval};
use terrace_proto::Dialer;
use terrace_proto::cluster::raft_membership::Voters;
use terrace_proto::cluster::raft_request::{Body, Claims};
use terrace_proto::cluster::{RaftMembership, RaftReplies, RaftReply, RaftRequest, raft_reply};
use terrace_telemetry::metrics::Exposition;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::service::RoutesBuilder;

use crate::GroupId;
use crate::confirm::{self, Confirmer, MAX_ROUND_CLAIMS};
use crate::consensus::{
    self, INITIAL_LOG_ID, Membership, NO_REPLICA, SnapshotMeta, StoredMembership, StoredSnapshot, Vote,
};
use crate::encoding::Encoded;
use crate::group::Replica;
use crate::log::{Log, StuckGroups};
use crate::metrics::{ElectionMetrics, NodeStats};
use crate::space::DiskReserve;
use crate::transport::{self, Handler, InboundStream, LocalNode, Response, TICK, Transport};
use crate::{Group, History, Member, NodeIdentity, StateMachine};

/// How many ticks apart the log's budget is checked. A check may walk all groups, and the log can
/// outgrow its budget by what is written between two checks.
const BUDGET_CHECK_TICKS: u64 = 5;
/// How many ticks apart a node with peers probes its disk. Each probe is a sync, and an idle node notices a hung disk
/// up to this much later. A node without peers has none to take over its groups, and probes only to see whether a slow disk
/// has recovered.
const PROBE_TICKS: u64 = 20;

#[derive(Debug, Clone)]
pub struct NodeOptions {
    pub disk: Arc<dyn Disk>,
    /// Where the node keeps its log and its other files. The caller ensures that no other process uses this directory.
    pub dir: PathBuf,
    pub node_id: NodeId,
    /// Where other nodes reach this one.
    pub address: String,
    /// Past this size, groups are asked to purge their oldest entries.
    pub log_bytes: u64,
}

/// The replicas in one process, with the log and the transport that they share.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    log: Log,
    history: Arc<History>,
    reserve: Arc<DiskReserve>,
    transport: Arc<Transport>,
    confirmer: Confirmer,
    running: Arc<RunningGroups>,
    elections: Arc<ElectionMetrics>,
    stop: CancellationToken,
}

/// Every incoming request looks its group up here. Starting and removing a group each hold its entry's lock while they
/// check or change the log, so a replica that has been removed is never started.
struct RunningGroups(DashMap<GroupId, Group, IdHasher>);

impl Default for RunningGroups {
    fn default() -> Self {
        Self(DashMap::with_hasher_and_shard_amount(IdHasher::default(), terrace_env::task::shard_count()))
    }
}

impl Node {
    /// Replays the log. Damage anywhere but in a last, torn write is [`ErrorKind::Corrupt`].
    pub fn open(options: NodeOptions) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let NodeOptions { disk, dir, node_id, address, log_bytes } = options;
            let open = move || -> Result<_> {
                let reserve = DiskReserve::open(disk.clone(), &dir);
                let log = Log::open(disk.clone(), &dir, node_id, log_bytes)?;
                let history = Arc::new(History::open(disk, &dir, node_id, log.durable_end()));
                Ok((reserve, log, history))
            };
            let (reserve, log, history) = blocking(open).await?;
            let stop = CancellationToken::new();
            let transport = Transport::new(LocalNode::new(node_id, address, Some(history.clone()), stop.clone()));
            let inner = Arc::new(Inner {
                log,
                history,
                reserve,
                confirmer: Confirmer::start(transport.clone()),
                transport,
                running: Arc::default(),
                elections: Arc::default(),
                stop: stop.clone(),
            });
            tokio::spawn(stop.clone().run_until_cancelled_owned(inner.reserve.clone().check_loop()));
            tokio::spawn(stop.run_until_cancelled_owned(tick_loop(Arc::downgrade(&inner))));
            Ok(Self(inner))
        })
    }

    pub(crate) fn log(&self) -> &Log {
        &self.0.log
    }

    pub fn id(&self) -> NodeId {
        self.0.transport.local.id
    }

    pub fn address(&self) -> &str {
        &self.0.transport.local.address
    }

    /// Adds the service that other nodes call. The server should set `tcp_nodelay` and large HTTP/2 windows.
    pub fn add_service(&self, routes: &mut RoutesBuilder) {
        transport::add_service(routes, self.0.transport.clone(), self.0.running.clone());
    }

    /// Sets how connections to other nodes are made. Call this before [`Self::set_cluster`].
    pub fn set_dialer(&self, dialer: Dialer) {
        *self.0.transport.local.dialer.lock() = dialer;
    }

    /// Changes [`NodeOptions::log_bytes`].
    pub fn set_log_bytes(&self, bytes: u64) {
        self.0.log.set_budget(bytes);
    }

    pub fn log_bytes(&self) -> u64 {
        self.0.log.budget()
    }

    pub fn dialer(&self) -> Dialer {
        self.0.transport.local.dialer.lock().clone()
    }

    /// Until this is called, the node talks to no other.
    pub fn set_cluster(&self, cluster: ClusterId) {
        self.0.transport.set_cluster(cluster);
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.0.transport.local.cluster()
    }

    /// The version whose formats and messages this node may write. It is 1 until it is set.
    pub fn cluster_version(&self) -> ClusterVersion {
        self.0.transport.local.cluster_version.get()
    }

    /// For the parts of the node that must follow [`Self::cluster_version`] and do not know Raft.
    pub fn shared_cluster_version(&self) -> SharedClusterVersion {
        self.0.transport.local.cluster_version.clone()
    }

    /// Sets the cluster version, which the caller has already stored. From then on, nodes whose binary is too old for
    /// it are refused.
    pub fn set_cluster_version(&self, version: ClusterVersion) {
        self.0.transport.local.cluster_version.raise(version);
    }

    /// Raises the cluster version durably in `identity`, and only then in this node. A lower version changes nothing.
    pub fn raise_version<'a>(
        &'a self,
        identity: &'a Arc<dyn NodeIdentity>,
        version: ClusterVersion,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if version <= self.cluster_version() {
                return Ok(());
            }
            version.admit(ClusterVersion::NEWEST)?;
            let identity = identity.clone();
            blocking(move || identity.store_version(version)).await?;
            self.set_cluster_version(version);
            Ok(())
        })
    }

    /// While the clock has a problem, this node lets other replicas win elections.
    pub fn clock(&self) -> &Clock {
        &self.0.transport.local.clock
    }

    /// Records that another node's binary is too old to give readings of its clock.
    pub fn note_peer_without_clock(&self) {
        self.0.transport.local.has_peer_without_clock.store(true, Relaxed);
    }

    /// Whether this process has met such a node, and so may never get a reading.
    pub fn has_peer_without_clock(&self) -> bool {
        self.0.transport.local.has_peer_without_clock.load(Relaxed)
    }

    /// While it is sick, this node lets other replicas win elections.
    pub fn set_sick(&self, is_sick: bool) {
        self.0.transport.local.is_sick.store(is_sick, Relaxed);
    }

    pub fn history(&self) -> &Arc<History> {
        &self.0.history
    }

    /// The addresses of the other nodes that the snapshots of this node's replicas list as members.
    pub fn stored_peers(&self) -> BTreeSet<String> {
        let snapshots = self.stored_group_ids().into_iter().filter_map(|id| self.0.log.group(id)?.snapshot());
        let members = snapshots.flat_map(|snapshot| consensus::members(snapshot.meta.last_membership.membership()));
        members.filter(|member| member.node_id != self.id().0).map(|member| member.address).collect()
    }

    /// The addresses of the nodes that this one has a connection with.
    pub fn connected_peers(&self) -> BTreeSet<String> {
        self.0.transport.connected_addresses()
    }

    /// The index of the last entry that a replica has, committed or not.
    pub fn last_index(&self, id: GroupId) -> Option<u64> {
        Some(self.0.log.group(id)?.last()?.index)
    }

    /// Sets where a node listens now, overriding the address in groups' memberships. A node that connects to this one
    /// reports its address itself.
    pub fn set_address(&self, node: NodeId, address: &str) {
        self.0.transport.set_address(node, address);
    }

    pub fn address_of(&self, member: &Member) -> String {
        self.0.transport.local.address_of(&member.into())
    }

    /// The groups that have a replica here, running or not.
    pub fn stored_group_ids(&self) -> Vec<GroupId> {
        self.0.log.groups()
    }

    /// Durably creates the replica `me`. All initial members of a group must be given the same `members` and `data`.
    /// With no members, the replica is blank: it waits to be added as a learner and sent a snapshot.
    ///
    /// Returns false, and changes nothing, if the group has a replica here, or had one with this id or a higher.
    pub fn seed_group(
        &self,
        id: GroupId,
        me: ReplicaId,
        members: Vec<Member>,
        data: Bytes,
    ) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async move {
            let invalid = |why: &str| Error::invalid(format!("cannot create replica {me} of group {id}: {why}"));
            if me.0 == NO_REPLICA {
                return Err(invalid("its id is reserved"));
            }
            let (mut meta, mut vote) = (SnapshotMeta::default(), None);
            if !members.is_empty() {
                if !members.iter().any(|member| member.replica_id == me.0) {
                    return Err(invalid("it is not among the members"));
                }
                let replica_ids: Vec<_> = members.iter().filter(|it| !it.learner).map(|it| it.replica_id).collect();
                // This vote elects nobody. It tells every replica which voter gets to start the first election.
                vote = replica_ids.first().map(|first| Vote::new(INITIAL_LOG_ID.leader_id.term, *first));
                let membership = Membership::decode(RaftMembership { members, voters: vec![Voters { replica_ids }] });
                let membership = membership.map_err(|_| invalid("the members need distinct ids and a voter"))?;
                meta.last_log_id = Some(INITIAL_LOG_ID);
                meta.last_membership = StoredMembership::new(Some(INITIAL_LOG_ID), membership);
            }
            self.0.log.seed(id, me, StoredSnapshot { meta, snapshot: data }, vote).await
        })
    }

    /// The data of the replica's latest snapshot, to build its state machine from.
    pub fn stored_snapshot(&self, id: GroupId) -> Option<Bytes> {
        Some(self.0.log.group(id)?.snapshot()?.snapshot)
    }

    /// Runs a stored replica. `machine` must be at [`Self::stored_snapshot`].
    pub fn start_group(&self, id: GroupId, machine: Arc<dyn StateMachine>) -> BoxFuture<'_, Result<Group>> {
        Box::pin(self.start(id, machine))
    }

    async fn start(&self, id: GroupId, machine: Arc<dyn StateMachine>) -> Result<Group> {
        let absent = || Error::not_found(format!("group {id} has no replica on this node"));
        let log = self.0.log.group(id).ok_or_else(absent)?;
        let Inner { transport, elections, stop, .. } = &*self.0;
        let replica = Replica::new(log.clone(), transport.clone(), machine, elections.clone(), stop.child_token());
        let group = Group::new(replica, self.0.confirmer.clone()).await?;
        // `shutdown` cancels `stop` and then locks every entry, so either it finds this group or the check below fails.
        let entry = self.0.running.0.entry(id);
        if self.0.stop.is_cancelled() {
            return Err(Error::unavailable("the node is shutting down"));
        }
        if !log.exists() {
            return Err(absent());
        }
        if matches!(&entry, Entry::Occupied(other) if !other.get().has_exited()) {
            return Err(Error::new(ErrorKind::AlreadyExists, format!("group {id} is already running on this node")));
        }
        group.start();
        entry.insert(group.clone());
        Ok(group)
    }

    /// Stops the group's replica, if it is running, and keeps it stored. It can then be started again, as after a restart
    /// of the node: from its snapshot, applying nothing until a leader tells it what is committed.
    pub fn stop_group(&self, id: GroupId) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let Some(group) = self.0.running.0.get(&id).map(|group| group.clone()) else { return Ok(()) };
            group.stop_and_sync().await
        })
    }

    /// Stops the group's replica, if there is one, and durably removes all of it but a tombstone with its id.
    /// This waits for an `apply` that is under way, so awaiting it inside the same group's `apply` would deadlock.
    pub fn remove_group(&self, id: GroupId) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let (group, removed) = match self.0.running.0.entry(id) {
                Entry::Occupied(entry) => {
                    entry.get().stop();
                    let removed = self.0.log.remove(id);
                    (Some(entry.remove()), removed)
                }
                Entry::Vacant(_locked) => (None, self.0.log.remove(id)),
            };
            if let Some(group) = group {
                group.wait_for_exit().await;
            }
            removed?.await
        })
    }

    /// Set, for good, when the log cannot be written or read back. The process should then exit.
    pub fn failure(&self) -> watch::Receiver<Option<Error>> {
        self.0.log.failure()
    }

    /// Whether the disk is nearly full. The caller should then refuse users' writes, to leave the rest for votes and
    /// the like.
    pub fn is_disk_full(&self) -> bool {
        self.0.reserve.is_full()
    }

    /// Whether a write to the log has been stuck for too long. The node then talks to no other, so that its groups go
    /// on without it.
    pub fn is_disk_hung(&self) -> bool {
        self.0.log.is_hung()
    }

    /// Whether every write to the log has been slow for a few seconds.
    pub fn is_disk_slow(&self) -> bool {
        self.0.log.is_slow()
    }

    /// The figures that a server reports in its heartbeats.
    pub fn stats(&self) -> NodeStats {
        NodeStats { sync_latency: self.0.log.metrics().sync_latency.counts(), lag_entries: self.lag_entries() }
    }

    /// Adds the `terrace_raft_*` metrics. A process calls this once for each scrape, however many roles it has.
    pub fn expose(&self, page: &mut Exposition) {
        let Inner { log, elections, .. } = &*self.0;
        page.histogram("raft_sync", "How long each sync of the Raft log took")
            .latency(&[], &log.metrics().sync_latency);
        let mut counter = page.counter("raft_elections", "Elections in which a replica on this node was the candidate");
        counter.series(&[("outcome", "started")], elections.started.load(Relaxed));
        counter.series(&[("outcome", "won")], elections.won.load(Relaxed));
        page.counter("raft_read_rounds", "Requests to other nodes that confirm leadership for linearizable reads")
            .value(self.0.confirmer.rounds());
        page.gauge("raft_lag_entries", "The most log entries that any follower of a group led here lacks")
            .value(self.lag_entries());
        page.gauge("raft_log_bytes", "The size of the Raft log on disk").value(log.size());
        page.counter("raft_log_written_bytes", "Bytes appended to the Raft log")
            .value(log.metrics().written_bytes.load(Relaxed));
    }

    fn lag_entries(&self) -> u64 {
        self.0.running.0.iter().map(|group| group.max_follower_lag()).max().unwrap_or(0)
    }

    /// Stops every group, ends the streams to and from other nodes, and closes the log.
    pub async fn shutdown(&self) {
        self.0.stop.cancel();
        let mut groups = Vec::new();
        self.0.running.0.retain(|_, group| {
            groups.push(group.clone());
            false
        });
        for group in groups {
            group.wait_for_exit().await;
        }
        self.0.log.close().await;
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

impl RunningGroups {
    fn serve(&self, stream: &Arc<InboundStream>, request: RaftRequest) -> Response {
        let handler = self.0.get(&GroupId(request.group)).map(|group| group.request_handler());
        match handler {
            Some(handler) => handler.serve(stream, request),
            None => Response::Now(raft_reply::Body::Refused("the group is not running there".into())),
        }
    }

    fn confirm_all(&self, stream: &Arc<InboundStream>, Claims { claims }: Claims) -> raft_reply::Body {
        if claims.len() > MAX_ROUND_CLAIMS {
            return raft_reply::Body::Refused(format!("a round has more than {MAX_ROUND_CLAIMS} claims"));
        }
        let replies = claims.into_iter().map(|claim| match self.serve(stream, confirm::single_request(claim)) {
            Response::Now(body) => RaftReply { id: 0, body: Some(body) },
            Response::Later(_) => RaftReply::default(),
        });
        raft_reply::Body::Confirmations(RaftReplies { replies: replies.collect() })
    }
}

impl Handler for RunningGroups {
    fn handle(&self, stream: &Arc<InboundStream>, request: RaftRequest) -> Response {
        match request.body {
            Some(Body::ConfirmAll(claims)) => Response::Now(self.confirm_all(stream, claims)),
            _ => self.serve(stream, request),
        }
    }
}

/// The node's one timer, which watches the disk, the peers and the log's budget on behalf of all groups.
async fn tick_loop(node: Weak<Inner>) {
    let mut timer = interval(TICK);
    timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stuck_groups = StuckGroups::default();
    for tick in 0u64.. {
        timer.tick().await;
        let Some(node) = node.upgrade() else { return };
        node.log.tick();
        if tick % PROBE_TICKS == 0 && (node.transport.has_peers() || node.log.is_slow()) {
            node.log.probe();
        }
        let is_hung = node.log.is_hung();
        match (node.transport.set_suspended(is_hung), is_hung) {
            (false, true) => tracing::warn!("the log's disk hangs, so this server stands aside until it works"),
            (true, false) => tracing::warn!("the log's disk works again"),
            _ => {}
        }
        node.transport.tick();
        if let Some(failure) = node.log.failure().borrow().clone() {
            // An idle group does not touch the log, so it would not notice the failure and would go on leading.
            node.running.0.iter().for_each(|group| group.fail(failure.clone()));
        } else if tick % BUDGET_CHECK_TICKS == 0 {
            enforce_log_budget(&node, &mut stuck_groups);
        }
    }
}

/// Asks the groups that keep the log over its budget to purge entries, and has the entries of those that do not rewritten.
fn enforce_log_budget(node: &Inner, stuck_groups: &mut StuckGroups) {
    let over_budget = node.log.over_budget();
    for (id, index) in &over_budget {
        if let Some(group) = node.running.0.get(id) {
            group.release_log_through(*index);
        }
    }
    let purged = |id| node.log.group(id).and_then(|log| log.purged()).map_or(0, |purged| purged.index);
    let stuck = stuck_groups.update(over_budget.iter().map(|(id, _)| (*id, purged(*id))));
    if !stuck.is_empty() {
        node.log.rewrite(stuck);
    }
}
