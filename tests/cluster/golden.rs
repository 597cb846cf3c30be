//! What a release has stored must open in every later one. `tests/golden/v1` is a standalone server that was killed,
//! with its store and a backup, and holds every stored format at version 1.
//!
//! `TERRACE_WRITE_GOLDEN=DIR` makes the last test keep the directory that it writes. That is for a new version: once a
//! golden directory has been released, it never changes.

use std::fs;
use std::time::Duration;

use terrace_client::{Client, Compression, Family, Grant, Mutation, Placement, Right, Scan, Select, Table};
use terrace_tests::{Cluster, Role, copy_directory, scan, until};

use crate::{BINARY, expect, fill, key, value};

pub const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/golden/v1");
const SETTINGS: [&str; 3] = ["fast.capacity=128KiB", "cache.size=0", "compaction.period=36000d"];
/// Rows of 1 KiB in the table `cold`, of which every eighth is hot.
pub const COLD_ROWS: u64 = 160;
const CENTURY: Duration = Duration::from_hours(36_000 * 24);

/// Every cell of a table, one to a line: `key family:qualifier@timestamp=value`.
async fn dump(table: &Table) -> Vec<String> {
    let rows = scan(table, Scan::new().select(Select::new().versions(9))).await;
    let mut lines = Vec::new();
    for row in &rows {
        for cell in &row.cells {
            let (key, qualifier, value) =
                (row.key.escape_ascii(), cell.qualifier.escape_ascii(), cell.value.escape_ascii());
            lines.push(format!("{key} {}:{qualifier}@{}={value}", cell.family, cell.timestamp));
        }
    }
    lines
}

/// The cells of the table `t` that are in SSTs. The table is descending.
fn flushed() -> Vec<String> {
    let wide = (0..700).map(|n| format!("wide z:q{n:03}@1={}", r"\x07".repeat(50)));
    let others = ["versions f:q@3=three", "versions f:q@2=two", "own ttl n:q@4000000000000=later", r"\x00\xff f:@5="];
    wide.chain(others.map(String::from)).collect()
}

/// Those, after the one cell that is only in the Raft log.
fn logged_and_flushed() -> Vec<String> {
    [vec!["zz f:q@6=logged".to_owned()], flushed()].concat()
}

/// Checks the settings and the cells of `t`, or of a copy of it.
async fn expect_table(client: &Client, name: &str, cells: Vec<String>) {
    let table = client.describe_table(name).await.unwrap();
    let families = [
        Family::new("f").versions(3).prefix_bytes(2),
        Family::new("n").compression(Compression::None),
        Family::new("z").compression(Compression::Zstd).placement(Placement::Slow),
    ];
    assert_eq!(table.families, families, "in {name}");
    assert!(table.descending && table.enabled && table.replicas == 1, "{table:?}");
    let regions = client.table(name).regions().await.unwrap();
    assert_eq!(Vec::from_iter(regions.into_iter().map(|region| region.range.start)), ["", "p"], "in {name}");
    assert_eq!(dump(&client.table(name)).await, cells, "in {name}");
}

async fn read_cold(table: &Table, rows: impl Iterator<Item = u64>) {
    for n in rows {
        assert_eq!(table.get(key(n)).await.unwrap().unwrap().value("f", "q"), Some(&value(n)[..]), "row {n}");
    }
}

#[tokio::test]
async fn version_1_opens() {
    open(Cluster::new(BINARY, &SETTINGS).await, GOLDEN).await;
}

#[tokio::test]
async fn version_1_stays_until_the_upgrade_is_finished_and_a_new_cluster_starts_at_the_newest() {
    let cluster = Cluster::new(BINARY, &SETTINGS).await;
    let server = cluster.add(Role::Standalone, None);
    copy_directory(format!("{GOLDEN}/data"), &server.data);
    copy_directory(format!("{GOLDEN}/store"), cluster.path("files"));
    cluster.start_all().await;
    let identity_version = |server: &terrace_tests::Server| fs::read(server.data.join("identity")).unwrap()[8];
    let printed = cluster.run(&["status", "--check"]).await;
    assert!(printed.contains("'terrace upgrade finish'") && printed.contains("health   ok"), "{printed}");
    cluster.refuses(&["quota", "set", "--table", "t", "--reads", "1"], "needs cluster version 2").await;
    cluster.refuses(&["token", "create", "k", "--read", "t", "--expires", "1d"], "needs cluster version 2").await;
    cluster.refuses(&["clock", "reset", "t", "--yes"], "needs cluster version 2").await;
    cluster.refuses(&["snapshot", "schedule", "t", "--every", "1h", "--keep", "1"], "needs cluster version 2").await;
    cluster.refuses(&["config", "set", "cache.size=1GiB"], "needs cluster version 2").await;
    cluster.refuses(&["table", "alter", "t", "--replicas", "1"], "needs cluster version 2").await;
    assert_eq!((cluster.client().upgrade_status().await.unwrap().cluster_version, identity_version(&server)), (1, 1));

    assert!(cluster.run(&["upgrade", "finish"]).await.contains("version 2"));
    server.kill();
    assert_eq!(identity_version(&server), 2);
    cluster.start_all().await;
    let status = cluster.client().status().await.unwrap();
    assert_eq!((status.cluster_version, status.notes), (2, Vec::new()));
    expect_table(cluster.client(), "t", logged_and_flushed()).await;

    let new = cluster.another();
    new.grow(1, 1).await;
    assert_eq!(new.client().status().await.unwrap().cluster_version, 2);
    until("every directory to have it", async || new.all().iter().all(|server| identity_version(server) == 2)).await;
}

