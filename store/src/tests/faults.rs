//! Timeouts, retries and priorities, against a backend that fails and hangs.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::poll;
use object_store::ObjectStoreExt;
use terrace_common::{ClusterId, ErrorKind, TableId};

use super::flaky::Flaky;
use super::flaky::Step::{Cut, Fail, Hang, Work};
use crate::backend::Backend;
use crate::dispatcher::{Dispatcher, Priority, Request};
use crate::error::RequestError;
use crate::metrics::RequestKind;
use crate::sst_objects::PART_BYTES;
use crate::{FileId, Purpose, RequestLimits, Store};

pub const BRIEF: Duration = Duration::from_millis(20);
pub const ENDLESS: Duration = Duration::from_secs(3600);
const FOREGROUND_SLOTS: usize = 128;
/// Of the 64 that [`store`] has, those for requests other than flushes.
const BACKGROUND_SLOTS: usize = 16;

/// A store with one SST.
pub async fn store(base_timeout: Duration, contents: impl Into<Bytes>) -> (Store, Flaky, FileId) {
    let (flaky, id) = (Flaky::default(), FileId::new(TableId(1)));
    flaky.memory.put(&format!("tables/1/{id}").into(), contents.into().into()).await.unwrap();
    let dispatcher = Dispatcher::new(Backend::over(Arc::new(flaky.clone())), Arc::default());
    let dispatcher = dispatcher.with_limits(RequestLimits { foreground: FOREGROUND_SLOTS, background: 64 });
    (Store::new(dispatcher.with_base_timeout(base_timeout)), flaky, id)
}

#[tokio::test]
async fn every_call_survives_transient_failures_and_returns_under_lasting_ones() {
    let (store, flaky, id) = store(BRIEF, "0123456789").await;
    let call = async |which| match which {
        0 => store.read(id, 2..6).await.map(|bytes| assert_eq!(bytes, "2345")),
        1 => store.claim(ClusterId(7)).await,
        2 => store.check_owner(ClusterId(7)).await,
        3 => store.put_document("a/b", b"text").await,
        4 => store.list("a").await.map(|names| assert_eq!(names, ["a/b"])),
        5 => store.list_files().await.map(|files| assert_eq!(files, [id.object()])),
        _ => store.delete("a/b").await,
    };
    for which in 0..7 {
        for (step, cause) in [(Fail, "it broke"), (Hang, "no answer")] {
            flaky.plan([step; 10]);
            let error = call(which).await.unwrap_err();
            assert!(error.kind() == ErrorKind::Unavailable && error.message().contains(cause), "{which}: {error}");
        }
        flaky.plan([Fail, Hang]);
        call(which).await.unwrap();
    }
}

