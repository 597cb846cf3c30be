//! Compactions that run side by side, in one region and in many.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::FutureExt;
use futures::future::poll_immediate;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use terrace_common::{Mutation, NodeId, Schema};
use terrace_env::time::timeout;
use terrace_store::Store;
use terrace_store::manifest::is_slow;
use tokio::sync::watch;

use super::tests::{Owner, Scheduler, TERM, add_level0_runs, eventually, lead, node, node_over, region};
use super::{Feedback, RegionOwner};
use crate::compaction::Pool;
use crate::{Edit, Goal};

fn slow_runs(owner: &Owner) -> usize {
    owner.view().manifest().trees[0].runs.iter().filter(|run| is_slow(run.level)).count()
}

fn reads_slow_runs(edit: &Edit) -> bool {
    edit.trees.iter().flat_map(|tree| &tree.removed).any(|run| is_slow(run.level))
}

#[tokio::test]
async fn the_region_with_the_most_urgent_compaction_gets_the_next_worker() {
    let node = node().await;
    let take_worker = |urgency| node.compactions.wait_for_worker(Pool::Local, watch::channel(urgency).1);
    let mut workers = Vec::new();
    for _ in 0..node.engine.compactions().tuning.compaction_workers {
        workers.push(take_worker(0.0).await);
    }
    let (routine, urgent) = (region(&node, 1), region(&node, 2));
    add_level0_runs(&routine.0, &routine.1, 4).await;
    add_level0_runs(&urgent.0, &urgent.1, 24).await;
    let _routine = lead(&routine.1);
    eventually("the first region is in the queue", || node.compactions.waiters() == 2).await;
    let _urgent = lead(&urgent.1);
    eventually("both regions are in the queue", || node.compactions.waiters() == 4).await;

    // The one free worker serves whatever is more urgent than this test, and then stays with the test.
    workers.pop();
    workers.push(take_worker(4.0).await);
    eventually("the urgent region is compacted", || urgent.0.view().level0_runs() == 0).await;
    assert_eq!(routine.0.view().level0_runs(), 4);
    drop(workers);
    eventually("the other region is compacted", || routine.0.view().level0_runs() == 0).await;
}

#[tokio::test]
async fn a_region_demotes_and_merges_newer_runs_during_a_long_merge() {
    let (owner, scheduler) = region(&node().await, 1);
    let demote_a_run = async |run: usize| {
        for row in 0..50 {
            owner.apply(&Mutation::new(format!("{row:02}-{run}")).put("f", "q", "v"));
        }
        scheduler.flush(TERM).await.unwrap();
        eventually("the run is demoted", || {
            owner.signals().on_feedback(NodeId(2), Feedback { wants_demotion: true, ..Feedback::default() });
            slow_runs(&owner) == run
        })
        .await;
    };
    owner.holds.send_replace(reads_slow_runs);
    let _leading = lead(&scheduler);
    for run in 1..=8 {
        demote_a_run(run).await;
        eventually("each four runs have a merge", || owner.held_edits.load(SeqCst) == run as u64 / 4).await;
    }
    owner.holds.send_replace(|_| false);
    eventually("both merges commit", || slow_runs(&owner) == 2).await;
    assert_eq!(owner.stale_edits.load(SeqCst), 0);
}

#[tokio::test]
async fn level_0_is_merged_during_the_full_compaction_that_raising_a_limit_forces() {
    let (owner, scheduler) = region(&node().await, 1);
    add_level0_runs(&owner, &scheduler, 2).await;
    scheduler.compact(TERM, Goal::Demote).await.unwrap();
    let mut schema = Schema { generation: 2, ..Schema::clone(owner.view().schema()) };
    schema.families[0].1.versions += 1;
    owner.region().alter(Arc::new(schema), 1).unwrap();
    owner.holds.send_replace(reads_slow_runs);
    let _leading = lead(&scheduler);
    eventually("the full compaction is running", || owner.held_edits.load(SeqCst) == 1).await;

    add_level0_runs(&owner, &scheduler, 32).await;
    eventually("level 0 is short enough not to pace writes", || owner.view().level0_runs() < 12).await;
    assert!(owner.view().manifest().has_cutoffs());
    owner.holds.send_replace(|_| false);
    eventually("the full compaction commits", || !owner.view().manifest().has_cutoffs()).await;
    assert_eq!(owner.stale_edits.load(SeqCst), 0);
}

