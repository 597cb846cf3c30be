//! One region, as the active master knows it.

use terrace_common::{Epoch, KeyRange, NodeId, RegionId, ReplicaId, TableId};
use terrace_env::time::Instant;
use terrace_proto::FIRST_REPLICAS;
use terrace_proto::cluster::{Freeze, Report};

/// Rows a second below which a region counts as idle, and from which it is balanced by load.
const IDLE_LOAD: u64 = 10;
const HOT_LOAD: u64 = 500;

/// The newest that any replica has said of a region, and what this master means to do with it.
#[derive(Debug, Clone)]
pub(crate) struct Region {
    pub id: RegionId,
    pub table: TableId,
    pub epoch: Epoch,
    pub range: KeyRange,
    pub next: RegionId,
    /// The committed members of its group.
    pub peers: Vec<Peer>,
    pub members_index: u64,
    pub peers_since: Instant,
    /// The replicas that exist, members or not. To be changed through [`Self::set_replica`].
    pub replicas: Vec<Replica>,
    /// Whether every member votes and has a working replica. Kept, since each round of planning asks every region.
    all_peers_vote_and_run: bool,

    pub leader: Option<NodeId>,
    /// The latest leader's term and replica id, which together order leaders. What follows is as it has said.
    term: (u64, u64),
    pub generation: u64,
    pub frozen: Option<Freeze>,
    pub manifest_index: u64,
    pub caught_up: Vec<u64>,
    pub fast_bytes: u64,
    pub slow_bytes: u64,
    pub memtable_bytes: u64,
    pub load: u64,
    pub job_failure: Option<Box<str>>,
    /// The region's clock, if that is far ahead. Otherwise 0.
    pub future_clock_ms: u64,
    pub is_resetting_clock: bool,
    pub hot_since: Option<Instant>,
    pub idle_since: Option<Instant>,

    pub moving: Option<Move>,
    /// Whom the latest action was to make the leader.
    pub transfer_target: Option<NodeId>,
    /// Until when it is not moved for the sake of balance.
    pub cooldown_until: Option<Instant>,
    /// Until when no split is tried, since the last found no key to split at.
    pub unsplittable_until: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Peer {
    pub id: ReplicaId,
    pub node: NodeId,
    pub learner: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Replica {
    pub id: ReplicaId,
    pub node: NodeId,
    pub warm: bool,
    /// It has not caught up with a leader since its server started.
    pub is_catching_up: bool,
    /// Why it has stopped for good.
    pub failure: Option<Box<str>>,
}

/// What a learner is for. A new master does not know, and chooses whom it replaces afresh.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Move {
    pub from: Option<NodeId>,
    pub to: NodeId,
}

impl Region {
    pub fn new(id: RegionId, table: TableId, now: Instant) -> Self {
        Self {
            id,
            table,
            epoch: Epoch::default(),
            range: KeyRange::default(),
            next: RegionId::default(),
            peers: Vec::new(),
            members_index: 0,
            peers_since: now,
            replicas: Vec::new(),
            all_peers_vote_and_run: false,
            leader: None,
            term: (0, 0),
            generation: 0,
            frozen: None,
            manifest_index: 0,
            caught_up: Vec::new(),
            fast_bytes: 0,
            slow_bytes: 0,
            memtable_bytes: 0,
            load: 0,
            job_failure: None,
            future_clock_ms: 0,
            is_resetting_clock: false,
            hot_since: None,
            idle_since: None,
            moving: None,
            transfer_target: None,
            cooldown_until: None,
            unsplittable_until: None,
        }
    }

