use std::collections::BTreeMap;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_client::import_journal::LoadedRegion;
use terrace_common::Op;

use super::edit::Edit;
use super::fold;
use super::masking::RecentDeletes;
use super::record::SnapshotEdits;
use crate::rpc::cells::CellType::{self, DeleteColumn, DeleteFamily, DeleteFamilyVersion, DeleteVersion, Put};

/// One column's values, by timestamp.
type Column = BTreeMap<u64, Bytes>;

fn edit(kind: CellType, timestamp: u64, written_ms: u64) -> Edit {
    Edit {
        region: Bytes::new(),
        sequence_id: 0,
        written_ms,
        row: "row".into(),
        family: "f".into(),
        qualifier: "q".into(),
        timestamp,
        kind,
        value: written_ms.to_string().into(),
        ttl: None,
    }
}

/// Applies a batch as Terrace would to a column that keeps this many `versions`.
fn apply(mut column: Column, edits: &[Edit], versions: usize) -> Column {
    for op in fold::by_row(edits.to_vec()).flat_map(|row| row.into_mutations()).flat_map(|mutation| mutation.ops) {
        match op {
            Op::Put { timestamp: Some(at), value, .. } => drop(column.insert(at, value)),
            Op::DeleteVersion { timestamp: Some(at), .. } => drop(column.remove(&at)),
            Op::DeleteColumn { up_to: Some(at), .. } | Op::DeleteFamily { up_to: Some(at), .. } => {
                column.retain(|timestamp, _| *timestamp > at);
            }
            other => panic!("{other:?}"),
        }
        if column.len() > versions {
            column.pop_first();
        }
    }
    column
}

#[test]
fn a_batch_has_the_effect_of_its_edits_and_none_when_it_is_repeated() {
    let mut random = SmallRng::seed_from_u64(terrace_env::sim::test_seed());
    let kinds = [Put, Put, Put, Put, DeleteVersion, DeleteVersion, DeleteColumn, DeleteFamily];
    for _ in 0..2000 {
        let edits =
            Vec::from_iter((0..12).map(|ms| edit(kinds[random.random_range(0..8)], random.random_range(0..6), ms)));
        let (earlier, batch) = edits.split_at(6);
        let one_by_one = edits.chunks(1).fold(Column::new(), |column, edit| apply(column, edit, usize::MAX));
        assert_eq!(apply(apply(Column::new(), earlier, usize::MAX), batch, usize::MAX), one_by_one, "{edits:?}");
        let once = apply(apply(Column::new(), earlier, 2), batch, 2);
        assert_eq!(apply(once.clone(), batch, 2), once, "{edits:?}");
    }
}

#[test]
fn a_delete_hides_the_puts_that_it_covers_for_a_moment_and_across_batches() {
    for kind in [DeleteVersion, DeleteFamilyVersion, DeleteColumn, DeleteFamily] {
        let mut deletes = RecentDeletes::default();
        assert!(!deletes.hides(&edit(kind, 50, 1000)));
        let mut deletes = RecentDeletes::new(deletes.into_saved().unwrap());
        assert!(deletes.hides(&edit(Put, 50, 1000)));
        assert!(!deletes.hides(&edit(Put, 51, 1001)));
        assert_eq!(deletes.hides(&edit(Put, 49, 1002)), matches!(kind, DeleteColumn | DeleteFamily));
        let other_column = Edit { qualifier: "other".into(), ..edit(Put, 50, 1003) };
        assert_eq!(deletes.hides(&other_column), matches!(kind, DeleteFamilyVersion | DeleteFamily));
        assert!(!deletes.hides(&edit(Put, 50, 2000)));
    }
}

#[test]
fn a_snapshot_holds_each_regions_and_familys_edits_up_to_its_flush() {
    let region = |flushed| LoadedRegion { has_rows: true, sequence_ids: [("f".into(), flushed)].into() };
    let regions = [(Bytes::new(), region(10)), ("m".into(), region(20))].into();
    let snapshot = SnapshotEdits { taken_before_ms: 1000, regions };
    let holds = |row: &'static str, family: &str, sequence_id, written_ms| {
        snapshot.holds(&Edit { row: row.into(), family: family.into(), sequence_id, ..edit(Put, 0, written_ms) })
    };
    assert!(holds("a", "f", 10, 900) && holds("m", "f", 20, 900));
    assert!(!holds("a", "f", 11, 900) && !holds("a", "g", 1, 900) && !holds("a", "f", 1, 1001));
}
