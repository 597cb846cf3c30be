//! Brings a region's group to the right voters: add a learner, let it warm, swap it in.

use std::time::Duration;

use terrace_common::NodeId;

use super::action::Action;
use super::loads::{Metric, ServerLoads};
use crate::map::{Move, Peer, Region};

/// How long a learner may take to catch up and warm, and how long it may be out of reach.
const LEARNER_CATCH_UP_TIMEOUT: Duration = Duration::from_mins(30);
const LEARNER_DOWN_TIMEOUT: Duration = Duration::from_secs(10);

impl ServerLoads<'_> {
    /// The next step for a region that has a leader and should have `wanted` voters.
    pub(super) fn fix_membership(&mut self, region: &Region, wanted: usize) -> Option<Action> {
        let voters = region.voters().count();
        if let Some(learner) = region.peers.iter().find(|peer| peer.learner) {
            return self.promote(region, learner, voters >= wanted);
        }
        if voters > wanted {
            let surplus = self.best_voter_to_remove(region, None)?;
            return if region.leader == Some(surplus.node) {
                self.transfer_leadership(region)
            } else {
                Some(voters_without(region, surplus))
            };
        }
        let leader = self.server(region.leader?)?;
        if !leader.accepts_replicas
            && let Some(handover) = self.transfer_leadership(region)
        {
            return Some(handover);
        }
        let lost = region.voters().find(|peer| self.is_lost(region, peer));
        if lost.is_none() && voters == wanted {
            return None;
        }
        let from = lost.filter(|_| voters >= wanted).map(|peer| peer.node);
        // With no other server, a replica that has failed makes way for a new one on its own.
        let failed = lost.filter(|peer| !self.is_evacuating(peer.node) && self.accepting_servers() <= voters);
        self.add_learner(region, from, None).or_else(|| failed.map(|peer| voters_without(region, peer)))
    }

    /// Takes the leadership from a server whose clock is wrong, if a voter with a right one is ready for it.
    pub(super) fn avoid_wrong_clock(&mut self, region: &Region) -> Option<Action> {
        let can_lead = |peer: &Peer| {
            region.caught_up.contains(&peer.id.0)
                && self.accepts_replicas(peer.node)
                && !self.has_wrong_clock(peer.node)
        };
        (self.has_wrong_clock(region.leader?) && region.voters().any(can_lead))
            .then(|| self.transfer_leadership(region))?
    }

    /// Moves a replica of a sound region out of a zone that has another, if there is a better zone.
    pub(super) fn spread_over_zones(&mut self, region: &Region) -> Option<Action> {
        let (crowded, in_zone) = region
            .voters()
            .map(|peer| (peer, self.same_zone_voters(region, peer)))
            .max_by_key(|(peer, in_zone)| (*in_zone, region.leader != Some(peer.node)))?;
        (in_zone > 0 && self.may_move(region)).then(|| self.add_learner(region, Some(crowded.node), Some(in_zone)))?
    }

    fn promote(&self, region: &Region, learner: &Peer, replaces: bool) -> Option<Action> {
        let view = &self.view;
        let heard = view.map.servers.get(&learner.node).map_or(view.leading_since, |server| server.last_heartbeat);
        let should_give_up = view.has_lasted(Some(heard), LEARNER_DOWN_TIMEOUT)
            || view.has_lasted(Some(region.peers_since), LEARNER_CATCH_UP_TIMEOUT);
        if should_give_up || self.is_lost(region, learner) {
            return Some(Action::RemoveLearner(learner.id));
        }
        if !region.caught_up.contains(&learner.id.0) || !region.replica_of(learner)?.warm {
            return None;
        }
        // A leader that is to go stays until its successor votes, and then hands over.
        let replaced = self
            .best_voter_to_remove(region, Some(learner))
            .filter(|peer| replaces && region.leader != Some(peer.node));
        let voters = region.voters().filter(|peer| Some(*peer) != replaced).chain([learner]);
        Some(Action::SetVoters(voters.map(|peer| peer.id).collect()))
    }

    /// Adds a learner. With `in_zone`, only in a zone that has fewer other voters than that.
    pub fn add_learner(&mut self, region: &Region, from: Option<NodeId>, in_zone: Option<usize>) -> Option<Action> {
        let staying = region.voters().map(|peer| peer.node).filter(|node| Some(*node) != from);
        let (target, others) =
            self.target(Metric::Replicas, staying.clone(), |server| has_replica(region, server.node))?;
        // A better zone may only be short of room just now.
        if in_zone.map_or_else(|| self.has_better_zone(region, others, staying), |in_zone| others >= in_zone) {
            return None;
        }
        let to = target.node;
        self.record_replica_move(region, from, to);
        Some(Action::AddLearner(Move { from, to }))
    }

    /// Passes the leadership to the newcomer of a move, or else to the voter that leads least.
    fn transfer_leadership(&mut self, region: &Region) -> Option<Action> {
        let ready = |peer: &&Peer| region.leader != Some(peer.node) && region.caught_up.contains(&peer.id.0);
        let targets = region
            .voters()
            .filter(ready)
            .filter_map(|peer| Some((peer, self.server(peer.node).filter(|server| server.accepts_replicas)?)));
        let is_newcomer = |peer: &Peer| region.moving.is_some_and(|moving| moving.to == peer.node);
        let (transfer_target, _) = targets.min_by_key(|(peer, server)| {
            (server.has_wrong_clock, !is_newcomer(peer), server.totals[Metric::Leaders as usize])
        })?;
        self.record_leader_transfer(region, transfer_target.node);
        Some(Action::Transfer(transfer_target.id))
    }

    fn best_voter_to_remove<'r>(&self, region: &'r Region, joining: Option<&Peer>) -> Option<&'r Peer> {
        region.voters().max_by_key(|peer| {
            let others = region.voters().chain(joining).filter(|other| other != peer).map(|other| other.node);
            let server = self.server(peer.node);
            let same_zone_voters = server.map_or(0, |server| self.in_zone(server.zone, others));
            let moved = region.moving.is_some_and(|moving| moving.from == Some(peer.node));
            let carried = server.map(|server| server.totals[Metric::Replicas as usize]);
            (self.is_lost(region, peer), moved, !self.is_up(peer.node), same_zone_voters, carried)
        })
    }

    /// How many other voters are in a voter's zone.
    pub(super) fn same_zone_voters(&self, region: &Region, peer: &Peer) -> usize {
        let others = region.voters().filter(|other| *other != peer).map(|other| other.node);
        self.server(peer.node).map_or(0, |server| self.in_zone(server.zone, others))
    }

    fn is_lost(&self, region: &Region, peer: &Peer) -> bool {
        self.is_evacuating(peer.node) || region.replica_of(peer).is_some_and(|replica| replica.failure.is_some())
    }
}

/// Whether a node has a member of the region, or what is left of a former one.
pub(super) fn has_replica(region: &Region, node: NodeId) -> bool {
    region.peer_on(node).is_some() || region.replicas.iter().any(|replica| replica.node == node)
}

fn voters_without(region: &Region, removed: &Peer) -> Action {
    Action::SetVoters(region.voters().filter(|peer| *peer != removed).map(|peer| peer.id).collect())
}
