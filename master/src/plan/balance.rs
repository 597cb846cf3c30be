//! Evens out replicas and leaders: hot regions by their load, and all others by their number.
//!
//! A move is made only if it leaves the target with less than the source had, by a margin. So no sequence of moves
//! returns to where it began.

use super::action::Action;
use super::loads::{Metric, ServerLoad, ServerLoads};
use super::membership::has_replica;
use crate::map::{Move, Region};

/// Nothing is moved unless the source or the target is further than this share from the mean count. A tighter tolerance
/// evens the servers out better, at the price of more moves.
const COUNT_TOLERANCE: f64 = 0.05;
/// The same for load. It is wider because load figures are noisy.
const LOAD_TOLERANCE: f64 = 0.25;
/// The source must have more than the target by this multiple of what is moved. At 1 a move could merely swap the two.
const MIN_GAP_RATIO: f64 = 1.5;
/// The most leaderships that the balancer gives one server in a round. Each pauses a region's writes briefly, so a
/// server that has just restarted gets its share in batches.
const MAX_TRANSFERS_PER_ROUND: u32 = 32;

/// The move, if any, by which a healthy region would even out the servers. A hot region tries a leader transfer
/// first, which copies no data.
pub(super) fn balance(loads: &mut ServerLoads, region: &Region) -> Option<Action> {
    if !loads.may_move(region) {
        return None;
    }
    match loads.hot_load(region) {
        0 => {
            move_replica(loads, region, Metric::Replicas, 1).or_else(|| move_leader(loads, region, Metric::Leaders, 1))
        }
        load => move_leader(loads, region, Metric::LeaderLoad, load)
            .or_else(|| move_replica(loads, region, Metric::ReplicaLoad, load)),
    }
}

fn move_replica(loads: &mut ServerLoads, region: &Region, metric: Metric, weight: u64) -> Option<Action> {
    // While replicas are being rebuilt, the servers' room for learners is left to that.
    if loads.is_healing {
        return None;
    }
    let sources = region.voters().filter_map(|peer| Some((peer, loads.server(peer.node)?)));
    let (peer, source) = sources.max_by_key(|(_, server)| server.totals[metric as usize])?;
    // Most regions fail this test, which saves the costlier search for a target in a suitable zone.
    let above_mean = source.totals[metric as usize] as f64 > loads.means[metric as usize];
    if !above_mean || !source.is_stable || !is_worth_moving(loads, metric, weight, source, loads.least_loaded(metric)?)
    {
        return None;
    }
    let staying = region.voters().filter(|other| *other != peer).map(|other| other.node);
    let (target, in_zone) =
        loads.best_target(metric, staying, |server| !server.is_stable || has_replica(region, server.node))?;
    if !is_worth_moving(loads, metric, weight, source, target) || in_zone > loads.same_zone_voters(region, peer) {
        return None;
    }
    let (from, to) = (Some(source.node), target.node);
    loads.record_replica_move(region, from, to);
    Some(Action::AddLearner(Move { from, to }))
}

fn move_leader(loads: &mut ServerLoads, region: &Region, metric: Metric, weight: u64) -> Option<Action> {
    let targets = region.voters().filter_map(|peer| Some((peer, loads.server(peer.node)?)));
    let targets = targets.filter(|(_, server)| {
        server.is_stable && !server.has_wrong_clock && server.transfers < MAX_TRANSFERS_PER_ROUND
    });
    let (peer, target) = targets.min_by_key(|(_, server)| server.totals[metric as usize])?;
    if !is_worth_moving(loads, metric, weight, loads.server(region.leader?)?, target)
        || !region.caught_up.contains(&peer.id.0)
    {
        return None;
    }
    loads.record_leader_transfer(region, peer.node);
    Some(Action::Transfer(peer.id))
}

/// Whether to move a replica or a leadership that counts `weight` in `metric`.
fn is_worth_moving(loads: &ServerLoads, metric: Metric, weight: u64, source: &ServerLoad, target: &ServerLoad) -> bool {
    let tolerance = if matches!(metric, Metric::Replicas | Metric::Leaders) { COUNT_TOLERANCE } else { LOAD_TOLERANCE };
    let [more, less] = [source, target].map(|server| server.totals[metric as usize] as f64);
    let mean = loads.means[metric as usize];
    more - less >= MIN_GAP_RATIO * weight as f64 && (more > mean * (1.0 + tolerance) || less < mean * (1.0 - tolerance))
}
