//! File collection, stepped round by round: its progress while regions change, and what it lists.

use std::time::Duration;

use terrace_client::Restore;
use terrace_env::time::timeout;
use terrace_proto::v1;
use terrace_proto::v1::admin_client::AdminClient;
use terrace_sim::{Cluster, scenario};

use crate::support::{
    COLLECTING, Held, Object, UNBALANCED, arm, cluster, collect, expect, fill, key, objects, reached, standalone,
};

/// Lets the collector go on, and holds it again once its next round has listed the store.
async fn next_round(cluster: &Cluster, held: Option<Held>) -> Held {
    arm("collect.listed");
    drop(held);
    reached(cluster, "collect.listed").await
}

#[test]
fn garbage_goes_while_a_table_splits_or_merges_in_every_round() {
    scenario(async || {
        const ROWS: u64 = 200;
        // With no local copies and no cache, a read fails if a file was deleted too early.
        let cluster = cluster(1, 3, &["collect.interval=1s", UNBALANCED, "fast.capacity=0", "cache.size=0"]).await;
        let (table, client) = (cluster.table("t", &[&key(150)]).await, cluster.client());
        let mut listed = next_round(&cluster, None).await;
        for _ in 0..2 {
            fill(&table, 0..ROWS).await;
            table.flush().await.unwrap();
        }
        let garbage = objects(&cluster, "tables/");
        table.compact().await.unwrap();
        assert!(!garbage.is_empty() && garbage.iter().all(|file| file.exists()));

        let mut rounds = 0;
        while rounds < 6 || garbage.iter().any(|file| file.exists()) {
            rounds += 1;
            assert!(rounds <= 20, "the garbage is still there");
            // A table that is unchanged and has no garbage would get no fence.
            fill(&table, 0..1).await;
            table.flush().await.unwrap();
            // The first region changes after the collector has read the map, and before the region gets its fence.
            arm("fence.sending");
            drop(listed);
            let fencing = reached(&cluster, "fence.sending").await;
            if rounds % 3 == 0 {
                let regions = cluster.regions(&table).await;
                client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
            } else {
                client.split_table_at("t", key(150 - 5 * rounds)).await.unwrap();
            }
            listed = next_round(&cluster, Some(fencing)).await;
            expect(&table, 0..ROWS).await;
        }
    });
}

async fn listings(cluster: &Cluster) -> u64 {
    let metrics = cluster.all()[0].http_get("/metrics").await.unwrap();
    let series = "terrace_store_requests_total{kind=\"list\",purpose=\"collection\"} ";
    metrics.lines().find_map(|line| line.strip_prefix(series)).expect(&metrics).parse().unwrap()
}

#[test]
fn an_idle_tables_files_are_seldom_listed_and_an_orphan_among_them_still_goes() {
    scenario(async || {
        /// The checkpoints of regions, those of the catalog, the snapshot manifests, and the log archive.
        const DOCUMENT_LISTINGS: u64 = 4;
        let cluster = standalone(&[COLLECTING]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..10).await;
        table.flush().await.unwrap();
        let mut listed = None;
        for _ in 0..8 {
            listed = Some(next_round(&cluster, listed).await);
        }

        let orphan = Object::new(&cluster, format!("tables/1/1-{:032x}.sst", 7));
        orphan.write("an upload that nobody committed");
        let (before, rounds) = (listings(&cluster).await, 23);
        for _ in 0..rounds {
            listed = Some(next_round(&cluster, listed).await);
        }
        assert!(!orphan.exists());
        let of_ssts = listings(&cluster).await - before - rounds * DOCUMENT_LISTINGS;
        assert!((2..=8).contains(&of_ssts), "{of_ssts} of {rounds} rounds listed SSTs");
        drop(listed);
        expect(&table, 0..10).await;
    });
}

/// Runs `operation`, holds it at the crash point, and runs `meanwhile` there.
async fn run_held<T>(
    cluster: &Cluster,
    operation: impl Future<Output = terrace_client::Result<T>>,
    point: &str,
    meanwhile: impl Future<Output = ()>,
) {
    arm(point);
    let hold = async {
        let _held = reached(cluster, point).await;
        meanwhile.await;
    };
    tokio::join!(async { operation.await.unwrap() }, hold);
}

#[test]
fn collection_goes_on_during_exports_and_restores_and_keeps_their_files() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
        let (client, backups) = (cluster.client(), "sim://backups");
        // Only the operation that is held then needs the snapshot's files.
        let delete_all_and_collect = async |table: &str| {
            client.drop_table(table).await.unwrap();
            client.delete_snapshot("s").await.unwrap();
            collect(&cluster).await;
        };
        fill(&cluster.table("t", &[]).await, 0..50).await;
        client.create_snapshot("t", "s").await.unwrap();
        let exported = objects(&cluster, "tables/");
        assert!(!exported.is_empty());
        let export = client.export_snapshot("s", backups);
        run_held(&cluster, export, "export.starting", delete_all_and_collect("t")).await;

        let import = client.restore_snapshot(Restore::new("s", "imported").from_store(backups));
        run_held(&cluster, import, "restore.prepared", collect(&cluster)).await;
        expect(&client.table("imported"), 0..50).await;
        assert!(exported.iter().all(|file| !file.exists()), "the export's pin has ended");

        client.create_snapshot("imported", "s").await.unwrap();
        let restore = client.restore_snapshot(Restore::new("s", "restored"));
        run_held(&cluster, restore, "restore.prepared", delete_all_and_collect("imported")).await;
        expect(&client.table("restored"), 0..50).await;
    });
}

#[test]
fn a_retried_drop_waits_for_the_replicas_to_go() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        cluster.table("t", &[]).await;
        let master = AdminClient::new(terrace_proto::channel(&cluster.addresses()).unwrap());
        let attempt =
            async || master.clone().drop_table(v1::DropTableRequest { request_id: 7, name: "t".into() }).await;
        arm("remove-replica.sending");
        let held = tokio::select! {
            dropped = attempt() => panic!("{dropped:?}"),
            held = reached(&cluster, "remove-replica.sending") => held,
        };
        // A retry that does not wait answers well within this time.
        timeout(Duration::from_secs(2), attempt()).await.unwrap_err();
        drop(held);
        attempt().await.unwrap();
        assert_eq!(cluster.all()[0].metric("replicas").await, 0);
    });
}
