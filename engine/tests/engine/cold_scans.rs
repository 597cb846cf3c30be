//! What scans ask of the store: requests, bytes, memory and overlap. They run on a paused clock.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use object_store::{ObjectStore, ObjectStoreExt};
use terrace_common::{Compression, ErrorKind, Family, KeyRange, Mutation, Result, Row};
use terrace_engine::{Budgets, Goal, PageRequest, Tuning};
use terrace_env::sim::SimDisk;
use terrace_store::Store;
use tokio::time::sleep;

use crate::owner::{LARGE_BUDGETS, Owner};
use crate::slow_store::{SlowStore, Traffic};

const MIB: u64 = 1 << 20;
const ROWS: usize = 24_000;
const CACHE: u64 = 4 * MIB;
/// The memory for windows that comes with that cache.
const QUOTA: u64 = 2 * CACHE;
/// Too small for any window, so that each loader reads for itself.
const TINY_CACHE: u64 = 250_000;
const ONE_FAMILY: &[(&str, usize)] = &[("a", 1000)];
const THREE_FAMILIES: &[(&str, usize)] = &[("a", 750), ("b", 200), ("c", 20)];

/// A region whose rows are all in the slow levels, on a node without local disk space.
struct ColdRegion {
    owner: Owner,
    store: Arc<SlowStore>,
    families: &'static [(&'static str, usize)],
}

fn key(row: usize) -> String {
    format!("row{row:05}")
}

fn from_row(row: usize) -> PageRequest {
    PageRequest { range: KeyRange::new(key(row), ""), ..PageRequest::default() }
}

impl ColdRegion {
    /// `families` are names with the sizes of their values.
    async fn load(families: &'static [(&'static str, usize)]) -> Self {
        let budgets = Budgets { fast: 0, ..LARGE_BUDGETS };
        let schema = families.iter().map(|(name, _)| Family::new(*name).compression(Compression::None)).collect();
        let mut owner =
            Owner::new(schema, budgets, Tuning { file_bytes: 2 * MIB, ..Tuning::for_budgets(budgets) }).await;
        for row in 0..ROWS {
            let put = |mutation: Mutation, &(family, bytes): &(&str, usize)| {
                mutation.put(family, "q", vec![row as u8; bytes])
            };
            owner.mutate(&families.iter().fold(Mutation::new(key(row)), put), 1).await.unwrap();
        }
        owner.flush(1).await;
        while owner.region.view().usage().fast_bytes > 0 {
            owner.compact(Goal::Demote, 1).await;
        }
        let store = Arc::new(SlowStore::new(owner.objects.clone()));
        owner.options.store = Store::over(store.clone());
        tokio::time::pause();
        Self { owner, store, families }
    }

    /// Empties all caches, and resets the counts.
    async fn restart(&mut self, cache: u64) {
        (self.owner.disk, self.owner.options.budgets.cache) = (SimDisk::default(), cache);
        self.owner.restart().await;
        self.take_traffic().await;
    }

    /// The traffic since the last call, once all requests have ended.
    async fn take_traffic(&self) -> Traffic {
        sleep(Duration::from_millis(100)).await;
        self.store.take_traffic()
    }

    fn window_bytes(&self) -> u64 {
        self.owner.engine.stats().read_ahead_bytes
    }

    /// Reads a page, and moves `request` past it. Returns its rows, and whether the scan goes on.
    async fn page(&self, request: &mut PageRequest) -> Result<(Vec<Row>, bool)> {
        let page = self.owner.region.view().scan(request, 9).await?;
        assert!(self.window_bytes() <= 2 * self.owner.options.budgets.cache);
        for row in &page.rows {
            let number: usize = str::from_utf8(&row.key[3..]).unwrap().parse().unwrap();
            let expected = self.families.iter().map(|&(_, bytes)| vec![number as u8; bytes]);
            assert!(row.cells.iter().map(|cell| &cell.value[..]).eq(&Vec::from_iter(expected)), "row {number}");
        }
        let goes_on = page.rest.is_some();
        (request.range, request.resume) = (page.rest.unwrap_or_else(KeyRange::all), page.resume);
        Ok((page.rows, goes_on))
    }

    /// Reads the remaining pages, and counts their rows.
    async fn finish(&self, mut request: PageRequest) -> Result<usize> {
        let mut count = 0;
        loop {
            let (rows, goes_on) = self.page(&mut request).await?;
            count += rows.len();
            if !goes_on {
                return Ok(count);
            }
        }
    }

    /// Reads the first four pages. Returns the request for the fifth, and the rows so far.
    async fn begin(&self) -> (PageRequest, usize) {
        let (mut request, mut count) = (PageRequest::default(), 0);
        for _ in 0..4 {
            count += self.page(&mut request).await.unwrap().0.len();
        }
        (request, count)
    }
}

