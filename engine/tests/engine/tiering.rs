//! Hot rows on their way to local disk and back, counted in requests to the store.

use std::time::Duration;

use terrace_common::{
    ClusterVersion, Compression, Family, KeyRange, Mutation, Placement, Select, SharedClusterVersion,
};
use terrace_engine::{Budgets, Caching, Goal, Layer, Output, PageRequest, Stats, Tuning};
use terrace_env::time::wall_clock_ms;

use crate::costs::until;
use crate::owner::{LARGE_BUDGETS, Owner};

/// Each row has about 500 bytes, so about a tenth of them fit on local disk.
const ROWS: usize = 4000;
const CAPACITY: u64 = 250_000;
const ROWS_ONLY: Caching = Caching { promotion: true, indexes: true, ..Caching::LRU };

fn key(row: usize) -> String {
    format!("row{row:04}")
}

/// Every fortieth row, from `first` on.
fn scattered(first: usize) -> impl Iterator<Item = usize> + Clone {
    (first..ROWS).step_by(40)
}

async fn table(caching: Caching) -> Owner {
    let budgets = Budgets { cache: 0, fast: CAPACITY, ..LARGE_BUDGETS };
    let (score_merge_interval, promote_after) = (Duration::from_millis(1), Duration::ZERO);
    let tuning =
        Tuning { file_bytes: 16_000, score_merge_interval, promote_after, caching, ..Tuning::for_budgets(budgets) };
    let mut owner = Owner::new(vec![Family::new("f").compression(Compression::None)], budgets, tuning).await;
    put(&mut owner, 0..ROWS, 1).await;
    compact_and_warm(&mut owner).await;
    owner
}

async fn put(owner: &mut Owner, rows: impl Iterator<Item = usize>, value: u8) {
    for row in rows {
        owner.mutate(&Mutation::new(key(row)).put("f", "q", [value; 500]), value.into()).await.unwrap();
    }
    owner.flush(value.into()).await;
}

/// Runs the compactions that a leader would, and waits for the local copies.
async fn compact_and_warm(owner: &mut Owner) {
    let wanted = |owner: &Owner| (owner.engine.fast_excess() > 0).then_some(Goal::Demote);
    while let Some(goal) = { owner.region.view().planner().next_goal(wanted(owner), wall_clock_ms()) } {
        owner.compact(goal, wall_clock_ms()).await;
    }
    until(|| owner.region.view().is_warm()).await;
}

async fn demote(owner: &mut Owner) {
    while owner.region.view().usage().demotable_bytes > 0 {
        owner.compact(Goal::Demote, 9).await;
    }
}

/// Also waits for the reconciler: an SST that has only changed its level is read locally until its copy is removed.
async fn demote_all(owner: &mut Owner) {
    demote(owner).await;
    let has_no_leftovers = |stats: Stats| stats.local_bytes <= stats.fast_bytes;
    until(|| owner.region.view().is_warm() && has_no_leftovers(owner.engine.stats())).await;
}

/// Checks the rows' value, and returns how many of the gets went to the store.
async fn slow_gets(owner: &Owner, rows: impl Iterator<Item = usize>, value: Option<u8>) -> u64 {
    let before = owner.engine.stats().served_by_slow_tier;
    for row in rows {
        let cells = owner.region.view().reader(&Select::new(), 9).unwrap().get(&key(row).into()).await.unwrap();
        assert_eq!(cells.first().map(|cell| cell.value[0]), value, "row {row}");
        // A store in memory never makes a get wait, so yield to let the tracker run.
        tokio::task::yield_now().await;
    }
    owner.engine.stats().served_by_slow_tier - before
}

/// Reads rows again and again, with compactions in between, until `done`.
async fn read_until(owner: &mut Owner, rows: impl Iterator<Item = usize> + Clone, done: impl Fn(u64, Stats) -> bool) {
    for _ in 0..2000 {
        let slow = slow_gets(owner, rows.clone(), Some(1)).await;
        if done(slow, owner.engine.stats()) {
            return;
        }
        compact_and_warm(owner).await;
    }
    panic!("it never happened: {:?}", owner.engine.stats());
}

