//! Counts that run regions in parallel, and scans that prefetch. Each page of the mock holds one row.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use terrace_proto::v1::Call;
use terrace_proto::v1::call::Request;

use super::mock::{Fault, MockCluster, cluster};
use crate::client::MAX_PREFETCHED_PAGES;
use crate::{Bytes, ErrorKind, Filter, Rows, Scan, Table};

/// One such row makes a scan long enough to prefetch.
const LARGE: usize = 256 << 10;
const LETTERS: [&str; 25] = [
    "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l", "m", "n", "o", "p", "q", "r", "s", "t", "u", "v", "w", "x",
    "y", "z",
];

/// Adds the rows `a` to `z`.
fn fill(mock: &Mutex<MockCluster>, value_bytes: usize) {
    let value = Bytes::from(vec![0; value_bytes]);
    mock.lock().rows.extend((b'a'..=b'z').map(|key| (Bytes::from(vec![key]), vec![value.clone()])));
}

fn pages_requested(mock: &Mutex<MockCluster>) -> usize {
    mock.lock().calls.iter().filter(|(_, call)| matches!(call.request, Some(Request::Scan(_)))).count()
}

/// Lets the client send whatever it is going to send unprompted. Calls to one server are answered in order, so each get
/// returns after the requests that were queued before it.
async fn quiesce(table: &Table) {
    for _ in 0..4 {
        table.get("none").await.unwrap();
    }
}

async fn take(rows: &mut Rows, count: usize) -> String {
    let mut keys = String::new();
    for _ in 0..count {
        keys.push(rows.next().await.unwrap().unwrap().key[0] as char);
    }
    keys
}

/// Answers the next `answered` pages, and treats all later ones with `fault`.
fn fail_pages_after(mock: &Mutex<MockCluster>, answered: usize, fault: fn() -> Fault) {
    let mut pages = 0;
    mock.lock().script(move |_, call| {
        let is_page = matches!(call.request, Some(Request::Scan(_)));
        pages += usize::from(is_page);
        (is_page && pages > answered).then(fault)
    });
}

/// How many requests a count of 26 regions has in flight, if none but the first is answered.
async fn concurrency_of_count(scan: Scan) -> usize {
    let (mock, _, table) = cluster(&LETTERS).await;
    fill(&mock, 1);
    table.regions().await.unwrap();
    fail_pages_after(&mock, 1, || Fault::Hang);
    let counter = table.clone();
    let count = tokio::spawn(async move { counter.count(scan).await });
    while pages_requested(&mock) < 2 {
        quiesce(&table).await;
    }
    quiesce(&table).await;
    count.abort();
    // An attempt that timed out may have been repeated, so count the regions.
    let mock = mock.lock();
    let pages = mock.calls.iter().filter(|(_, call)| matches!(call.request, Some(Request::Scan(_))));
    pages.skip(1).map(|(_, call)| call.region_id).collect::<std::collections::HashSet<_>>().len()
}

#[tokio::test]
async fn a_count_works_on_sixteen_regions_at_once() {
    for scan in [Scan::new(), Scan::new().reverse(), Scan::new().filter(Filter::FirstKeyOnly)] {
        assert_eq!(concurrency_of_count(scan).await, 16);
    }
}

#[tokio::test]
async fn counts_of_one_client_share_their_concurrency_and_none_waits_for_another() {
    let (mock, client, table) = cluster(&LETTERS).await;
    fill(&mock, 1);
    table.regions().await.unwrap();
    fail_pages_after(&mock, 1, || Fault::Hang);
    let counter = table.clone();
    let stuck = tokio::spawn(async move { counter.count(Scan::new()).await });
    while pages_requested(&mock) < 17 {
        quiesce(&table).await;
    }
    let extra_pages = &client.shared.extra_count_pages;
    assert_eq!(extra_pages.available_permits(), 0);
    mock.lock().script(|_, _| None);
    assert_eq!(table.count(Scan::new()).await.unwrap(), 26);
    stuck.abort();
    stuck.await.ok();
    assert_eq!(extra_pages.available_permits(), 15);
}