    pub(super) fn update(&mut self, node: NodeId, range: KeyRange, report: Report, now: Instant) {
        let failure = (!report.failure.is_empty()).then(|| report.failure.as_str().into());
        let Report { replica_id, warm, is_catching_up, .. } = report;
        self.set_replica(node, Some(Replica { id: ReplicaId(replica_id), node, warm, is_catching_up, failure }));
        if Epoch(report.epoch) > self.epoch {
            (self.epoch, self.range, self.next) = (Epoch(report.epoch), range, RegionId(report.next_region_id));
            // What is known of its size and traffic is of another range.
            (self.fast_bytes, self.slow_bytes, self.hot_since, self.idle_since) = (0, 0, None, None);
        }
        if report.members_index > self.members_index && !report.members.is_empty() {
            let peers = report.members.iter().map(|it| Peer {
                id: ReplicaId(it.replica_id),
                node: NodeId(it.node_id),
                learner: it.learner,
            });
            self.set_peers(peers.collect(), report.members_index, now);
        }
        let term = (report.term, report.replica_id);
        if term < self.term {
            return;
        }
        if !report.leading {
            self.leader = self.leader.filter(|leader| *leader != node);
            return;
        }
        (self.leader, self.term) = (Some(node), term);
        if Epoch(report.epoch) == self.epoch && report.manifest_index >= self.manifest_index {
            (self.generation, self.frozen, self.manifest_index) =
                (report.generation, report.frozen, report.manifest_index);
            (self.fast_bytes, self.slow_bytes, self.memtable_bytes) =
                (report.fast_bytes, report.slow_bytes, report.memtable_bytes);
            (self.caught_up, self.load) = (report.caught_up, report.rows_per_second);
            self.job_failure = (!report.job_failure.is_empty()).then(|| report.job_failure.into());
            self.future_clock_ms = report.future_clock_ms;
            self.is_resetting_clock = report.is_resetting_clock;
            self.hot_since = self.hot_since.or(Some(now)).filter(|_| self.load >= HOT_LOAD);
            self.idle_since = self.idle_since.or(Some(now)).filter(|_| self.load < IDLE_LOAD);
        }
    }

    pub fn set_peers(&mut self, peers: Vec<Peer>, members_index: u64, now: Instant) {
        (self.peers, self.members_index, self.peers_since) = (peers, members_index, now);
        self.moving = self.moving.filter(|moving| {
            [moving.from, Some(moving.to)].map(|node| self.peer_on(node?)).iter().all(Option::is_some)
        });
        self.update_peer_health();
    }

    pub fn set_replica(&mut self, node: NodeId, replica: Option<Replica>) {
        self.replicas.retain(|replica| replica.node != node);
        self.replicas.extend(replica);
        self.update_peer_health();
    }

    fn update_peer_health(&mut self) {
        let works = |peer: &Peer| !peer.learner && self.replica_of(peer).is_some_and(|it| it.failure.is_none());
        self.all_peers_vote_and_run = self.peers.iter().all(works);
    }

    /// Whether it has a leader, is not frozen, and all its members vote and work.
    pub fn is_working(&self) -> bool {
        self.all_peers_vote_and_run && self.leader.is_some() && self.frozen.is_none()
    }

    /// The move that changing the voters to `voters` completes, if that promotes a learner. When the replica to be replaced is
    /// the leader's, it stays a voter until it has transferred its leadership.
    pub fn move_completed_by(&self, voters: &[ReplicaId]) -> Option<Move> {
        let promoted = self.peers.iter().find(|peer| peer.learner && voters.contains(&peer.id))?;
        let removed = self.voters().find(|peer| !voters.contains(&peer.id)).map(|peer| peer.node);
        Some(Move { from: removed.or(self.moving.and_then(|moving| moving.from)), to: promoted.node })
    }

    pub fn bytes(&self) -> u64 {
        self.fast_bytes + self.slow_bytes + self.memtable_bytes
    }

    pub fn voters(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.peers.iter().filter(|peer| !peer.learner)
    }

    pub fn peer_on(&self, node: NodeId) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.node == node)
    }

    pub fn replica_of(&self, peer: &Peer) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.id == peer.id && replica.node == peer.node)
    }

    /// The id for a learner that is added to the current members.
    pub fn next_replica(&self) -> ReplicaId {
        ReplicaId(FIRST_REPLICAS + self.members_index)
    }

    /// Whether a replica has left the group, as opposed to having joined later than this master knows.
    pub fn has_dropped(&self, replica: &Replica) -> bool {
        !self.peers.is_empty()
            && replica.id < self.next_replica()
            && self.peers.iter().all(|peer| peer.id != replica.id)
    }
}
