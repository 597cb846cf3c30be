//! What each of the cache's mechanisms saves, counted in reads.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use terrace_common::{Compression, Family, KeyRange, Mutation, Placement, Select};
use terrace_engine::{Budgets, Caching, Goal, Limits, PageRequest, Stats, Tuning};
use terrace_env::disk::{Access, Disk};
use terrace_store::Store;

use crate::costs::until;
use crate::owner::{LARGE_BUDGETS, Owner};

/// Each row has about 1 KiB, so a block holds 8 and an SST 64.
const ROWS: usize = 2000;
const BLOCKS_ONLY: Caching = Caching { two_queue: true, ..Caching::LRU };
const BUFFERED: Caching = Caching { buffer_percent: 10, ..Caching::LRU };

fn key(row: usize) -> String {
    format!("row{row:04}")
}

async fn table(cache: u64, placement: Placement, caching: Caching) -> Owner {
    let budgets = Budgets { cache, fast: 8 << 20, ..LARGE_BUDGETS };
    let trim_every = Duration::from_millis(5);
    let file_bytes = if placement == Placement::Slow { 16_000 } else { 64_000 };
    let tuning = Tuning { file_bytes, block_records: 7, trim_every, caching, ..Tuning::for_budgets(budgets) };
    let family = Family::new("f").compression(Compression::None).placement(placement);
    let mut owner = Owner::new(vec![family], budgets, tuning).await;
    rewrite(&mut owner, 0..ROWS, 1).await;
    owner
}

async fn put(owner: &mut Owner, rows: Range<usize>, now: u64) {
    for row in rows {
        owner.mutate(&Mutation::new(key(row)).put("f", "q", [now as u8; 1000]), now).await.unwrap();
    }
    owner.flush(now).await;
}

/// Writes some rows, and then replaces every file.
async fn rewrite(owner: &mut Owner, rows: Range<usize>, now: u64) {
    put(owner, rows, now).await;
    owner.compact(Goal::Full, now).await;
}

/// The time of the row's last write.
async fn get(owner: &Owner, row: usize) -> u8 {
    let cells = owner.region.view().reader(&Select::new(), 9).unwrap().get(&key(row).into()).await.unwrap();
    cells[0].value[0]
}

/// How many of these gets needed a file.
async fn misses(owner: &Owner, rows: impl IntoIterator<Item = usize>) -> u64 {
    let before = owner.engine.stats().cache_misses;
    for row in rows {
        get(owner, row).await;
    }
    owner.engine.stats().cache_misses - before
}

/// The bytes that a scan reads.
async fn scan(owner: &mut Owner, rows: Range<usize>) -> u64 {
    let before = owner.engine.stats().read_bytes;
    let request = PageRequest { range: KeyRange::new(key(rows.start), key(rows.end)), ..PageRequest::default() };
    assert_eq!(owner.scan(request, 9, async |_| {}).await.0.len(), rows.len());
    owner.engine.stats().read_bytes - before
}

#[tokio::test]
async fn a_cache_that_is_resized_gives_memory_back_or_uses_more_and_serves_no_stale_row() {
    let mut owner = table(0, Placement::Auto, Caching::DEFAULT).await;
    for (now, cache) in (2..).zip([16 << 20, 256 << 10, 16 << 20, 80 << 20, 64 << 20, 0, 16 << 20]) {
        owner.engine.set_limits(Limits::new(Budgets { cache, ..owner.engine.budgets() }));
        put(&mut owner, 0..100, now).await;
        let held = |stats: Stats| stats.row_bytes + stats.pointer_bytes + stats.block_bytes;
        until(|| held(owner.engine.stats()) <= cache).await;
        for row in 0..100 {
            assert_eq!(get(&owner, row).await, now as u8, "row {row} with a cache of {cache}");
        }
        let mut rounds = 0;
        while cache >= 16 << 20 && misses(&owner, 0..ROWS).await > 0 {
            rounds += 1;
            assert!(rounds < 10, "a cache of {cache} does not hold the table");
        }
    }
}

