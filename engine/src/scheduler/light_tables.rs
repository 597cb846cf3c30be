//! Finds the tables that have no part in a node's shortage of memory, so that their small writes are not paced for it.

use std::collections::BTreeMap;

use terrace_common::TableId;

/// The light tables together have at most one part in this many of the memtable budget. They can exceed the budget by as
/// much, since their writes go on while those of the others are refused.
const LIGHT_DIVISOR: u64 = 16;

/// The tables with the smallest memtables, sorted. `regions` gives each region's table, and the bytes of its memtables.
///
/// The largest table is never light. A follower may have a smaller budget than this node, and must be able to slow the
/// table that fills it.
pub(super) fn light_tables(regions: impl Iterator<Item = (TableId, u64)>, budget_bytes: u64) -> Vec<TableId> {
    let mut by_table = BTreeMap::<TableId, u64>::new();
    regions.for_each(|(table, bytes)| *by_table.entry(table).or_default() += bytes);
    let mut tables = Vec::from_iter(by_table);
    tables.sort_by_key(|&(_, bytes)| bytes);
    let (largest, mut total) = (tables.last().map_or(0, |&(_, bytes)| bytes), 0);
    let light = tables.into_iter().take_while(|&(_, bytes)| {
        total += bytes;
        bytes < largest && total <= budget_bytes / LIGHT_DIVISOR
    });
    let mut light = Vec::from_iter(light.map(|(table, _)| table));
    light.sort_unstable();
    light
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smallest_tables_are_light_while_they_fit_together() {
        let light = |regions: &[(u64, u64)]| {
            let tables = light_tables(regions.iter().map(|&(table, bytes)| (TableId(table), bytes)), 1600);
            Vec::from_iter(tables.into_iter().map(|table| table.0))
        };
        assert_eq!(light(&[(1, 1500), (2, 60), (3, 0), (4, 30), (5, 70)]), [2, 3, 4]);
        assert_eq!(light(&[(1, 1500), (2, 60), (2, 60)]), [0; 0], "a table's regions add up");
        assert_eq!(light(&[(1, 5)]), [0; 0]);
    }
}
