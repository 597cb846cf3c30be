use terrace_env::time::Instant;

use terrace_common::{Epoch, KeyRange, NodeId, RegionId, ReplicaId, TableId};
use terrace_proto::FIRST_REPLICAS;
use terrace_proto::cluster::{Freeze, Report};

use crate::plan::Action;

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
    pub seats: Vec<Seat>,
    pub members_index: u64,
    pub seats_since: Instant,
    /// The replicas that exist, members or not. To be changed through [`Self::set_replica`].
    pub replicas: Vec<Replica>,
    /// Whether every member votes and has a working replica. Kept, since each round of planning asks every region.
    is_staffed: bool,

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
    pub heir: Option<NodeId>,
    /// Until when it is not moved for the sake of balance.
    pub rests_until: Option<Instant>,
    /// Until when no split is tried, since the last found no key to split at.
    pub unsplittable_until: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Seat {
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
        let (epoch, range, next, seats, members_index, replicas, is_staffed, leader, term, generation) =
            Default::default();
        let (frozen, manifest_index, caught_up, fast_bytes, slow_bytes, memtable_bytes, load) = Default::default();
        let (hot_since, idle_since, moving, heir, rests_until, unsplittable_until) = Default::default();
        Self {
            id,
            table,
            epoch,
            range,
            next,
            seats,
            members_index,
            seats_since: now,
            replicas,
            is_staffed,
            leader,
            term,
            generation,
            frozen,
            manifest_index,
            caught_up,
            fast_bytes,
            slow_bytes,
            memtable_bytes,
            load,
            job_failure: None,
            future_clock_ms: 0,
            is_resetting_clock: false,
            hot_since,
            idle_since,
            moving,
            heir,
            rests_until,
            unsplittable_until,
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
            let seats = report.members.iter().map(|it| Seat {
                id: ReplicaId(it.replica_id),
                node: NodeId(it.node_id),
                learner: it.learner,
            });
            self.set_seats(seats.collect(), report.members_index, now);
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

    pub fn set_seats(&mut self, seats: Vec<Seat>, members_index: u64, now: Instant) {
        (self.seats, self.members_index, self.seats_since) = (seats, members_index, now);
        self.moving = self.moving.filter(|moving| {
            [moving.from, Some(moving.to)].map(|node| self.seat_on(node?)).iter().all(Option::is_some)
        });
        self.check_staff();
    }

    pub fn set_replica(&mut self, node: NodeId, replica: Option<Replica>) {
        self.replicas.retain(|replica| replica.node != node);
        self.replicas.extend(replica);
        self.check_staff();
    }

    fn check_staff(&mut self) {
        let works = |seat: &Seat| !seat.learner && self.replica_in(seat).is_some_and(|it| it.failure.is_none());
        self.is_staffed = self.seats.iter().all(works);
    }

    /// Whether it has a leader, is not frozen, and all its members vote and work.
    pub fn is_working(&self) -> bool {
        self.is_staffed && self.leader.is_some() && self.frozen.is_none()
    }

    /// Remembers what an action that is about to start is for, and keeps the balancer away until `rest_ends`.
    pub fn note(&mut self, action: &Action, rest_ends: Instant) {
        match action {
            Action::Create(..) | Action::Remove(..) => {}
            Action::AddLearner(moving) => (self.moving, self.heir) = (Some(*moving), None),
            Action::Transfer(to) => self.heir = self.seats.iter().find(|seat| seat.id == *to).map(|seat| seat.node),
            _ => self.heir = None,
        }
        if matches!(action, Action::AddLearner(_) | Action::Transfer(_)) {
            self.rests_until = self.rests_until.max(Some(rest_ends));
        }
    }

    pub fn bytes(&self) -> u64 {
        self.fast_bytes + self.slow_bytes + self.memtable_bytes
    }

    pub fn voters(&self) -> impl Iterator<Item = &Seat> + Clone {
        self.seats.iter().filter(|seat| !seat.learner)
    }

    pub fn seat_on(&self, node: NodeId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.node == node)
    }

    pub fn replica_in(&self, seat: &Seat) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.id == seat.id && replica.node == seat.node)
    }

    /// The id for a learner that is added to the current members.
    pub fn next_replica(&self) -> ReplicaId {
        ReplicaId(FIRST_REPLICAS + self.members_index)
    }

    /// Whether a replica has left the group, as opposed to having joined later than this master knows.
    pub fn has_dropped(&self, replica: &Replica) -> bool {
        !self.seats.is_empty()
            && replica.id < self.next_replica()
            && self.seats.iter().all(|seat| seat.id != replica.id)
    }
}
