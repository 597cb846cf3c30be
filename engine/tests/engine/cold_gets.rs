//! The index files of slow SSTs, and the requests to the store that they leave a first get.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt};
use terrace_common::{
    ClusterVersion, Compression, Family, KeyRange, Mutation, Placement, Select, SharedClusterVersion,
};
use terrace_engine::{Budgets, Caching, Goal, Tuning};
use terrace_env::disk::{Access, Disk};
use terrace_env::sim::SimDisk;
use terrace_store::Store;

use crate::costs::until;
use crate::owner::{LARGE_BUDGETS, Owner};
use crate::slow_store::SlowStore;

/// Each row has about 500 bytes. A slow SST holds about 500 rows, in several partitions.
const ROWS: usize = 4000;
const DIRECTORY: &str = "/fast/indexes";

fn key(row: usize) -> String {
    format!("row{row:04}")
}

/// No block is cached, in memory or on disk, so every get is as cold as the first.
async fn flushed(placement: Placement, version: ClusterVersion) -> Owner {
    let budgets = Budgets { cache: 0, ..LARGE_BUDGETS };
    let caching = Caching { indexes: true, ..Caching::LRU };
    let tuning = Tuning { file_bytes: 64_000, partition_bytes: 256, caching, ..Tuning::for_budgets(budgets) };
    let family = Family::new("f").compression(Compression::None).placement(placement);
    let mut owner = Owner::new(vec![family], budgets, tuning).await;
    owner.options.cluster_version = SharedClusterVersion::new(version);
    owner.restart().await;
    for row in 0..ROWS {
        owner.mutate(&Mutation::new(key(row)).put("f", "q", [row as u8; 500]), 1).await.unwrap();
    }
    owner.flush(1).await;
    owner
}

async fn slow_table() -> Owner {
    slow_table_in(ClusterVersion::NEWEST).await
}

async fn slow_table_in(version: ClusterVersion) -> Owner {
    let mut owner = flushed(Placement::Slow, version).await;
    owner.compact(Goal::Full, 1).await;
    until(|| owner.engine.stats().local_bytes == 0).await;
    owner
}

/// The path that each SST's index file would have, in key order.
fn index_paths(owner: &Owner) -> Vec<PathBuf> {
    owner.region.view().manifest().files().map(|id| Path::new(DIRECTORY).join(format!("{id}.index"))).collect()
}

fn indexed(owner: &Owner) -> usize {
    owner.disk.list(DIRECTORY.as_ref()).unwrap_or_default().len()
}

/// Waits until there are so many index files, and the indexer has nothing left to do.
async fn settle(owner: &Owner, files: usize) {
    until(|| indexed(owner) == files).await;
    owner.engine.settle_indexes().await;
    assert_eq!(indexed(owner), files);
}

/// All requests to the store, including those in the background.
fn requests(owner: &Owner) -> u64 {
    owner.options.store.request_count()
}

/// Checks every 40th of `rows`, and returns how many requests these gets made beyond one each.
async fn extra_requests(owner: &Owner, rows: Range<usize>) -> u64 {
    let before = owner.engine.stats().store_reads;
    for row in rows.clone().step_by(40) {
        let cells = owner.region.view().reader(&Select::new(), 9).unwrap().get(&key(row).into()).await.unwrap();
        assert_eq!(cells[0].value, [row as u8; 500][..]);
    }
    owner.engine.stats().store_reads - before - rows.step_by(40).len() as u64
}

#[tokio::test]
async fn the_writer_needs_one_request_for_a_get_and_none_for_the_indexes() {
    let owner = slow_table().await;
    assert!(indexed(&owner) > 5 && indexed(&owner) == index_paths(&owner).len());
    assert_eq!(extra_requests(&owner, 0..ROWS).await, 0);
    let stats = owner.engine.stats();
    assert_eq!((stats.index_fetches, stats.index_hits), (0, 100));

    let before = requests(&owner);
    let absent = owner.region.view().reader(&Select::new(), 9).unwrap().get(&"row0100x".into()).await.unwrap();
    assert!(absent.is_empty() && requests(&owner) == before, "the local filter rules the row out");
}

#[tokio::test]
async fn an_sst_that_moves_down_is_indexed_from_its_local_copy() {
    let mut owner = flushed(Placement::Auto, ClusterVersion::NEWEST).await;
    owner.compact(Goal::Full, 1).await;
    let (files, before) = (index_paths(&owner).len(), requests(&owner));
    let ssts = owner.region.view().manifest().files().count() as u64;
    while owner.region.view().usage().demotable_bytes > 0 {
        owner.compact(Goal::Demote, 1).await;
    }
    until(|| owner.engine.stats().local_bytes == 0).await;
    settle(&owner, files).await;
    assert_eq!(requests(&owner), before + ssts, "the only requests are the demotion's checks of the SSTs' sizes");
    assert_eq!(extra_requests(&owner, 0..ROWS).await, 0);
}