#[tokio::test]
async fn a_long_scan_reads_each_byte_once_in_large_requests_that_overlap() {
    let mut region = ColdRegion::load(THREE_FAMILIES).await;
    let stored = region.owner.region.view().usage().slow_bytes;
    for reverse in [false, true] {
        region.restart(CACHE).await;
        assert_eq!(region.finish(PageRequest { reverse, ..PageRequest::default() }).await.unwrap(), ROWS);
        assert_eq!(region.window_bytes(), 0);
        let traffic = region.take_traffic().await;
        assert!(traffic.bytes < stored + stored / 50, "{traffic:?} for {stored} bytes");
        assert!(traffic.requests < 4 * stored / MIB && traffic.max_in_flight >= 8, "{traffic:?}");
        assert!(traffic.lone_requests < stored / MIB, "less than once a page does the store sit idle: {traffic:?}");
    }
}

#[tokio::test]
async fn a_long_scan_says_when_its_windows_near_the_end_of_the_region() {
    let mut region = ColdRegion::load(THREE_FAMILIES).await;
    region.restart(CACHE).await;
    let (mut request, mut hints) = (PageRequest::default(), Vec::new());
    loop {
        let page = region.owner.region.view().scan(&request, 9).await.unwrap();
        let Some(rest) = page.rest else { break };
        hints.push(page.is_near_region_end);
        request.range = rest;
    }
    // Each page is 1 MiB, and the windows hold up to 7.
    let pages_left = hints.iter().skip_while(|is_near| !**is_near).count();
    assert!((3..=10).contains(&pages_left), "{hints:?}");
}