async fn open(cluster: Cluster, golden: &str) {
    let server = cluster.add(Role::Standalone, None);
    copy_directory(format!("{golden}/data"), &server.data);
    copy_directory(format!("{golden}/store"), cluster.path("files"));
    copy_directory(format!("{golden}/store"), cluster.path("alone"));
    copy_directory(format!("{golden}/backup"), cluster.path("backup"));
    cluster.start_all().await;
    let (client, cold) = (cluster.client(), cluster.client().table("cold"));
    expect_table(client, "t", logged_and_flushed()).await;
    until("the buckets", async || server.metric("bucket_bytes").await > 0).await;
    read_cold(&cold, 0..COLD_ROWS).await;
    assert!(server.metric("hot_reads_total").await > 0 && server.metric("bucket_hits_total").await > 0);
    expect(&cold, 0..COLD_ROWS).await;
    let [token] = client.list_tokens().await.unwrap().try_into().unwrap();
    assert_eq!((token.name.as_str(), token.grants), ("reader", vec![Grant::new(Right::Read, "t")]));
    for table in ["t", "cold"] {
        let verification = client.verify_table(table).await.unwrap();
        assert!(verification.files > 0 && verification.findings.is_empty(), "{verification:?}");
    }
    cluster.run(&["snapshot", "restore", "s", "restored"]).await;
    cluster.run(&["snapshot", "restore", "s", "imported", "--from", &cluster.path("backup")]).await;
    for name in ["restored", "imported"] {
        expect_table(client, name, flushed()).await;
    }

    let recovered = cluster.another();
    copy_directory(cluster.path("alone"), recovered.path("files"));
    cluster.run(&["recover", "--store", &recovered.store(), "--yes"]).await;
    recovered.add(Role::Standalone, None);
    recovered.start_all().await;
    expect_table(recovered.client(), "t", flushed()).await;
    read_cold(&recovered.client().table("cold"), 0..COLD_ROWS).await;
}

#[tokio::test]
#[ignore = "it is needed only for a new version"]
async fn a_golden_directory_can_be_written() {
    let cluster = Cluster::new(BINARY, &SETTINGS).await;
    let golden = std::env::var("TERRACE_WRITE_GOLDEN").unwrap_or(cluster.path("golden"));
    let server = cluster.add(Role::Standalone, None);
    cluster.start_all().await;
    let cold = cluster.table("cold", &[]).await;
    fill(&cold, 0..COLD_ROWS).await;
    cold.flush().await.unwrap();
    cluster.regions_when(&cold, "demotion", |regions| regions[0].fast_bytes == 0 && regions[0].slow_bytes > 0).await;
    until("promotion", async || {
        read_cold(&cold, (0..COLD_ROWS).step_by(8)).await;
        server.metric("hot_bytes").await > 0
    })
    .await;
    cold.flush().await.unwrap();

    let families = ["f,versions=3,prefix_bytes=2", "n,compression=none", "z,compression=zstd,placement=slow"];
    let families = families.into_iter().flat_map(|family| ["--family", family]);
    cluster.run(&Vec::from_iter(["table", "create", "t", "--descending"].into_iter().chain(families))).await;
    let table = cluster.client().table("t");
    let wide = (0..700).fold(Mutation::new("wide"), |row, n| row.put_at("z", format!("q{n:03}"), 1, [7; 50]));
    let first = [
        wide,
        Mutation::new("versions").put_at("f", "q", 1, "one").put_at("f", "q", 2, "two"),
        Mutation::new("gone").put_at("f", "q", 1, "x"),
        Mutation::new("range").put_at("f", "q", 1, "x"),
        Mutation::new(b"\x00\xff").put_at("f", "", 5, ""),
    ];
    let second = [
        Mutation::new("versions").put_at("f", "q", 3, "three").delete_column_up_to("f", "q", 1),
        Mutation::new("gone").delete_row(),
        Mutation::new("own ttl").put_at("n", "q", 4_000_000_000_000, "later").ttl(CENTURY),
    ];
    for mutations in [&first[..], &second] {
        table.batch(mutations.to_vec()).await.into_iter().for_each(|outcome| drop(outcome.unwrap()));
        table.flush().await.unwrap();
    }
    cluster.run(&["delete-range", "t", "--prefix", "range"]).await;
    cluster.run(&["region", "split", "t", "--at", "p"]).await;
    cluster.run(&["snapshot", "create", "t", "s"]).await;
    cluster.run(&["snapshot", "export", "s", "--to", &cluster.path("backup")]).await;
    cluster.run(&["token", "create", "reader", "--read", "t"]).await;
    table.flush().await.unwrap();
    table.mutate(Mutation::new("zz").put_at("f", "q", 6, "logged")).await.unwrap();
    server.kill();
    ["lock", "reserve"].into_iter().for_each(|empty| fs::remove_file(server.data.join(empty)).unwrap());
    copy_directory(&server.data, format!("{golden}/data"));
    copy_directory(cluster.path("files"), format!("{golden}/store"));
    copy_directory(cluster.path("backup"), format!("{golden}/backup"));
    open(cluster.another(), &golden).await;
}
