//! Servers are started on old copies and clones of their data directories, and clusters lose their stores.

use std::time::Duration;

use terrace_client::{ErrorKind, Family, NewTable, Scan};
use terrace_sim::{Cluster, Role, Server, scenario, until};

use crate::support::{
    COLLECTING, Load, Object, UNBALANCED, cluster, contents, expect, fill, has_stale_log, kill, objects, recover,
    standalone, wait_for_problem,
};

/// Deletes the nodes' records of their sync counts, as if only a binary of cluster version 1 had used the store.
fn delete_node_records(cluster: &Cluster) {
    objects(cluster, "nodes/").iter().for_each(|record| record.remove());
}

async fn is_refused_and_changes_nothing(cluster: &Cluster, server: &Server, evidence: &str) {
    let before = contents(cluster);
    let printed = server.start_expecting_error().await;
    assert!(
        printed.contains("is an old copy") && printed.contains(evidence) && printed.contains("'terrace recover"),
        "{printed}"
    );
    assert!(contents(cluster) == before);
}

#[test]
fn a_standalone_server_refuses_an_old_copy_and_takes_the_current_directory_back() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
        fill(&table, 0..10).await;
        let old = server.copy_disk();
        fill(&table, 10..20).await;
        server.stop().await;
        let current = server.copy_disk();

        server.restore_disk(&old);
        is_refused_and_changes_nothing(&cluster, server, "the store has seen a later state").await;
        delete_node_records(&cluster);
        is_refused_and_changes_nothing(&cluster, server, "ahead of its log").await;

        server.restore_disk(&current);
        cluster.start_all().await;
        expect(&table, 0..20).await;
    });
}

#[test]
fn a_sole_master_that_is_behind_the_catalogs_checkpoint_is_refused() {
    scenario(async || {
        let cluster = cluster(1, 1, &[COLLECTING]).await;
        let master = &cluster.masters()[0];
        let old = master.copy_disk();
        cluster.client().create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
        kill(&cluster);
        master.restore_disk(&old);
        delete_node_records(&cluster);
        is_refused_and_changes_nothing(&cluster, master, "of the catalog").await;
    });
}

#[test]
fn an_old_copy_of_a_running_region_server_does_not_outvote_the_only_full_log() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let [restored, lagging, full] = &cluster.region_servers()[..] else { unreachable!() };
        lagging.kill();
        fill(&table, 0..10).await;
        let (old, records) = (restored.copy_disk(), objects(&cluster, "nodes/"));
        let read_records = || records.iter().map(|record| record.read().unwrap()).collect::<Vec<_>>();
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
        restored.restore_disk(&old);

        restored.start().await;
        lagging.start().await;
        assert!(has_stale_log(restored) && !has_stale_log(lagging));
        let impatient = cluster.client().with_timeout(Duration::from_secs(2)).table("t");
        assert_eq!(impatient.count(Scan::new()).await.unwrap_err().kind(), ErrorKind::Unavailable);
        cluster.start_all().await;
        expect(&table, 0..102).await;
    });
}

#[test]
fn a_peer_that_was_down_at_the_start_stops_an_old_copy_when_it_returns() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.region_servers()[0]);
        server.stop().await;
        let old = server.copy_disk();
        cluster.start_all().await;
        fill(&table, 0..10).await;
        for server in cluster.all().iter().rev() {
            server.stop().await;
        }
        server.restore_disk(&old);
        delete_node_records(&cluster);

        server.start().await;
        assert!(!has_stale_log(server));
        cluster.masters()[0].start().await;
        assert!(server.exit().await.is_err() && server.log().contains("old copy"), "{}", server.log());
        cluster.masters()[0].kill();
        server.spawn();
        until("the log to be set aside with no peer running", async || has_stale_log(server)).await;
        cluster.start_all().await;
        expect(&table, 0..10).await;
    });
}