#[tokio::test]
async fn a_short_scan_costs_no_more_than_without_windows() {
    for families in [ONE_FAMILY, THREE_FAMILIES] {
        let mut region = ColdRegion::load(families).await;
        let limit = |max_rows| PageRequest { max_rows, ..from_row(5000) };
        let range = |rows: usize| PageRequest { range: KeyRange::new(key(5000), key(5000 + rows)), ..limit(0) };
        // The last is a scan that its caller drops after one page.
        let requests = [limit(1), limit(50), limit(300), limit(900), range(1), range(50), range(900), limit(0)];
        for (case, request) in requests.into_iter().enumerate() {
            let mut costs = Vec::new();
            for cache in [TINY_CACHE, CACHE] {
                region.restart(cache).await;
                region.page(&mut request.clone()).await.unwrap();
                costs.push(region.take_traffic().await);
            }
            let (without, with) = (costs[0], costs[1]);
            assert!(with.requests <= without.requests && with.bytes <= without.bytes * 3 / 2, "{case}: {costs:?}");
        }
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_scan_with_a_limit_reads_each_run_once() {
    let mut region = ColdRegion::load(THREE_FAMILIES).await;
    // A paused clock would run on while threads read the index files.
    tokio::time::resume();
    region.owner.options.budgets.fast = 1 << 30;
    region.restart(CACHE).await;
    region.owner.engine.settle_indexes().await;
    let (rows, _) = region.page(&mut PageRequest { max_rows: 50, ..from_row(5000) }).await.unwrap();
    assert_eq!((rows.len(), region.owner.engine.stats().store_reads), (50, 3));
}

#[tokio::test]
async fn a_scan_without_index_files_reads_partitions_ahead() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    region.owner.options.tuning.partition_bytes = 256;
    tokio::time::resume();
    region.owner.compact(Goal::Full, 1).await;
    tokio::time::pause();
    let files = region.owner.region.view().manifest().files().count() as u64;
    for reverse in [false, true] {
        region.restart(CACHE).await;
        assert_eq!(region.finish(PageRequest { reverse, ..PageRequest::default() }).await.unwrap(), ROWS);
        // Of about 600 partitions.
        let traffic = region.take_traffic().await;
        assert!(traffic.requests < 60 + 4 * files, "{traffic:?} for {files} SSTs");
    }
    region.restart(CACHE).await;
    tokio::time::resume();
    region.owner.compact(Goal::Full, 1).await;
    let traffic = region.take_traffic().await;
    assert!(traffic.requests < 30 + 4 * files, "a compaction does so too: {traffic:?} for {files} SSTs");
}

#[tokio::test]
async fn a_scan_opens_its_families_together() {
    let mut region = ColdRegion::load(THREE_FAMILIES).await;
    region.restart(CACHE).await;
    region.page(&mut PageRequest { max_rows: 1, ..from_row(5000) }).await.unwrap();
    assert_eq!(region.take_traffic().await.max_in_flight, 3);
}

#[tokio::test]
async fn a_range_in_the_block_cache_is_not_read_ahead() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    region.restart(64 * MIB).await;
    for is_cached in [false, true] {
        assert_eq!(region.finish(from_row(20_000)).await.unwrap(), ROWS - 20_000);
        assert_eq!(region.take_traffic().await.requests == 0, is_cached);
    }
}

#[tokio::test]
async fn a_range_enters_the_bucket_cache_and_a_gap_in_it_costs_little() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    // A paused clock would run on while threads read the buckets.
    tokio::time::resume();
    region.owner.options.budgets.fast = 1 << 30;
    region.restart(MIB).await;
    let mut scans = 0;
    loop {
        assert_eq!(region.finish(from_row(18_000)).await.unwrap(), 6000);
        if region.take_traffic().await.requests == 0 {
            break;
        }
        scans += 1;
        assert!(scans < 16, "all six pages warm up together");
    }
    assert_eq!(region.finish(from_row(17_990)).await.unwrap(), 6010);
    let traffic = region.take_traffic().await;
    assert!(traffic.requests > 0 && traffic.bytes < 3 * MIB / 2, "{traffic:?}");
}

#[tokio::test]
async fn concurrent_scans_share_the_memory_and_all_stream() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    region.restart(2 * CACHE).await;
    let stored = region.owner.region.view().usage().slow_bytes;
    let scans = (0..12).map(|part| {
        let range = KeyRange::new(key(part * ROWS / 12), key((part + 1) * ROWS / 12));
        region.finish(PageRequest { range, ..PageRequest::default() })
    });
    assert!(join_all(scans).await.into_iter().all(|rows| rows.unwrap() == ROWS / 12));
    assert_eq!(region.window_bytes(), 0);
    let traffic = region.take_traffic().await;
    assert!(traffic.bytes < stored * 3 / 2 && traffic.requests < 6 * stored / MIB, "{traffic:?}");
    assert!(traffic.max_in_flight > 12, "{traffic:?}");
}

