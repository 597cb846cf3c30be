//! What operations read and keep, counted in bytes and blocks.

use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Compression, Family, Filter, KeyRange, Mutation, Select};
use terrace_engine::{Budgets, Goal, PageRequest, Tuning};

use crate::owner::{LARGE_BUDGETS, Owner};

pub const UNCACHED: Budgets = Budgets { cache: 0, ..LARGE_BUDGETS };

pub async fn owner(budgets: Budgets) -> Owner {
    let family = Family::new("f").compression(Compression::None);
    Owner::new(vec![family], budgets, Tuning { file_bytes: 200_000, ..Tuning::for_budgets(budgets) }).await
}

/// Flushes 2,000 rows of about 500 bytes.
pub async fn load(owner: &mut Owner, now: u64) {
    for n in 0..2000 {
        owner.mutate(&Mutation::new(format!("row{n:04}")).put("f", "q", [now as u8; 500]), now).await.unwrap();
    }
    owner.flush(now).await;
}

/// Waits for a condition that a background task makes true.
pub async fn until(mut condition: impl FnMut() -> bool) {
    let poll = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), poll).await.expect("the condition never held");
}

/// The cells that a scan returns, and the bytes that it reads from files.
async fn scan_cost(owner: &mut Owner, select: Select) -> (usize, u64) {
    let before = owner.engine.stats().read_bytes;
    let (rows, _) = owner.scan(PageRequest { select, ..PageRequest::default() }, 9, async |_| {}).await;
    (rows.iter().map(|row| row.cells.len()).sum(), owner.engine.stats().read_bytes - before)
}

async fn get_cost(owner: &Owner, row: &'static str, select: Select) -> (usize, u64) {
    let before = owner.engine.stats().read_bytes;
    let cells = owner.region.view().reader(&select, 9).unwrap().get(&row.into()).await.unwrap();
    (cells.len(), owner.engine.stats().read_bytes - before)
}

#[tokio::test]
async fn a_prefix_filter_seeks() {
    let mut owner = owner(UNCACHED).await;
    load(&mut owner, 1).await;
    let (_, everything) = scan_cost(&mut owner, Select::new()).await;
    let filter = Filter::Prefix("row001".into()).or(Filter::Prefix("row190".into()));
    let (cells, bytes) = scan_cost(&mut owner, Select::new().filter(filter)).await;
    assert!(cells == 20 && bytes < everything / 10, "{cells} cells, {bytes} of {everything} bytes");
}

#[tokio::test]
async fn filters_of_ranges_and_templates_seek_in_both_directions() {
    let mut owner = owner(UNCACHED).await;
    load(&mut owner, 1).await;
    let (_, everything) = scan_cost(&mut owner, Select::new()).await;
    for (filter, expected) in [
        ("MultiRowRangeFilter('row0010', 'row0020', 'row1990', '')", 20),
        ("FuzzyRowFilter('row?55', '000100')", 20),
        ("FuzzyRowFilter('????55', '111100') AND KeyOnlyFilter() OR PrefixFilter('row120')", 30),
    ] {
        for reverse in [false, true] {
            let (select, before) =
                (Select::new().filter(Filter::parse(filter).unwrap()), owner.engine.stats().read_bytes);
            let (rows, _) =
                owner.scan(PageRequest { select, reverse, ..PageRequest::default() }, 9, async |_| {}).await;
            let bytes = owner.engine.stats().read_bytes - before;
            assert!(rows.len() == expected && bytes < everything / 3, "{filter}: {} rows, {bytes} bytes", rows.len());
        }
    }
}

#[tokio::test]
async fn a_wide_row_is_entered_at_a_qualifier_and_paged() {
    let mut owner = owner(UNCACHED).await;
    let wide = (0..10_000).fold(Mutation::new("wide"), |row, n| row.put("f", format!("q{n:05}"), [7; 1000]));
    owner.mutate(&wide, 1).await.unwrap();
    owner.flush(1).await;
    let (cells, bytes) = get_cost(&owner, "wide", Select::new().column("f", "q07000")).await;
    assert!(cells == 1 && bytes < 100_000, "{cells} cells, {bytes} bytes");
    let (cells, bytes) = scan_cost(&mut owner, Select::new().filter(Filter::ColumnPrefix("q0700".into()))).await;
    assert!(cells == 10 && bytes < 500_000, "{cells} cells, {bytes} bytes");
    let from = Filter::ColumnPaginationFrom { limit: 10, qualifier: "q07".into() };
    let (cells, bytes) = get_cost(&owner, "wide", Select::new().filter(from)).await;
    assert!(cells == 10 && bytes < 500_000, "{cells} cells, {bytes} bytes");

    let page = owner.region.view().scan(&PageRequest::default(), 9).await.unwrap();
    assert!(page.rows[0].cells.len() < 10_000 && page.resume.column.is_some());
    assert_eq!(scan_cost(&mut owner, Select::new()).await.0, 10_000);
}

