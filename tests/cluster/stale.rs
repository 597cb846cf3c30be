//! Servers are started on old copies and clones of their data directories, and clusters lose their stores.

use std::fs;
use std::time::Duration;

use terrace_client::{ErrorKind, Scan};
use terrace_tests::{Cluster, Load, Role, Server, copy_directory, files_in, until};

use crate::disks::wait_for_problem;
use crate::{COLLECTING, UNBALANCED, cluster, expect, fill, standalone};

/// Deletes the nodes' records of their sync counts, as if only a binary of cluster version 1 had used the store.
fn delete_node_records(cluster: &Cluster) {
    files_in(cluster.path("store/nodes")).iter().for_each(|record| fs::remove_file(record).unwrap());
}

async fn is_refused_and_changes_nothing(cluster: &Cluster, server: &Server, evidence: &str) {
    let before = cluster.store_contents();
    let printed = server.start_expecting_error().await;
    assert!(
        printed.contains("is an old copy") && printed.contains(evidence) && printed.contains("'terrace recover"),
        "{printed}"
    );
    assert!(cluster.store_contents() == before);
}

#[tokio::test]
async fn a_standalone_server_refuses_an_old_copy_and_takes_the_current_directory_back() {
    let cluster = standalone(&[COLLECTING]).await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
    fill(&table, 0..10).await;
    let old = server.copy_data("old");
    fill(&table, 10..20).await;
    server.stop().await;
    let current = server.copy_data("current");

    server.restore_data(&old);
    is_refused_and_changes_nothing(&cluster, server, "the store has seen a later state").await;
    delete_node_records(&cluster);
    is_refused_and_changes_nothing(&cluster, server, "ahead of its log").await;

    server.restore_data(&current);
    cluster.start_all().await;
    expect(&table, 0..20).await;
}

#[tokio::test]
async fn a_sole_master_that_is_behind_the_catalogs_checkpoint_is_refused() {
    let cluster = cluster(1, 1, &[COLLECTING]).await;
    let master = &cluster.masters()[0];
    let old = master.copy_data("old");
    cluster.run(&["table", "create", "t", "--family", "f", "--replicas", "1"]).await;
    cluster.all().iter().for_each(|server| server.kill());
    master.restore_data(&old);
    delete_node_records(&cluster);
    is_refused_and_changes_nothing(&cluster, master, "of the catalog").await;
}

#[tokio::test]
async fn an_old_copy_of_a_running_region_server_does_not_outvote_the_only_full_log() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let table = cluster.table("t", &[]).await;
    let [restored, lagging, full] = &cluster.region_servers()[..] else { unreachable!() };
    lagging.kill();
    fill(&table, 0..10).await;
    let (old, records) = (restored.copy_data("old"), files_in(cluster.path("store/nodes")));
    let read_records = || records.iter().map(|record| fs::read(record).unwrap()).collect::<Vec<_>>();
    fill(&table, 10..100).await;
    // Wait for two updates of both running servers' records in the store. The first may cover only writes from before
    // the copy, but the second must cover later ones.
    for row in [100, 101] {
        let earlier = read_records();
        fill(&table, [row]).await;
        let changed = || read_records().iter().zip(&earlier).filter(|(now, then)| now != then).count();
        until("the store to have new marks", async || changed() >= 2).await;
    }
    restored.kill();
    full.kill();
    restored.restore_data(&old);

    restored.start().await;
    lagging.start().await;
    assert!(restored.has_stale_log() && !lagging.has_stale_log());
    let impatient = cluster.client().with_timeout(Duration::from_secs(2)).table("t");
    assert_eq!(impatient.count(Scan::new()).await.unwrap_err().kind(), ErrorKind::Unavailable);
    cluster.start_all().await;
    expect(&table, 0..102).await;
}

#[tokio::test]
async fn a_peer_that_was_down_at_the_start_stops_an_old_copy_when_it_returns() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let (table, server) = (cluster.table("t", &[]).await, &cluster.region_servers()[0]);
    server.stop().await;
    let old = server.copy_data("old");
    cluster.start_all().await;
    fill(&table, 0..10).await;
    for server in cluster.all().iter().rev() {
        server.stop().await;
    }
    server.restore_data(&old);
    delete_node_records(&cluster);

    server.start().await;
    assert!(!server.has_stale_log());
    cluster.masters()[0].start().await;
    assert!(server.exit().await.code() == Some(1) && server.log().contains("old copy"), "{}", server.log());
    cluster.masters()[0].kill();
    server.spawn();
    until("the log to be set aside with no peer running", async || server.has_stale_log()).await;
    cluster.start_all().await;
    expect(&table, 0..10).await;
}