#[tokio::test]
async fn the_filters_of_ssts_that_move_down_are_good_enough_for_sixteen_slow_runs() {
    const GETS: usize = 8000;
    let mut owner = flushed(Placement::Auto, ClusterVersion::NEWEST).await;
    owner.options.tuning.partition_bytes = 4096;
    owner.restart().await;
    owner.compact(Goal::Full, 1).await;
    while owner.region.view().usage().demotable_bytes > 0 {
        owner.compact(Goal::Demote, 1).await;
    }
    until(|| owner.engine.stats().local_bytes == 0).await;
    owner.engine.settle_indexes().await;
    let (view, select, before) = (owner.region.view(), Select::new(), owner.engine.stats().store_reads);
    for get in 0..GETS {
        let absent = format!("{}-{get}", key(get % ROWS));
        assert!(view.reader(&select, 9).unwrap().get(&absent.into()).await.unwrap().is_empty());
    }
    let false_positives = (owner.engine.stats().store_reads - before) as f64 / GETS as f64;
    assert!(16.0 * false_positives < 0.04, "{false_positives}");
}

/// Moves the region to an empty disk. Returns the requests for each SST, and the share of all bytes, that indexing took.
async fn cost_of_indexing(owner: &mut Owner) -> (f64, f64) {
    let store = Arc::new(SlowStore::new(owner.objects.clone()));
    let (files, stored_bytes) = (indexed(owner), owner.region.view().usage().slow_bytes);
    (owner.disk, owner.options.store) = (SimDisk::default(), Store::over(store.clone()));
    owner.restart().await;
    settle(owner, files).await;
    let traffic = store.take_traffic();
    assert_eq!(extra_requests(owner, 0..ROWS).await, 0);
    until(|| owner.engine.stats().missing_indexes == 0).await;
    (traffic.requests as f64 / files as f64, traffic.bytes as f64 / stored_bytes as f64)
}

#[tokio::test]
async fn a_follower_fetches_each_index_in_one_small_request_before_any_get() {
    let (requests, share) = cost_of_indexing(&mut slow_table().await).await;
    assert!(requests == 1.0 && share < 0.02, "{requests} requests, {share} of the bytes");
}

#[tokio::test]
async fn a_cluster_writes_version_1_until_it_is_upgraded_and_indexes_both() {
    let mut owner = slow_table_in(ClusterVersion::V1).await;
    for (version, expected_requests) in [(1u32, 2.0), (2, 1.0)] {
        for (id, size) in owner.region.view().manifest().sizes() {
            let field = owner.options.store.read(id, size - 16..size - 12).await.unwrap();
            assert_eq!(field, version.to_le_bytes()[..]);
            owner.options.store.check_file(id, size).await.unwrap();
        }
        assert_eq!(cost_of_indexing(&mut owner).await.0, expected_requests);
        owner.options.cluster_version.raise(ClusterVersion::V2);
        let old = index_paths(&owner);
        owner.compact(Goal::Full, 2).await;
        until(|| old.iter().all(|path| owner.disk.read(path).is_err())).await;
    }
}

#[tokio::test]
async fn nothing_more_is_fetched_while_the_disk_takes_no_index_files() {
    let mut owner = slow_table().await;
    let (files, before) = (indexed(&owner), requests(&owner));
    owner.disk = SimDisk::default();
    owner.restart().await;
    owner.disk.fail_after(0);
    until(|| requests(&owner) > before).await;
    tokio::time::pause();
    tokio::time::sleep(Duration::from_hours(1)).await;
    tokio::time::resume();
    assert!(indexed(&owner) == 0 && requests(&owner) - before <= files as u64, "{}", requests(&owner) - before);
    assert!(extra_requests(&owner, 0..ROWS).await > 0);

    owner.disk.fail_after(u64::MAX);
    owner.engine.settle_indexes().await;
    settle(&owner, files).await;
    assert_eq!(extra_requests(&owner, 0..ROWS).await, 0);
}

#[tokio::test]
async fn a_restart_fetches_nothing_and_a_power_loss_only_what_it_lost() {
    let mut owner = slow_table().await;
    let (files, before) = (indexed(&owner), requests(&owner));
    owner.restart().await;
    assert_eq!(extra_requests(&owner, 0..ROWS).await, 0);
    settle(&owner, files).await;
    assert_eq!(requests(&owner) - before, 100);

    owner.crash(1).await;
    settle(&owner, files).await;
    assert_eq!(extra_requests(&owner, 0..ROWS).await, 0);
}

