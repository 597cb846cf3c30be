//! A store in a directory whose file system is not mounted.

use std::fs;
use std::time::Duration;

use terrace_tests::files_in;

use crate::{fill, standalone, wait_for_problem};

#[tokio::test]
async fn nothing_is_written_beneath_a_store_that_is_not_mounted() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..10).await;
    table.flush().await.unwrap();
    fs::rename(cluster.path("files"), cluster.path("unmounted")).unwrap();
    fs::create_dir(cluster.path("files")).unwrap();
    let impatient = cluster.client().with_timeout(Duration::from_secs(1));
    assert!(impatient.create_snapshot("t", "s").await.unwrap_err().message().contains("no cluster marker"));
    fill(&table, 10..20).await;
    wait_for_problem(&cluster, "no cluster marker").await;
    assert_eq!(files_in(cluster.path("files/images")), Vec::<std::path::PathBuf>::new());

    cluster.set_store_working(false);
    fs::remove_dir_all(cluster.path("files")).unwrap();
    fs::rename(cluster.path("unmounted"), cluster.path("files")).unwrap();
    cluster.set_store_working(true);
    cluster.wait_healthy().await;
    cluster.run(&["snapshot", "create", "t", "s"]).await;
}
