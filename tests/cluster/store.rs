//! The collector, snapshots, backups and recovery.

use std::fs;
use std::path::PathBuf;

use terrace_client::{Alter, Family};
use terrace_tests::{Cluster, Role, files_in, until};

use crate::{COLLECTING, cluster, expect, fill, key, standalone};

/// Nothing is read from a copy, so a file that has left the store is missed.
const SETTINGS: &[&str] = &[COLLECTING, "fast.capacity=0", "cache.size=0"];

/// Returns once the collector has deleted a file that became garbage after all else that has so far.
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
    second.revive().await;
    for name in ["monday", "tuesday"] {
        second.run(&["snapshot", "restore", name, name, "--from", &backups]).await;
    }
    fs::remove_dir_all(backups).unwrap();
    collect(&second).await;
    expect(&second.client().table("monday"), 0..100).await;
    expect(&second.client().table("tuesday"), 0..150).await;
    assert_eq!(second.client().describe_table("monday").await.unwrap().families[0].versions, 2);
}

/// Kills a cluster, and starts a standalone server on what its store has.
pub async fn recover(old: &Cluster) -> Cluster {
    old.all().iter().for_each(|server| server.kill());
    let said = old.run(&["recover", "--store", &old.store(), "--replicas", "1", "--yes"]).await;
    assert!(said.contains("with every write up to 20"), "{said}");
    let new = old.another();
    fs::remove_file(new.store()).and_then(|()| std::os::unix::fs::symlink(old.store(), new.store())).unwrap();
    new.add(Role::Standalone, None);
    new.revive().await;
    new
}

#[tokio::test]
async fn a_cluster_is_recovered_from_its_store_as_of_the_last_flush() {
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

    old.all().iter().for_each(|server| server.kill());
    let before = files_in(old.store());
    assert!(old.run(&["recover", "--store", &old.store()]).await.contains("Nothing has been changed"));
    assert_eq!(files_in(old.store()), before);
    let new = recover(&old).await;
    assert!(old.masters()[0].refusal().await.contains("another cluster"));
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