#[tokio::test]
async fn a_damaged_torn_or_misplaced_index_falls_back_to_the_store_and_is_repaired() {
    let mut owner = slow_table().await;
    let paths = index_paths(&owner);
    let read_all = |owner: &Owner| Vec::from_iter(paths.iter().map(|path| owner.disk.read(path).ok()));
    let good = read_all(&owner);
    let open = |at: usize| owner.disk.open(&paths[at], Access::Buffered).unwrap();
    let size = |at: usize| open(at).size().unwrap();
    // A partition, the top index, the trailer, a torn file, an empty one, and the intact index of a similar SST.
    open(0).write_at(10, b"oops").unwrap();
    open(1).write_at(size(1) - 70, b"oops").unwrap();
    open(2).write_at(size(2) - 16, &[0xff; 4]).unwrap();
    open(3).set_size(size(3) / 2).unwrap();
    open(4).set_size(0).unwrap();
    open(5).set_size(0).unwrap();
    open(5).write_at(0, good[6].as_ref().unwrap()).unwrap();
    owner.restart().await;
    owner.disk.remove(&paths[6]).unwrap();

    assert!(extra_requests(&owner, 0..ROWS).await > 0);
    until(|| read_all(&owner) == good).await;
    settle(&owner, paths.len()).await;
    assert_eq!((extra_requests(&owner, 0..ROWS).await, owner.engine.stats().index_fetches), (0, 7));
}

#[tokio::test]
async fn with_too_little_room_the_most_read_indexes_stay() {
    let mut owner = slow_table().await;
    let paths = index_paths(&owner);
    let exists = |owner: &Owner, at: usize| owner.disk.read(&paths[at]).is_ok();
    // A quarter of the capacity holds two and a half index files.
    let limit = owner.disk.read(&paths[1]).unwrap().len() as u64 * 5 / 2;
    owner.options.budgets.fast = 4 * limit;
    owner.restart().await;
    until(|| owner.engine.stats().index_bytes <= limit).await;

    // The first two SSTs, and then two others. Each pair has to displace the files that are there.
    for (rows, ssts) in [(0..900, [0, 1]), (2200..2900, [4, 5])] {
        for round in 0.. {
            if extra_requests(&owner, rows.clone()).await == 0 {
                break;
            }
            assert!(round < 5000 && owner.engine.stats().index_bytes <= limit);
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        assert!(ssts.iter().all(|&at| exists(&owner, at)));
    }
    assert!(!exists(&owner, 0) && !exists(&owner, 1));
    owner.engine.settle_indexes().await;
    assert!(owner.engine.stats().index_bytes <= limit);
    assert!(extra_requests(&owner, 0..ROWS).await > 0);
}

#[tokio::test]
async fn an_index_goes_when_its_sst_does() {
    let mut owner = slow_table().await;
    let old = index_paths(&owner);
    owner.compact(Goal::Full, 2).await;
    until(|| old.iter().all(|path| owner.disk.read(path).is_err())).await;
    assert_eq!(indexed(&owner), index_paths(&owner).len());
    owner.region.delete_range(&KeyRange::all()).unwrap();
    until(|| indexed(&owner) == 0 && owner.engine.stats().index_bytes == 0).await;
}

#[tokio::test]
async fn an_sst_that_is_damaged_in_the_store_is_not_fetched_again_until_it_is_verified() {
    let mut owner = slow_table().await;
    let files = indexed(&owner);
    let name = owner.region.view().manifest().files().next().unwrap().to_string();
    let stored: Vec<_> = owner.objects.list(None).try_collect().await.unwrap();
    let location = stored.into_iter().map(|meta| meta.location).find(|path| path.filename() == Some(&name)).unwrap();
    let good = owner.objects.get(&location).await.unwrap().bytes().await.unwrap();
    owner.objects.put(&location, vec![0; good.len()].into()).await.unwrap();
    owner.disk = SimDisk::default();
    owner.restart().await;
    settle(&owner, files - 1).await;

    owner.objects.put(&location, good.into()).await.unwrap();
    for file in owner.region.view().stored_files() {
        assert!(file.check_copy().await.unwrap().is_none());
    }
    settle(&owner, files).await;
}

#[tokio::test]
async fn top_indexes_beyond_a_quarter_of_the_cache_are_evicted_and_read_again_locally() {
    let budgets = Budgets { cache: 2 << 20, ..LARGE_BUDGETS };
    let caching = Caching { indexes: true, ..Caching::LRU };
    let blocks = Tuning { block_max_bytes: 1, partition_bytes: 1, ..Tuning::for_budgets(budgets) };
    let family = Family::new("f").placement(Placement::Slow);
    let mut owner = Owner::new(vec![family], budgets, Tuning { file_bytes: 64_000, caching, ..blocks }).await;
    // Every fourth key is in a top index, which makes 3 MB of them.
    let long_key = |row: usize| format!("{row:03000}");
    for row in 0..ROWS {
        owner.mutate(&Mutation::new(long_key(row)).put("f", "q", key(row)), 1).await.unwrap();
    }
    owner.flush(1).await;
    owner.compact(Goal::Full, 1).await;
    owner.restart().await;
    for row in (0..ROWS).step_by(10).chain((5..ROWS).step_by(10)) {
        let cells = owner.region.view().reader(&Select::new(), 9).unwrap().get(&long_key(row).into()).await.unwrap();
        assert_eq!(cells[0].value, key(row));
    }
    let stats = owner.engine.stats();
    assert!(stats.cache_bytes <= budgets.cache && stats.store_reads == 800, "{stats:?}");
}
