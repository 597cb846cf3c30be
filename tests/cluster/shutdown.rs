//! A clean shutdown leaves every write in the store, unless other servers stay to keep it.

use std::fs;

use futures::future::join_all;
use terrace_tests::{Cluster, Role, files_in};

use crate::{cluster, expect, fill, key, standalone};

/// Checks that the store alone has these rows.
async fn expect_in_store(old: &Cluster, rows: std::ops::Range<u64>) {
    let new = old.another();
    terrace_tests::copy_directory(old.store(), new.path("files"));
    old.run(&["recover", "--store", &new.store(), "--replicas", "1", "--yes"]).await;
    new.add(Role::Standalone, None);
    new.start_all().await;
    expect(&new.client().table("t"), rows).await;
}

#[tokio::test]
async fn a_standalone_server_flushes_before_it_exits() {
    let cluster = standalone(&[]).await;
    fill(&cluster.table("t", &[&key(50)]).await, 0..100).await;
    cluster.all()[0].stop().await;
    expect_in_store(&cluster, 0..100).await;
}

#[tokio::test]
async fn a_cluster_flushes_when_it_is_stopped_in_turn_or_at_once_and_not_for_one_server() {
    let cluster = cluster(1, 3, &[]).await;
    let (table, servers) = (cluster.table("t", &[&key(20), &key(40), &key(60), &key(80)]).await, cluster.all());
    fill(&table, 0..90).await;
    cluster.wait_healthy().await;
    servers[0].stop().await;
    servers[1].stop().await;
    assert!(files_in(cluster.path("store/tables")).is_empty());
    fill(&table, 90..100).await;
    servers[2].stop().await;
    servers[3].stop().await;
    expect_in_store(&cluster, 0..100).await;

    cluster.start_all().await;
    fill(&table, (0..200).rev()).await;
    join_all(servers.iter().map(|server| server.stop())).await;
    expect_in_store(&cluster, 0..200).await;
}

#[tokio::test]
async fn a_server_that_cannot_flush_exits_within_its_limit_and_says_so() {
    let cluster = standalone(&["shutdown.timeout=500ms"]).await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
    fill(&table, 0..10).await;
    fs::write(cluster.path("store/tables"), "").unwrap();
    server.stop().await;
    assert!(server.log().contains("1 regions may have writes that are not in the store"), "{}", server.log());
    fs::remove_file(cluster.path("store/tables")).unwrap();
    cluster.start_all().await;
    expect(&table, 0..10).await;
}
