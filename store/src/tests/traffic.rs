//! The traffic and the stored bytes of each table.

use terrace_common::{StoreTraffic, TableId, TrafficByTable};

use super::bucket::Bucket;
use super::faults::{BRIEF, ENDLESS, store};
use super::flaky::Step::Fail;
use crate::sst_objects::PART_BYTES;
use crate::{FileId, Purpose};

#[tokio::test(start_paused = true)]
async fn each_attempt_is_billed_to_the_table_in_its_objects_name() {
    let size = PART_BYTES + 5;
    let (store, flaky, id) = store(BRIEF, vec![0; size as usize]).await;
    let copy = FileId::new(TableId(2));
    flaky.plan([Fail]);
    store.copy_file(id, size, &store, copy).await.unwrap();
    store.list_files_of(Some(copy.table)).await.unwrap();
    store.put_document("nodes/1", b"text").await.unwrap();
    store.get_document("nodes/1").await.unwrap();
    let stored = store.stored_bytes().await.unwrap();
    assert_eq!(stored.by_table, [(None, 8), (Some(id.table), size), (Some(copy.table), size)].into());
    assert_eq!(stored.objects, 3);
    assert!(store.delete_files(&[copy.object()]).await.failure.is_none());
    assert!(store.delete_files(&[id.object(), copy.object()]).await.failure.is_none());

    let none = StoreTraffic::default();
    let expected = TrafficByTable::from([
        (None, StoreTraffic { reads: 1, writes: 1, lists: 5, deletes: 1, uploaded_bytes: 8, downloaded_bytes: 8 }),
        (Some(id.table), StoreTraffic { reads: 2, downloaded_bytes: size, ..none }),
        // A start that failed, another, two parts and the completion.
        (Some(copy.table), StoreTraffic { writes: 5, lists: 1, deletes: 1, uploaded_bytes: size, ..none }),
    ]);
    assert_eq!(store.take_traffic().0, expected);
    assert_eq!(store.take_traffic().0, TrafficByTable::new());
}

#[tokio::test]
async fn a_secondary_store_is_not_on_the_bill() {
    let dir = tempfile::tempdir().unwrap();
    let (store, _, id) = store(ENDLESS, "0123456789").await;
    let backups = store.open_secondary(dir.path().to_str().unwrap()).unwrap();
    store.copy_file(id, 10, &backups, id).await.unwrap();
    let read = StoreTraffic { reads: 1, downloaded_bytes: 10, ..StoreTraffic::default() };
    assert_eq!(store.take_traffic().0, [(Some(id.table), read)].into());
    assert_eq!(backups.stored_bytes().await.unwrap().by_table, [(Some(id.table), 10)].into());
}

#[tokio::test]
async fn each_request_to_a_bucket_is_billed() {
    let bucket = Bucket::answering("503 Service Unavailable", "SlowDown").await;
    let store = bucket.store().with_purpose(Purpose::Fetch);
    store.read(FileId::new(TableId(7)), 0..10).await.unwrap_err();
    let reads = bucket.requests().len() as u64;
    assert_eq!(store.take_traffic().0, [(Some(TableId(7)), StoreTraffic { reads, ..Default::default() })].into());
}
