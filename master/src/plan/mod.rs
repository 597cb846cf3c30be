//! Decides what should happen next to each region. Pure: a function of the map, the catalog and the time.
//!
//! Each action is one step. The next is planned from the reports that follow, by this master or another.

mod agenda;
mod balance;
mod fleet;
mod lost;
mod members;
pub(crate) mod simulation;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use terrace_common::{NodeId, RegionId, ReplicaId, TableId};
use terrace_env::time::Instant;
use terrace_proto::cluster::step::split::Place;
use terrace_proto::cluster::{Catalog, TableRecord};

use crate::Policy;
use crate::map::{Map, Move, Region};
use agenda::{Agenda, Item};
pub(crate) use fleet::Fleet;
pub(crate) use lost::{has_majority, holes, lost_regions};

/// How long a region must have been hot before it is split or moved for that.
const SUSTAINED: Duration = Duration::from_secs(5);
/// Load splits a table into no more regions than this for each server.
const HOT_REGIONS_PER_SERVER: usize = 4;
const MERGES_PER_ROUND: usize = 4;
/// How long a voter's replica may be missing, as a split's child is until the split is applied there.
const CREATION_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Action {
    /// Creates a member's replica, blank.
    Create(NodeId, ReplicaId),
    /// Removes a replica that is no member.
    Remove(NodeId, ReplicaId),
    Alter,
    AddLearner(Move),
    RemoveLearner(ReplicaId),
    SetVoters(Vec<ReplicaId>),
    Transfer(ReplicaId),
    Split(Place),
    /// Merges the region into this lower neighbour.
    Merge(RegionId),
    Thaw,
}

/// What an action occupies while it runs: a region, or one node's replica of it.
pub(crate) type Claim = (RegionId, Option<NodeId>);

impl Action {
    pub fn claims(&self, region: RegionId) -> Vec<Claim> {
        match self {
            Self::Create(node, _) | Self::Remove(node, _) => vec![(region, Some(*node))],
            Self::Merge(lower) => vec![(region, None), (*lower, None)],
            _ => vec![(region, None)],
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Situation<'a> {
    pub map: &'a Map,
    pub catalog: &'a Catalog,
    pub policy: &'a Policy,
    pub claimed: &'a HashSet<Claim>,
    /// Since when this master has been hearing heartbeats.
    pub listening_since: Instant,
    pub now: Instant,
}

impl Situation<'_> {
    fn has_lasted(&self, since: Option<Instant>, time: Duration) -> bool {
        since.is_some_and(|since| self.now.duration_since(since) >= time)
    }
}

pub(crate) fn plan(situation: Situation) -> Vec<(RegionId, Action)> {
    let Situation { map, claimed, .. } = situation;
    let mut agenda = Agenda::new(situation);
    let fleet = Fleet::surveying(situation, |region, is_well_placed| agenda.consider(region, is_well_placed));
    let mut planner = Planner { situation, fleet, actions: Vec::new(), merges: 0, region_counts: HashMap::new() };
    for (&(node, region), &replica) in map.strays.iter().filter(|((node, _), _)| planner.fleet.is_up(*node)) {
        planner.actions.push((region, Action::Remove(node, replica)));
    }
    for Item { region, neighbour, table } in agenda.items {
        let sound = planner.fleet.is_sound(region);
        if !sound || region.replicas.len() > region.seats.len() {
            planner.tend_replicas(region);
        }
        if region.leader.is_some_and(|leader| planner.fleet.is_up(leader)) && !claimed.contains(&(region.id, None)) {
            let step = planner.next_step(region, sound, neighbour, table);
            let step = step.or_else(|| (sound && situation.policy.balance).then(|| planner.fleet.balance(region))?);
            planner.actions.extend(step.map(|action| (region.id, action)));
        }
    }
    let mut actions = planner.actions;
    let mut taken = claimed.clone();
    actions.retain(|(region, action)| {
        let claims = action.claims(*region);
        let free = claims.iter().all(|claim| !taken.contains(claim));
        taken.extend(claims.into_iter().filter(|_| free));
        free
    });
    actions
}

struct Planner<'a> {
    situation: Situation<'a>,
    fleet: Fleet<'a>,
    actions: Vec<(RegionId, Action)>,
    merges: usize,
    region_counts: HashMap<TableId, usize>,
}

impl Planner<'_> {
    /// Makes the replicas that exist those that the group has as members.
    fn tend_replicas(&mut self, region: &Region) {
        for replica in
            region.replicas.iter().filter(|replica| region.has_dropped(replica) && self.fleet.is_up(replica.node))
        {
            self.actions.push((region.id, Action::Remove(replica.node, replica.id)));
        }
        for seat in region.seats.iter().filter(|seat| region.replicas.iter().all(|replica| replica.node != seat.node)) {
            if self.fleet.is_up(seat.node)
                && (seat.learner || self.situation.has_lasted(Some(region.seats_since), CREATION_TIME))
            {
                self.actions.push((region.id, Action::Create(seat.node, seat.id)));
            }
        }
    }

    fn next_step(
        &mut self,
        region: &Region,
        sound: bool,
        lower: Option<&Region>,
        table: &TableRecord,
    ) -> Option<Action> {
        if let Some(attempt) = region.frozen {
            // The neighbour still names this region as its next, so it has not taken it, and past that epoch it cannot.
            let ending = lower
                .map(|lower| if lower.epoch.0 > attempt.target_epoch { Action::Thaw } else { Action::Merge(lower.id) });
            return ending.or_else(|| self.fleet.mend_members(region, table.replicas as usize));
        }
        if let Some(transfer) = self.fleet.leave_wrong_clock(region) {
            return Some(transfer);
        }
        if table.schema.as_ref().is_some_and(|schema| schema.generation > region.generation) {
            return Some(Action::Alter);
        }
        let mending = match sound && region.seats.len() == table.replicas as usize {
            true => self.fleet.spread_over_zones(region),
            false => self.fleet.mend_members(region, table.replicas as usize),
        };
        if mending.is_some() || region.seats.iter().any(|seat| seat.learner) {
            return mending;
        }
        let Situation { map, policy, .. } = self.situation;
        let splittable = region.unsplittable_until.is_none_or(|until| until <= self.situation.now);
        if splittable && region.bytes() > policy.split_bytes {
            return Some(Action::Split(Place::Size));
        }
        if splittable && self.fleet.load(region) > policy.split_load && self.fleet.takers() > 1 {
            let count = || map.overlapping(region.table, &terrace_common::KeyRange::all()).count();
            let count = self.region_counts.entry(region.table).or_insert_with(count);
            if *count < HOT_REGIONS_PER_SERVER * self.fleet.takers() {
                *count += 1;
                return Some(Action::Split(Place::Load));
            }
        }
        let is_idle = |region: &Region| self.situation.has_lasted(region.idle_since, policy.merge_after);
        let lower = lower.filter(|lower| self.merges < MERGES_PER_ROUND && is_idle(region) && is_idle(lower))?;
        let fits = lower.bytes() + region.bytes() < policy.split_bytes / 4 && lower.generation == region.generation;
        (fits && lower.frozen.is_none() && self.fleet.is_sound(lower) && sound).then(|| {
            self.merges += 1;
            Action::Merge(lower.id)
        })
    }
}
