//! `terrace recover` on stores that are damaged or still in use, and the replacement of lost masters.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use terrace_client::{Alter, Family, Mutation, NewTable};
use terrace_tests::{Cluster, Load, Role, files_in, until};

use crate::backups::damage;
use crate::{COLLECTING, UNBALANCED, cluster, expect, fill, key, standalone};

pub fn kill(cluster: &Cluster) {
    cluster.all().iter().for_each(|server| server.kill());
}

/// Runs `terrace recover --json`, and returns whether it succeeded, and the lines about damage.
pub async fn recover(old: &Cluster, flags: &[&str]) -> (bool, Vec<Value>) {
    let output = old.command(&[&["recover", "--json", "--store", &old.store()], flags].concat()).await;
    let lines = String::from_utf8(output.stdout).unwrap();
    let lines = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    (output.status.success(), lines.filter(|line| line.get("damaged").is_some()).collect())
}

/// A standalone server with an empty data directory, on the store of `old`.
pub async fn successor(old: &Cluster) -> Cluster {
    let new = old.another();
    fs::remove_file(new.store()).and_then(|()| std::os::unix::fs::symlink(old.store(), new.store())).unwrap();
    new.add(Role::Standalone, None);
    new.start_all().await;
    new
}

fn contents(cluster: &Cluster) -> Vec<(Vec<u8>, PathBuf)> {
    files_in(cluster.store()).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect()
}

/// The documents of a directory in the store, ordered by the numbers in their names.
fn documents(cluster: &Cluster, directory: &str) -> Vec<PathBuf> {
    let mut files = files_in(cluster.path(&format!("store/{directory}")));
    files.retain(|file| numbers(file).is_some());
    files.sort_by_key(|file| numbers(file));
    files
}

fn numbers(file: &Path) -> Option<Vec<u64>> {
    file.file_name()?.to_str()?.split('-').map(|number| number.parse().ok()).collect()
}

async fn table_names(cluster: &Cluster) -> Vec<String> {
    cluster.client().list_tables().await.unwrap().into_iter().map(|table| table.name).collect()
}

#[tokio::test]
async fn a_damaged_file_is_named_and_everything_else_comes_back_once_the_loss_is_accepted() {
    let old = standalone(&[]).await;
    let (a, b) = (old.table("a", &[]).await, old.table("b", &[]).await);
    fill(&a, 0..50).await;
    old.client().create_snapshot("a", "s").await.unwrap();
    let [file] = files_in(old.path("store/tables")).try_into().unwrap();
    for (table, rows) in [(&a, 50..100), (&b, 0..100)] {
        fill(table, rows).await;
        table.flush().await.unwrap();
    }
    old.run(&["table", "disable", "b"]).await;
    let version = old.client().status().await.unwrap().cluster_version;
    kill(&old);
    damage(&file);

    let before = contents(&old);
    assert_eq!(recover(&old, &["--quick"]).await, (true, Vec::new()));
    for flags in [&[][..], &["--yes"]] {
        let (succeeded, found) = recover(&old, flags).await;
        let [lost, of_snapshot] = found.try_into().unwrap();
        assert!(!succeeded && lost["loss"] == true && lost["table"] == "a" && lost["start"] == key(0), "{lost}");
        assert!(file.ends_with(lost["damaged"].as_str().unwrap()) && lost["end"] == format!("{}\\x00", key(49)));
        assert!(of_snapshot["snapshot"] == "s" && of_snapshot["loss"] == false, "{of_snapshot}");
    }
    assert!(contents(&old) == before);

    let printed = old.run(&["recover", "--store", &old.store(), "--yes", "--accept-loss"]).await;
    assert!(
        printed.contains("lost: table 'a', rows ['row000000', ") && printed.contains("back from deletion"),
        "{printed}"
    );
    let new = successor(&old).await;
    assert_eq!(new.client().status().await.unwrap().cluster_version, version);
    expect(&new.client().table("a"), 50..100).await;
    new.refuses(&["count", "b"], "disabled").await;
    new.run(&["table", "enable", "b"]).await;
    expect(&new.client().table("b"), 0..100).await;
}

