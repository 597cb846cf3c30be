//! Which regions a round of planning looks at closely: all that may need something, and a sample of the others for the
//! balancer. That moves only so many in a round, and any will do.

use std::collections::HashMap;

use terrace_common::TableId;
use terrace_env::time::Instant;
use terrace_proto::cluster::TableRecord;

use super::view::ClusterView;
use crate::catalog;
use crate::map::Region;

/// How many regions that need nothing the balancer is shown in one round.
const MAX_SAMPLED_REGIONS: usize = 1 << 16;

pub(super) struct Candidate<'a> {
    pub region: &'a Region,
    /// The region before it, if that names it as its next.
    pub neighbour: Option<&'a Region>,
    pub table: &'a TableRecord,
}

pub(super) struct Candidates<'a> {
    pub items: Vec<Candidate<'a>>,
    view: ClusterView<'a>,
    /// Without those that are being founded, which are their founders' business.
    tables: HashMap<TableId, &'a TableRecord>,
    last: Option<(&'a Region, Option<&'a TableRecord>)>,
    /// A region that has been idle since then may be merged.
    idle_before: Option<Instant>,
    /// One region in `stride` is sampled, and the next after `countdown` others.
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

    /// Takes the regions in the map's order.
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
        let (bytes, split_bytes) = (region.bytes(), self.view.policy.split_bytes);
        let may_merge = bytes < split_bytes / 4 && region.idle_since.is_some() && region.idle_since <= self.idle_before;
        region.is_working()
            && [region.peers.len(), region.replicas.len()] == [table.replicas as usize; 2]
            && table.schema.as_ref().is_none_or(|schema| schema.generation <= region.generation)
            && region.hot_since.is_none()
            && bytes <= split_bytes
            && !may_merge
    }
}
