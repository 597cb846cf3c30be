//! Brings a region's Raft group to the right voters. A replica is replaced in steps: add a learner, wait until it has
//! the log and the fast SSTs, and swap it for the old voter.

use std::time::Duration;

use terrace_common::NodeId;

use super::action::Action;
use super::loads::{Metric, ServerLoad, ServerLoads};
use crate::map::{Move, Peer, Region};

/// A learner that has not caught up and warmed by then is removed. This must allow for fetching a large region's fast
/// SSTs, and a learner that is stuck blocks the region's other changes for as long.
const LEARNER_CATCH_UP_TIMEOUT: Duration = Duration::from_mins(30);
/// A learner whose server has been silent for this long is removed. That rides out a quick restart, and is far shorter
/// than the wait for a voter because little is lost with a learner.
const LEARNER_DOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// The next action for a region that has a leader and should have `wanted` voters.
pub(super) fn fix_membership(loads: &mut ServerLoads, region: &Region, wanted: usize) -> Option<Action> {
    let voters = region.voters().count();
    if let Some(learner) = region.peers.iter().find(|peer| peer.learner) {
        return promote(loads, region, learner, voters >= wanted);
    }
    if voters > wanted {
        let surplus = best_voter_to_remove(loads, region, None)?;
        return if region.leader == Some(surplus.node) {
            transfer_leadership(loads, region)
        } else {
            loads.record_replica_removal(region, surplus.node);
            Some(voters_without(region, surplus))
        };
    }
    let leader = loads.server(region.leader?)?;
    if !leader.accepts_replicas
        && let Some(transfer) = transfer_leadership(loads, region)
    {
        return Some(transfer);
    }
    let lost = region.voters().find(|peer| is_lost(loads, region, peer));
    if lost.is_none() && voters == wanted {
        return None;
    }
    let from = lost.filter(|_| voters >= wanted).map(|peer| peer.node);
    // If no other server could take it, a failed replica is removed, so that a new one can be added on the same
    // server.
    let failed = lost.filter(|peer| !loads.is_evacuating(peer.node) && loads.accepting_servers() <= voters);
    add_learner(loads, region, from, None).or_else(|| failed.map(|peer| voters_without(region, peer)))
}

/// Moves the leadership off a server whose clock is wrong, if a healthy voter with a right clock has caught up.
pub(super) fn avoid_wrong_clock(loads: &mut ServerLoads, region: &Region) -> Option<Action> {
    let can_lead = |peer: &Peer| {
        region.caught_up.contains(&peer.id.0)
            && loads.accepts_replicas(peer.node)
            && !loads.has_wrong_clock(peer.node)
            && !loads.is_sick(peer.node)
    };
    (loads.has_wrong_clock(region.leader?) && region.voters().any(can_lead))
        .then(|| transfer_leadership(loads, region))?
}

/// Moves a replica of a healthy region out of a zone that has another of its replicas, if there is a better zone.
pub(super) fn spread_over_zones(loads: &mut ServerLoads, region: &Region) -> Option<Action> {
    let (crowded, in_zone) = region
        .voters()
        .map(|peer| (peer, loads.same_zone_voters(region, peer)))
        .max_by_key(|(peer, in_zone)| (*in_zone, region.leader != Some(peer.node)))?;
    (in_zone > 0 && loads.may_move(region)).then(|| add_learner(loads, region, Some(crowded.node), Some(in_zone)))?
}

/// Makes a learner a voter once it is ready, or gives it up. With `replaces`, the same change removes another
/// voter.
fn promote(loads: &ServerLoads, region: &Region, learner: &Peer, replaces: bool) -> Option<Action> {
    let view = &loads.view;
    let last_heartbeat = view.map.servers.get(&learner.node).map_or(view.leading_since, |server| server.last_heartbeat);
    let should_give_up = view.has_lasted(Some(last_heartbeat), LEARNER_DOWN_TIMEOUT)
        || view.has_lasted(Some(region.peers_since), LEARNER_CATCH_UP_TIMEOUT);
    if should_give_up || is_lost(loads, region, learner) {
        return Some(Action::RemoveLearner(learner.id));
    }
    if !region.caught_up.contains(&learner.id.0) || !region.replica_of(learner)?.warm {
        return None;
    }
    // If the voter to remove is the leader, it stays for now. Later rounds transfer the leadership, and then remove
    // it.
    let replaced =
        best_voter_to_remove(loads, region, Some(learner)).filter(|peer| replaces && region.leader != Some(peer.node));
    let voters = region.voters().filter(|peer| Some(*peer) != replaced).chain([learner]);
    Some(Action::SetVoters(voters.map(|peer| peer.id).collect()))
}