#[tokio::test]
async fn a_missing_file_of_the_hot_levels_is_no_loss() {
    // The golden store's table `cold` has hot and slow levels.
    let old = Cluster::new(crate::BINARY, &["compaction.period=36000d"]).await;
    let golden = format!("{}/store", crate::golden::GOLDEN);
    terrace_tests::copy_directory(&golden, old.path("files"));
    let files = files_in(old.path("store/tables"));
    files.iter().for_each(|file| fs::remove_file(file).unwrap());
    let (_, mut hot) = recover(&old, &[]).await;
    hot.retain(|damage| damage["table"] == "cold" && damage["snapshot"].is_null() && damage["loss"] == false);

    terrace_tests::copy_directory(&golden, old.path("files"));
    let name = hot[0]["damaged"].as_str().unwrap().to_owned();
    let remove_from = |cluster: &Cluster| {
        let files = files_in(cluster.path("store/tables"));
        fs::remove_file(files.iter().find(|file| file.ends_with(&name)).unwrap()).unwrap();
    };
    let intact = old.another();
    terrace_tests::copy_directory(&golden, intact.path("files"));
    recover(&intact, &["--yes"]).await;
    let running = successor(&intact).await;
    running.client().create_snapshot("cold", "of_cold").await.unwrap();
    running.client().drop_table("cold").await.unwrap();
    remove_from(&intact);
    running.run(&["snapshot", "restore", "of_cold", "restored"]).await;
    expect(&running.client().table("restored"), 0..crate::golden::COLD_ROWS).await;

    remove_from(&old);
    assert_eq!(recover(&old, &["--yes"]).await, (true, vec![hot.remove(0)]));
    expect(&successor(&old).await.client().table("cold"), 0..crate::golden::COLD_ROWS).await;
}

#[tokio::test]
async fn a_damaged_checkpoint_is_a_loss_only_if_it_is_its_regions_latest() {
    let old = standalone(&[]).await;
    let table = old.table("t", &[&key(50)]).await;
    for rows in [0..10, 10..60, 60..100] {
        fill(&table, rows).await;
        table.flush().await.unwrap();
    }
    kill(&old);
    let checkpoints = documents(&old, "checkpoints/regions");
    damage(&checkpoints[0]);
    assert_eq!(recover(&old, &[]).await, (true, Vec::new()));

    damage(checkpoints.last().unwrap());
    let (succeeded, found) = recover(&old, &["--yes"]).await;
    let [lost] = found.try_into().unwrap();
    assert!(!succeeded && lost["table"] == "t" && lost["start"] == key(50) && lost["end"] == "", "{lost}");
    assert!(recover(&old, &["--yes", "--accept-loss"]).await.0);
    expect(&successor(&old).await.client().table("t"), 0..60).await;
}

#[tokio::test]
async fn tables_and_snapshots_that_the_last_intact_catalog_lacks_are_rebuilt() {
    let old = standalone(&[]).await;
    fill(&old.table("t", &[]).await, 0..10).await;
    old.client().create_snapshot("t", "broken").await.unwrap();
    let intact = documents(&old, "checkpoints/catalog");
    damage(&documents(&old, "images")[0]);
    old.client().drop_table("t").await.unwrap();
    for name in ["t", "u"] {
        fill(&old.table(name, &[&key(20)]).await, 0..40).await;
        old.client().table(name).flush().await.unwrap();
        old.client().create_snapshot(name, name).await.unwrap();
    }
    kill(&old);
    documents(&old, "checkpoints/catalog").iter().filter(|file| !intact.contains(file)).for_each(|file| damage(file));

    // Recover twice, as an operator would who has not seen the first run finish.
    assert!(recover(&old, &["--yes"]).await.0);
    let (succeeded, found) = recover(&old, &["--yes"]).await;
    assert!(succeeded && found.iter().any(|damage| damage["snapshot"] == "broken"), "{found:?}");
    let new = successor(&old).await;
    new.run(&["snapshot", "restore", "u", "v"]).await;
    for name in ["t", "u", "v"] {
        expect(&new.client().table(name), 0..40).await;
    }

    kill(&new);
    documents(&new, "checkpoints/catalog").iter().for_each(|file| fs::write(file, "damaged").unwrap());
    assert!(!recover(&new, &["--yes"]).await.0);
    assert!(recover(&new, &["--yes", "--accept-loss", "--replicas", "1"]).await.0);
    let newer = successor(&new).await;
    assert_eq!(table_names(&newer).await, ["t", "u", "v"]);
    assert_eq!(newer.client().status().await.unwrap().cluster_version, 2, "its files have that version's formats");
    expect(&newer.client().table("v"), 0..40).await;
}

