//! The collector, snapshots, backups and recovery.

use std::fs;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use terrace_client::{Alter, Family, Scan, Table};
use terrace_env::time::wall_clock_ms;
use terrace_tests::{Cluster, Role, files_in, scan, until};

use crate::{COLLECTING, cluster, expect, fill, key, standalone};

/// With no local copies and no cache, every read goes to the store, and fails if a file was deleted too early.
const SETTINGS: &[&str] = &[COLLECTING, "fast.capacity=0", "cache.size=0"];

/// Drops a table and waits until its files are deleted. By then the collector has had its chance at all older garbage.
pub async fn collect(cluster: &Cluster) {
    let table = cluster.table("garbage", &[]).await;
    fill(&table, 0..1).await;
    table.flush().await.unwrap();
    // The newest table has the highest id.
    let id = |file: &PathBuf| file.parent()?.file_name()?.to_str()?.parse::<u64>().ok();
    let newest = files_in(cluster.path("store/tables")).iter().filter_map(id).max().unwrap();
    let garbage = files_in(cluster.path(&format!("store/tables/{newest}")));
    cluster.client().drop_table("garbage").await.unwrap();
    assert!(!garbage.is_empty());
    until("a dropped table's files to go", async || garbage.iter().all(|file| !file.exists())).await;
}

#[tokio::test]
async fn files_stay_while_a_table_or_a_snapshot_needs_them_and_no_longer() {
    let cluster = cluster(1, 3, SETTINGS).await;
    let (table, client) = (cluster.table("t", &[&key(50)]).await, cluster.client());
    fill(&table, 0..100).await;
    cluster.run(&["snapshot", "create", "t", "s"]).await;
    fill(&table, (0..200).rev()).await;
    table.compact().await.unwrap();
    collect(&cluster).await;
    expect(&table, 0..200).await;

    cluster.run(&["snapshot", "restore", "s", "copy"]).await;
    let copy = client.table("copy");
    expect(&copy, 0..100).await;
    cluster.run(&["snapshot", "delete", "s"]).await;
    client.drop_table("t").await.unwrap();
    collect(&cluster).await;
    expect(&copy, 0..100).await;

    let (inherited, half_written) = (files_in(cluster.path("store/tables")), cluster.path("store/tables/1"));
    let half_written = format!("{half_written}/1-{:032x}.sst#1", 7);
    assert!(!inherited.is_empty());
    fs::write(&half_written, "an upload that was cut short").unwrap();
    fill(&copy, 0..120).await;
    copy.compact().await.unwrap();
    until("compacted files to go", async || inherited.iter().all(|file| !file.exists())).await;
    expect(&copy, 0..120).await;

    client.drop_table("copy").await.unwrap();
    let kept = 2 + cluster.all().len();
    until("all but the marker, the catalog and the nodes' records to go", async || {
        files_in(cluster.store()).len() == kept
    })
    .await;
}

#[tokio::test]
async fn a_backup_is_restored_in_another_cluster() {
    let first = cluster(1, 3, SETTINGS).await;
    let (table, backups) = (first.table("t", &[]).await, first.path("backups"));
    fill(&table, 0..100).await;
    first.client().split_table("t").await.unwrap();
    first.client().alter_table("t", Alter::new().set_family(Family::new("f").versions(2))).await.unwrap();
    for (name, more) in [("monday", 100..150), ("tuesday", 150..200)] {
        first.run(&["snapshot", "create", "t", name]).await;
        first.run(&["snapshot", "export", name, "--to", &backups]).await;
        fill(&table, more).await;
    }
    first.all().iter().for_each(|server| server.kill());
    fs::remove_dir_all(first.path("files")).unwrap();

    let second = first.another();
    second.add(Role::Standalone, None);
    second.start_all().await;
    for name in ["monday", "tuesday"] {
        second.run(&["snapshot", "restore", name, name, "--from", &backups]).await;
    }
    fs::remove_dir_all(backups).unwrap();
    collect(&second).await;
    expect(&second.client().table("monday"), 0..100).await;
    expect(&second.client().table("tuesday"), 0..150).await;
    assert_eq!(second.client().describe_table("monday").await.unwrap().families[0].versions, 2);
}