#[tokio::test]
async fn a_scan_displaces_the_working_set_only_without_2q() {
    for (caching, survives) in [(BLOCKS_ONLY, true), (Caching::LRU, false)] {
        let mut owner = table(400_000, Placement::Auto, caching).await;
        misses(&owner, 0..200).await;
        scan(&mut owner, 200..ROWS).await;
        assert_eq!(misses(&owner, 0..200).await == 0, survives);
        // A full cache still takes what is asked for twice.
        assert_eq!(misses(&owner, [1000; 5]).await, if survives { 2 } else { 1 });
    }
}

#[tokio::test]
async fn concurrent_misses_on_one_block_make_one_read() {
    let mut owner = table(1 << 20, Placement::Slow, Caching::LRU).await;
    let config = ThrottleConfig { wait_get_per_call: Duration::from_millis(1), ..ThrottleConfig::default() };
    owner.options.store = Store::over(Arc::new(ThrottledStore::new(owner.objects.clone(), config)));
    owner.restart().await;
    join_all((0..8).map(|row| get(&owner, row))).await;
    assert_eq!(owner.engine.stats().store_reads, 3, "the file's end, a partition and a block");
}

#[tokio::test]
async fn a_hot_record_of_a_cached_block_enters_the_row_cache_and_follows_flushes() {
    let mut owner = table(4 << 20, Placement::Auto, Caching::DEFAULT).await;
    scan(&mut owner, 0..ROWS).await;
    misses(&owner, 0..8).await;
    assert_eq!(owner.engine.stats().promoted_rows, 0);
    misses(&owner, [3; 10]).await;
    rewrite(&mut owner, 3..4, 2).await;
    let before = owner.engine.stats();
    assert_eq!((before.promoted_rows, get(&owner, 3).await), (1, 2));
    assert_eq!(owner.engine.stats().row_hits, before.row_hits + 1);
}

#[tokio::test]
async fn cached_rows_follow_flushes_before_and_after_the_background_task_has_seen_them() {
    let mut owner = table(4 << 20, Placement::Auto, Caching::DEFAULT).await;
    misses(&owner, (0..4).cycle().take(100)).await;
    for now in [2, 3] {
        for row in 0..4 {
            let put = Mutation::new(key(row)).put("f", "q", [now as u8]).put("f", format!("r{now}"), "v");
            owner.mutate(&put, now).await.unwrap();
        }
        owner.seal();
    }
    let columns = async |owner: &Owner, row| {
        let hits = owner.engine.stats().row_hits;
        let cells = owner.region.view().reader(&Select::new(), 9).unwrap().get(&key(row).into()).await.unwrap();
        assert_eq!((cells.len(), cells[0].value[0], owner.engine.stats().row_hits), (3, 3, hits + 1));
    };
    for _ in 0..2 {
        let job = owner.region.view().planner().plan_flush(3).unwrap();
        assert!(owner.commit(job.run().await.unwrap()));
    }
    // The background task has not run since the last commit, which has therefore not walked its memtable.
    assert!(owner.engine.stats().memtable_bytes > 0);
    columns(&owner, 0).await;
    until(|| owner.engine.stats().memtable_bytes == 0).await;
    columns(&owner, 0).await;
    columns(&owner, 3).await;
}

#[tokio::test]
async fn scattered_hot_rows_fit_where_their_blocks_do_not() {
    for (caching, fits) in [(Caching::DEFAULT, true), (BLOCKS_ONLY, false)] {
        let owner = table(400_000, Placement::Auto, caching).await;
        let hot = || (0..ROWS).step_by(20);
        misses(&owner, hot().cycle().take(500)).await;
        assert_eq!(misses(&owner, hot()).await == 0, fits);
    }
}

