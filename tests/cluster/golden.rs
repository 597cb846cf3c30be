//! What a release has stored must open in every later one. `tests/golden/v1` is a standalone server that was killed,
//! with its store and a backup, and holds every stored format at version 1.
//!
//! `TERRACE_WRITE_GOLDEN=FOLDER` makes the second test keep the folder that it writes. That is for a new version: once a folder has
//! been released, it never changes.

use std::fs;
use std::time::Duration;

use terrace_client::{Mutation, Scan, Select, Table};
use terrace_tests::{Cluster, Role, copy_directory, scan, until};

use crate::{BINARY, fill, key, value};

pub const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/golden/v1");
const SETTINGS: [&str; 3] = ["fast.capacity=128KiB", "cache.size=0", "compaction.period=36000d"];
/// Rows of 1 KiB in the table `cold`, of which every eighth is hot.
pub const COLD_ROWS: u64 = 160;
const CENTURY: Duration = Duration::from_hours(36_000 * 24);

/// A row a line: `key column@timestamp=value...`, with a long value or a wide row cut short.
async fn dump(table: &Table) -> String {
    let rows = scan(table, Scan::new().select(Select::new().versions(9))).await;
    let line = |row: &terrace_client::Row| {
        let cells = row.cells.iter().take(4).map(|cell| {
            let (qualifier, value) =
                (cell.qualifier.escape_ascii(), cell.value[..cell.value.len().min(8)].escape_ascii());
            format!(" {}:{qualifier}@{}={value}", cell.family, cell.timestamp)
        });
        format!("{} ({}){}\n", row.key.escape_ascii(), row.cells.len(), cells.collect::<String>())
    };
    rows.iter().map(line).collect()
}

const FLUSHED: &str = "\
wide (700) z:q000@1=\\x07\\x07\\x07\\x07\\x07\\x07\\x07\\x07 z:q001@1=\\x07\\x07\\x07\\x07\\x07\\x07\\x07\\x07 \
z:q002@1=\\x07\\x07\\x07\\x07\\x07\\x07\\x07\\x07 z:q003@1=\\x07\\x07\\x07\\x07\\x07\\x07\\x07\\x07
versions (2) f:q@3=three f:q@2=two
own ttl (1) n:q@4000000000000=later
\\x00\\xff (1) f:@5=
";
const LOGGED: &str = "zz (1) f:q@6=logged\n";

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
    cluster.revive().await;
    let identity_version = |server: &terrace_tests::Server| fs::read(server.data.join("identity")).unwrap()[8];
    let said = cluster.run(&["status", "--check"]).await;
    assert!(said.contains("'terrace upgrade finish'") && said.contains("health   ok"), "{said}");
    cluster.refuses(&["clock", "reset", "t", "--yes"], "needs cluster version 2").await;
    assert_eq!((cluster.client().upgrade_status().await.unwrap().cluster_version, identity_version(&server)), (1, 1));

    assert!(cluster.run(&["upgrade", "finish"]).await.contains("version 2"));
    server.kill();
    assert_eq!(identity_version(&server), 2);
    cluster.revive().await;
    let status = cluster.client().status().await.unwrap();
    assert_eq!((status.cluster_version, status.notes), (2, Vec::new()));
    assert_eq!(dump(&cluster.client().table("t")).await, format!("{LOGGED}{FLUSHED}"));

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
    cluster.revive().await;
    let (client, cold) = (cluster.client(), cluster.client().table("cold"));
    assert_eq!(dump(&client.table("t")).await, format!("{LOGGED}{FLUSHED}"));
    until("the buckets", async || server.metric("bucket_bytes").await > 0).await;
    read_cold(&cold, 0..COLD_ROWS).await;
    assert!(server.metric("hot_reads_total").await > 0 && server.metric("bucket_hits_total").await > 0);
    assert!(cluster.run(&["token", "list"]).await.contains("reader"));
    cluster.run(&["verify", "t"]).await;
    cluster.run(&["snapshot", "restore", "s", "restored"]).await;
    cluster.run(&["snapshot", "restore", "s", "imported", "--from", &cluster.path("backup")]).await;
    for name in ["restored", "imported"] {
        assert_eq!(dump(&client.table(name)).await, FLUSHED);
    }

    let recovered = cluster.another();
    copy_directory(cluster.path("alone"), recovered.path("files"));
    cluster.run(&["recover", "--store", &recovered.store(), "--yes"]).await;
    recovered.add(Role::Standalone, None);
    recovered.revive().await;
    assert_eq!(dump(&recovered.client().table("t")).await, FLUSHED);
    read_cold(&recovered.client().table("cold"), (0..COLD_ROWS).step_by(10)).await;
}

#[tokio::test]
#[ignore = "it is needed only for a new version"]
async fn such_a_folder_can_be_written() {
    let cluster = Cluster::new(BINARY, &SETTINGS).await;
    let golden = std::env::var("TERRACE_WRITE_GOLDEN").unwrap_or(cluster.path("golden"));
    let server = cluster.add(Role::Standalone, None);
    cluster.revive().await;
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