#[tokio::test]
async fn a_count_that_depends_on_order_takes_regions_in_turn() {
    let nested = Filter::FirstKeyOnly.or(Filter::Skip(Box::new(Filter::While(Box::new(Filter::FirstKeyOnly)))));
    for scan in [Scan::new().limit(20), Scan::new().filter(Filter::Page(20)), Scan::new().filter(nested)] {
        assert_eq!(concurrency_of_count(scan).await, 1);
    }
}

#[tokio::test]
async fn a_count_is_exact_through_splits_merges_failovers_and_lost_replies() {
    let shapes: [&[&str]; 4] = [&[], &["m"], &["c", "cc", "n", "x"], &LETTERS];
    let scans = [(Scan::new(), 26), (Scan::new().reverse().start("x").stop("c"), 21), (Scan::new().stop("n"), 13)];
    for (before, after) in shapes.into_iter().flat_map(|before| shapes.map(|after| (before, after))) {
        let (mock, _, table) = cluster(before).await;
        fill(&mock, 1);
        mock.lock().sends_newer_regions = true;
        for (scan, expected) in &scans {
            mock.lock().reshape(before);
            table.regions().await.unwrap();
            let mut calls = 0;
            mock.lock().script(move |_, _| {
                calls += 1;
                (calls == 6).then_some(Fault::LoseReply)
            });
            mock.lock().after_lost_reply = Some(Box::new(move |mock| {
                mock.leader = (mock.leader + 1) % 3;
                mock.reshape(after);
            }));
            assert_eq!(table.count(scan.clone()).await.unwrap(), *expected, "{before:?} to {after:?}");
            assert!(mock.lock().after_lost_reply.is_none());
        }
    }
}

#[tokio::test]
async fn a_count_fails_if_any_region_does() {
    let (mock, _, table) = cluster(&LETTERS).await;
    fill(&mock, 1);
    let damaged = mock.lock().regions[20].id;
    mock.lock().script(move |_, call| (call.region_id == damaged).then_some(Fault::Refuse(ErrorKind::Corrupt)));
    assert_eq!(table.count(Scan::new()).await.unwrap_err().kind(), ErrorKind::Corrupt);
}

#[tokio::test]
async fn a_long_scan_stays_one_page_ahead_and_stops_at_its_limit() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&mock, LARGE);
    let mut rows = table.scan(Scan::new().limit(5));
    for (key, pages) in [("a", 1), ("b", 3), ("c", 4), ("d", 5), ("e", 5)] {
        assert_eq!(take(&mut rows, 1).await, key);
        quiesce(&table).await;
        assert_eq!(pages_requested(&mock), pages, "at {key}");
    }
    assert!(rows.next().await.is_none());
    assert_eq!(pages_requested(&mock), 5);
}

/// Takes three rows from the first of two regions. Returns the scan, and how many pages it has asked of the second.
async fn scan_near_region_end(scan: Scan) -> (Arc<Mutex<MockCluster>>, Rows, usize) {
    let (mock, _, table) = cluster(&["m"]).await;
    fill(&mock, LARGE);
    mock.lock().near_region_end = ["b", "c", "y", "x"].map(Bytes::from).into();
    let second = mock.lock().regions[usize::from(!scan.reverse)].id;
    let mut rows = table.scan(scan);
    take(&mut rows, 3).await;
    quiesce(&table).await;
    let is_page = |call: &Call| call.region_id == second && matches!(call.request, Some(Request::Scan(_)));
    let pages = mock.lock().calls.iter().filter(|(_, call)| is_page(call)).count();
    (mock, rows, pages)
}

#[tokio::test]
async fn a_long_scan_begins_the_next_region_early_and_returns_each_row_once() {
    for splits in [&["m"][..], &[], &["f", "t"]] {
        for (scan, rest) in
            [(Scan::new(), "defghijklmnopqrstuvwxyz"), (Scan::new().reverse(), "wvutsrqponmlkjihgfedcba")]
        {
            let (mock, mut rows, early_pages) = scan_near_region_end(scan).await;
            assert_eq!(early_pages, 1);
            mock.lock().reshape(splits);
            assert_eq!(take(&mut rows, 23).await, rest);
            assert!(rows.next().await.is_none());
        }
    }
}

