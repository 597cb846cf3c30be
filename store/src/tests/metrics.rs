//! The counts of requests.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use terrace_common::{ClusterId, TableId};
use terrace_env::disk::{Disk, OsDisk};
use terrace_telemetry::metrics::Exposition;

use super::faults::{BRIEF, ENDLESS, store};
use super::flaky::Step::{Fail, Hang, Work};
use crate::sst_objects::PART_BYTES;
use crate::{FileId, Purpose, Store};

/// The requests, bytes, failures and latency samples that the store exposes for one kind and purpose.
pub fn exposed(store: &Store, kind: &str, purpose: &str) -> [u64; 4] {
    let mut page = Exposition::default();
    store.expose(&mut page);
    let text = page.into_text();
    ["requests_total", "request_bytes_total", "request_failures_total", "request_seconds_count"].map(|name| {
        let series = format!("terrace_store_{name}{{kind=\"{kind}\",purpose=\"{purpose}\"}} ");
        text.lines().find_map(|line| line.strip_prefix(&series)).map_or(0, |value| value.parse().unwrap())
    })
}

#[tokio::test(start_paused = true)]
async fn each_retry_counts_under_the_handles_purpose_even_in_another_task() {
    let (store, flaky, id) = store(BRIEF, "0123456789").await;
    flaky.plan([Fail, Hang]);
    let compaction = store.with_purpose(Purpose::Compaction);
    tokio::spawn(async move { compaction.read(id, 2..6).await }).await.unwrap().unwrap();
    assert_eq!(exposed(&store, "get", "compaction"), [3, 4, 2, 3]);
    assert_eq!(store.request_count(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_hedged_read_counts_twice_and_the_overtaken_request_is_no_failure() {
    let (store, flaky, id) = store(ENDLESS, "0123456789").await;
    flaky.plan([Hang]);
    store.read(id, 0..3).await.unwrap();
    assert_eq!(exposed(&store, "get", "user_read"), [2, 3, 0, 1]);
}

#[tokio::test]
async fn the_count_equals_the_requests_that_the_backend_receives() {
    let (store, flaky, id) = store(ENDLESS, "0123456789").await;
    store.claim(ClusterId(7)).await.unwrap();
    store.join(ClusterId(7)).await.unwrap();
    store.probe("test").await.unwrap();
    store.create_document("a/b", b"text").await.unwrap();
    assert!(store.get_document("absent").await.unwrap().is_none());
    assert_eq!(store.list_files_of(Some(id.table)).await.unwrap(), [(id.object(), Some(10))]);
    store.read(id, 20..30).await.unwrap_err();
    store.with_purpose(Purpose::Collection).delete_file(id.object()).await.unwrap();
    assert_eq!(store.request_count(), flaky.requests.load(SeqCst) as u64);
    assert_eq!(exposed(&store, "head", "user_read"), [1, 0, 0, 1], "the size that proves the SST short");
    assert_eq!(exposed(&store, "delete", "collection"), [1, 0, 0, 1]);
    assert_eq!(exposed(&store, "get", "metadata")[2], 0, "an absent document is no failure");

    // Without the lease, the marker is read and the write is not sent.
    store.release().await.unwrap();
    assert_eq!(store.read_owner().await.unwrap(), None);
    store.with_purpose(Purpose::Import).put_document("a/c", b"").await.unwrap_err();
    assert_eq!(exposed(&store, "put", "import"), [0; 4]);
    assert_eq!(store.request_count(), flaky.requests.load(SeqCst) as u64);
}

#[tokio::test(start_paused = true)]
async fn each_part_and_step_of_a_multipart_upload_counts() {
    let size = PART_BYTES + 5;
    let (source, _, id) = store(BRIEF, vec![0; size as usize]).await;
    let (target, flaky, _) = store(BRIEF, "").await;
    // The first upload fails to complete, and is aborted.
    flaky.plan([Work, Work, Work, Fail]);
    source.copy_file(id, size, &target, id).await.unwrap();
    assert_eq!(exposed(&source, "get", "backup"), [4, 2 * size, 0, 4]);
    assert_eq!(exposed(&target, "put", "backup"), [4, 2 * size, 0, 4]);
    assert_eq!(exposed(&target, "multipart", "backup"), [5, 0, 1, 5]);
}

#[tokio::test]
async fn links_listings_and_secondary_stores_count_in_a_directory() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name| dir.path().join(name);
    let store = Store::open(path("store").to_str().unwrap()).unwrap();
    let (disk, id): (Arc<dyn Disk>, _) = (Arc::new(OsDisk), FileId::new(TableId(1)));
    store.claim(ClusterId(7)).await.unwrap();
    std::fs::write(path("flushed"), "0123456789").unwrap();

    assert!(store.with_purpose(Purpose::Flush).link(id, &disk, &path("flushed")).await.unwrap());
    assert!(store.link_to_local(id, &*disk, &path("fetched")));
    assert_eq!(store.with_purpose(Purpose::Collection).list_files_of(None).await.unwrap(), [(id.object(), None)]);
    let backups = store.open_secondary(path("backups").to_str().unwrap()).unwrap();
    store.copy_file(id, 10, &backups, id).await.unwrap();
    for (kind, purpose, bytes) in [
        ("link", "flush", 0),
        ("link", "fetch", 0),
        ("list", "collection", 0),
        ("get", "backup", 10),
        ("put", "backup", 10),
    ] {
        assert_eq!(exposed(&store, kind, purpose), [1, bytes, 0, 1], "{kind} {purpose}");
    }
}
