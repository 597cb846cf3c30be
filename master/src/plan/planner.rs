//! One round of planning: at most one action for each region, and the replicas to create or remove.

use std::collections::HashMap;
use std::time::Duration;

use terrace_common::{KeyRange, RegionId, TableId};
use terrace_proto::cluster::TableRecord;
use terrace_proto::cluster::step::split::Place;

use super::action::Action;
use super::candidates::{Candidate, Candidates};
use super::loads::ServerLoads;
use super::view::ClusterView;
use crate::map::Region;

/// Load splits a table into no more regions than this for each server.
const MAX_HOT_REGIONS_PER_SERVER: usize = 4;
const MAX_MERGES_PER_ROUND: usize = 4;
/// How long a voter's replica may be missing, as a split's child is until the split is applied there.
const MISSING_REPLICA_GRACE: Duration = Duration::from_secs(2);

pub(crate) fn plan(view: ClusterView) -> Vec<(RegionId, Action)> {
    let ClusterView { map, claimed, .. } = view;
    let mut candidates = Candidates::new(view);
    let loads = ServerLoads::with_visitor(view, |region, is_well_placed| candidates.consider(region, is_well_placed));
    let mut planner = Planner { view, loads, actions: Vec::new(), merges: 0, region_counts: HashMap::new() };
    for (&(node, region), &replica) in map.orphans.iter().filter(|((node, _), _)| planner.loads.is_up(*node)) {
        planner.actions.push((region, Action::Remove(node, replica)));
    }
    for Candidate { region, neighbour, table } in candidates.items {
        let is_healthy = planner.loads.is_healthy(region);
        if !is_healthy || region.replicas.len() > region.peers.len() {
            planner.reconcile_replicas(region);
        }
        if region.leader.is_some_and(|leader| planner.loads.is_up(leader)) && !claimed.contains(&(region.id, None)) {
            let step = planner.next_step(region, is_healthy, neighbour, table);
            let step = step.or_else(|| (is_healthy && view.policy.balance).then(|| planner.loads.balance(region))?);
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
    view: ClusterView<'a>,
    loads: ServerLoads<'a>,
    actions: Vec<(RegionId, Action)>,
    merges: usize,
    region_counts: HashMap<TableId, usize>,
}

impl Planner<'_> {
    /// Makes the replicas that exist those that the group has as members.
    fn reconcile_replicas(&mut self, region: &Region) {
        for replica in
            region.replicas.iter().filter(|replica| region.has_dropped(replica) && self.loads.is_up(replica.node))
        {
            self.actions.push((region.id, Action::Remove(replica.node, replica.id)));
        }
        for peer in region.peers.iter().filter(|peer| region.replicas.iter().all(|replica| replica.node != peer.node)) {
            if self.loads.is_up(peer.node)
                && (peer.learner || self.view.has_lasted(Some(region.peers_since), MISSING_REPLICA_GRACE))
            {
                self.actions.push((region.id, Action::Create(peer.node, peer.id)));
            }
        }
    }

    fn next_step(
        &mut self,
        region: &Region,
        is_healthy: bool,
        lower: Option<&Region>,
        table: &TableRecord,
    ) -> Option<Action> {
        if let Some(attempt) = region.frozen {
            // The neighbour still names this region as its next, so it has not taken it, and past that epoch it cannot.
            let ending = lower
                .map(|lower| if lower.epoch.0 > attempt.target_epoch { Action::Thaw } else { Action::Merge(lower.id) });
            return ending.or_else(|| self.loads.fix_membership(region, table.replicas as usize));
        }
        if let Some(transfer) = self.loads.avoid_wrong_clock(region) {
            return Some(transfer);
        }
        if table.schema.as_ref().is_some_and(|schema| schema.generation > region.generation) {
            return Some(Action::Alter);
        }
        let mending = match is_healthy && region.peers.len() == table.replicas as usize {
            true => self.loads.spread_over_zones(region),
            false => self.loads.fix_membership(region, table.replicas as usize),
        };
        if mending.is_some() || region.peers.iter().any(|peer| peer.learner) {
            return mending;
        }
        let ClusterView { map, policy, .. } = self.view;
        let splittable = region.unsplittable_until.is_none_or(|until| until <= self.view.now);
        if splittable && region.bytes() > policy.split_bytes {
            return Some(Action::Split(Place::Size));
        }
        if splittable && self.loads.load(region) > policy.split_load && self.loads.accepting_servers() > 1 {
            let count = || map.overlapping(region.table, &KeyRange::all()).count();
            let count = self.region_counts.entry(region.table).or_insert_with(count);
            if *count < MAX_HOT_REGIONS_PER_SERVER * self.loads.accepting_servers() {
                *count += 1;
                return Some(Action::Split(Place::Load));
            }
        }
        let is_idle = |region: &Region| self.view.has_lasted(region.idle_since, policy.merge_after);
        let lower = lower.filter(|lower| self.merges < MAX_MERGES_PER_ROUND && is_idle(region) && is_idle(lower))?;
        let fits = lower.bytes() + region.bytes() < policy.split_bytes / 4 && lower.generation == region.generation;
        (fits && lower.frozen.is_none() && self.loads.is_healthy(lower) && is_healthy).then(|| {
            self.merges += 1;
            Action::Merge(lower.id)
        })
    }
}
