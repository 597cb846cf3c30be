//! Finds the regions that cannot elect a leader until servers return, or an operator salvages them.

use bytes::Bytes;
use terrace_common::{KeyRange, RegionId, TableId};
use terrace_proto::cluster::TableRecord;

use super::view::ClusterView;
use crate::catalog;
use crate::map::{Peer, Region};

/// The regions of a table that no server reports, and those that have neither a leader nor a majority within reach.
pub(crate) fn lost_regions(view: ClusterView, table: &TableRecord) -> Vec<RegionId> {
    if !table.initial_regions.is_empty() {
        return Vec::new();
    }
    let (ClusterView { map, now, .. }, id) = (view, catalog::table_id(table));
    let holes = holes(view, id);
    let is_lost = |region: &&Region| {
        map.leader(region, now).is_none()
            && !has_majority(view, region)
            && holes.iter().all(|(_, start)| *start != region.range.start)
    };
    let mut lost: Vec<_> = map.overlapping(id, &KeyRange::all()).filter(is_lost).map(|region| region.id).collect();
    lost.extend(holes.iter().map(|(id, _)| *id));
    lost.sort();
    lost.dedup();
    lost
}

/// The ids and first keys of the regions that must exist, and that no server reports. Of several in a row only the
/// first is known.
pub(crate) fn holes(ClusterView { map, now, .. }: ClusterView, table: TableId) -> Vec<(RegionId, Bytes)> {
    // A table's first region gets the id after the table's, and is never merged away.
    let first = map.region_for_key(table, &Bytes::new()).is_none().then(|| (RegionId(table.0 + 1), Bytes::new()));
    let precedes_hole = |lower: &&Region| {
        // A server that has been away may still report a region that started there before.
        let is_former = |upper: &Region| upper.epoch < lower.epoch && map.leader(upper, now).is_none();
        lower.next.0 != 0
            && map.region(lower.next).is_none()
            && map.region_for_key(table, &lower.range.end).is_none_or(is_former)
    };
    let lowers = map.overlapping(table, &KeyRange::all()).filter(precedes_hole);
    first.into_iter().chain(lowers.map(|lower| (lower.next, lower.range.end.clone()))).collect()
}

/// Whether most of a region's voters are running on servers that are up.
pub(crate) fn has_majority(ClusterView { map, now, .. }: ClusterView, region: &Region) -> bool {
    let runs =
        |peer: &&Peer| map.is_up(peer.node, now) && region.replica_of(peer).is_some_and(|it| it.failure.is_none());
    2 * region.voters().filter(runs).count() > region.voters().count()
}
