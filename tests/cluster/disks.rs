//! Disks hang, fill up and fail.

use std::fs;
use std::time::{Duration, Instant};

use terrace_client::ErrorKind;
use terrace_tests::{Cluster, Load, Role, eventually, files_in, until};

use crate::{BINARY, COLLECTING, UNBALANCED, expect, fill};

pub async fn cluster_with_faults(roles: &[Role], settings: &[&str], faults: &[&str]) -> Cluster {
    let cluster = Cluster::new(BINARY, settings).await;
    for role in roles {
        let server = cluster.add(*role, None);
        server.allow_faults();
        faults.iter().for_each(|fault| server.begin_fault(fault));
    }
    cluster.start_all().await;
    cluster
}

pub const MASTER_AND_THREE_SERVERS: [Role; 4] =
    [Role::Master, Role::RegionServer, Role::RegionServer, Role::RegionServer];

pub async fn wait_for_problem(cluster: &Cluster, words: &str) -> String {
    eventually(words, async || {
        let problems = cluster.client().status().await.unwrap().problems;
        problems.iter().find(|problem| problem.contains(words)).cloned().ok_or_else(|| format!("{problems:?}"))
    })
    .await
}

/// Writes until a write is refused for want of space.
pub async fn refusal(cluster: &Cluster) {
    let impatient = cluster.client().with_timeout(Duration::from_millis(500)).table("t");
    eventually("a refusal", async || match impatient.delete("absent").await {
        Err(error) if error.kind() == ErrorKind::Unavailable && error.message().contains("has a full disk") => Ok(()),
        other => Err(format!("{other:?}")),
    })
    .await;
}

#[tokio::test]
async fn the_leader_of_an_idle_region_leaves_when_its_disk_hangs_and_comes_back() {
    let cluster = cluster_with_faults(&MASTER_AND_THREE_SERVERS, &[UNBALANCED], &[]).await;
    let table = cluster.table("t", &[]).await;
    let (hung, started) = (cluster.leader(&table, "a").await, Instant::now());
    hung.begin_fault("hung-disk");
    let regions = cluster
        .regions_when(&table, "another leader", |regions| regions[0].leader.as_ref() != Some(&hung.address))
        .await;
    println!("another server leads after {:?}", started.elapsed());
    let mut load = Load::start(&table);
    load.advance().await;
    wait_for_problem(&cluster, &format!("{} is down", hung.address)).await;

    hung.end_fault("hung-disk");
    cluster.wait_healthy().await;
    cluster.client().move_region(regions[0].id, &hung.address, None).await.unwrap();
    load.verify().await;
}

#[tokio::test]
async fn a_failed_sync_stops_the_server_and_loses_nothing() {
    let cluster = cluster_with_faults(&MASTER_AND_THREE_SERVERS, &[UNBALANCED], &[]).await;
    let table = cluster.table("t", &[]).await;
    let (load, first) = (Load::start(&table), cluster.leader(&table, "a").await);
    first.begin_fault("failed-sync");
    assert!(first.exit().await.code() == Some(1) && first.log().contains("error: cannot write"), "{}", first.log());
    load.verify().await;
    cluster.start_all().await;
}

#[tokio::test]
async fn a_server_whose_log_fails_keeps_its_votes() {
    let cluster = cluster_with_faults(&MASTER_AND_THREE_SERVERS, &[UNBALANCED], &[]).await;
    let table = cluster.table("t", &["b", "c", "d", "e", "f"]).await;
    let load = Load::start(&table);
    cluster.arm("set-voters.sending");
    for server in cluster.region_servers() {
        server.begin_fault("failed-sync");
        server.exit().await;
        wait_for_problem(&cluster, &format!("{} is down", server.address)).await;
        assert!(fs::exists(cluster.path("crash-points/set-voters.sending")).unwrap(), "a group has been shrunk");
        cluster.start_all().await;
    }
    load.verify().await;
}

#[tokio::test]
async fn a_new_server_on_a_full_disk_says_so_and_starts_once_there_is_room() {
    let cluster = Cluster::new(BINARY, &[]).await;
    let server = cluster.add(Role::Standalone, None);
    server.allow_faults().fill_disk();
    server.spawn();
    assert_eq!(server.exit().await.code(), Some(1));
    assert!(server.log().contains("cannot start a log") && server.log().contains("No space left"), "{}", server.log());
    server.end_fault("disk-size");
    cluster.start_all().await;
    fill(&cluster.table("t", &[]).await, 0..10).await;
}

#[tokio::test]
async fn with_a_full_disk_writes_are_refused_and_reads_a_restart_and_a_drop_work() {
    let cluster = cluster_with_faults(&[Role::Standalone], &[COLLECTING], &[]).await;
    let (table, doomed, server) =
        (cluster.table("t", &[]).await, cluster.table("doomed", &[]).await, &cluster.all()[0]);
    fill(&doomed, 0..100).await;
    doomed.flush().await.unwrap();
    fill(&table, 0..100).await;
    server.fill_disk();
    refusal(&cluster).await;
    expect(&table, 0..100).await;

    server.kill();
    server.start().await;
    expect(&table, 0..100).await;
    refusal(&cluster).await;
    cluster.client().drop_table("doomed").await.unwrap();
    until("the dropped table's files to go", async || files_in(cluster.path("store/tables")).is_empty()).await;

    server.end_fault("disk-size");
    fill(&table, 100..200).await;
    table.flush().await.unwrap();
    expect(&table, 0..200).await;
    until("the reserve", async || fs::metadata(server.data.join("reserve")).is_ok()).await;
}