/// Reads rows until the tracker has judged them hot, without running any compaction.
async fn heat(owner: &Owner, rows: impl Iterator<Item = usize> + Clone) {
    for _ in 0..5 {
        let merges = owner.engine.stats().heat_reviews;
        slow_gets(owner, rows.clone(), Some(1)).await;
        until(|| owner.engine.stats().heat_reviews > merges).await;
    }
}

async fn promoted() -> Owner {
    let mut owner = table(ROWS_ONLY).await;
    demote_all(&mut owner).await;
    read_until(&mut owner, scattered(0), |slow, stats| slow == 0 && stats.promotion_bytes == 0).await;
    owner
}

#[tokio::test]
async fn a_row_is_promoted_by_its_second_get_and_outlives_a_restart() {
    let mut owner = table(ROWS_ONLY).await;
    demote_all(&mut owner).await;
    assert_eq!(slow_gets(&owner, scattered(0), Some(1)).await, 100);
    assert!(owner.engine.stats().promotion_bytes < 5000, "rows that were read once are not hot");
    read_until(&mut owner, scattered(0), |slow, stats| slow == 0 && stats.promotion_bytes == 0).await;
    assert_eq!(owner.engine.stats().rows_promoted_by_flush, 100);

    owner.restart().await;
    compact_and_warm(&mut owner).await;
    assert_eq!(slow_gets(&owner, scattered(0), Some(1)).await, 0);
    let steps = owner.region.view().explain(&key(40).into(), 0).await.unwrap().steps;
    let last = steps.last().unwrap();
    assert!(last.found && last.layer == Layer::HotLevel && last.place.starts_with("hot level"), "{steps:?}");
}

#[tokio::test]
async fn writes_that_always_outrun_demotion_do_not_pile_up_in_the_first_slow_level_of_version_1() {
    let budgets = Budgets { cache: 0, fast: CAPACITY, ..LARGE_BUDGETS };
    let tuning =
        Tuning { file_bytes: 4000, level_bytes: 100_000, caching: Caching::LRU, ..Tuning::for_budgets(budgets) };
    let mut owner = Owner::new(vec![Family::new("f").compression(Compression::None)], budgets, tuning).await;
    owner.options.cluster_version = SharedClusterVersion::new(ClusterVersion::V1);
    owner.restart().await;
    put(&mut owner, 0..ROWS, 1).await;
    owner.compact(Goal::Full, 1).await;
    for first in 0..40 {
        put(&mut owner, scattered(first), 2).await;
        while owner.engine.fast_excess() > 0 {
            let goal = owner.region.view().planner().next_goal(Some(Goal::Demote), 2).unwrap();
            owner.compact(goal, 2).await;
        }
    }
    let mut piled_up = 0;
    for row in 0..ROWS {
        let steps = owner.region.view().explain(&key(row).into(), 0).await.unwrap().steps;
        piled_up += usize::from(steps.iter().any(|step| step.found && step.place.starts_with("slow level 7")));
    }
    assert!((1..ROWS / 4).contains(&piled_up), "{piled_up} rows, where its share is an eighth");
}

#[tokio::test]
async fn a_copy_hides_no_write_and_follows_it_down() {
    let mut owner = promoted().await;
    put(&mut owner, scattered(0).take(50), 2).await;
    for row in scattered(2000) {
        owner.mutate(&Mutation::new(key(row)).delete_row(), 3).await.unwrap();
    }
    owner.flush(3).await;
    for step in 0..3 {
        match step {
            1 => demote_all(&mut owner).await,
            2 => owner.compact(Goal::Full, 9).await,
            _ => {}
        }
        // A region counts as warm while a new SST waits for the space of old copies that are yet to be removed.
        let has_all_copies = |stats: Stats| stats.local_bytes == stats.fast_bytes;
        until(|| owner.region.view().is_warm() && has_all_copies(owner.engine.stats())).await;
        assert_eq!(slow_gets(&owner, scattered(0).take(50), Some(2)).await, 0, "step {step}");
        assert!(slow_gets(&owner, scattered(2000), None).await == 0 || step == 2, "step {step}");
    }
}

