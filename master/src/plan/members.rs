//! Brings a region's group to the right voters: add a learner, let it warm, swap it in.

use std::time::Duration;

use terrace_common::NodeId;

use super::Action;
use super::fleet::{Fleet, Measure};
use crate::map::{Move, Region, Seat};

/// How long a learner may take to catch up and warm, and how long it may be out of reach.
const LEARNING_TIME: Duration = Duration::from_mins(30);
const LEARNER_SILENCE: Duration = Duration::from_secs(10);

impl Fleet<'_> {
    /// The next step for a region that has a leader and should have `wanted` voters.
    pub(super) fn mend_members(&mut self, region: &Region, wanted: usize) -> Option<Action> {
        let voters = region.voters().count();
        if let Some(learner) = region.seats.iter().find(|seat| seat.learner) {
            return self.promote(region, learner, voters >= wanted);
        }
        if voters > wanted {
            let surplus = self.most_dispensable(region, None)?;
            return if region.leader == Some(surplus.node) {
                self.hand_over(region)
            } else {
                Some(voters_but(region, surplus))
            };
        }
        let leader = self.server(region.leader?)?;
        if !leader.takes
            && let Some(handover) = self.hand_over(region)
        {
            return Some(handover);
        }
        let lost = region.voters().find(|seat| self.is_lost(region, seat));
        if lost.is_none() && voters == wanted {
            return None;
        }
        let from = lost.filter(|_| voters >= wanted).map(|seat| seat.node);
        // With no other server, a replica that has failed makes way for a new one on its own.
        let failed = lost.filter(|seat| !self.has_given_up(seat.node) && self.takers() <= voters);
        self.recruit(region, from, None).or_else(|| failed.map(|seat| voters_but(region, seat)))
    }

    /// Takes the leadership from a server whose clock is wrong, if a voter with a right one is ready for it.
    pub(super) fn leave_wrong_clock(&mut self, region: &Region) -> Option<Action> {
        let can_lead = |seat: &Seat| {
            region.caught_up.contains(&seat.id.0) && self.takes(seat.node) && !self.has_wrong_clock(seat.node)
        };
        (self.has_wrong_clock(region.leader?) && region.voters().any(can_lead)).then(|| self.hand_over(region))?
    }

    /// Moves a replica of a sound region out of a zone that has another, if there is a better zone.
    pub(super) fn spread_over_zones(&mut self, region: &Region) -> Option<Action> {
        let (crowded, sharing) = region
            .voters()
            .map(|seat| (seat, self.crowding(region, seat)))
            .max_by_key(|(seat, sharing)| (*sharing, region.leader != Some(seat.node)))?;
        (sharing > 0 && self.may_move(region)).then(|| self.recruit(region, Some(crowded.node), Some(sharing)))?
    }

    fn promote(&self, region: &Region, learner: &Seat, replaces: bool) -> Option<Action> {
        let situation = &self.situation;
        let heard = situation.map.servers.get(&learner.node).map_or(situation.listening_since, |server| server.heard);
        let hopeless = situation.has_lasted(Some(heard), LEARNER_SILENCE)
            || situation.has_lasted(Some(region.seats_since), LEARNING_TIME);
        if hopeless || self.is_lost(region, learner) {
            return Some(Action::RemoveLearner(learner.id));
        }
        if !region.caught_up.contains(&learner.id.0) || !region.replica_in(learner)?.warm {
            return None;
        }
        // A leader that is to go stays until its successor votes, and then hands over.
        let replaced =
            self.most_dispensable(region, Some(learner)).filter(|seat| replaces && region.leader != Some(seat.node));
        let voters = region.voters().filter(|seat| Some(*seat) != replaced).chain([learner]);
        Some(Action::SetVoters(voters.map(|seat| seat.id).collect()))
    }

    /// Adds a learner. With `sharing`, only in a zone that has fewer other voters than that.
    pub fn recruit(&mut self, region: &Region, from: Option<NodeId>, sharing: Option<usize>) -> Option<Action> {
        let staying = region.voters().map(|seat| seat.node).filter(|node| Some(*node) != from);
        let (target, others) =
            self.target(Measure::Replicas, staying.clone(), |server| has_replica(region, server.node))?;
        // A better zone may only be short of room just now.
        if sharing.map_or_else(|| self.has_better_zone(region, others, staying), |sharing| others >= sharing) {
            return None;
        }
        let to = target.node;
        self.shift_replica(region, from, to);
        Some(Action::AddLearner(Move { from, to }))
    }

    /// Passes the leadership to the newcomer of a move, or else to the voter that leads least.
    fn hand_over(&mut self, region: &Region) -> Option<Action> {
        let ready = |seat: &&Seat| region.leader != Some(seat.node) && region.caught_up.contains(&seat.id.0);
        let heirs = region
            .voters()
            .filter(ready)
            .filter_map(|seat| Some((seat, self.server(seat.node).filter(|server| server.takes)?)));
        let is_newcomer = |seat: &Seat| region.moving.is_some_and(|moving| moving.to == seat.node);
        let (heir, _) = heirs.min_by_key(|(seat, server)| {
            (server.has_wrong_clock, !is_newcomer(seat), server.carries[Measure::Leaders as usize])
        })?;
        self.shift_leader(region, heir.node);
        Some(Action::Transfer(heir.id))
    }

    fn most_dispensable<'r>(&self, region: &'r Region, joining: Option<&Seat>) -> Option<&'r Seat> {
        region.voters().max_by_key(|seat| {
            let others = region.voters().chain(joining).filter(|other| other != seat).map(|other| other.node);
            let server = self.server(seat.node);
            let crowding = server.map_or(0, |server| self.sharing(server.zone, others));
            let moved = region.moving.is_some_and(|moving| moving.from == Some(seat.node));
            let carried = server.map(|server| server.carries[Measure::Replicas as usize]);
            (self.is_lost(region, seat), moved, !self.is_up(seat.node), crowding, carried)
        })
    }

    /// How many other voters are in a voter's zone.
    pub(super) fn crowding(&self, region: &Region, seat: &Seat) -> usize {
        let others = region.voters().filter(|other| *other != seat).map(|other| other.node);
        self.server(seat.node).map_or(0, |server| self.sharing(server.zone, others))
    }

    fn is_lost(&self, region: &Region, seat: &Seat) -> bool {
        self.has_given_up(seat.node) || region.replica_in(seat).is_some_and(|replica| replica.failure.is_some())
    }
}

/// Whether a node has a member of the region, or what is left of a former one.
pub(super) fn has_replica(region: &Region, node: NodeId) -> bool {
    region.seat_on(node).is_some() || region.replicas.iter().any(|replica| replica.node == node)
}

fn voters_but(region: &Region, removed: &Seat) -> Action {
    Action::SetVoters(region.voters().filter(|seat| *seat != removed).map(|seat| seat.id).collect())
}