#[tokio::test]
async fn a_family_that_only_grows_rewrites_its_base_level_only_to_double_it() {
    let (owner, scheduler) = region(&node().await, 1);
    // Flushes four runs that overlap, with the rows of these numbers. Returns the rows of level 0 and of the base level.
    let flush_and_compact = async |rows: std::ops::Range<u32>| {
        for run in 0..4 {
            let keys =
                rows.clone().filter(|row| row % 4 == run).map(|row| format!("{:08x}", row.wrapping_mul(0x9e37_79b9)));
            keys.for_each(|key| owner.apply(&Mutation::new(key).put("f", "q", "v")));
            scheduler.flush(TERM).await.unwrap();
        }
        scheduler.compact_until_idle(TERM).await.unwrap();
        let runs = owner.view().manifest().trees.remove(0).runs;
        let rows_in = |is_level0| {
            let files = runs.iter().filter(|run| (run.level == 0) == is_level0).flat_map(|run| &run.files);
            files.map(|file| file.rows).sum::<u64>()
        };
        [true, false].map(rows_in)
    };
    assert_eq!(flush_and_compact(0..600).await, [0, 600]);
    // Until a merge has shown that the rows are new, they may be overwrites.
    assert_eq!(flush_and_compact(600..1000).await, [0, 1000]);
    assert_eq!(flush_and_compact(1000..1600).await, [600, 1000]);
    // This merge finds overwrites, so the next does not wait until level 0 is as large as the base level.
    assert_eq!(flush_and_compact(0..800).await, [0, 1600]);
    assert_eq!(flush_and_compact(0..1000).await, [0, 1600]);
}

/// Leaves the region with a merge of slow runs due.
async fn add_four_slow_runs(owner: &Owner, scheduler: &Scheduler) {
    for run in 0..4 {
        (0..50).for_each(|row| owner.apply(&Mutation::new(format!("{row:02}-{run}")).put("f", "q", "v")));
        scheduler.flush(TERM).await.unwrap();
        scheduler.compact(TERM, Goal::Demote).await.unwrap();
    }
    assert_eq!(slow_runs(owner), 4);
}

#[tokio::test]
async fn level_0_is_merged_while_a_requested_compaction_waits_for_a_slow_merge() {
    let (owner, scheduler) = region(&node().await, 1);
    add_four_slow_runs(&owner, &scheduler).await;
    owner.holds.send_replace(reads_slow_runs);
    let _leading = lead(&scheduler);
    eventually("the merge is committing", || owner.held_edits.load(SeqCst) == 1).await;
    let mut requested = scheduler.compact(TERM, Goal::Full).boxed();
    assert!(poll_immediate(&mut requested).await.is_none());

    add_level0_runs(&owner, &scheduler, 16).await;
    eventually("level 0 is short enough not to pace writes", || owner.view().level0_runs() < 12).await;
    owner.holds.send_replace(|_| false);
    requested.await.unwrap();
    assert_eq!(owner.stale_edits.load(SeqCst), 0);
}

#[tokio::test]
async fn a_pause_cancels_a_slow_merge_which_then_starts_again() {
    let objects = Arc::new(ThrottledStore::new(InMemory::new(), ThrottleConfig::default()));
    let node = node_over(Store::over(objects.clone())).await;
    let (owner, scheduler) = region(&node, 1);
    add_four_slow_runs(&owner, &scheduler).await;
    objects.config_mut(|config| config.wait_put_per_call = Duration::from_secs(3600));
    let written = node.engine.stats().compacted_bytes;
    let _leading = lead(&scheduler);
    eventually("the merge has written its SST", || node.engine.stats().compacted_bytes > written).await;

    let paused = timeout(Duration::from_secs(20), scheduler.pause_compactions().boxed()).await;
    assert!(paused.is_ok(), "the pause waits for the merge");
    assert_eq!(slow_runs(&owner), 4);
    objects.config_mut(|config| config.wait_put_per_call = Duration::ZERO);
    drop(paused);
    eventually("the runs are merged", || slow_runs(&owner) == 1).await;
}

#[tokio::test]
async fn a_demotion_rewrites_a_suspect_sst() {
    let (owner, scheduler) = region(&node().await, 1);
    add_level0_runs(&owner, &scheduler, 1).await;
    let suspect = owner.view().version().files().next().unwrap().sst.clone();
    suspect.note_store_error(&terrace_common::Error::corrupt("a block is damaged"));
    scheduler.compact(TERM, Goal::Demote).await.unwrap();
    assert_eq!(slow_runs(&owner), 1);
    assert!(owner.view().manifest().files().all(|id| id != suspect.id));
}
