//! Recovery from stores that are damaged or still in use, and the replacement of lost masters.

use bytes::Bytes;
use terrace_client::{Alter, Family, Mutation, NewTable, Restore};
use terrace_master::{MasterRecovery, RecoveryOptions};
use terrace_sim::{Cluster, scenario, until};
use terrace_store::Store;

use crate::support::{
    COLLECTING, Load, Object, UNBALANCED, cluster, collect, expect, fill, inspect, key, kill, objects, recover,
    recover_accepting_loss, recover_masters, recover_with, standalone, successor,
};

/// The documents of a directory in the store, ordered by the numbers in their names.
fn documents(cluster: &Cluster, directory: &str) -> Vec<Object> {
    let mut files = objects(cluster, &format!("{directory}/"));
    files.retain(|file| numbers(file).is_some());
    files.sort_by_key(numbers);
    files
}

fn numbers(file: &Object) -> Option<Vec<u64>> {
    file.file_name().split('-').map(|number| number.parse().ok()).collect()
}

async fn table_names(cluster: &Cluster) -> Vec<String> {
    cluster.client().list_tables().await.unwrap().into_iter().map(|table| table.name).collect()
}

#[test]
fn a_damaged_checkpoint_is_a_loss_only_if_it_is_its_regions_latest() {
    scenario(async || {
        let old = standalone(&[]).await;
        let table = old.table("t", &[&key(50)]).await;
        for rows in [0..10, 10..60, 60..100] {
            fill(&table, rows).await;
            table.flush().await.unwrap();
        }
        kill(&old);
        // As file collection does, once the checkpoints cover the archive.
        objects(&old, "archive/").iter().for_each(Object::remove);
        let checkpoints = documents(&old, "checkpoints/regions");
        checkpoints[0].damage();
        assert_eq!(inspect(&old).await, (true, Vec::new()));

        checkpoints.last().unwrap().damage();
        let (succeeded, found) = recover(&old).await;
        let [lost] = found.try_into().unwrap();
        assert!(
            !succeeded
                && lost.table.as_deref() == Some("t")
                && lost.range.start == key(50)
                && lost.range.end.is_empty(),
            "{lost:?}"
        );
        recover_accepting_loss(&old).await;
        expect(&successor(&old).await.client().table("t"), 0..60).await;
    });
}

#[test]
fn tables_and_snapshots_that_the_last_intact_catalog_lacks_are_rebuilt() {
    scenario(async || {
        let old = standalone(&[]).await;
        fill(&old.table("t", &[]).await, 0..10).await;
        old.client().create_snapshot("t", "broken").await.unwrap();
        let intact = documents(&old, "checkpoints/catalog");
        documents(&old, "images")[0].damage();
        old.client().drop_table("t").await.unwrap();
        for name in ["t", "u"] {
            fill(&old.table(name, &[&key(20)]).await, 0..40).await;
            old.client().table(name).flush().await.unwrap();
            old.client().create_snapshot(name, name).await.unwrap();
        }
        kill(&old);
        documents(&old, "checkpoints/catalog").iter().filter(|file| !intact.contains(file)).for_each(Object::damage);

        // Recover twice, as an operator would who has not seen the first run finish.
        assert!(recover(&old).await.0);
        let (succeeded, found) = recover(&old).await;
        assert!(succeeded && found.iter().any(|damage| damage.snapshot.as_deref() == Some("broken")), "{found:?}");
        let new = successor(&old).await;
        new.client().restore_snapshot(Restore::new("u", "v")).await.unwrap();
        for name in ["t", "u", "v"] {
            expect(&new.client().table(name), 0..40).await;
        }

        kill(&new);
        documents(&new, "checkpoints/catalog").iter().for_each(|file| file.write("damaged"));
        assert!(!recover(&new).await.0);
        assert!(recover_with(&new, RecoveryOptions { accept_loss: true, replicas: Some(1), quick: false }).await.0);
        let newer = successor(&new).await;
        assert_eq!(table_names(&newer).await, ["t", "u", "v"]);
        assert_eq!(newer.client().status().await.unwrap().cluster_version, 2, "its files have that version's formats");
        expect(&newer.client().table("v"), 0..40).await;
    });
}

#[test]
fn a_recovery_reads_the_store_again_once_the_old_cluster_is_shut_out() {
    scenario(async || {
        let old = standalone(&[]).await;
        let table = old.table("t", &[]).await;
        for rows in [0..10, 10..20] {
            fill(&table, rows).await;
            table.flush().await.unwrap();
        }
        kill(&old);
        let checkpoint = documents(&old, "checkpoints/regions").pop().unwrap();
        let (marker, intact) = (Object::new(&old, "cluster"), checkpoint.read().unwrap());
        let owner = marker.read().unwrap();
        // Stands for a write that the old cluster began under its lease.
        let recover_with_late_write = async |bytes: &[u8]| {
            checkpoint.remove();
            let write = async {
                until("the marker to go", async || !marker.exists()).await;
                checkpoint.write(bytes.to_vec());
            };
            tokio::join!(recover(&old), write).0.0
        };
        assert!(!recover_with_late_write(b"damaged").await);
        assert_eq!(marker.read().unwrap(), owner);
        assert!(recover_with_late_write(&intact).await);
        assert_eq!(objects(&old, "nodes/"), [] as [Object; 0]);
        expect(&successor(&old).await.client().table("t"), 0..20).await;
        assert!(numbers(&documents(&old, "checkpoints/catalog").pop().unwrap()).unwrap()[0] > 1_000_000);
    });
}

