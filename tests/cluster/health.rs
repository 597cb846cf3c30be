//! `terrace status` and `/readyz` say "ok" only when that is so.

use std::fs;
use std::time::Duration;

use terrace_client::ErrorKind;
use terrace_tests::{Cluster, Load, Role, eventually, files_in, flip_bit, until};

use crate::disks::{MASTER_AND_THREE_SERVERS, cluster_with_faults, wait_for_problem};
use crate::{COLLECTING, UNBALANCED, cluster, fill, key, standalone};

async fn check_passes(cluster: &Cluster) -> bool {
    cluster.command(&["status", "--check"]).await.status.success()
}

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
async fn a_rolling_restart_that_waits_only_for_the_check_keeps_every_region_served() {
    let cluster = cluster(1, 3, &[]).await;
    let table = cluster.table("t", &["d", "k", "s"]).await;
    let load = Load::start(&table);
    for server in cluster.region_servers() {
        server.kill();
        server.spawn();
        until("the check to pass", async || check_passes(&cluster).await).await;
        assert_eq!(server.metric("replicas").await, 4);
    }
    load.verify().await;
}

#[tokio::test]
async fn a_replica_that_has_not_caught_up_is_a_problem_and_its_server_is_not_ready() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let table = cluster.table("t", &[]).await;
    let leader = cluster.leader(&table, "a").await;
    let follower = cluster.region_servers().into_iter().find(|server| server.address != leader.address).unwrap();
    follower.kill();
    cluster.client().split_table_at("t", "m").await.unwrap();
    // Only this server has yet to apply the split, so it is the one that the crash point holds.
    cluster.arm("split.committed");
    follower.start().await;
    let held = cluster.reached_on("split.committed", &follower).await;
    wait_for_problem(&cluster, "have replicas that have not caught up").await;
    follower.wait_unready("have not caught up").await;
    drop(held);
    cluster.wait_healthy().await;
    eventually("readiness", async || follower.readiness().await).await;
}

#[tokio::test]
async fn a_server_that_has_lost_its_disk_is_not_ready_until_it_is_refilled() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    cluster.table("t", &[]).await;
    let server = &cluster.region_servers()[0];
    server.kill();
    fs::remove_dir_all(&server.data).unwrap();
    cluster.arm("add-learner.sending");
    server.start().await;
    let held = cluster.reached("add-learner.sending").await;
    assert!(server.readiness().await.unwrap_err().contains("lost disk"));
    drop(held);
    eventually("readiness", async || server.readiness().await).await;
    assert_eq!(server.metric("replicas").await, 1);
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

#[tokio::test]
async fn one_server_that_cannot_reach_the_store_is_named() {
    let cluster = Cluster::new(crate::BINARY, &[]).await;
    let servers = MASTER_AND_THREE_SERVERS.map(|role| cluster.add(role, None));
    let own_mount = cluster.path("mount");
    std::os::unix::fs::symlink("files", &own_mount).unwrap();
    servers[1].option("--store", &own_mount);
    cluster.start_all().await;
    fs::remove_file(&own_mount).unwrap();
    assert!(wait_for_problem(&cluster, "cannot use the store").await.contains(&servers[1].address));
    servers[1].wait_unready("cannot use the store").await;
}

#[tokio::test]
async fn a_get_of_a_corrupt_row_counts_as_a_failure() {
    let cluster = cluster_with_faults(&[Role::Standalone], &["cache.size=0"], &[]).await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
    fill(&table, 0..100).await;
    table.flush().await.unwrap();
    // The local copy is a hard link, and so is damaged too.
    assert!(flip_bit(&files_in(cluster.path("store/tables"))[0], 0));
    assert_eq!(table.get(key(0)).await.unwrap_err().kind(), ErrorKind::Corrupt);
    assert_eq!(server.metric(r#"call_failures_total{call="get",reason="corrupt"}"#).await, 1);
    assert!(!check_passes(&cluster).await);
}