#[tokio::test]
async fn a_reply_that_is_cut_short_is_no_damage() {
    let (store, flaky, id) = store(BRIEF, "0123456789").await;
    store.put_document("name", b"text").await.unwrap();
    store.claim(ClusterId(7)).await.unwrap();
    flaky.plan([Cut, Cut, Work, Cut, Cut]);
    assert_eq!(store.read(id, 0..10).await.unwrap(), "0123456789");
    assert_eq!(store.get_document("name").await.unwrap().unwrap(), "text");
    flaky.plan([Cut; 20]);
    assert_eq!(store.read(id, 0..10).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(store.get_document("name").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(store.read_owner().await.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_file_that_is_short_is_damage() {
    let (memory, _, id) = store(BRIEF, "0123456789").await;
    let dir = tempfile::tempdir().unwrap();
    let directory = Store::open(dir.path().to_str().unwrap()).unwrap();
    assert_eq!(directory.read(id, 0..1).await.unwrap_err().kind(), ErrorKind::Unavailable, "as if not mounted");
    memory.copy_file(id, 10, &directory, id).await.unwrap();
    for store in [memory, directory] {
        for range in [5..11, 10..12, 20..30] {
            let error = store.read(id, range).await.unwrap_err();
            assert!(error.kind() == ErrorKind::Corrupt && error.message().contains("cut short"), "{error}");
        }
        assert_eq!(store.read(FileId::new(TableId(1)), 0..1).await.unwrap_err().kind(), ErrorKind::Corrupt);
    }
}

#[tokio::test]
async fn a_failed_multipart_upload_is_aborted_and_begun_again() {
    let size = 2 * PART_BYTES + 5;
    let contents: Vec<u8> =
        [(1, PART_BYTES), (2, PART_BYTES), (3, 5)].map(|(byte, len)| vec![byte; len as usize]).concat();
    let (source, _, id) = store(BRIEF, contents.clone()).await;
    let (target, flaky, _) = store(BRIEF, "").await;
    flaky.plan([Work, Fail, Work, Work, Work, Work, Fail]);
    source.copy_file(id, size, &target, id).await.unwrap();
    assert_eq!(flaky.aborts.load(SeqCst), 2);
    assert!(target.read(id, 0..size).await.unwrap() == contents);
}

#[tokio::test]
async fn a_stuck_read_is_overtaken_by_its_hedge() {
    let (store, flaky, id) = store(ENDLESS, "0123456789").await;
    flaky.plan([Hang]);
    let read = terrace_env::time::timeout(Duration::from_secs(60), store.read(id, 0..3));
    assert_eq!(read.await.unwrap().unwrap(), "012");
}

#[tokio::test]
async fn requests_are_bounded_and_users_do_not_wait_for_background_work() {
    let (store, flaky, id) = store(ENDLESS, "0123456789").await;
    // Unconstrained, so that one poll starts all that can start.
    let compaction = store.with_purpose(Purpose::Compaction);
    let reads = |store, count| {
        (0..count).map(move |_| Box::pin(tokio::task::unconstrained(Store::read(store, id, 0..1 << 20))))
    };
    let mut background: Vec<_> = reads(&compaction, 100).collect();
    flaky.plan([Hang; BACKGROUND_SLOTS]);
    for read in &mut background {
        assert!(poll!(read).is_pending());
    }
    assert_eq!(flaky.requests.load(SeqCst), BACKGROUND_SLOTS);
    for foreground in [store.clone(), store.with_purpose(Purpose::UserRead), compaction.urgent()] {
        assert!(poll!(Box::pin(foreground.read(id, 0..3))).is_ready());
    }
    assert!(poll!(Box::pin(store.with_purpose(Purpose::Flush).read(id, 0..3))).is_ready());
    assert!(poll!(store.put_document("name", b"")).is_pending());
    assert!(poll!(store.urgent().put_document("name", b"")).is_ready());
    assert!(poll!(compaction.read_owner()).is_ready());
    assert!(poll!(store.urgent().list("a")).is_pending());
    assert!(poll!(store.urgent().check_file(id, 10)).is_pending());
    drop(background);

    flaky.plan([Hang; 1000]);
    let mut users: Vec<_> = reads(&store, 200).collect();
    for read in &mut users {
        assert!(poll!(read).is_pending());
    }
    assert_eq!(flaky.requests.load(SeqCst), FOREGROUND_SLOTS);
    let mut background = Box::pin(join_all(reads(&compaction, 20)));
    assert!(poll!(&mut background).is_pending());
    assert_eq!(flaky.requests.load(SeqCst), FOREGROUND_SLOTS + BACKGROUND_SLOTS / 4);
}

#[tokio::test]
async fn a_hung_directory_holds_no_more_threads_than_there_are_slots() {
    let dispatcher = Dispatcher::new(Backend::from_environment("unused").unwrap(), Arc::default());
    let dispatcher = dispatcher.with_base_timeout(BRIEF);
    let (kind, purpose) = (RequestKind::Put, Purpose::Flush);
    let request = Request { kind, purpose, priority: Priority::Background, table: None, bytes: 0, timeout: BRIEF };
    let hang = || dispatcher.attempt(request, std::future::pending::<Result<(), RequestError>>());
    let results = join_all((0..RequestLimits::DIRECTORY.background).map(|_| hang())).await;
    assert!(results.iter().all(|result| matches!(result, Err(RequestError::TimedOut(_)))));
    assert!(matches!(hang().await, Err(RequestError::Busy)));
}

#[test]
fn a_directory_gets_few_uploads_at_once_unless_its_limit_is_raised() {
    let uploads = |background| {
        Store::open_with_limits("unused", None, background).unwrap().with_purpose(Purpose::Flush).upload_concurrency()
    };
    assert_eq!([None, Some(64)].map(uploads), [4, 16]);
}