#[tokio::test]
async fn a_scan_that_depends_on_order_takes_regions_in_turn() {
    for scan in [Scan::new().limit(20), Scan::new().filter(Filter::Page(20))] {
        assert_eq!(scan_near_region_end(scan).await.2, 0);
    }
}

#[tokio::test]
async fn a_short_scan_requests_only_the_pages_that_it_reads() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&mock, 1);
    let mut rows = table.scan(Scan::new());
    assert_eq!(take(&mut rows, 3).await, "abc");
    quiesce(&table).await;
    assert_eq!(pages_requested(&mock), 3);
}

#[tokio::test]
async fn a_scan_survives_a_prefetch_that_fails_during_its_pause() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&mock, LARGE);
    fail_pages_after(&mock, 2, || Fault::Refuse(ErrorKind::Denied));
    let mut rows = table.scan(Scan::new());
    assert_eq!(take(&mut rows, 2).await, "ab");
    quiesce(&table).await;
    assert_eq!(pages_requested(&mock), 3);
    mock.lock().script(|_, _| None);
    mock.lock().reshape(&["d"]);
    mock.lock().leader = 1;
    assert_eq!(take(&mut rows, 24).await, "cdefghijklmnopqrstuvwxyz");
    assert!(rows.next().await.is_none());
}

#[tokio::test]
async fn a_prefetch_that_uses_up_the_callers_timeout_is_not_repeated() {
    let (mock, client, _) = cluster(&[]).await;
    fill(&mock, LARGE);
    fail_pages_after(&mock, 2, || Fault::Hang);
    let mut rows = client.with_timeout(Duration::from_millis(1400)).table("t").scan(Scan::new());
    assert_eq!(take(&mut rows, 2).await, "ab");
    assert_eq!(rows.next().await.unwrap().unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(pages_requested(&mock), 3);
    assert!(rows.next().await.is_none());
}

#[tokio::test]
async fn a_prefetched_row_is_not_lost_with_a_dropped_future() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&mock, LARGE);
    let mut rows = table.scan(Scan::new());
    assert_eq!(take(&mut rows, 2).await, "ab");
    assert!(rows.next().now_or_never().is_none());
    assert_eq!(take(&mut rows, 2).await, "cd");
}

#[tokio::test]
async fn dropping_a_scan_ends_its_prefetch() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&mock, LARGE);
    fail_pages_after(&mock, 2, || Fault::Hang);
    let mut rows = table.scan(Scan::new());
    take(&mut rows, 2).await;
    quiesce(&table).await;
    assert_eq!(pages_requested(&mock), 3);
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let with_prefetch = tasks();
    drop(rows);
    quiesce(&table).await;
    assert_eq!(tasks(), with_prefetch - 1);
}

#[tokio::test]
async fn paused_scans_share_a_budget_of_prefetched_pages() {
    let (mock, client, table) = cluster(&[]).await;
    fill(&mock, LARGE);
    let mut paused = Vec::new();
    for _ in 0..MAX_PREFETCHED_PAGES + 3 {
        let mut rows = client.table("t").scan(Scan::new());
        take(&mut rows, 2).await;
        paused.push(rows);
    }
    quiesce(&table).await;
    assert_eq!(pages_requested(&mock), 2 * paused.len() + MAX_PREFETCHED_PAGES);
    assert_eq!(take(paused.last_mut().unwrap(), 2).await, "cd");
    drop(paused);
    assert_eq!(client.shared.prefetches.available_permits(), MAX_PREFETCHED_PAGES);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_blocking_scan_prefetches_while_its_caller_makes_no_call() {
    let (mock, ..) = cluster(&[]).await;
    fill(&mock, LARGE);
    let master = mock.lock().addresses[super::mock::MASTER].clone();
    let table = crate::blocking::Client::connect(master).unwrap().table("t");
    let mut rows = table.scan(Scan::new());
    assert_eq!(rows.nth(1).unwrap().unwrap().key, "b");
    let prefetched = async {
        while pages_requested(&mock) < 3 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), prefetched).await.unwrap();
    drop(table);
    assert_eq!(rows.map(Result::unwrap).count(), 24);
}