#[tokio::test]
async fn an_old_copy_of_one_of_three_masters_rejoins_as_a_new_one() {
    let cluster = cluster(3, 1, &[]).await;
    let master = &cluster.masters()[0];
    master.kill();
    let old = master.copy_data("old");
    cluster.start_all().await;
    cluster.run(&["table", "create", "t", "--family", "f", "--replicas", "1"]).await;
    master.kill();
    master.restore_data(&old);
    cluster.start_all().await;
    assert!(master.has_stale_log());
    cluster.masters()[1].kill();
    assert_eq!(cluster.client().list_tables().await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_clone_of_an_idle_server_leaves_the_original_in_its_place() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let (table, original) = (cluster.table("t", &[]).await, &cluster.region_servers()[0]);
    cluster.wait_healthy().await;
    let clone = cluster.add(Role::RegionServer, None);
    copy_directory(&original.data, &clone.data);
    cluster.start_all().await;
    assert!(clone.has_stale_log() && clone.log().contains("running on the original"), "{}", clone.log());
    Load::start(&table).verify().await;
    assert!(cluster.regions(&table).await[0].replicas.contains(&original.address));

    let (alone, beside) = (cluster.another(), cluster.another());
    let original = alone.add(Role::Standalone, None);
    alone.start_all().await;
    let clone = beside.add(Role::Standalone, None);
    copy_directory(&original.data, &clone.data);
    assert!(clone.option("--store", &alone.store()).start_expecting_error().await.contains("running on the original"));

    copy_directory(alone.store(), beside.path("files"));
    clone.option("--store", &beside.store());
    beside.start_all().await;
    for independent in [alone, beside] {
        fill(&independent.table("t", &[]).await, 0..10).await;
    }
}

#[tokio::test]
async fn the_collector_stops_at_a_checkpoint_that_is_newer_than_its_region() {
    let cluster = standalone(&[COLLECTING]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..10).await;
    table.flush().await.unwrap();
    let known = files_in(cluster.path("store/checkpoints/regions")).pop().unwrap();
    let newer = format!("{}000", known.display());
    fs::copy(known, &newer).unwrap();
    let unknown = cluster.path(&format!("store/tables/1/1-{:032x}.sst", 7));
    fs::write(&unknown, "a file that only the newer checkpoint has").unwrap();
    wait_for_problem(&cluster, "newer than what the cluster knows").await;
    assert!(fs::exists(&unknown).unwrap());
    fs::remove_file(newer).unwrap();
    until("collection to go on", async || !fs::exists(&unknown).unwrap()).await;
}

#[tokio::test]
async fn a_cluster_whose_store_is_recovered_stops_and_changes_nothing_there() {
    let cluster = cluster(1, 3, &[COLLECTING, "memtable.size=64KiB"]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..100).await;
    table.flush().await.unwrap();
    // The servers see nothing of the recovery until it is complete.
    cluster.all().iter().for_each(|server| server.set_stalled(true));
    cluster.run(&["recover", "--store", &cluster.store(), "--yes"]).await;
    let before = cluster.store_contents();
    cluster.all().iter().for_each(|server| server.set_stalled(false));
    let impatient = cluster.client().with_timeout(Duration::from_secs(1));
    assert!(impatient.create_snapshot("t", "s").await.is_err());
    for server in cluster.all() {
        assert_eq!(server.exit().await.code(), Some(1));
        assert!(server.log().contains("has been taken by 'terrace recover'"), "{}", server.log());
    }
    let after = cluster.store_contents();
    // A write that had passed its check before the stall may still land. It can only add a file that nothing uses.
    assert!(before.iter().all(|file| after.contains(file) || file.0.parent().unwrap().ends_with("probes")));
}

#[tokio::test]
async fn a_cluster_stops_although_the_recovery_of_its_store_is_interrupted() {
    let cluster = standalone(&[]).await;
    let (store, server) = (cluster.store(), &cluster.all()[0]);
    let arguments = ["recover", "--store", &store, "--yes"];
    tokio::select! {
        output = cluster.command(&arguments) => panic!("the recovery has ended too soon: {output:?}"),
        () = until("the marker to go", async || !fs::exists(format!("{store}/cluster")).unwrap()) => {}
    }
    assert!(server.exit().await.code() == Some(1) && server.log().contains("has been taken"), "{}", server.log());
    cluster.run(&arguments).await;
}

#[tokio::test]
async fn nothing_is_written_beneath_a_store_that_is_not_mounted() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..10).await;
    table.flush().await.unwrap();
    fs::rename(cluster.path("files"), cluster.path("unmounted")).unwrap();
    fs::create_dir(cluster.path("files")).unwrap();
    let impatient = cluster.client().with_timeout(Duration::from_secs(1));
    assert!(impatient.create_snapshot("t", "s").await.unwrap_err().message().contains("no cluster marker"));
    fill(&table, 10..20).await;
    wait_for_problem(&cluster, "no cluster marker").await;
    assert_eq!(files_in(cluster.path("files/images")), Vec::<std::path::PathBuf>::new());

    cluster.set_store_working(false);
    fs::remove_dir_all(cluster.path("files")).unwrap();
    fs::rename(cluster.path("unmounted"), cluster.path("files")).unwrap();
    cluster.set_store_working(true);
    cluster.wait_healthy().await;
    cluster.run(&["snapshot", "create", "t", "s"]).await;
}
