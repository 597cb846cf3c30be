//! Decides which of the regions' checkpoints a round of collection deletes, and notices those that are newer than the
//! cluster. This file does no I/O.
//!
//! An old checkpoint must not outlive its SSTs, but its batch may also hold another region's current checkpoint. So the
//! collector writes the current checkpoints of such a batch again, and then deletes the batch. It does the same with
//! batches that are damaged, or that repeat each other, as a new leader's does. After a round, a table therefore has at
//! most two copies of each region's checkpoint, besides what its regions have written since the listing.
//!
//! Each current checkpoint that a deleted batch names is written again even if another batch has it too, since a
//! deposed master may be deleting that other one. So is a checkpoint that has gone missing, because its region writes
//! it only once.

use std::collections::{BTreeSet, HashMap, HashSet};

use terrace_common::{Error, RegionId, Result, TableId};
use terrace_proto::cluster::Catalog;
use terrace_store::checkpoints::{BatchIndex, CheckpointListing};
use terrace_store::layout::Checkpoint;

use crate::active::salvage;
use crate::catalog;
use crate::metadata::documents;

/// What to do with the checkpoints of a table that has been fenced.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Cleanup {
    /// The regions whose current checkpoints must be written again first.
    pub rewritten: BTreeSet<RegionId>,
    /// The names of the objects to delete.
    pub obsolete: Vec<String>,
}

/// `manifest_indexes` are from a fence that came after the listing, and `earlier_indexes` from one before it, if any. Fails
/// if a checkpoint is newer than its region.
pub(super) fn plan_cleanup(
    table: TableId,
    manifest_indexes: &[(RegionId, u64)],
    earlier_indexes: &[(RegionId, u64)],
    listed: &CheckpointListing,
) -> Result<Cleanup> {
    let current: HashMap<_, _> = manifest_indexes.iter().copied().collect();
    let is_current = |name: &Checkpoint| current.get(&name.region) == Some(&name.index);
    let mut cleanup = Cleanup::default();
    let mut listed_regions = HashSet::new();
    for stored in listed.of(table) {
        let name = stored.name;
        if current.get(&name.region).is_some_and(|&index| name.index > index && !salvage::is_abandoned(&name, index)) {
            return Err(stale_cluster_error(stored));
        }
        if is_current(&name) {
            listed_regions.insert(name.region);
        } else if stored.batch.is_none() {
            cleanup.obsolete.push(stored.to_string());
        }
    }
    // Any other checkpoint that is not listed may have been written after the listing.
    let unchanged = earlier_indexes.iter().filter(|(region, index)| current.get(region) == Some(index));
    cleanup.rewritten.extend(unchanged.map(|(region, _)| region).filter(|region| !listed_regions.contains(region)));
    let repeated = repeated_checkpoints(listed.batches_of(table).map(|(_, index)| index));
    for (batch, index) in listed.batches_of(table) {
        if !index.is_damaged && index.checkpoints.iter().all(|name| is_current(name) && !repeated.contains(name)) {
            continue;
        }
        cleanup.obsolete.push(batch.to_string());
        cleanup.rewritten.extend(index.checkpoints.iter().filter(|name| is_current(name)).map(|name| name.region));
        if index.is_lost() {
            cleanup.rewritten.extend(current.keys().filter(|region| !listed_regions.contains(region)));
        }
    }
    Ok(cleanup)
}

/// The tables that have something to clean up, or whose checkpoints are not exactly the `fenced` ones.
pub(super) fn untidy_tables(listed: &CheckpointListing, fenced: &BTreeSet<Checkpoint>) -> HashSet<TableId> {
    let names: BTreeSet<_> = listed.iter().map(|it| it.name).collect();
    let unexpected = names.symmetric_difference(fenced).copied();
    let repeated = repeated_checkpoints(listed.batches.values());
    let damaged = listed.batches.iter().filter(|(_, index)| index.is_damaged).map(|(batch, _)| batch.table);
    unexpected.chain(repeated).map(|name| name.table).chain(damaged).collect()
}

/// The checkpoints that are in more than one of these batches.
fn repeated_checkpoints<'a>(batches: impl Iterator<Item = &'a BatchIndex>) -> BTreeSet<Checkpoint> {
    let mut seen = BTreeSet::new();
    batches.flat_map(|index| &index.checkpoints).copied().filter(|name| !seen.insert(*name)).collect()
}

/// Fails if the listing has a catalog version or an id that `catalog` has yet to reach. The listing was made before
/// `catalog` was read, so that can only mean that the masters run on old copies of their data directories.
pub(super) fn check_listing(documents: &[String], checkpoints: &CheckpointListing, catalog: &Catalog) -> Result<()> {
    if let Some(version) = documents::latest_catalog(documents).filter(|version| *version > catalog.version) {
        return Err(stale_cluster_error(format_args!("version {version} of the catalog")));
    }
    // A cluster that this one was recovered from may have left higher region ids, in tables that are no longer live.
    let is_from_the_future = |name: Checkpoint| {
        name.table.0 >= catalog.next_id
            || name.region.0 >= catalog.next_id && catalog::table_by_id(catalog, name.table).is_some()
    };
    checkpoints.iter().find(|it| is_from_the_future(it.name)).map_or(Ok(()), |it| Err(stale_cluster_error(it)))
}

