//! How many requests a store gets while it fails or throttles them.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::join_all;
use futures::poll;
use terrace_common::TableId;
use tokio::time::Instant;

use super::bucket::{Bucket, Reply};
use super::faults::{ENDLESS, store};
use super::flaky::Flaky;
use super::flaky::Step::{Fail, Hang, SlowDown};
use super::metrics::exposed;
use crate::retry::MAX_SAVED_RETRIES;
use crate::sst_objects::PART_BYTES;
use crate::{FileId, Purpose, Store};

const USUAL: Duration = Duration::from_secs(10);

/// How many of 200 users' reads are sent at once.
async fn concurrency(store: &Store, flaky: &Flaky, id: FileId) -> usize {
    flaky.plan([Hang; 200]);
    let mut reads = Box::pin(tokio::task::unconstrained(join_all((0..200).map(|_| store.read(id, 0..1 << 20)))));
    // A large `join_all` yields before it has polled all its futures.
    for _ in 0..200 {
        assert!(poll!(&mut reads).is_pending());
    }
    let sent = flaky.requests.load(SeqCst);
    flaky.plan([]);
    sent
}

#[tokio::test]
async fn a_bucket_that_throttles_everything_gets_one_request_for_each_read_once_the_budget_is_spent() {
    let bucket = Bucket::answering("503 Service Unavailable", "SlowDown").await;
    let (store, id) = (bucket.store(), FileId::new(TableId(1)));
    // Too large to be hedged.
    let read = || store.read(id, 0..1 << 20);
    assert!(read().await.unwrap_err().message().contains("asks for fewer requests"));
    assert_eq!(bucket.requests().len(), 3);
    for _ in 1..60 {
        read().await.unwrap_err();
    }
    assert_eq!(bucket.requests().len(), 60 + MAX_SAVED_RETRIES as usize);
}

#[tokio::test(start_paused = true)]
async fn successes_refill_the_budget() {
    let (store, flaky, id) = store(USUAL, "0123456789").await;
    flaky.plan([Fail; 1000]);
    for _ in 0..MAX_SAVED_RETRIES {
        store.read(id, 0..1).await.unwrap_err();
    }
    flaky.plan([Fail]);
    store.read(id, 0..1).await.unwrap_err();
    for _ in 0..5 {
        store.read(id, 0..1).await.unwrap();
    }
    flaky.plan([Fail]);
    store.read(id, 0..1).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn failing_reads_leave_retries_to_writes_and_to_the_marker() {
    let (store, flaky, id) = store(USUAL, "0123456789").await;
    flaky.plan([Fail; 1000]);
    for _ in 0..MAX_SAVED_RETRIES {
        store.read(id, 0..1).await.unwrap_err();
    }
    flaky.plan([Fail; 2]);
    store.with_purpose(Purpose::Flush).put_object(id.object(), "0123456789".into()).await.unwrap();
    flaky.plan([Fail; 2]);
    store.read_owner().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_throttled_background_request_waits_ever_longer_and_for_a_random_time() {
    let mut waits = Vec::new();
    for _ in 0..5 {
        let (store, flaky, _) = store(USUAL, "").await;
        flaky.plan([SlowDown; 10]);
        let started = Instant::now();
        store.put_document("name", b"").await.unwrap_err();
        assert_eq!(flaky.requests.load(SeqCst), 5);
        waits.push(started.elapsed().as_millis());
    }
    let least = 100 + 400 + 1600 + 2500;
    assert!(waits.iter().all(|wait| (least..2 * least).contains(wait)), "{waits:?}");
    assert!(waits.iter().any(|wait| *wait != waits[0]), "{waits:?}");
}

#[tokio::test(start_paused = true)]
async fn throttling_halves_the_concurrency_which_then_recovers() {
    let (store, flaky, id) = store(USUAL, "0123456789").await;
    assert_eq!(concurrency(&store, &flaky, id).await, 128);

    flaky.plan([SlowDown; 40]);
    assert!(join_all((0..40).map(|_| store.read(id, 0..1))).await.iter().all(Result::is_ok));
    assert_eq!(concurrency(&store, &flaky, id).await, 21, "half of 40, and one more for a round of successes");

    for _ in 0..5 {
        flaky.plan([SlowDown]);
        store.read(id, 0..1).await.unwrap();
    }
    assert_eq!(concurrency(&store, &flaky, id).await, 4);

    tokio::time::advance(USUAL).await;
    for _ in 0..128 {
        store.read(id, 0..1).await.unwrap();
    }
    assert_eq!(concurrency(&store, &flaky, id).await, 128);
}

#[tokio::test]
async fn the_marker_is_read_while_every_foreground_slot_is_taken() {
    let (store, flaky, id) = store(ENDLESS, "0123456789").await;
    store.set_limits(crate::RequestLimits { foreground: 1, background: 4 });
    flaky.plan([Hang]);
    let mut read = Box::pin(store.read(id, 0..1));
    assert!(poll!(&mut read).is_pending() && poll!(Box::pin(store.read(id, 0..1))).is_pending());
    assert!(poll!(store.read_owner()).is_ready());
}

#[tokio::test]
async fn a_throttled_part_is_sent_again_by_itself_and_its_upload_is_not() {
    let size = PART_BYTES + 5;
    let (source, _, id) = store(ENDLESS, vec![0; size as usize]).await;
    let bucket = Bucket::answering("", "").await;
    for (refusals, succeeds, sent) in [(2, true, 3), (100, false, 5)] {
        let mut refused = 0..refusals;
        bucket.answer(move |request| {
            if request.contains("partNumber=2") && refused.next().is_some() {
                return Reply::error("503 Service Unavailable", "SlowDown");
            }
            Reply { status: "200 OK", body: "<Result><UploadId>1</UploadId><ETag>1</ETag></Result>".into() }
        });
        let target = bucket.store().with_purpose(Purpose::Backup);
        assert_eq!(source.copy_file(id, size, &target, id).await.is_ok(), succeeds);
        let count = |text| bucket.requests().iter().filter(|line| line.contains(text)).count();
        assert_eq!(["uploads", "partNumber=1", "partNumber=2"].map(count), [1, 1, sent]);
        assert_eq!(exposed(&target, "put", "backup")[0], 1 + sent as u64);
    }
}
