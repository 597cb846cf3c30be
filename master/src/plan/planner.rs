//! One round of planning: at most one action for each region, and the replicas to create or remove.

use std::collections::HashMap;
use std::time::Duration;

use terrace_common::{KeyRange, RegionId, TableId};
use terrace_proto::cluster::TableRecord;
use terrace_proto::cluster::step::split::Place;

use super::action::Action;
use super::balance::balance;
use super::candidates::{Candidate, Candidates};
use super::loads::ServerLoads;
use super::membership;
use super::view::ClusterView;
use crate::map::Region;

/// A table is not split for load once it has this many regions for each server. A few each let the balancer even the
/// load out, and more would only add Raft groups.
const MAX_HOT_REGIONS_PER_SERVER: usize = 4;
/// Merges are never urgent, and each flushes two regions and pauses their writes, so only a few start at once.
const MAX_MERGES_PER_ROUND: usize = 4;
/// How long a voter may lack a replica before an empty one is created. After a split, each server creates its replica
/// of the new region when it applies the split, which is cheaper than filling an empty one.
const MISSING_REPLICA_GRACE: Duration = Duration::from_secs(2);

/// The actions to start now. No two have a claim in common, with each other or with an action that is under way.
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
            let action = planner.next_action(region, is_healthy, neighbour, table);
            let action =
                action.or_else(|| (is_healthy && view.policy.balance).then(|| balance(&mut planner.loads, region))?);
            planner.actions.extend(action.map(|action| (region.id, action)));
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
    /// The number of regions of each table that has been considered for a split by load, with this round's splits.
    region_counts: HashMap<TableId, usize>,
}

impl Planner<'_> {
    /// Removes the replicas of former peers, and creates those that current peers lack.
    fn reconcile_replicas(&mut self, region: &Region) {
        for replica in
            region.replicas.iter().filter(|replica| region.was_removed(replica) && self.loads.is_up(replica.node))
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

    /// In order of priority: finish or undo a merge, leave a wrong clock, apply the schema, fix the membership, split,
    /// merge. `lower` is the lower neighbour, if that still names this region as its next.
    fn next_action(
        &mut self,
        region: &Region,
        is_healthy: bool,
        lower: Option<&Region>,
        table: &TableRecord,
    ) -> Option<Action> {
        if let Some(freeze) = region.frozen {
            // `lower` still names this region as its next, so the merge has not happened. Once `lower` is past the
            // epoch that the freeze names, the merge cannot happen either.
            let resolution = lower
                .map(|lower| if lower.epoch.0 > freeze.target_epoch { Action::Thaw } else { Action::Merge(lower.id) });
            return resolution.or_else(|| membership::fix_membership(&mut self.loads, region, table.replicas as usize));
        }
        if let Some(transfer) = membership::avoid_wrong_clock(&mut self.loads, region) {
            return Some(transfer);
        }
        if table.schema.as_ref().is_some_and(|schema| schema.generation > region.generation) {
            return Some(Action::Alter);
        }
        let membership_change = if is_healthy && region.peers.len() == table.replicas as usize {
            membership::spread_over_zones(&mut self.loads, region)
        } else {
            membership::fix_membership(&mut self.loads, region, table.replicas as usize)
        };
        if membership_change.is_some() || region.peers.iter().any(|peer| peer.learner) {
            return membership_change;
        }
        let ClusterView { map, policy, .. } = self.view;
        let splittable = region.unsplittable_until.is_none_or(|until| until <= self.view.now);
        if splittable && region.bytes() > policy.split_bytes {
            return Some(Action::Split(Place::Size));
        }
        if splittable && self.loads.hot_load(region) > policy.split_load && self.loads.accepting_servers() > 1 {
            let count = || map.overlapping(region.table, &KeyRange::all()).count();
            let count = self.region_counts.entry(region.table).or_insert_with(count);
            if *count < MAX_HOT_REGIONS_PER_SERVER * self.loads.accepting_servers() {
                *count += 1;
                return Some(Action::Split(Place::Load));
            }
        }
        let is_idle = |region: &Region| self.view.has_lasted(region.idle_since, policy.merge_after);
        let lower = lower.filter(|lower| self.merges < MAX_MERGES_PER_ROUND && is_idle(region) && is_idle(lower))?;
        let fits = lower.bytes() + region.bytes() < policy.merge_bytes() && lower.generation == region.generation;
        (fits && lower.frozen.is_none() && self.loads.is_healthy(lower) && is_healthy).then(|| {
            self.merges += 1;
            Action::Merge(lower.id)
        })
    }
}