#[tokio::test]
async fn a_promotion_and_a_demotion_that_overlap_in_time_do_not_both_commit() {
    let mut owner = table(ROWS_ONLY).await;
    demote_all(&mut owner).await;
    slow_gets(&owner, [7, 7].into_iter(), Some(1)).await;
    let promotion = owner.region.view().planner().plan_compaction(Goal::Promote, 9).unwrap().run().await.unwrap();
    put(&mut owner, 7..8, 2).await;
    demote(&mut owner).await;
    assert!(!owner.commit(promotion));
    slow_gets(&owner, 7..8, Some(2)).await;
}

#[tokio::test]
async fn hot_rows_of_the_fast_levels_are_retained_when_those_move_down() {
    let mut owner = table(ROWS_ONLY).await;
    demote_all(&mut owner).await;
    for row in 0..300 {
        owner.mutate(&Mutation::new(key(row)).replace("f", [("q", [1; 500])]), 2).await.unwrap();
    }
    owner.flush(2).await;
    let hot = (0..300).step_by(10);
    heat(&owner, hot.clone()).await;
    demote_all(&mut owner).await;
    assert_eq!(slow_gets(&owner, hot, Some(1)).await, 0);
    let stats = owner.engine.stats();
    assert!((30..45).contains(&stats.rows_retained) && stats.rows_promoted_by_flush == 0, "{stats:?}");
}

/// A table whose hot rows have no copies yet, and a finished merge of all its slow runs that has copied them.
async fn merge_with_copies() -> (Owner, Output) {
    let mut owner = table(ROWS_ONLY).await;
    demote_all(&mut owner).await;
    heat(&owner, scattered(0)).await;
    owner.region.discard_promotions();
    // The first run overlaps every SST, and the second overwrites enough rows to call for the merge.
    put(&mut owner, [1, ROWS - 1].into_iter(), 2).await;
    put(&mut owner, (1..ROWS).step_by(2), 2).await;
    demote_all(&mut owner).await;
    let merge = owner.region.view().planner().plan_compaction(Goal::Automatic, 9).unwrap().run().await.unwrap();
    let stats = owner.engine.stats();
    assert!((100..150).contains(&stats.rows_promoted_by_compaction), "{stats:?}");
    (owner, merge)
}

#[tokio::test]
async fn a_compaction_promotes_the_hot_rows_that_it_comes_across() {
    let (mut owner, merge) = merge_with_copies().await;
    assert!(owner.commit(merge));
    until(|| owner.region.view().is_warm()).await;
    assert_eq!(slow_gets(&owner, scattered(0), Some(1)).await, 0);
}

#[tokio::test]
async fn a_merge_of_slow_runs_outlasts_a_demotion_but_its_copies_do_not() {
    let (mut owner, merge) = merge_with_copies().await;
    put(&mut owner, scattered(0), 3).await;
    demote(&mut owner).await;
    assert!(owner.commit(merge));
    slow_gets(&owner, scattered(0), Some(3)).await;
}

#[tokio::test]
async fn a_demotion_reads_no_data_from_the_store_and_uploads_only_hot_copies() {
    let mut owner = promoted().await;
    // Three kinds of hot rows get a second column: with a copy, with older slow data and no copy, and wholly new.
    let (copied, uncopied, new) = (scattered(0).take(20), scattered(1).take(20), ROWS..ROWS + 20);
    put(&mut owner, new.clone().chain(scattered(2)), 1).await;
    let hot = copied.clone().chain(uncopied.clone()).chain(new.clone());
    heat(&owner, hot.clone()).await;
    owner.region.discard_promotions();
    for row in hot.clone() {
        owner.mutate(&Mutation::new(key(row)).put("f", "r", "v"), 2).await.unwrap();
    }
    owner.flush(2).await;
    owner.engine.settle_indexes().await;
    until(|| owner.region.view().is_warm()).await;

    let before = owner.engine.stats();
    demote_all(&mut owner).await;
    let after = owner.engine.stats();
    assert_eq!(after.store_reads, before.store_reads);
    assert_eq!(after.compacted_bytes - before.compacted_bytes, after.hot_bytes - before.hot_bytes);
    assert_eq!(slow_gets(&owner, copied.chain(new), Some(1)).await, 0);
    assert_eq!(slow_gets(&owner, uncopied, Some(1)).await, 20);
    for row in hot {
        let cells = owner.region.view().reader(&Select::new(), 9).unwrap().get(&key(row).into()).await.unwrap();
        assert_eq!(cells.len(), 2, "row {row}");
    }
}