#[tokio::test]
async fn a_read_stops_at_the_file_that_answers_it() {
    let mut owner = owner(UNCACHED).await;
    for now in 1..=4 {
        load(&mut owner, now).await;
    }
    let (_, all_runs) = get_cost(&owner, "row1000", Select::new()).await;
    let (_, named) = get_cost(&owner, "row1000", Select::new().column("f", "q")).await;
    assert!(named < all_runs / 3, "{named} of {all_runs} bytes");
    owner.mutate(&Mutation::new("row1000").replace("f", [("q", "new")]), 5).await.unwrap();
    assert_eq!(get_cost(&owner, "row1000", Select::new()).await, (1, 0));
}

#[tokio::test]
async fn the_cache_answers_again_and_keeps_to_its_budget() {
    let mut owner = owner(Budgets { cache: 100_000, ..LARGE_BUDGETS }).await;
    load(&mut owner, 1).await;
    scan_cost(&mut owner, Select::new()).await;
    assert!((50_000..=100_000).contains(&owner.engine.stats().cache_bytes));
    for _ in 0..2 {
        get_cost(&owner, "row1000", Select::new()).await;
    }
    assert_eq!(get_cost(&owner, "row1000", Select::new()).await, (1, 0));
}

#[tokio::test]
async fn data_goes_to_the_slow_tier_only_when_the_budget_needs_the_room() {
    for (fast, demoted) in [(4_000_000, false), (500_000, true)] {
        let mut owner = owner(Budgets { fast, ..UNCACHED }).await;
        load(&mut owner, 1).await;
        owner.compact(Goal::Full, 1).await;
        while owner.engine.fast_excess() > 0 {
            owner.compact(Goal::Demote, 1).await;
        }
        let usage = owner.region.view().usage();
        assert!(usage.fast_bytes > 0 && usage.fast_bytes < fast && (usage.slow_bytes > 0) == demoted, "{usage:?}");
        until(|| owner.engine.stats().local_bytes == usage.fast_bytes).await;
        assert_eq!(scan_cost(&mut owner, Select::new()).await.0, 2000);
        assert_eq!(owner.engine.stats().store_reads > 0, demoted);
    }
}

#[tokio::test]
async fn deleting_a_range_reads_and_writes_nothing_and_its_space_comes_back() {
    let mut owner = owner(UNCACHED).await;
    load(&mut owner, 1).await;
    let before = owner.engine.stats();
    owner.region.delete_range(&KeyRange::new("row0010", "row1990")).unwrap();
    let after = owner.engine.stats();
    assert_eq!((after.read_bytes, after.compacted_bytes), (before.read_bytes, before.compacted_bytes));
    owner.compact(Goal::RewriteClipped, 1).await;
    until(|| owner.engine.stats().local_bytes < 20_000).await;
    assert_eq!(scan_cost(&mut owner, Select::new()).await.0, 20);
}

#[tokio::test]
async fn deleted_and_expired_rows_leave_nothing_behind() {
    let mut owner = owner(LARGE_BUDGETS).await;
    load(&mut owner, 1).await;
    for n in 0..2000 {
        let row = Mutation::new(format!("row{n:04}"));
        let mutation = if n % 2 == 0 { row.delete_row() } else { row.put("f", "q", "v").ttl(Duration::from_millis(5)) };
        owner.mutate(&mutation, 2).await.unwrap();
    }
    owner.flush(2).await;
    owner.compact(Goal::Full, 7).await;
    assert_eq!((owner.region.view().manifest().files().count(), owner.engine.stats().memtable_bytes), (0, 0));
}

#[tokio::test]
async fn the_middle_key_halves_the_bytes() {
    let mut owner = owner(LARGE_BUDGETS).await;
    assert_eq!(owner.region.view().size_estimator().middle_key(1).await.unwrap(), None);
    load(&mut owner, 1).await;
    let middle = owner.region.view().size_estimator().middle_key(1).await.unwrap().unwrap();
    assert!((Bytes::from("row0950")..Bytes::from("row1050")).contains(&middle), "{middle:?}");
}
