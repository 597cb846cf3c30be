//! Selects the regions that a round of planning examines: all that may need an action, and a sample of the others for
//! the balancer. The balancer can move only a few regions in a round, and any will do.

use std::collections::HashMap;

use terrace_common::TableId;
use terrace_env::time::Instant;
use terrace_proto::cluster::TableRecord;

use super::view::ClusterView;
use crate::catalog;
use crate::map::Region;

/// About how many regions that need no action the balancer is shown in one round. It bounds the time for which a round
/// blocks heartbeats in a very large cluster, and still offers far more regions than one round can move.
const MAX_SAMPLED_REGIONS: usize = 1 << 16;

pub(super) struct Candidate<'a> {
    pub region: &'a Region,
    /// The region before this one in key order, if that region names this one as its upper neighbour.
    pub neighbour: Option<&'a Region>,
    pub table: &'a TableRecord,
}

pub(super) struct Candidates<'a> {
    pub items: Vec<Candidate<'a>>,
    view: ClusterView<'a>,
    /// The tables, apart from those whose first regions the table creator is still starting.
    tables: HashMap<TableId, &'a TableRecord>,
    /// The region that was considered last, and its table.
    last: Option<(&'a Region, Option<&'a TableRecord>)>,
    /// A region that has been idle since this time or longer may be merged.
    idle_before: Option<Instant>,
    /// One region in `stride` is sampled, and the next after `countdown` others. The offset changes each second, so
    /// that every region gets its turn.
    stride: usize,
    countdown: usize,
}

impl<'a> Candidates<'a> {
    pub fn new(view: ClusterView<'a>) -> Self {
        let ClusterView { map, catalog, policy, leading_since, now, .. } = view;
        let created = catalog.tables.values().filter(|table| table.initial_regions.is_empty());
        let stride = map.regions.len().div_ceil(MAX_SAMPLED_REGIONS).max(1);
        Self {
            items: Vec::new(),
            view,
            tables: created.map(|table| (catalog::table_id(table), table)).collect(),
            last: None,
            idle_before: now.checked_sub(policy.merge_after),
            stride,
            countdown: now.duration_since(leading_since).as_secs() as usize % stride,
        }
    }

    /// Must be called for the regions in the map's order.
    pub fn consider(&mut self, region: &'a Region, is_well_placed: bool) {
        let lower = self.last.filter(|(lower, _)| lower.table == region.table);
        let table = lower.map_or_else(|| self.tables.get(&region.table).copied(), |(_, table)| table);
        self.last = Some((region, table));
        let is_sampled = self.countdown == 0;
        self.countdown = if is_sampled { self.stride } else { self.countdown } - 1;
        if let Some(table) = table.filter(|table| is_sampled || !is_well_placed || !self.needs_nothing(region, table)) {
            let neighbour = lower.map(|(lower, _)| lower).filter(|lower| lower.next == region.id);
            self.items.push(Candidate { region, neighbour, table });
        }
    }

    fn needs_nothing(&self, region: &Region, table: &TableRecord) -> bool {
        let (bytes, policy) = (region.bytes(), self.view.policy);
        let may_merge =
            bytes < policy.merge_bytes() && region.idle_since.is_some() && region.idle_since <= self.idle_before;
        region.is_working()
            && region.peers.len() == table.replicas as usize
            && region.replicas.len() == table.replicas as usize
            && table.schema.as_ref().is_none_or(|schema| schema.generation <= region.generation)
            && region.hot_since.is_none()
            && bytes <= policy.split_bytes
            && !may_merge
    }
}