#[tokio::test]
async fn a_recovery_reads_the_store_again_once_the_old_cluster_is_shut_out() {
    let old = standalone(&[]).await;
    let table = old.table("t", &[]).await;
    for rows in [0..10, 10..20] {
        fill(&table, rows).await;
        table.flush().await.unwrap();
    }
    kill(&old);
    let checkpoint = documents(&old, "checkpoints/regions").pop().unwrap();
    let (marker, intact) = (PathBuf::from(old.path("store/cluster")), fs::read(&checkpoint).unwrap());
    let owner = fs::read(&marker).unwrap();
    // Stands for a write that the old cluster began under its lease.
    let recover_with_late_write = async |bytes: &[u8]| {
        fs::remove_file(&checkpoint).unwrap();
        let write = async {
            until("the marker to go", async || !marker.exists()).await;
            fs::write(&checkpoint, bytes).unwrap();
        };
        tokio::join!(recover(&old, &["--yes"]), write).0.0
    };
    assert!(!recover_with_late_write(b"damaged").await);
    assert_eq!(fs::read(&marker).unwrap(), owner);
    assert!(recover_with_late_write(&intact).await);
    assert_eq!(files_in(old.path("store/nodes")), [] as [PathBuf; 0]);
    expect(&successor(&old).await.client().table("t"), 0..20).await;
    assert!(numbers(&documents(&old, "checkpoints/catalog").pop().unwrap()).unwrap()[0] > 1_000_000);
}

/// Leaves `kept` as the catalog's only checkpoint, as if no later one had been written.
fn rewind_catalog(cluster: &Cluster, kept: &(PathBuf, Vec<u8>)) {
    documents(cluster, "checkpoints/catalog").iter().for_each(|file| fs::remove_file(file).unwrap());
    fs::write(&kept.0, &kept.1).unwrap();
}

async fn latest_catalog(cluster: &Cluster) -> (PathBuf, Vec<u8>) {
    terrace_tests::eventually("a checkpoint that is not being collected", async || {
        let file = documents(cluster, "checkpoints/catalog").pop().ok_or("there is none")?;
        fs::read(&file).map(|bytes| (file, bytes)).map_err(|error| error.to_string())
    })
    .await
}

/// Returns once a file that is garbage from now on has been deleted.
async fn collect(cluster: &Cluster) {
    let before = files_in(cluster.path("store/tables"));
    let table = cluster.table("garbage", &[]).await;
    fill(&table, 0..1).await;
    table.flush().await.unwrap();
    let mut garbage = files_in(cluster.path("store/tables"));
    garbage.retain(|file| before.iter().all(|other| other.parent() != file.parent()));
    cluster.client().drop_table("garbage").await.unwrap();
    assert!(!garbage.is_empty());
    until("a dropped table's files to go", async || garbage.iter().any(|file| !file.exists())).await;
}

#[tokio::test]
async fn masters_are_replaced_under_load_and_learn_what_their_checkpoint_lacks() {
    let cluster = cluster(3, 3, &[COLLECTING, UNBALANCED, "fast.capacity=0", "cache.size=0"]).await;
    let (client, loaded) = (cluster.client(), cluster.table("loaded", &["m"]).await);
    let mut load = Load::start(&loaded);
    fill(&cluster.table("source", &[]).await, 0..30).await;
    cluster.table("again", &[]).await;
    client.create_snapshot("source", "early").await.unwrap();
    let checkpoint = latest_catalog(&cluster).await;

    client.alter_table("loaded", Alter::new().set_family(Family::new("g"))).await.unwrap();
    client.split_table_at("loaded", "e").await.unwrap();
    client.drop_table("again").await.unwrap();
    client.create_table(NewTable::new("again").family(Family::new("f")).split(key(10)).replicas(2)).await.unwrap();
    fill(&client.table("again"), 0..20).await;
    client.create_snapshot("again", "late").await.unwrap();
    fill(&client.table("again"), 20..40).await;
    cluster.run(&["snapshot", "restore", "early", "restored"]).await;
    load.advance().await;

    // A follower outlives the others. It exits when it has been replaced, and comes back with its data directory.
    let (mut masters, before) = (cluster.masters(), client.status().await.unwrap());
    let survivor = masters.remove(masters.iter().position(|master| master.address != before.leading_master).unwrap());
    for lost in masters {
        lost.kill();
        fs::remove_dir_all(&lost.data).unwrap();
    }
    rewind_catalog(&cluster, &checkpoint);
    let printed = cluster.run(&["recover", "--store", &cluster.store(), "--masters"]).await;
    assert!(printed.contains("Nothing has been changed") && !Path::new(&cluster.path("store/recovery")).exists());
    cluster.run(&["recover", "--store", &cluster.store(), "--masters", "--yes"]).await;
    assert!(!survivor.exit().await.success());
    load.advance().await;
    cluster.start_all().await;
    assert!(survivor.log().contains("rejoins as a new one"));

    assert_eq!(client.status().await.unwrap().cluster_id, before.cluster_id);
    assert!(!Path::new(&cluster.path("store/recovery")).exists());
    assert_eq!(table_names(&cluster).await, ["again", "loaded", "restored", "source"]);
    assert_eq!(client.describe_table("again").await.unwrap().replicas, 2);
    client.alter_table("loaded", Alter::new().set_family(Family::new("h"))).await.unwrap();
    let families = client.describe_table("loaded").await.unwrap().families;
    assert_eq!(families.iter().map(|family| family.name.as_str()).collect::<Vec<_>>(), ["f", "g", "h"]);

    // Only `restored` still needs the files of `source`.
    client.delete_snapshot("early").await.unwrap();
    client.drop_table("source").await.unwrap();
    collect(&cluster).await;
    let fresh = cluster.connect().await;
    cluster.run(&["snapshot", "restore", "late", "late"]).await;
    for (name, rows) in [("again", 0..40), ("restored", 0..30), ("late", 0..20)] {
        expect(&fresh.table(name), rows).await;
    }
    load.verify().await;
    loaded.mutate(Mutation::new("row").put("g", "q", "v").put("h", "q", "v")).await.unwrap();
}

