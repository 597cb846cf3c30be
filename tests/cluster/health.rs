//! `terrace status --check` and `/readyz`, when processes exit and when a directory store refuses changes.

use std::fs;
use std::time::Duration;

use terrace_tests::{eventually, files_in, until};

use crate::{COLLECTING, cluster, fill, standalone, wait_for_problem};

#[tokio::test]
async fn a_server_that_has_exited_is_a_problem_at_once() {
    let cluster = cluster(1, 3, &[]).await;
    let servers = cluster.region_servers();
    servers[0].stop().await;
    servers[1].kill();
    let status = cluster.client().status().await.unwrap();
    assert_eq!((status.servers_up, status.servers_down), (1, 2), "{status:?}");
    assert_eq!(cluster.command(&["status", "--check"]).await.status.code(), Some(1));
    cluster.run(&["status"]).await;
}

#[tokio::test]
async fn a_store_that_refuses_writes_or_deletes_is_a_problem_until_it_works() {
    let cluster = standalone(&[COLLECTING]).await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
    // Permissions do not hold for root, but nobody can write beneath a file, or unlink a directory.
    let blocked = cluster.path("store/probes");
    until("the probes to be blocked", async || {
        fs::remove_dir(&blocked).ok();
        fs::write(&blocked, "").is_ok()
    })
    .await;
    wait_for_problem(&cluster, "the store refuses writes").await;
    assert_eq!(server.metric("cluster_store_writable").await, 0);
    fs::remove_file(blocked).unwrap();
    cluster.wait_healthy().await;

    fs::create_dir_all(cluster.path("store/tables")).unwrap();
    fs::write(cluster.path("store/tables/1"), "").unwrap();
    fill(&table, 0..10).await;
    assert!(cluster.client().with_timeout(Duration::from_millis(200)).table("t").flush().await.is_err());
    wait_for_problem(&cluster, "cannot flush region").await;
    server.wait_unready("cannot flush").await;
    assert_eq!(server.metric("failing_regions").await, 1);
    fs::remove_file(cluster.path("store/tables/1")).unwrap();
    cluster.wait_healthy().await;
    assert_eq!(files_in(cluster.path("store/tables")).len(), 1);

    let undeletable = cluster.path(&format!("store/tables/1/1-{:032x}.sst", 7));
    fs::create_dir(&undeletable).unwrap();
    wait_for_problem(&cluster, "unused files are not being collected").await;
    server.wait_unready("cannot be collected").await;
    fs::remove_dir(undeletable).unwrap();
    cluster.wait_healthy().await;
    eventually("readiness", async || server.readiness().await).await;
}
