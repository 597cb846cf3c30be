//! Deleted and expired data, prefixes, and sizes without reading.

use std::time::Duration;

use terrace_common::{Compression, Family, KeyRange, Mutation};
use terrace_engine::{Budgets, Goal, PageRequest, Tuning};

use crate::costs::{UNCACHED, load};
use crate::owner::{LARGE_BUDGETS, Owner};

async fn table(settings: &str, budgets: Budgets) -> Owner {
    let family = format!("f,{settings}").parse::<Family>().unwrap().compression(Compression::None);
    let tuning = Tuning { file_bytes: 200_000, purge_within: Duration::from_secs(1), ..Tuning::for_budgets(budgets) };
    Owner::new(vec![family], budgets, tuning).await
}

async fn compact_until_idle(owner: &mut Owner, now: u64) {
    while let Some(goal) = { owner.region.view().planner().next_goal(None, now) } {
        owner.compact(goal, now).await;
    }
}

async fn delete(owner: &mut Owner, rows: impl Iterator<Item = usize>, now: u64) {
    for n in rows {
        owner.mutate(&Mutation::new(format!("row{n:04}")).delete_row(), now).await.unwrap();
    }
}

fn bytes(owner: &Owner) -> u64 {
    let usage = owner.region.view().usage();
    usage.fast_bytes + usage.slow_bytes
}

#[tokio::test]
async fn many_deletes_are_compacted_at_once_and_few_when_their_time_is_up() {
    let mut owner = table("placement=slow", LARGE_BUDGETS).await;
    load(&mut owner, 1).await;
    owner.compact(Goal::Full, 1).await;
    let full = bytes(&owner);
    delete(&mut owner, (0..2000).step_by(2), 2).await;
    owner.flush(2).await;
    compact_until_idle(&mut owner, 2).await;
    let half = bytes(&owner);
    assert!(half < full * 51 / 100, "{half} of {full}");

    delete(&mut owner, (1..2000).step_by(20), 500).await;
    owner.flush(500).await;
    compact_until_idle(&mut owner, 1499).await;
    assert!(bytes(&owner) > half);
    assert_eq!(owner.region.view().planner().time_to_next_compaction(1400), Some(Duration::from_millis(100)));
    assert_ne!(owner.region.view().planner().time_to_next_compaction(1500), Some(Duration::ZERO));
    compact_until_idle(&mut owner, 1500).await;
    assert!(bytes(&owner) < half * 91 / 100 && owner.region.view().planner().time_to_next_compaction(1500).is_none());
}

#[tokio::test]
async fn scans_that_step_over_deletes_have_them_removed() {
    let mut owner = table("versions=1", LARGE_BUDGETS).await;
    load(&mut owner, 1).await;
    owner.compact(Goal::Full, 1).await;
    let (full, first_row) = (bytes(&owner), PageRequest { max_rows: 1, ..PageRequest::default() });
    delete(&mut owner, (0..50).chain([1999]), 2).await;
    for _ in 0..30 {
        owner.region.view().scan(&first_row, 2).await.unwrap();
    }
    assert!(owner.region.view().usage().is_tombstone_dense && owner.region.take_compaction_hint());
    owner.flush(2).await;
    for scans in 0.. {
        compact_until_idle(&mut owner, 2).await;
        if bytes(&owner) < full {
            return assert_eq!(scans, 42, "as many rows as the compaction reads");
        }
        owner.region.view().scan(&first_row, 2).await.unwrap();
        assert!(scans < 100);
    }
}

#[tokio::test]
async fn a_tombstone_is_not_flushed_if_the_filters_know_of_nothing_older() {
    let mut owner = table("versions=1", LARGE_BUDGETS).await;
    load(&mut owner, 1).await;
    let full = bytes(&owner);
    for n in 0..1000 {
        let row = Mutation::new(format!("row{n:04}-new"));
        owner.mutate(&row.clone().put("f", "q", "v"), 2).await.unwrap();
        owner.mutate(&if n % 2 == 0 { row.delete_row() } else { row.delete_column("f", "q") }, 2).await.unwrap();
    }
    owner.flush(2).await;
    assert!(bytes(&owner) < full + 500, "{} bytes of tombstones", bytes(&owner) - full);
}

#[tokio::test]
async fn expired_files_are_dropped_unread_and_others_rewritten_in_time() {
    let mut owner = table("ttl=10s,placement=slow", UNCACHED).await;
    load(&mut owner, 1).await;
    owner.mutate(&Mutation::new("row1999").put("f", "young", "v"), 9000).await.unwrap();
    owner.flush(9000).await;
    owner.compact(Goal::Full, 9000).await;
    let (full, before) = (bytes(&owner), owner.engine.stats());
    compact_until_idle(&mut owner, 10_001).await;
    let after = owner.engine.stats();
    assert!((1000..full / 2).contains(&bytes(&owner)));
    assert_eq!((after.store_reads, after.compacted_bytes), (before.store_reads, before.compacted_bytes));
    compact_until_idle(&mut owner, 11_001).await;
    assert!((1..1000).contains(&bytes(&owner)));
}

#[tokio::test]
async fn a_prefix_filter_spares_scans_that_match_nothing_their_blocks() {
    let mut reads = Vec::new();
    for settings in ["prefix_bytes=0", "prefix_bytes=6"] {
        let mut owner = table(settings, LARGE_BUDGETS).await;
        for n in (0..2000).step_by(2) {
            owner.mutate(&Mutation::new(format!("u{n:04}#1")).put("f", "q", [0; 1000]), 1).await.unwrap();
        }
        owner.flush(1).await;
        for (first, rows) in [(1, 0), (0, 1)] {
            for n in (first..2000).step_by(2) {
                let range = KeyRange::prefix(format!("u{n:04}#"));
                let request = PageRequest { range, reverse: n % 3 == 0, ..PageRequest::default() };
                assert_eq!(owner.scan(request, 1, async |_| {}).await.0.len(), rows);
            }
            reads.extend((rows == 0).then(|| owner.engine.stats().fast_reads));
        }
    }
    assert!(reads[0] > 10 * reads[1], "{reads:?}");
}

#[tokio::test]
async fn a_range_is_estimated_from_indexes_and_memtables() {
    let mut owner = table("placement=slow", UNCACHED).await;
    load(&mut owner, 1).await;
    owner.compact(Goal::Full, 1).await;
    delete(&mut owner, 500..600, 2).await;
    for (range, rows, max_reads) in [(KeyRange::all(), 1900, 0), (KeyRange::new("row0300", "row1700"), 1300, 8)] {
        let before = owner.engine.stats().store_reads;
        let estimate = owner.region.view().size_estimator().estimate(&range).await.unwrap();
        assert!(
            estimate.rows.abs_diff(rows) < 15 && estimate.bytes.abs_diff((rows + 100) * 520) < 30_000,
            "{estimate:?}"
        );
        assert!(owner.engine.stats().store_reads - before <= max_reads);
    }
}

#[tokio::test]
async fn a_reverse_scan_of_slow_files_reads_ahead_as_a_forward_one_does() {
    let mut owner = table("placement=slow", UNCACHED).await;
    load(&mut owner, 1).await;
    owner.compact(Goal::Full, 1).await;
    for reverse in [false, true] {
        let before = owner.engine.stats().store_reads;
        assert_eq!(owner.scan(PageRequest { reverse, ..PageRequest::default() }, 1, async |_| {}).await.0.len(), 2000);
        let reads = owner.engine.stats().store_reads - before;
        assert!(reads < 25, "{reads} requests for 250 blocks");
    }
}
