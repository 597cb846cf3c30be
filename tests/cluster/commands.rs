//! The commands for operators whose effects the simulator's scenarios test through the client library.

use std::fs;
use std::path::Path;

use serde_json::Value;
use terrace_client::ServerState;

use crate::{UNBALANCED, cluster, expect, fill, standalone};

#[cfg(debug_assertions)]
#[tokio::test]
async fn a_jump_of_the_clock_is_accepted_and_a_reset_says_that_it_found_nothing() {
    let cluster = terrace_tests::Cluster::new(crate::BINARY, &[]).await;
    let server = cluster.add(terrace_tests::Role::Standalone, None);
    server.allow_faults();
    cluster.start_all().await;
    cluster.table("t", &[]).await;
    server.set_clock_offset(365 * 24 * 3_600_000);
    crate::wait_for_problem(&cluster, "365 days ahead").await;
    assert!(cluster.run(&["clock", "accept", &server.address]).await.contains("365 days forward"));
    assert!(cluster.run(&["clock", "reset", "t", "--yes"]).await.contains("no region"));
}

#[tokio::test]
async fn replicas_are_set_and_a_server_is_drained_and_removed() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let (client, server) = (cluster.client(), &cluster.region_servers()[0]);
    cluster.run(&["table", "create", "t", "--family", "f", "--replicas", "1"]).await;
    cluster.refuses(&["table", "alter", "t", "--replicas", "0"], "1 to 9 replicas, not 0").await;
    cluster.run(&["table", "alter", "t", "--family", "g", "--replicas", "2"]).await;
    assert!(client.describe_table("t").await.unwrap().family("g").is_some());

    let state =
        async || client.list_servers().await.unwrap().iter().find(|it| it.address == server.address).map(|it| it.state);
    cluster.run(&["server", "drain", &server.address]).await;
    assert_eq!(state().await, Some(ServerState::Draining));
    cluster.run(&["server", "drain", &server.address, "--cancel"]).await;
    assert_eq!(state().await, Some(ServerState::Up));
    cluster.run(&["server", "remove", &server.address]).await;
    assert!(server.exit().await.code() == Some(1) && state().await.is_none());

    let printed = cluster.run(&["recover", "--store", &cluster.store(), "--quick", "--json"]).await;
    let mut lines = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert!(lines.any(|line| line["table"] == "t" && line["replicas"] == 2), "{printed}");
}

#[tokio::test]
async fn a_lost_master_is_replaced_only_with_yes() {
    let cluster = cluster(1, 1, &[]).await;
    cluster.run(&["table", "create", "t", "--family", "f", "--replicas", "1"]).await;
    fill(&cluster.client().table("t"), 0..10).await;
    let master = &cluster.masters()[0];
    master.kill();
    fs::remove_dir_all(&master.data).unwrap();
    let printed = cluster.run(&["recover", "--store", &cluster.store(), "--masters"]).await;
    assert!(printed.contains("Nothing has been changed") && !Path::new(&cluster.path("store/recovery")).exists());
    cluster.run(&["recover", "--store", &cluster.store(), "--masters", "--yes"]).await;
    cluster.start_all().await;
    expect(&cluster.connect().await.table("t"), 0..10).await;
}

#[tokio::test]
async fn a_quota_is_set_listed_and_removed() {
    let cluster = standalone(&[]).await;
    cluster.table("t", &[]).await;
    let set = cluster.run(&["quota", "set", "--table", "t", "--reads", "0", "--writes", "0", "--json"]).await;
    let expected = serde_json::json!({"table": "t", "reads": 0, "writes": 0, "bytes": null});
    assert_eq!(serde_json::from_str::<Value>(&set).unwrap(), expected);
    cluster.run(&["quota", "set", "--table", "t", "--reads", "none"]).await;
    assert_eq!(cluster.client().list_quotas().await.unwrap()[0].quota.reads, None);
    assert!(cluster.run(&["quota", "list"]).await.contains("0 of 0"));
    cluster.run(&["quota", "remove", "--table", "t"]).await;
    cluster.refuses(&["quota", "remove", "--table", "t"], "has no quota").await;
    cluster.refuses(&["quota", "set", "--token", "absent", "--reads", "1"], "there is no token 'absent'").await;
}