/// Adds a learner that is to replace the voter on `from`. With `zone_limit`, only in a zone that has fewer other
/// voters than that.
pub(crate) fn add_learner(
    loads: &mut ServerLoads,
    region: &Region,
    from: Option<NodeId>,
    zone_limit: Option<usize>,
) -> Option<Action> {
    let staying = region.voters().map(|peer| peer.node).filter(|node| Some(*node) != from);
    let best_target = |may_be_sick: bool| {
        let is_excluded = |server: &ServerLoad| has_replica(region, server.node) || (server.is_sick && !may_be_sick);
        loads.best_target(Metric::Replicas, staying.clone(), is_excluded)
    };
    // A replica on a sick server is better than none. A healthy server that is only short of room is worth waiting for.
    let has_no_healthy_server = || {
        let is_free = |server: &ServerLoad| server.accepts_replicas && !has_replica(region, server.node);
        !loads.servers.iter().any(|server| is_free(server) && !server.is_sick)
    };
    let (target, others) = best_target(false)
        .or_else(|| (zone_limit.is_none() && has_no_healthy_server()).then(|| best_target(true))?)?;

    let is_acceptable = match zone_limit {
        Some(limit) => others < limit,
        // A server in a better zone may only be short of room just now, and is worth waiting for.
        None => !loads.has_better_zone(region, others, staying),
    };
    if !is_acceptable {
        return None;
    }
    let to = target.node;
    loads.record_replica_move(region, from, to);
    Some(Action::AddLearner(Move { from, to }))
}

/// Transfers the leadership to the target of the region's move, or else to the voter whose server leads the fewest
/// regions. A healthy leader gives it to no sick server, which would hand it back.
fn transfer_leadership(loads: &mut ServerLoads, region: &Region) -> Option<Action> {
    let is_leader_sick = loads.is_sick(region.leader?);
    let ready = |peer: &&Peer| region.leader != Some(peer.node) && region.caught_up.contains(&peer.id.0);
    let targets = region
        .voters()
        .filter(ready)
        .filter_map(|peer| Some((peer, loads.server(peer.node).filter(|server| server.accepts_replicas)?)))
        .filter(|(_, server)| is_leader_sick || !server.is_sick);
    let is_move_target = |peer: &Peer| region.moving.is_some_and(|moving| moving.to == peer.node);
    let (target, _) = targets.min_by_key(|(peer, server)| {
        (server.is_sick, server.has_wrong_clock, !is_move_target(peer), server.totals[Metric::Leaders as usize])
    })?;
    loads.record_leader_transfer(region, target.node);
    Some(Action::Transfer(target.id))
}

/// In order of preference: a lost voter that no longer works, one on a draining server, the source of the move, one that is
/// down, one that lags or is sick, one that shares its zone with the most others, one that does not lead, and the one on the
/// fullest server.
///
/// A voter on a draining server still holds a copy. So one that is down goes before it, unless `joining` takes the draining
/// voter's place and another server is left to replace the one that is down, should it not return.
fn best_voter_to_remove<'r>(loads: &ServerLoads, region: &'r Region, joining: Option<&Peer>) -> Option<&'r Peer> {
    let is_spare = |server: &ServerLoad| server.accepts_replicas && region.peer_on(server.node).is_none();
    let prefers_down = region.voters().any(|peer| is_lost(loads, region, peer))
        && (joining.is_none() || !loads.servers.iter().any(is_spare));
    region.voters().max_by_key(|peer| {
        let others = region.voters().chain(joining).filter(|other| other != peer).map(|other| other.node);
        let server = loads.server(peer.node);
        let same_zone_voters = server.map_or(0, |server| loads.count_in_zone(server.zone, others));
        let moved = region.moving.is_some_and(|moving| moving.from == Some(peer.node));
        let replicas = server.map(|server| server.totals[Metric::Replicas as usize]);
        let lags = !region.caught_up.contains(&peer.id.0) || loads.is_sick(peer.node);
        let follows = region.leader != Some(peer.node);
        let (lost, down) = (is_lost(loads, region, peer), !loads.is_up(peer.node));
        let is_dead = lost && (down || region.replica_of(peer).is_some_and(|replica| replica.failure.is_some()));
        (is_dead, down && prefers_down, lost, moved, down, lags, same_zone_voters, follows, replicas)
    })
}

/// Whether a peer must be replaced.
fn is_lost(loads: &ServerLoads, region: &Region, peer: &Peer) -> bool {
    loads.is_evacuating(peer.node) || region.replica_of(peer).is_some_and(|replica| replica.failure.is_some())
}

/// Whether a node has a peer of the region, or a former peer's replica that has yet to be removed.
pub(super) fn has_replica(region: &Region, node: NodeId) -> bool {
    region.peer_on(node).is_some() || region.replicas.iter().any(|replica| replica.node == node)
}

fn voters_without(region: &Region, removed: &Peer) -> Action {
    Action::SetVoters(region.voters().filter(|peer| *peer != removed).map(|peer| peer.id).collect())
}