fn stale_cluster_error(evidence: impl std::fmt::Display) -> Error {
    Error::invalid(format!(
        "the store has {evidence}, which is newer than what the cluster knows, so some data directories are old copies: \
         stop the cluster, and put the current directories back or run 'terrace recover'"
    ))
}

#[cfg(test)]
mod tests {
    use terrace_proto::SALVAGE_INDEX_STEP;
    use terrace_store::layout::CheckpointBatch;

    use super::*;

    const TABLE: TableId = TableId(1);
    /// Regions 2 to 5, each at index 10.
    const FENCED: [(RegionId, u64); 4] = [(RegionId(2), 10), (RegionId(3), 10), (RegionId(4), 10), (RegionId(5), 10)];

    fn checkpoint(region: u64, index: u64) -> Checkpoint {
        Checkpoint { table: TABLE, region: RegionId(region), index }
    }

    fn batch(number: u64) -> CheckpointBatch {
        CheckpointBatch { table: TABLE, number }
    }

    /// Batches that are numbered from 0, each with the regions and indexes of its checkpoints.
    fn listing(batches: &[&[(u64, u64)]]) -> CheckpointListing {
        let mut listing = CheckpointListing::default();
        for (number, names) in (0..).zip(batches) {
            let checkpoints = names.iter().map(|&(region, index)| checkpoint(region, index)).collect();
            listing.batches.insert(batch(number), BatchIndex { checkpoints, is_damaged: names.is_empty() });
        }
        listing
    }

    /// Checks the regions that are written again, and the batches that are deleted.
    #[track_caller]
    fn expect(listed: &CheckpointListing, rewritten: &[u64], obsolete: &[u64]) {
        let expected = Cleanup {
            rewritten: rewritten.iter().copied().map(RegionId).collect(),
            obsolete: obsolete.iter().map(|number| batch(*number).to_string()).collect(),
        };
        assert_eq!(plan_cleanup(TABLE, &FENCED, &[], listed).unwrap(), expected);
        let current = listed.iter().map(|it| it.name).filter(|name| FENCED.contains(&(name.region, name.index)));
        assert_eq!(untidy_tables(listed, &current.collect()).is_empty(), obsolete.is_empty());
    }

    #[test]
    fn only_the_current_checkpoint_of_each_existing_region_stays() {
        let kept = [checkpoint(2, 10), Checkpoint { table: TableId(7), ..checkpoint(8, 1) }];
        let obsolete = [checkpoint(2, 9), checkpoint(2, SALVAGE_INDEX_STEP), checkpoint(6, 50)];
        let listed = CheckpointListing { singles: kept.into_iter().chain(obsolete).collect(), ..listing(&[]) };
        assert_eq!(plan_cleanup(TABLE, &FENCED, &[], &listed).unwrap().obsolete, obsolete.map(|name| name.to_string()));
    }

    #[test]
    fn a_batch_stays_only_while_all_of_it_is_current() {
        expect(&listing(&[&[(2, 10), (3, 10)], &[(4, 10), (5, 10)]]), &[], &[]);
        expect(&listing(&[&[(2, 9), (3, 9)], &[(2, 10), (3, 10)]]), &[], &[0]);
        expect(&listing(&[&[(2, 9), (3, 10)], &[(2, 10), (4, 10)]]), &[3], &[0]);
        // Region 6 has been merged away.
        expect(&listing(&[&[(5, 10), (6, 3)]]), &[5], &[0]);
    }

    #[test]
    fn batches_that_repeat_each_other_are_all_replaced() {
        expect(&listing(&[&[(2, 10), (3, 10)], &[(3, 10), (4, 10)], &[(5, 10)]]), &[2, 3, 4], &[0, 1]);
    }

    #[test]
    fn a_damaged_batch_is_replaced_even_if_its_index_is_lost() {
        let mut listed = listing(&[&[(2, 10), (3, 10)]]);
        listed.batches.values_mut().for_each(|index| index.is_damaged = true);
        expect(&listed, &[2, 3], &[0]);
        expect(&listing(&[&[(2, 10), (3, 10)], &[]]), &[4, 5], &[1]);
    }

    #[test]
    fn a_checkpoint_that_an_earlier_fence_left_and_that_is_missing_is_written_again() {
        let listed = listing(&[&[(2, 10)]]);
        // Region 4 has changed since, and region 5 is new.
        let earlier = [(RegionId(2), 10), (RegionId(3), 10), (RegionId(4), 9)];
        assert_eq!(plan_cleanup(TABLE, &FENCED, &earlier, &listed).unwrap().rewritten, [RegionId(3)].into());
        assert_eq!(untidy_tables(&listed, &[checkpoint(2, 10), checkpoint(3, 10)].into()), [TABLE].into());
    }

    #[test]
    fn a_checkpoint_that_is_ahead_of_its_region_stops_the_round() {
        let single = CheckpointListing { singles: [checkpoint(2, 11)].into(), ..listing(&[]) };
        for (listed, object) in
            [(single, checkpoint(2, 11).to_string()), (listing(&[&[(2, 11)]]), batch(0).to_string())]
        {
            let error = plan_cleanup(TABLE, &FENCED, &[], &listed).unwrap_err();
            assert!(error.message().contains("old copies") && error.message().contains(&object), "{error}");
        }
    }
}