#[tokio::test]
async fn pointers_spare_the_index_and_are_refreshed_after_a_compaction() {
    let mut owner = table(100_000, Placement::Auto, Caching { pointers: true, refresh: true, ..BLOCKS_ONLY }).await;
    let lookups = async |owner: &Owner, expected| {
        let before = owner.engine.stats();
        assert_eq!(get(owner, 700).await, expected);
        let after = owner.engine.stats();
        after.block_hits + after.block_misses - before.block_hits - before.block_misses
    };
    assert_eq!((lookups(&owner, 1).await, lookups(&owner, 1).await), (2, 1));
    rewrite(&mut owner, 0..1, 2).await;
    until(|| owner.engine.stats().refreshed_pointers == 1).await;
    assert_eq!(lookups(&owner, 1).await, 1);
    put(&mut owner, 700..701, 3).await;
    assert_eq!((lookups(&owner, 3).await, lookups(&owner, 3).await), (4, 2));
}

#[tokio::test]
async fn the_cache_shares_follow_the_workload() {
    let mut owner = table(400_000, Placement::Auto, Caching::DEFAULT).await;
    let scattered = |n: usize, among: usize| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes()) as usize % among;
    misses(&owner, (0..6000).map(|n| scattered(n, 400) * 5)).await;
    let for_gets = owner.engine.stats();
    for start in (0..1500).map(|n| scattered(n, 400)) {
        scan(&mut owner, start..start + 10).await;
    }
    let for_scans = owner.engine.stats();
    assert!(for_gets.row_bytes > 250_000 && for_scans.block_bytes > 300_000, "{for_gets:?} {for_scans:?}");
    assert!(for_gets.cache_bytes.max(for_scans.cache_bytes) <= 400_000);
}

#[tokio::test]
async fn buckets_serve_slow_blocks_after_a_restart_and_damage_costs_only_a_read() {
    let mut owner = table(0, Placement::Slow, Caching::DEFAULT).await;
    let store_reads = async |owner: &Owner| {
        let before = owner.engine.stats().store_reads;
        misses(owner, (0..400).step_by(8)).await;
        owner.engine.stats().store_reads - before
    };
    // Blocks are turned away while the disk is behind.
    for round in 0.. {
        if store_reads(&owner).await == 0 {
            break;
        }
        assert!(round < 100);
    }
    let dir = Path::new("/fast/buckets");
    until(|| owner.disk.list(dir).unwrap().len() >= 10).await;
    owner.restart().await;
    let size = |name: &String| owner.disk.open(&dir.join(name), Access::Direct).and_then(|file| file.size()).ok();
    let on_disk = || owner.disk.list(dir).unwrap().iter().filter_map(size).sum::<u64>();
    until(|| owner.engine.stats().bucket_bytes == on_disk()).await;
    assert!(store_reads(&owner).await < 20);

    for name in owner.disk.list(dir).unwrap() {
        let file = owner.disk.open(&dir.join(name), Access::Direct).unwrap();
        (0..file.size().unwrap()).step_by(3000).for_each(|at| file.write_at(at, b"oops").unwrap());
    }
    assert!(store_reads(&owner).await > 30);
}

#[tokio::test]
async fn buckets_give_way_to_the_fast_levels() {
    let budgets = Budgets { cache: 0, fast: 1 << 20, ..LARGE_BUDGETS };
    let family = |name, placement| Family::new(name).compression(Compression::None).placement(placement);
    let families = vec![family("f", Placement::Slow), family("g", Placement::Fast)];
    let mut owner = Owner::new(families, budgets, Tuning::for_budgets(budgets)).await;
    rewrite(&mut owner, 0..ROWS, 1).await;
    for row in (0..ROWS).cycle().take(100 * ROWS) {
        get(&owner, row).await;
        tokio::task::yield_now().await;
        if owner.engine.stats().bucket_bytes > 800_000 {
            break;
        }
    }
    assert!(owner.engine.stats().bucket_bytes > 800_000);
    owner.mutate(&Mutation::new("other").put("g", "q", vec![0; 800_000]), 2).await.unwrap();
    owner.flush(2).await;
    let (disk, dir) = (&owner.disk, Path::new("/fast/buckets"));
    let size = |name: &String| disk.open(&dir.join(name), Access::Direct).and_then(|file| file.size()).unwrap_or(0);
    until(|| disk.list(dir).unwrap().iter().map(size).sum::<u64>() < 120_000).await;
}

