//! One region, as the active master knows it.

use terrace_common::{Epoch, KeyRange, NodeId, RegionId, ReplicaId, TableId};
use terrace_env::time::Instant;
use terrace_proto::FIRST_REPLICAS;
use terrace_proto::cluster::{Freeze, Report};

/// A region is idle below this many rows a second, and may in time be merged. It is above 0 so that a trickle of
/// requests does not keep small regions apart for ever.
const IDLE_LOAD: u64 = 10;
/// A region is hot from this many rows a second, and is then balanced by load instead of by count. A lower value would
/// have more regions moved in response to noisy load figures.
const HOT_LOAD: u64 = 500;

/// The latest that any replica has reported of a region, and the operation that this master has under way on it.
#[derive(Debug, Clone)]
pub(crate) struct Region {
    pub id: RegionId,
    pub table: TableId,
    pub epoch: Epoch,
    pub range: KeyRange,
    /// The upper neighbour, or 0 for a table's last region.
    pub next: RegionId,
    /// The committed members of its Raft group.
    pub peers: Vec<Peer>,
    /// The log index at which `peers` was set, which orders memberships.
    pub members_index: u64,
    /// When this master learned of the current membership.
    pub peers_since: Instant,
    /// The replicas that servers report, members or not. Change them only through [`Self::set_replica`].
    pub replicas: Vec<Replica>,
    /// Whether every peer is a voter whose replica has not failed. Cached, since each round of planning asks every
    /// region.
    all_peers_vote_and_run: bool,

    pub leader: Option<NodeId>,
    /// The latest leader's term and replica id, which together order leaders. The fields from here to
    /// `is_resetting_clock` are as that leader has reported them.
    term: (u64, u64),
    /// The version of the table's schema that the region has.
    pub generation: u64,
    /// Set while the region takes no writes because it is being merged into its lower neighbour.
    pub frozen: Option<Freeze>,
    /// The log index of the last change to its list of SSTs.
    pub manifest_index: u64,
    /// The ids of the replicas that have the leader's log.
    pub caught_up: Vec<u64>,
    pub fast_bytes: u64,
    pub slow_bytes: u64,
    pub memtable_bytes: u64,
    /// Rows read and written each second.
    pub load: u64,
    /// Why its flushes, compactions or checkpoints fail, if they do.
    pub job_failure: Option<Box<str>>,
    /// The region's replicated clock, if that is far ahead of its server's. Otherwise 0.
    pub future_clock_ms: u64,
    pub is_resetting_clock: bool,
    pub hot_since: Option<Instant>,
    pub idle_since: Option<Instant>,

    pub moving: Option<Move>,
    /// The node that the latest action transfers the leadership to, if that action is a transfer.
    pub transfer_target: Option<NodeId>,
    /// The balancer does not move the region before this time.
    pub cooldown_until: Option<Instant>,
    /// No split is tried before this time, since the last one found no key to split at.
    pub unsplittable_until: Option<Instant>,
    /// Why the leader refused the last split by size, if it did and the range is still the same.
    pub split_refusal: Option<Box<str>>,
}

/// A member of a region's Raft group. Its [`Replica`] may not exist yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Peer {
    pub id: ReplicaId,
    pub node: NodeId,
    pub learner: bool,
}

/// A replica that a server reports. It may no longer be a [`Peer`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Replica {
    pub id: ReplicaId,
    pub node: NodeId,
    /// Its fast SSTs are on its server's disk, as far as they fit.
    pub warm: bool,
    /// It has not caught up with a leader since its server started.
    pub is_catching_up: bool,
    /// Why the replica has stopped for good, if it has.
    pub failure: Option<Box<str>>,
}

/// A replica move: a learner on `to` is to replace the voter on `from`, or with `None` to be an additional voter. A new
/// master does not know its predecessor's moves, and chooses afresh which voter a learner replaces.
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
            split_refusal: None,
        }
    }

    pub(super) fn update(&mut self, node: NodeId, range: KeyRange, report: Report, now: Instant) {
        let failure = (!report.failure.is_empty()).then(|| report.failure.as_str().into());
        let Report { replica_id, warm, is_catching_up, .. } = report;
        self.set_replica(node, Some(Replica { id: ReplicaId(replica_id), node, warm, is_catching_up, failure }));
        if Epoch(report.epoch) > self.epoch {
            self.epoch = Epoch(report.epoch);
            self.range = range;
            self.next = RegionId(report.next_region_id);
            // The sizes and the traffic that were reported describe the range before the split or merge.
            self.fast_bytes = 0;
            self.slow_bytes = 0;
            self.hot_since = None;
            self.idle_since = None;
            self.split_refusal = None;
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
        self.leader = Some(node);
        self.term = term;
        if Epoch(report.epoch) == self.epoch && report.manifest_index >= self.manifest_index {
            self.generation = report.generation;
            self.frozen = report.frozen;
            self.manifest_index = report.manifest_index;
            self.fast_bytes = report.fast_bytes;
            self.slow_bytes = report.slow_bytes;
            self.memtable_bytes = report.memtable_bytes;
            self.caught_up = report.caught_up;
            self.load = report.rows_per_second;
            self.job_failure = (!report.job_failure.is_empty()).then(|| report.job_failure.into());
            self.future_clock_ms = report.future_clock_ms;
            self.is_resetting_clock = report.is_resetting_clock;
            self.hot_since = self.hot_since.or(Some(now)).filter(|_| self.load >= HOT_LOAD);
            self.idle_since = self.idle_since.or(Some(now)).filter(|_| self.load < IDLE_LOAD);
        }
    }

    pub fn set_peers(&mut self, peers: Vec<Peer>, members_index: u64, now: Instant) {
        let has_voter_left = self.voters().any(|voter| peers.iter().all(|peer| peer.id != voter.id));
        self.peers = peers;
        self.members_index = members_index;
        self.peers_since = now;
        // A move is over once its target has replaced a voter, which need not be its source.
        let is_under_way = |moving: &Move| {
            moving.from.is_some_and(|from| self.peer_on(from).is_some())
                && self.peer_on(moving.to).is_some_and(|target| target.learner || !has_voter_left)
        };
        self.moving = self.moving.filter(is_under_way);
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

    /// Whether the region has a leader, is not frozen, and all its peers are voters whose replicas have not failed.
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

    /// Whether a replica has been removed from the group, as opposed to having joined in a membership that this master
    /// has yet to hear of. Replica ids rise with the membership's log index, which tells the two apart.
    pub fn was_removed(&self, replica: &Replica) -> bool {
        !self.peers.is_empty()
            && replica.id < self.next_replica()
            && self.peers.iter().all(|peer| peer.id != replica.id)
    }
}