/// Kills a cluster that has the table `t`, and starts a standalone server on what its store has.
pub async fn recover(old: &Cluster) -> Cluster {
    old.all().iter().for_each(|server| server.kill());
    let printed = old.run(&["recover", "--store", &old.store(), "--replicas", "1", "--yes"]).await;
    let new = old.another();
    fs::remove_file(new.store()).and_then(|()| std::os::unix::fs::symlink(old.store(), new.store())).unwrap();
    new.add(Role::Standalone, None);
    new.start_all().await;

    // The line says "with every write up to OLDEST, and none after NEWEST", to the second.
    let line = printed.lines().find(|line| line.starts_with("table t: ")).expect(&printed);
    let [oldest, newest] = ["with every write up to ", "and none after "].map(|words| time_after(line, words) / 1000);
    let rows = scan(&new.client().table("t"), Scan::new()).await;
    let written: Vec<_> = rows.iter().map(|row| row.cells[0].timestamp / 1000).collect();
    let (first, last) = (*written.iter().min().unwrap(), *written.iter().max().unwrap());
    assert!((first..=newest).contains(&oldest), "the first write was at {first}: {line}");
    assert!((last..=wall_clock_ms() / 1000 + 1).contains(&newest), "the last write was at {last}: {line}");
    new
}

/// The RFC 3339 time that follows `words` in `text`, in milliseconds since the Unix epoch.
pub fn time_after(text: &str, words: &str) -> u64 {
    let time = text.split_once(words).and_then(|(_, rest)| rest.split_inclusive('Z').next()).expect(text);
    humantime::parse_rfc3339(time).expect(text).duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

async fn timestamp(table: &Table, row: u64) -> u64 {
    table.get(key(row)).await.unwrap().unwrap().cells[0].timestamp
}

#[tokio::test]
async fn without_its_archive_a_cluster_is_recovered_from_its_store_as_of_the_last_flush() {
    let old = cluster(1, 3, SETTINGS).await;
    let (table, client) = (old.table("t", &[&key(30), &key(60)]).await, old.client());
    fill(&table, 0..50).await;
    client.create_snapshot("t", "early").await.unwrap();
    let regions = old.regions(&table).await;
    client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
    fill(&table, 50..100).await;
    client.split_table_at("t", key(80)).await.unwrap();
    table.compact().await.unwrap();
    collect(&old).await;
    fill(&table, 100..110).await;
    let (last_flushed, first_lost) = (timestamp(&table, 99).await, timestamp(&table, 100).await);

    old.all().iter().for_each(|server| server.kill());
    fs::remove_dir_all(old.path("store/archive")).unwrap();
    let before = files_in(old.store());
    assert!(old.run(&["recover", "--store", &old.store()]).await.contains("Nothing has been changed"));
    let plan = old.run(&["recover", "--store", &old.store(), "--json"]).await;
    let plan: serde_json::Value =
        serde_json::from_str(plan.lines().find(|line| line.contains("flush_ms")).unwrap()).unwrap();
    let [oldest, newest] = ["oldest_flush_ms", "newest_flush_ms"].map(|field| plan[field].as_u64().unwrap());
    assert!(oldest < first_lost, "it promises the write at {first_lost}, which is lost: {plan}");
    assert!(newest >= last_flushed, "it denies the write at {last_flushed}, which is kept: {plan}");
    assert_eq!(files_in(old.store()), before);
    let new = recover(&old).await;
    assert!(old.masters()[0].start_expecting_error().await.contains("another cluster"));
    collect(&new).await;
    expect(&new.client().table("t"), 0..100).await;
    new.run(&["snapshot", "restore", "early", "early", "--replicas", "1"]).await;
    expect(&new.client().table("early"), 0..50).await;

    let newer = recover(&new).await;
    expect(&newer.client().table("t"), 0..100).await;
    expect(&newer.client().table("early"), 0..50).await;
}

#[tokio::test]
async fn a_recovery_finds_the_rows_of_a_new_region_that_has_no_checkpoint_yet() {
    let old = standalone(&[]).await;
    let table = old.table("t", &[]).await;
    fill(&table, 0..100).await;
    table.flush().await.unwrap();
    let child = old.client().split_table_at("t", key(50)).await.unwrap();
    table.flush().await.unwrap();
    old.all()[0].kill();
    let mut checkpoints = files_in(old.path("store/checkpoints/regions"));
    checkpoints.retain(|file| file.file_name().unwrap().to_str().unwrap().contains(&format!("-{child}-")));
    fs::remove_file(checkpoints.pop().unwrap()).unwrap();
    assert!(checkpoints.is_empty());
    expect(&recover(&old).await.client().table("t"), 0..100).await;
}
