//! The marker and the lease.

use std::sync::Arc;

use object_store::ObjectStoreExt;
use terrace_common::{ClusterId, ErrorKind, TableId};

use super::flaky::{Flaky, Step};
use crate::{FileCheck, FileId, Store};

const CLUSTER: ClusterId = ClusterId(7);

async fn joined(flaky: &Flaky) -> Store {
    let store = Store::over(Arc::new(flaky.clone()));
    store.claim(CLUSTER).await.unwrap();
    store.join(CLUSTER).await.unwrap();
    store
}

#[tokio::test]
async fn a_store_that_ignores_conditions_is_refused_by_name_and_left_empty() {
    let flaky = Flaky::default();
    let store = Store::over(Arc::new(flaky.clone()));
    flaky.plan([Step::Overwrite; 9]);
    assert!(store.claim(CLUSTER).await.unwrap_err().message().contains("conditional writes"));
    assert_eq!((store.read_owner().await.unwrap(), store.list("probes").await.unwrap()), (None, Vec::new()));

    flaky.plan([]);
    store.claim(CLUSTER).await.unwrap();
    flaky.plan([Step::Overwrite; 9]);
    assert!(store.join(CLUSTER).await.unwrap_err().message().contains("conditional writes"));
}

#[tokio::test]
async fn a_cluster_that_has_lost_the_marker_has_no_document_acknowledged_and_then_changes_nothing() {
    let flaky = Flaky::default();
    let store = joined(&flaky).await;
    Store::over(Arc::new(flaky.clone())).release().await.unwrap();
    // The lease is still valid, so this document is written. The call fails anyway, since a recovery may have missed it.
    assert!(store.create_document("first", b"").await.is_err());
    assert!(store.put_document("second", b"").await.is_err());
    assert!(store.delete("first").await.is_err() && store.delete_file(FileId::new(TableId(1)).object()).await.is_err());
    assert!(
        store.get_document("first").await.unwrap().is_some() && store.get_document("second").await.unwrap().is_none()
    );
}

#[tokio::test]
async fn a_document_is_created_once_and_replaced_only_if_it_is_damaged() {
    let flaky = Flaky::default();
    let store = joined(&flaky).await;
    for (bytes, other) in [("first", None), ("first", None), ("second", Some("first".into()))] {
        assert_eq!(store.create_document("name", bytes.as_bytes()).await.unwrap(), other);
    }
    flaky.memory.put(&"name".into(), "damaged".into()).await.unwrap();
    assert_eq!(store.create_document("name", b"second").await.unwrap(), None);
    assert_eq!(store.get_document("name").await.unwrap().unwrap(), "second");
}

#[tokio::test]
async fn no_file_is_missing_from_a_directory_that_is_not_mounted() {
    let dir = tempfile::tempdir().unwrap();
    let (mounted, id) = (dir.path().join("store"), FileId::new(TableId(1)));
    let store = Store::open(mounted.to_str().unwrap()).unwrap();
    store.claim(CLUSTER).await.unwrap();
    store.join(CLUSTER).await.unwrap();
    assert_eq!(store.file_size(id.object()).await.unwrap(), None);
    std::fs::rename(&mounted, dir.path().join("elsewhere")).unwrap();
    assert_eq!(store.find_damage(id, 1, FileCheck::Quick).await.unwrap_err().kind(), ErrorKind::Unavailable);
}
