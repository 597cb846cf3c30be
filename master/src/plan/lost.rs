//! Finds the regions that cannot elect a leader until servers return, or an operator salvages them.

use bytes::Bytes;
use terrace_common::{KeyRange, RegionId, TableId};
use terrace_proto::cluster::TableRecord;

use super::view::ClusterView;
use crate::catalog;
use crate::map::Region;

/// The regions of a table that no server reports, and those that have neither a leader nor a majority that is up.
pub(crate) fn lost_regions(view: ClusterView, table: &TableRecord) -> Vec<RegionId> {
    if !table.initial_regions.is_empty() {
        return Vec::new();
    }
    let ClusterView { map, now, .. } = view;
    let id = catalog::table_id(table);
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

/// The *holes* of a table: regions that must exist, and that no server reports, each with its first key. Of several
/// adjacent holes only the first is known.
pub(crate) fn holes(ClusterView { map, now, .. }: ClusterView, table: TableId) -> Vec<(RegionId, Bytes)> {
    // A table's first region gets the id after the table's, and is never merged away.
    let first = map.region_for_key(table, &Bytes::new()).is_none().then(|| (RegionId(table.0 + 1), Bytes::new()));
    let precedes_hole = |lower: &&Region| {
        // A server that was down for a while may still report an obsolete region that started at the same key.
        let is_former = |upper: &Region| upper.epoch < lower.epoch && map.leader(upper, now).is_none();
        lower.next.0 != 0
            && map.region(lower.next).is_none()
            && map.region_for_key(table, &lower.range.end).is_none_or(is_former)
    };
    let lowers = map.overlapping(table, &KeyRange::all()).filter(precedes_hole);
    first.into_iter().chain(lowers.map(|lower| (lower.next, lower.range.end.clone()))).collect()
}

/// Whether most of a region's voters are running on servers that are up.
pub(crate) fn has_majority(view: ClusterView, region: &Region) -> bool {
    2 * view.map.running_voters(region, view.now) > region.voters().count()
}