#[test]
fn an_old_copy_of_one_of_three_masters_rejoins_as_a_new_one() {
    scenario(async || {
        let cluster = cluster(3, 1, &[]).await;
        let master = &cluster.masters()[0];
        master.kill();
        let old = master.copy_disk();
        cluster.start_all().await;
        cluster.client().create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
        master.kill();
        master.restore_disk(&old);
        cluster.start_all().await;
        assert!(has_stale_log(master));
        cluster.masters()[1].kill();
        assert_eq!(cluster.client().list_tables().await.unwrap().len(), 1);
    });
}

#[test]
fn a_clone_of_an_idle_server_leaves_the_original_in_its_place() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let (table, original) = (cluster.table("t", &[]).await, &cluster.region_servers()[0]);
        cluster.wait_healthy().await;
        let clone = cluster.add(Role::RegionServer);
        clone.restore_disk(&original.copy_disk());
        cluster.start_all().await;
        assert!(has_stale_log(&clone) && clone.log().contains("running on the original"), "{}", clone.log());
        Load::start(&table).verify().await;
        assert!(cluster.regions(&table).await[0].replicas.contains(&original.address));

        let (alone, beside) = (cluster.another(), cluster.another());
        let original = alone.add(Role::Standalone);
        alone.start_all().await;
        let clone = beside.add(Role::Standalone);
        clone.restore_disk(&original.copy_disk());
        clone.arguments.lock().store = alone.store().to_owned();
        assert!(clone.start_expecting_error().await.contains("running on the original"));

        contents(&alone).into_iter().for_each(|(name, bytes)| beside.objects().write(&name, bytes));
        clone.arguments.lock().store = beside.store().to_owned();
        beside.start_all().await;
        for independent in [alone, beside] {
            fill(&independent.table("t", &[]).await, 0..10).await;
        }
    });
}

#[test]
fn the_collector_stops_at_a_checkpoint_that_is_newer_than_its_region() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..10).await;
        table.flush().await.unwrap();
        let known = objects(&cluster, "checkpoints/regions/").pop().unwrap();
        let newer = Object::new(&cluster, format!("{}000", known.name));
        newer.write(known.read().unwrap());
        let unknown = Object::new(&cluster, format!("tables/1/1-{:032x}.sst", 7));
        unknown.write("a file that only the newer checkpoint has");
        wait_for_problem(&cluster, "newer than what the cluster knows").await;
        assert!(unknown.exists());
        newer.remove();
        until("collection to go on", async || !unknown.exists()).await;
    });
}

#[test]
fn a_cluster_whose_store_is_recovered_stops_and_changes_nothing_there() {
    scenario(async || {
        let cluster = cluster(1, 3, &[COLLECTING, "memtable.size=64KiB"]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..100).await;
        table.flush().await.unwrap();
        // The servers see nothing of the recovery until it is complete.
        cluster.all().iter().for_each(|server| server.set_stalled(true));
        assert!(recover(&cluster).await.0);
        let before = contents(&cluster);
        cluster.all().iter().for_each(|server| server.set_stalled(false));
        let impatient = cluster.client().with_timeout(Duration::from_secs(1));
        assert!(impatient.create_snapshot("t", "s").await.is_err());
        for server in cluster.all() {
            server.exit().await.unwrap_err();
            assert!(server.log().contains("has been taken by 'terrace recover'"), "{}", server.log());
        }
        let after = contents(&cluster);
        // A write that had passed its check before the stall may still land. It can only add a file that nothing uses.
        assert!(before.iter().all(|file| after.contains(file) || file.0.starts_with("probes/")));
    });
}

#[test]
fn a_cluster_stops_although_the_recovery_of_its_store_is_interrupted() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let (marker, server) = (Object::new(&cluster, "cluster"), &cluster.all()[0]);
        tokio::select! {
            output = recover(&cluster) => panic!("the recovery has ended too soon: {output:?}"),
            () = until("the marker to go", async || !marker.exists()) => {}
        }
        assert!(server.exit().await.is_err() && server.log().contains("has been taken"), "{}", server.log());
        assert!(recover(&cluster).await.0);
    });
}
