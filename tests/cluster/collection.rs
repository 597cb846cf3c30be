//! File collection, stepped round by round: its progress while regions change, and what it lists.

use std::fs;

use terrace_tests::{Cluster, HeldTask, files_in};

use crate::{COLLECTING, UNBALANCED, cluster, expect, fill, key, standalone};

/// Lets the collector go on, and holds it again once its next round has listed the store.
async fn next_round(cluster: &Cluster, held: Option<HeldTask>) -> HeldTask {
    cluster.arm("collect.listed");
    drop(held);
    cluster.reached("collect.listed").await
}

#[tokio::test]
async fn garbage_goes_while_a_table_splits_or_merges_in_every_round() {
    const ROWS: u64 = 200;
    // With no local copies and no cache, a read fails if a file was deleted too early.
    let cluster = cluster(1, 3, &["collect.interval=1s", UNBALANCED, "fast.capacity=0", "cache.size=0"]).await;
    let (table, client) = (cluster.table("t", &[&key(150)]).await, cluster.client());
    let mut listed = next_round(&cluster, None).await;
    for _ in 0..2 {
        fill(&table, 0..ROWS).await;
        table.flush().await.unwrap();
    }
    let garbage = files_in(cluster.path("store/tables"));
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
        cluster.arm("fence.sending");
        drop(listed);
        let fencing = cluster.reached("fence.sending").await;
        if rounds % 3 == 0 {
            let regions = cluster.regions(&table).await;
            client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
        } else {
            client.split_table_at("t", key(150 - 5 * rounds)).await.unwrap();
        }
        listed = next_round(&cluster, Some(fencing)).await;
        expect(&table, 0..ROWS).await;
    }
}

async fn listings(cluster: &Cluster) -> u64 {
    let metrics = cluster.all()[0].metrics().await.unwrap();
    let series = "terrace_store_requests_total{kind=\"list\",purpose=\"collection\"} ";
    metrics.lines().find_map(|line| line.strip_prefix(series)).expect(&metrics).parse().unwrap()
}

#[tokio::test]
async fn an_idle_tables_files_are_seldom_listed_and_an_orphan_among_them_still_goes() {
    /// The checkpoints of regions, those of the catalog, and the snapshot manifests.
    const DOCUMENT_LISTINGS: u64 = 3;
    let cluster = standalone(&[COLLECTING]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..10).await;
    table.flush().await.unwrap();
    let mut listed = None;
    for _ in 0..8 {
        listed = Some(next_round(&cluster, listed).await);
    }

    let orphan = cluster.path(&format!("store/tables/1/1-{:032x}.sst", 7));
    fs::write(&orphan, "an upload that nobody committed").unwrap();
    let (before, rounds) = (listings(&cluster).await, 23);
    for _ in 0..rounds {
        listed = Some(next_round(&cluster, listed).await);
    }
    assert!(!fs::exists(&orphan).unwrap());
    let of_ssts = listings(&cluster).await - before - rounds * DOCUMENT_LISTINGS;
    assert!((2..=8).contains(&of_ssts), "{of_ssts} of {rounds} rounds listed SSTs");
    drop(listed);
    expect(&table, 0..10).await;
}