#[tokio::test]
async fn the_hot_levels_follow_a_hot_spot_that_moves_and_keep_to_the_budget() {
    let mut owner = table(ROWS_ONLY).await;
    let spot = |first| scattered(first).chain(scattered(first + 1)).chain(scattered(first + 2));
    for first in [0, 10] {
        read_until(&mut owner, spot(first), |slow, stats| {
            assert!(stats.hot_bytes < CAPACITY * 7 / 8, "{stats:?}");
            slow == 0
        })
        .await;
    }
    let stats = owner.engine.stats();
    assert!(stats.rows_cooled > 100 && stats.fast_bytes <= CAPACITY * 7 / 8, "{stats:?}");
}

#[tokio::test]
async fn a_new_leader_keeps_the_hot_rows_until_it_can_judge_them() {
    let mut owner = promoted().await;
    owner.restart().await;
    // Two half-lives of other rows, and then as many as it takes.
    for _ in 0..10 {
        slow_gets(&owner, scattered(1), Some(1)).await;
        compact_and_warm(&mut owner).await;
    }
    assert_eq!(owner.engine.stats().rows_cooled, 0);
    let hot_bytes = owner.engine.stats().hot_bytes;
    read_until(&mut owner, scattered(1).take(20), |_, stats| stats.rows_cooled >= 80).await;
    assert!(owner.engine.stats().hot_bytes < hot_bytes);
}

#[tokio::test]
async fn short_scans_of_a_hot_range_leave_the_store_alone_in_either_direction() {
    for reverse in [false, true] {
        let mut owner = table(Caching::DEFAULT).await;
        demote_all(&mut owner).await;
        for round in 0.. {
            let before = owner.engine.stats().slow_scans;
            for start in (1000..1200).step_by(10) {
                let request =
                    PageRequest { range: KeyRange::new(key(start), key(start + 20)), reverse, ..Default::default() };
                assert_eq!(owner.scan(request, 9, async |_| {}).await.0.len(), 20);
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            if owner.engine.stats().slow_scans == before {
                break;
            }
            assert!(round < 1000);
        }
    }
}

#[tokio::test]
async fn a_compaction_fetches_each_slow_file_in_few_requests() {
    let budgets = Budgets { cache: 0, ..LARGE_BUDGETS };
    let tuning = Tuning { file_bytes: 400_000, partition_bytes: 256, ..Tuning::for_budgets(budgets) };
    let family = Family::new("f").compression(Compression::None).placement(Placement::Slow);
    let mut owner = Owner::new(vec![family], budgets, tuning).await;
    put(&mut owner, 0..2 * ROWS, 1).await;
    owner.compact(Goal::Full, 9).await;
    assert_eq!(owner.region.view().manifest().files().count(), 3);

    // Two files take two requests each, and the last takes one. Top indexes are local, and partitions take none.
    let before = owner.engine.stats().store_reads;
    owner.compact(Goal::Full, 9).await;
    assert_eq!(owner.engine.stats().store_reads - before, 5);
    assert_eq!(owner.scan(PageRequest::default(), 9, async |_| {}).await.0.len(), 2 * ROWS);
}

#[tokio::test]
async fn a_leader_keeps_no_more_of_its_files_than_the_disk_may_hold() {
    let mut owner = table(Caching::LRU).await;
    put(&mut owner, 0..ROWS / 2, 2).await;
    let stats = owner.engine.stats();
    assert!(stats.fast_bytes > 4 * CAPACITY && stats.local_bytes <= CAPACITY, "{stats:?}");
    slow_gets(&owner, scattered(0).take(50), Some(2)).await;
}