#[tokio::test]
async fn a_scan_of_a_slow_file_reads_ahead() {
    let mut owner = table(0, Placement::Slow, Caching::LRU).await;
    get(&owner, 0).await;
    let before = owner.engine.stats().store_reads;
    scan(&mut owner, 0..60).await;
    assert_eq!(owner.engine.stats().store_reads - before, 3, "an index partition, and two reads for eight blocks");
}

#[tokio::test]
async fn the_buffer_keeps_cached_inputs_in_use_until_they_leave_the_cache() {
    for (caching, is_kept) in [(BUFFERED, true), (Caching::LRU, false)] {
        let mut owner = table(400_000, Placement::Auto, caching).await;
        let old: Vec<_> = owner.region.view().manifest().files().collect();
        misses(&owner, 0..128).await;
        put(&mut owner, 5..6, 2).await;
        assert_eq!(get(&owner, 5).await, 2);
        owner.compact(Goal::Full, 2).await;
        assert_eq!(misses(&owner, 0..100).await + scan(&mut owner, 0..100).await == 0, is_kept);
        assert_eq!(get(&owner, 5).await, 2);
        let busy = |owner: &Owner| owner.region.live_files().iter().filter(|id| old.contains(id)).count();
        assert_eq!((busy(&owner) > 0, owner.engine.stats().buffer_bytes > 0), (is_kept, is_kept));

        scan(&mut owner, 1000..ROWS).await;
        until(|| {
            let stats = owner.engine.stats();
            stats.buffer_bytes == 0 && stats.local_bytes == stats.fast_bytes && busy(&owner) == 0
        })
        .await;
    }
}

#[tokio::test]
async fn the_buffer_stops_growing_at_its_limit_and_survives_the_loss_of_a_file() {
    let mut owner = table(4 << 20, Placement::Slow, BUFFERED).await;
    misses(&owner, 0..ROWS).await;
    put(&mut owner, 5..6, 2).await;
    owner.compact(Goal::Full, 2).await;
    let slow_bytes = owner.region.view().usage().slow_bytes;
    assert!((slow_bytes / 20..=slow_bytes / 10).contains(&owner.engine.stats().buffer_bytes));

    // The flushed file was never read, and now has neither a good local copy nor one in the store.
    for id in owner.region.live_files() {
        owner.engine.store().delete_file(id.object()).await.unwrap();
        owner
            .disk
            .open(&Path::new("/fast").join(id.to_string()), Access::Direct)
            .and_then(|file| file.set_size(0))
            .ok();
    }
    assert_eq!((get(&owner, 5).await, owner.engine.stats().buffer_bytes), (2, 0));
}

#[tokio::test]
async fn a_refresh_loads_the_new_blocks_of_hot_rows_and_no_others() {
    let mut owner = table(1 << 20, Placement::Slow, Caching { refresh: true, ..BUFFERED }).await;
    // A block that is read three times is not worth a request to the store.
    misses(&owner, (0..400).chain((1000..ROWS).step_by(100).flat_map(|row| [row; 3]))).await;
    rewrite(&mut owner, 5..6, 2).await;
    until(|| owner.engine.stats().refreshed_blocks >= 50).await;
    assert_eq!(misses(&owner, 0..400).await, 0);
    let stats = owner.engine.stats();
    assert!(stats.refreshed_blocks == 50 && stats.buffer_bytes == 0, "{stats:?}");
}

#[tokio::test]
async fn a_mapped_file_is_read_in_place() {
    let mut owner = table(0, Placement::Auto, Caching::DEFAULT).await;
    owner.options.mapped = true;
    owner.restart().await;
    until(|| owner.region.view().is_warm()).await;
    let (view, select) = (owner.region.view(), Select::new());
    let reader = view.reader(&select, 9).unwrap();
    let [first, second] = [reader.get(&key(7).into()).await.unwrap(), reader.get(&key(7).into()).await.unwrap()];
    assert_eq!(first[0].value.as_ptr(), second[0].value.as_ptr());
    assert_eq!((owner.engine.stats().mapped_reads, owner.engine.stats().read_bytes), (4, 0));
}
