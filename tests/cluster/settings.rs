//! `terrace config`.

use serde_json::Value;
use terrace_client::{Client, SettingSource};
use terrace_tests::{Cluster, Role, files_in, until};

use crate::recovery::{kill, recover, successor};
use crate::{cluster, expect, fill, standalone};

const MIB: u64 = 1 << 20;

/// The one value that all servers have for a key, and where it comes from.
async fn in_force(client: &Client, key: &str) -> (String, SettingSource) {
    let [value] = client.settings().await.unwrap().get(key).unwrap().values.clone().try_into().unwrap();
    (value.value, value.source)
}

async fn until_metric(cluster: &Cluster, name: &str, holds: impl Fn(u64) -> bool) {
    for server in cluster.region_servers() {
        until(&format!("{name} to follow its setting"), async || holds(server.metric(name).await)).await;
    }
}

#[tokio::test]
async fn settings_take_effect_and_come_back_after_a_recovery() {
    let cluster = standalone(&[]).await;
    let (table, server) = (cluster.table("t", &[]).await, cluster.all().remove(0));
    fill(&table, 0..3000).await;

    cluster.run(&["config", "set", "memtable.size=1MiB", "raft.log_size=512MiB"]).await;
    until_metric(&cluster, "memtable_bytes", |bytes| bytes < MIB).await;
    expect(&table, 0..3000).await;
    assert!(server.metric("cache_bytes").await > 2 * MIB && server.metric("local_bytes").await > 2 * MIB);
    assert!(server.metric("raft_log_bytes").await > 2 * MIB);

    cluster.run(&["config", "set", "cache.size=256KiB", "fast.capacity=1MiB", "raft.log_size=256KiB"]).await;
    fill(&table, 3000..3100).await;
    for metric in ["cache_bytes", "local_bytes", "raft_log_bytes"] {
        until_metric(&cluster, metric, |bytes| bytes <= MIB).await;
    }
    cluster.regions_when(&table, "demotion", |regions| regions[0].slow_bytes > MIB).await;

    let set = ["split.size=2MiB", "collect.interval=300ms", "log.slow_request=0s", "prices.currency=EUR"];
    cluster.run(&[&["config", "set"], &set[..]].concat()).await;
    cluster.regions_when(&table, "a split", |regions| regions.len() > 1).await;
    assert_eq!(cluster.client().usage().await.unwrap().prices.currency, "EUR");
    expect(&table, 0..3100).await;
    until("a slow request to be logged", async || server.log().contains("slow request")).await;

    cluster.run(&["config", "unset", "cache.size"]).await;
    assert_eq!(in_force(cluster.client(), "cache.size").await, ("1GiB".into(), SettingSource::Flag));
    assert_eq!(server.metric("cache_budget_bytes").await, 1 << 30);

    kill(&cluster);
    assert!(recover(&cluster, &["--yes"]).await.0);
    let recovered = successor(&cluster).await;
    assert_eq!(in_force(recovered.client(), "fast.capacity").await, ("1MiB".into(), SettingSource::Cluster));
    recovered.run(&["config", "set", "collect.interval=1d"]).await;
    recovered.client().drop_table("t").await.unwrap();
    recovered.run(&["config", "set", "collect.interval=100ms"]).await;
    until("the collector to run", async || files_in(cluster.path("store/tables")).is_empty()).await;
}

#[tokio::test]
async fn a_setting_reaches_servers_that_were_down_or_join_and_outlasts_a_restart_without_masters() {
    let cluster = cluster(1, 2, &[]).await;
    let (master, away) = (cluster.masters().remove(0), cluster.region_servers().remove(0));
    away.kill();
    let changed = cluster.client().set_settings([("cache.size", "48MiB")]).await.unwrap();
    assert!(changed.silent_servers.contains(&away.address), "{changed:?}");
    cluster.add(Role::RegionServer, None);
    cluster.start_all().await;
    until_metric(&cluster, "cache_budget_bytes", |bytes| bytes == 48 * MIB).await;
    until("the copy to be written", async || away.data.join("settings").exists()).await;

    master.kill();
    away.kill();
    away.start().await;
    assert_eq!(away.metric("cache_budget_bytes").await, 48 * MIB);
}

#[tokio::test]
async fn mistakes_are_refused_or_clamped() {
    let cluster = standalone(&[]).await;
    for (arguments, reason) in [
        (&["set", "heal.after=1h", "cach.size=1GiB"][..], "did you mean cache.size?"),
        (&["get", "cach.size"], "did you mean cache.size?"),
        (&["set", "log.format=json"], "cannot change while a server runs"),
        (&["set", "memtable.size=1"], "it must be at least 64.0 KiB"),
        (&["unset", "heal.after"], "is not set for the cluster"),
    ] {
        cluster.refuses(&[&["config"], arguments].concat(), reason).await;
    }

    let huge = ["cache.size", "memtable.size", "fast.capacity", "raft.log_size"].map(|key| format!("{key}=8000000TiB"));
    let printed = cluster.run(&[&["config", "set"], &huge.each_ref().map(String::as_str)[..]].concat()).await;
    assert_eq!(printed.matches("cluster, limited").count(), huge.len(), "{printed}");
    let server = cluster.all().remove(0);
    server.kill();
    cluster.start_all().await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..10).await;

    let line: Value = serde_json::from_str(&cluster.run(&["config", "get", "cache.size", "--json"]).await).unwrap();
    let bytes = terrace_common::text::parse_size(line["value"].as_str().unwrap()).unwrap();
    assert_eq!(server.metric("cache_budget_bytes").await, bytes);
    assert_eq!(line["cluster_value"], "8000000TiB");
    assert!(line["in_force"][0]["limited_by"].as_str().unwrap().contains("of memory"), "{line}");
}