/// Leaves `kept` as the catalog's only checkpoint, as if no later one had been written.
fn rewind_catalog(cluster: &Cluster, kept: &(Object, Bytes)) {
    documents(cluster, "checkpoints/catalog").iter().for_each(|file| file.remove());
    kept.0.write(kept.1.clone());
}

fn latest_catalog(cluster: &Cluster) -> (Object, Bytes) {
    let file = documents(cluster, "checkpoints/catalog").pop().unwrap();
    (file.clone(), file.read().unwrap())
}

#[test]
fn masters_are_replaced_under_load_and_learn_what_their_checkpoint_lacks() {
    scenario(async || {
        let cluster = cluster(3, 3, &[COLLECTING, UNBALANCED, "fast.capacity=0", "cache.size=0"]).await;
        let (client, loaded) = (cluster.client(), cluster.table("loaded", &["m"]).await);
        let mut load = Load::start(&loaded);
        fill(&cluster.table("source", &[]).await, 0..30).await;
        cluster.table("again", &[]).await;
        client.create_snapshot("source", "early").await.unwrap();
        let checkpoint = latest_catalog(&cluster);

        client.alter_table("loaded", Alter::new().set_family(Family::new("g"))).await.unwrap();
        client.split_table_at("loaded", "e").await.unwrap();
        client.drop_table("again").await.unwrap();
        client.create_table(NewTable::new("again").family(Family::new("f")).split(key(10)).replicas(2)).await.unwrap();
        fill(&client.table("again"), 0..20).await;
        client.create_snapshot("again", "late").await.unwrap();
        fill(&client.table("again"), 20..40).await;
        cluster.client().restore_snapshot(Restore::new("early", "restored")).await.unwrap();
        load.advance().await;

        // A follower outlives the others. It exits when it has been replaced, and comes back with its data directory.
        let (mut masters, before) = (cluster.masters(), client.status().await.unwrap());
        let survivor =
            masters.remove(masters.iter().position(|master| master.address != before.leading_master).unwrap());
        for lost in masters {
            lost.kill();
            lost.wipe_disk();
        }
        rewind_catalog(&cluster, &checkpoint);
        MasterRecovery::read(Store::open(cluster.store()).unwrap(), false).await.unwrap();
        assert!(!Object::new(&cluster, "recovery").exists());
        recover_masters(&cluster).await;
        assert!(survivor.exit().await.is_err());
        load.advance().await;
        cluster.start_all().await;
        assert!(survivor.log().contains("rejoins as a new one"));

        assert_eq!(client.status().await.unwrap().cluster_id, before.cluster_id);
        assert!(!Object::new(&cluster, "recovery").exists());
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
        cluster.client().restore_snapshot(Restore::new("late", "late")).await.unwrap();
        for (name, rows) in [("again", 0..40), ("restored", 0..30), ("late", 0..20)] {
            expect(&fresh.table(name), rows).await;
        }
        load.verify().await;
        loaded.mutate(Mutation::new("row").put("g", "q", "v").put("h", "q", "v")).await.unwrap();
    });
}

#[test]
fn a_table_whose_servers_were_down_while_the_masters_were_replaced_keeps_its_files() {
    scenario(async || {
        let cluster = cluster(1, 2, &[COLLECTING, UNBALANCED, "fast.capacity=0", "cache.size=0"]).await;
        let client = cluster.client();
        let create = async |name| {
            client.create_table(NewTable::new(name).family(Family::new("f")).replicas(1)).await.unwrap();
            client.table(name)
        };
        fill(&create("source").await, 0..30).await;
        client.create_snapshot("source", "s").await.unwrap();
        let shared = objects(&cluster, "tables/");
        let checkpoint = latest_catalog(&cluster);
        cluster.client().restore_snapshot(Restore::new("s", "t")).await.unwrap();
        let (master, absent) = (cluster.masters().remove(0), cluster.leader(&client.table("t"), "").await);
        master.kill();
        absent.kill();
        let old_disk = master.copy_disk();
        rewind_catalog(&cluster, &checkpoint);
        // A master of the first release has no record in the store.
        objects(&cluster, "nodes/").iter().for_each(|record| record.remove());
        recover_masters(&cluster).await;

        master.restore_disk(&old_disk);
        assert!(master.start_expecting_error().await.contains("has replaced this master"));
        master.wipe_disk();
        master.start().await;
        client.delete_snapshot("s").await.unwrap();
        client.drop_table("source").await.unwrap();
        let before = objects(&cluster, "tables/");
        let newer = create("t").await;
        for rows in [0..5, 5..10] {
            fill(&newer, rows).await;
            newer.flush().await.unwrap();
        }
        let mut garbage = objects(&cluster, "tables/");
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
    });
}

/// A replacement of the masters relies on that to stop the old ones.
#[test]
fn idle_masters_that_hear_each_other_read_their_records_at_every_check() {
    scenario(async || {
        /// A check makes two reads, and a minute of checks that skip the record makes twenty.
        const MAX_READS: u64 = 15;
        let cluster = cluster(3, 1, &[]).await;
        let leader = cluster.client().status().await.unwrap().leading_master;
        let follower = cluster.masters().into_iter().find(|master| master.address != leader).unwrap();
        let reads = async || follower.metric(r#"store_requests_total{kind="get",purpose="metadata"}"#).await;
        // The first time, a master may have found its record missing only because its log had grown.
        for _ in 0..2 {
            let before = reads().await;
            objects(&cluster, "nodes/").iter().for_each(|record| record.remove());
            until("the masters' new records", async || objects(&cluster, "nodes/").len() >= 3).await;
            assert!(reads().await - before <= MAX_READS);
        }
    });
}