#[tokio::test]
async fn a_table_whose_servers_were_down_while_the_masters_were_replaced_keeps_its_files() {
    let cluster = cluster(1, 2, &[COLLECTING, UNBALANCED, "fast.capacity=0", "cache.size=0"]).await;
    let client = cluster.client();
    let create = async |name| {
        client.create_table(NewTable::new(name).family(Family::new("f")).replicas(1)).await.unwrap();
        client.table(name)
    };
    fill(&create("source").await, 0..30).await;
    client.create_snapshot("source", "s").await.unwrap();
    let shared = files_in(cluster.path("store/tables"));
    let checkpoint = latest_catalog(&cluster).await;
    cluster.run(&["snapshot", "restore", "s", "t"]).await;
    let (master, absent) = (cluster.masters().remove(0), cluster.leader(&client.table("t"), "").await);
    master.kill();
    absent.kill();
    let old_directory = cluster.path("old-master");
    fs::rename(&master.data, &old_directory).unwrap();
    rewind_catalog(&cluster, &checkpoint);
    // A master of the first release has no record in the store.
    files_in(cluster.path("store/nodes")).iter().for_each(|record| fs::remove_file(record).unwrap());
    cluster.run(&["recover", "--store", &cluster.store(), "--masters", "--yes"]).await;

    master.option("--data-dir", &old_directory);
    assert!(master.start_expecting_error().await.contains("has replaced this master"));
    master.option("--data-dir", master.data.to_str().unwrap()).start().await;
    client.delete_snapshot("s").await.unwrap();
    client.drop_table("source").await.unwrap();
    let before = files_in(cluster.path("store/tables"));
    let newer = create("t").await;
    for rows in [0..5, 5..10] {
        fill(&newer, rows).await;
        newer.flush().await.unwrap();
    }
    let mut garbage = files_in(cluster.path("store/tables"));
    garbage.retain(|file| !before.contains(file));
    assert!(!garbage.is_empty() && !shared.is_empty());
    newer.compact().await.unwrap();
    until("compacted files to go", async || garbage.iter().all(|file| !file.exists())).await;
    assert!(shared.iter().all(|file| file.exists()));

    absent.start().await;
    until("the table to be adopted", async || table_names(&cluster).await.len() == 2).await;
    cluster.wait_healthy().await;
    let (renamed, fresh) = (table_names(&cluster).await.remove(1), cluster.connect().await);
    assert!(renamed.starts_with("t-"), "{renamed}");
    expect(&fresh.table(&renamed), 0..30).await;
    expect(&fresh.table("t"), 0..10).await;
}

/// A replacement of the masters relies on that to stop the old ones.
#[tokio::test]
async fn idle_masters_that_hear_each_other_read_their_records_at_every_check() {
    /// A check makes two reads, and a minute of checks that skip the record makes twenty.
    const MAX_READS: u64 = 15;
    let cluster = cluster(3, 1, &[]).await;
    let leader = cluster.client().status().await.unwrap().leading_master;
    let follower = cluster.masters().into_iter().find(|master| master.address != leader).unwrap();
    let reads = async || follower.metric(r#"store_requests_total{kind="get",purpose="metadata"}"#).await;
    // The first time, a master may have found its record missing only because its log had grown.
    for _ in 0..2 {
        let before = reads().await;
        files_in(cluster.path("store/nodes")).iter().for_each(|record| drop(fs::remove_file(record)));
        until("the masters' new records", async || files_in(cluster.path("store/nodes")).len() >= 3).await;
        assert!(reads().await - before <= MAX_READS);
    }
}

#[tokio::test]
async fn the_master_of_a_standalone_server_is_not_replaced() {
    let cluster = standalone(&[]).await;
    cluster.table("t", &[]).await;
    kill(&cluster);
    let before = contents(&cluster);
    cluster.refuses(&["recover", "--store", &cluster.store(), "--masters", "--yes"], "standalone").await;
    assert!(contents(&cluster) == before);
}
