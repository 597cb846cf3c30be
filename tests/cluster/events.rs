//! With default log settings, servers log each kind of event and never a user's data, and the metrics follow the events.

use std::ops::Range;

use serde_json::Value;
use terrace_client::{Alter, Family, Mutation, Table};
use terrace_tests::{Cluster, Role, eventually, until};

use crate::{BINARY, COLLECTING, UNBALANCED, value};

/// Every row key, qualifier and value contains this.
const SECRET: &str = "zqxjsecret";
/// Each kind of event, and whether it has a size.
const KINDS: [(&str, bool); 10] = [
    ("flush", true),
    ("compaction", true),
    ("election", false),
    ("split", true),
    ("merge", true),
    ("move", true),
    ("schema_change", false),
    ("drop", true),
    ("stall", false),
    ("collection", true),
];
/// The metrics that are above zero at the end of the test. The steps check the gauges that fall back to zero.
const CUMULATIVE_METRICS: [(&str, &[&str]); 13] = [
    ("raft_sync_seconds_count", &[]),
    ("raft_elections_total", &[r#"outcome="started""#]),
    ("raft_elections_total", &[r#"outcome="won""#]),
    ("raft_log_bytes", &[]),
    ("raft_log_written_bytes_total", &[]),
    ("store_requests_total", &[r#"purpose="flush""#]),
    ("store_requests_total", &[r#"purpose="compaction""#]),
    ("store_requests_total", &[r#"purpose="collection""#]),
    ("store_requests_total", &[r#"purpose="metadata""#]),
    // SSTs enter a store on the same file system as hard links, which transfer no bytes.
    ("store_request_bytes_total", &[r#"purpose="metadata""#]),
    ("store_request_seconds_count", &[r#"purpose="flush""#]),
    ("collected_files_total", &[]),
    ("collected_bytes_total", &[]),
];

fn secret_key(n: u64) -> String {
    format!("{SECRET}{n:06}")
}

async fn write(table: &Table, rows: Range<u64>) {
    let put = |n| Mutation::new(secret_key(n)).put("f", SECRET, [SECRET.as_bytes(), &value(n)].concat());
    table.batch(rows.map(put)).await.into_iter().for_each(|result| drop(result.unwrap()));
}

/// Waits until some server has a series of `terrace_<name>` that has all of `labels`, and is above zero.
async fn wait_for_metric(cluster: &Cluster, name: &str, labels: &[&str]) {
    let name = format!("terrace_{name}");
    eventually(&format!("{name} with {labels:?} to rise"), async || {
        let mut series = Vec::new();
        for server in cluster.all().iter().filter(|server| server.pid().is_some()) {
            let page = server.metrics().await.unwrap();
            let is_wanted = |line: &&str| {
                line.split(['{', ' ']).next() == Some(&name) && labels.iter().all(|label| line.contains(label))
            };
            series.extend(page.lines().filter(is_wanted).map(str::to_owned));
        }
        let is_positive = |line: &String| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() > 0.0;
        if series.iter().any(is_positive) { Ok(()) } else { Err(format!("its series are {series:?}")) }
    })
    .await;
}

/// The events of one kind that have a line of their own, from all servers.
fn events(cluster: &Cluster, kind: &str) -> Vec<Value> {
    let logs: String = cluster.all().iter().map(|server| server.log()).collect();
    let lines = logs.lines().map(|line| serde_json::from_str::<Value>(line).expect(line));
    lines.filter(|line| line["event"] == kind && line["summarized"].is_null()).collect()
}

/// The compaction and the collector are each held, so that their backlogs can be seen.
async fn flush_compact_and_collect(cluster: &Cluster, table: &Table) {
    cluster.arm("compaction.proposing");
    cluster.arm("collect.deleting");
    // The fourth run in level 0 starts a compaction.
    for _ in 0..4 {
        write(table, 0..40).await;
        table.flush().await.unwrap();
    }
    let compaction = cluster.reached("compaction.proposing").await;
    wait_for_metric(cluster, "level0_runs", &[]).await;
    wait_for_metric(cluster, "compaction_debt_bytes", &[]).await;
    drop(compaction);

    let _collector = cluster.reached("collect.deleting").await;
    wait_for_metric(cluster, "cluster_garbage_files", &[]).await;
    wait_for_metric(cluster, "cluster_garbage_bytes", &[]).await;
}

/// Splits at a key that the test gives and at keys that the servers choose, and then moves, merges and alters.
async fn reshape(cluster: &Cluster, table: &Table) {
    let client = cluster.client();
    client.split_table_at("t", secret_key(20)).await.unwrap();
    // Each half now has SSTs that are partly the other's.
    wait_for_metric(cluster, "garbage_bytes", &[]).await;
    assert_eq!(client.split_table("t").await.unwrap().len(), 2);

    let regions = cluster.regions(table).await;
    let spare = cluster.region_servers().into_iter().find(|it| !regions[0].replicas.contains(&it.address)).unwrap();
    client.move_region(regions[0].id, &spare.address, None).await.unwrap();
    client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
    client.alter_table("t", Alter::new().set_family(Family::new("g"))).await.unwrap();
}

async fn leave_a_follower_behind(cluster: &Cluster, table: &Table) {
    let region = cluster.regions(table).await.remove(0);
    let follower = region.replicas.iter().find(|address| Some(*address) != region.leader.as_ref()).unwrap();
    cluster.server(follower).kill();
    write(table, 0..1).await;
    wait_for_metric(cluster, "raft_lag_entries", &[]).await;
    cluster.start_all().await;
}

/// While the store is down nothing is flushed, so the memtables fill up and writes stall.
async fn stall_writes(cluster: &Cluster, table: &Table) {
    cluster.set_store_working(false);
    let recover = async {
        wait_for_metric(cluster, "write_stall_seconds_total", &[]).await;
        wait_for_metric(cluster, "store_request_failures_total", &[]).await;
        cluster.set_store_working(true);
    };
    // Twice the memtable budget, so this cannot finish before the store is back.
    let overfill = async {
        for start in (100..1124).step_by(8) {
            write(table, start..start + 8).await;
        }
    };
    tokio::join!(recover, overfill);
    until("the end of the stall to be logged", async || !events(cluster, "stall").is_empty()).await;
}

#[tokio::test]
async fn each_kind_of_event_is_logged_and_counted_and_no_key_or_value_is() {
    let cluster = Cluster::new(BINARY, &["log.format=json", "memtable.size=512KiB", UNBALANCED, COLLECTING]).await;
    for role in [Role::Master].into_iter().chain([Role::RegionServer; 4]) {
        cluster.add(role, None).use_default_log_filter();
    }
    cluster.start_all().await;
    let table = cluster.table("t", &[]).await;
    flush_compact_and_collect(&cluster, &table).await;
    reshape(&cluster, &table).await;
    leave_a_follower_behind(&cluster, &table).await;
    stall_writes(&cluster, &table).await;
    for (name, labels) in CUMULATIVE_METRICS {
        wait_for_metric(&cluster, name, labels).await;
    }
    cluster.client().drop_table("t").await.unwrap();

    for (kind, has_size) in KINDS {
        let is_complete = |event: &Value| !has_size || event["bytes"].as_u64() > Some(0);
        eventually(&format!("a {kind} event"), async || {
            let events = events(&cluster, kind);
            if events.iter().any(is_complete) { Ok(()) } else { Err(format!("there are only {events:?}")) }
        })
        .await;
        for event in events(&cluster, kind) {
            assert!(event["duration_ms"].is_u64() && (!has_size || event["bytes"].is_u64()), "{event}");
        }
    }

    // The secret as text, in hexadecimal, and as `Debug` prints a byte slice.
    let hex: String = SECRET.bytes().map(|byte| format!("{byte:02x}")).collect();
    let numbers = SECRET.bytes().map(|byte| byte.to_string()).collect::<Vec<_>>().join(", ");
    for server in cluster.all() {
        for line in server.log().lines() {
            assert!(![SECRET, &hex, &numbers].iter().any(|form| line.to_lowercase().contains(form)), "{line}");
        }
    }
}