#[tokio::test]
async fn a_scan_gives_up_memory_to_a_later_one() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    region.restart(CACHE).await;
    let (mut first, _) = region.begin().await;
    assert!(region.window_bytes() > QUOTA * 3 / 4);
    let mut second = from_row(16_000);
    for _ in 0..5 {
        region.page(&mut second).await.unwrap();
        region.page(&mut first).await.unwrap();
    }
    // The second scan's memory is what is left once the first has ended.
    first.max_rows = 1;
    let both = region.window_bytes();
    region.page(&mut first).await.unwrap();
    let second_bytes = region.window_bytes();
    assert!(second_bytes > QUOTA / 4 && both - second_bytes <= QUOTA / 2, "{second_bytes} of {both}");
}

#[tokio::test]
async fn a_paused_scan_loses_its_windows_and_goes_on() {
    let mut region = ColdRegion::load(THREE_FAMILIES).await;
    region.restart(CACHE).await;
    let (request, rows) = region.begin().await;
    assert!(region.window_bytes() > QUOTA / 2);
    sleep(Duration::from_secs(6)).await;
    assert_eq!(region.window_bytes(), 0);
    assert_eq!(rows + region.finish(request).await.unwrap(), ROWS);
}

#[tokio::test]
async fn an_idle_scan_loses_its_windows_to_one_that_needs_the_memory() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    region.restart(CACHE).await;
    region.begin().await;
    sleep(Duration::from_secs(1)).await;
    assert!(region.window_bytes() > QUOTA / 2);
    assert_eq!(region.finish(from_row(16_000)).await.unwrap(), ROWS - 16_000);
    assert_eq!(region.window_bytes(), 0);
}

#[tokio::test]
async fn an_outage_during_a_pause_does_not_fail_the_scan() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    region.restart(CACHE).await;
    let (request, rows) = region.begin().await;
    region.store.begin_outage();
    sleep(Duration::from_secs(3)).await;
    let traffic = region.take_traffic().await;
    assert!(region.window_bytes() > 0 && traffic.requests > 0);
    assert_eq!(rows + region.finish(request).await.unwrap(), ROWS);

    region.restart(CACHE).await;
    let (request, _) = region.begin().await;
    region.store.begin_outage();
    assert_eq!(region.finish(request).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(region.window_bytes(), 0);
}

#[tokio::test]
async fn damage_in_a_window_is_reported_when_the_scan_reaches_it() {
    let mut region = ColdRegion::load(ONE_FAMILY).await;
    let manifest = region.owner.region.view().manifest();
    let files = manifest.trees.iter().flat_map(|tree| &tree.runs).flat_map(|run| &run.files);
    // The first four pages end before this SST, and their window reaches into it.
    let name = files
        .filter(|file| file.keys().start >= key(5000))
        .min_by_key(|file| file.keys().start)
        .unwrap()
        .id()
        .to_string();
    let objects = region.owner.objects.clone();
    let stored: Vec<_> = objects.list(None).try_collect().await.unwrap();
    let path = stored.into_iter().map(|meta| meta.location).find(|path| path.filename() == Some(&name)).unwrap();
    let good = objects.get(&path).await.unwrap().bytes().await.unwrap();
    let mut flipped = good.to_vec();
    flipped[good.len() / 2] ^= 1;

    for bad in [flipped, good[..good.len() / 2].to_vec()] {
        objects.put(&path, bad.into()).await.unwrap();
        region.restart(CACHE).await;
        let (request, _) = region.begin().await;
        let error = region.finish(request).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Corrupt && error.message().contains(&name), "{error}");
    }
}

#[tokio::test]
async fn a_scan_goes_on_after_a_range_delete_has_cut_the_ssts_in_its_window() {
    let mut region = ColdRegion::load(THREE_FAMILIES).await;
    region.restart(CACHE).await;
    let (request, rows) = region.begin().await;
    for (start, end) in [(5000, 5100), (6000, 15_000)] {
        region.owner.region.delete_range(&KeyRange::new(key(start), key(end))).unwrap();
    }
    assert_eq!(rows + region.finish(request).await.unwrap(), ROWS - 9100);
    assert_eq!(region.finish(PageRequest { reverse: true, ..PageRequest::default() }).await.unwrap(), ROWS - 9100);
}
