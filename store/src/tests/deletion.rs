//! Deleting many objects, and the listings and sizes that file collection uses.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use object_store::ObjectStoreExt;
use terrace_common::{ClusterId, TableId};

use super::flaky::{Flaky, Step};
use super::metrics::exposed;
use crate::deletion::BATCH_SIZE;
use crate::{FileId, ObjectId, Store, layout};

async fn store_with(count: usize) -> (Store, Flaky, Vec<ObjectId>) {
    let flaky = Flaky::default();
    let ids: Vec<_> = (0..count).map(|_| FileId::new(TableId(1)).object()).collect();
    for id in &ids {
        flaky.memory.put(&layout::sst(*id).into(), "sst".into()).await.unwrap();
    }
    (Store::over(Arc::new(flaky.clone())), flaky, ids)
}

#[tokio::test]
async fn a_batch_is_one_request() {
    let (store, flaky, ids) = store_with(2 * BATCH_SIZE + 2).await;
    let deletion = store.delete_files(&ids[1..]).await;
    assert!(deletion.failure.is_none());
    assert_eq!((deletion.deleted.len(), flaky.requests.load(SeqCst)), (ids.len() - 1, 3));
    assert_eq!(exposed(&store, "delete", "metadata"), [3, 0, 0, 3]);
    assert_eq!(store.list_files().await.unwrap(), ids[..1]);
}

#[tokio::test(start_paused = true)]
async fn what_a_request_leaves_is_tried_again_and_then_reported() {
    let (store, flaky, ids) = store_with(10).await;
    flaky.plan([Step::Fail, Step::KeepFirst]);
    let deletion = store.delete_files(&ids[..5]).await;
    assert!(deletion.failure.is_none() && deletion.deleted == ids[..5], "{deletion:?}");
    assert_eq!(exposed(&store, "delete", "metadata"), [3, 0, 2, 3]);

    flaky.plan([Step::KeepFirst; 3]);
    let deletion = store.delete_files(&ids[5..]).await;
    assert!(deletion.failure.is_some() && deletion.deleted == ids[6..], "{deletion:?}");
    assert_eq!(store.list_files().await.unwrap(), [ids[5]]);
}

#[tokio::test]
async fn no_batch_is_sent_without_the_lease() {
    let (store, _, ids) = store_with(3).await;
    store.claim(ClusterId(7)).await.unwrap();
    store.join(ClusterId(7)).await.unwrap();
    store.release().await.unwrap();
    assert_eq!(store.read_owner().await.unwrap(), None);
    let deletion = store.delete_files(&ids).await;
    assert!(deletion.failure.is_some() && deletion.deleted.is_empty());
    assert!(store.delete_documents(&[layout::sst(ids[0])]).await.failure.is_some());
    assert_eq!(store.list_files().await.unwrap().len(), 3);
}

#[tokio::test]
async fn a_directory_is_listed_by_table_without_sizes_and_an_undeletable_file_keeps_no_other() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path().to_str().unwrap()).unwrap();
    let (stuck, other_table) = (FileId::new(TableId(1)).object(), FileId::new(TableId(12)).object());
    let ids: Vec<_> = [stuck].into_iter().chain((0..40).map(|_| FileId::new(TableId(1)).object())).collect();
    for directory in [layout::sst(stuck), layout::ssts_of(other_table.table)] {
        std::fs::create_dir_all(dir.path().join(directory)).unwrap();
    }
    for id in ids[1..].iter().chain([&other_table]) {
        std::fs::write(dir.path().join(layout::sst(*id)), "sst").unwrap();
    }
    assert_eq!(store.list_files_of(Some(other_table.table)).await.unwrap(), [(other_table, None)]);
    assert_eq!(store.list_files_of(Some(TableId(5))).await.unwrap(), []);
    assert_eq!(store.unlisted_sizes(vec![other_table, FileId::new(TableId(1)).object()]).await, [3, 0]);

    let deletion = store.delete_files(&ids).await;
    assert!(deletion.failure.is_some() && deletion.deleted.len() == 40, "{deletion:?}");
    assert_eq!(store.list_files_of(Some(TableId(1))).await.unwrap(), [(stuck, None)]);
}

#[tokio::test]
async fn what_an_interrupted_upload_leaves_in_a_directorys_archive_goes_after_a_while() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path().to_str().unwrap()).unwrap();
    store.put_archive("archive/7/whole", "changes".into()).await.unwrap();
    let [whole, interrupted] = ["whole", "interrupted#1"].map(|name| directory.path().join("archive/7").join(name));
    std::fs::write(&interrupted, "chan").unwrap();
    store.delete_abandoned_files().await.unwrap();
    assert!(interrupted.exists(), "the upload may be under way");

    tokio::time::pause();
    tokio::time::advance(std::time::Duration::from_mins(1)).await;
    tokio::time::resume();
    store.delete_abandoned_files().await.unwrap();
    assert!(whole.exists() && !interrupted.exists());
}
