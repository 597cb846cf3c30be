//! SSTs that share objects: their collection, repair, backup and recovery.

use std::fs;
use std::path::PathBuf;

use terrace_client::{Family, KeyRange, Mutation, NewTable, Table};
use terrace_tests::{Cluster, eventually, files_in, until};

use crate::backups::damage;
use crate::salvage::wipe;
use crate::store::{collect, recover};
use crate::{COLLECTING, cluster, expect, fill, key, standalone};

const PACKING: &str = "store.packs=true";
const REGIONS: u64 = 8;
const ROWS: u64 = 20 * REGIONS;

fn packs(store: &str) -> Vec<PathBuf> {
    let is_pack = |file: &PathBuf| file.extension().is_some_and(|extension| extension == "pack");
    files_in(format!("{store}/tables")).into_iter().filter(is_pack).collect()
}

/// A flushed table whose regions share packs.
async fn packed_table(cluster: &Cluster) -> Table {
    let splits: Vec<_> = (1..REGIONS).map(|region| key(20 * region)).collect();
    let table = cluster.table("t", &splits.iter().map(String::as_str).collect::<Vec<_>>()).await;
    // On a busy machine the regions' flushes may miss each other.
    while packs(&cluster.store()).is_empty() {
        fill(&table, 0..ROWS).await;
        table.flush().await.unwrap();
    }
    table
}

fn store_holds(cluster: &Cluster, needle: &[u8]) -> bool {
    let holds = |file: &PathBuf| fs::read(file).is_ok_and(|bytes| bytes.windows(needle.len()).any(|it| it == needle));
    files_in(cluster.path("store/tables")).iter().any(holds)
}

#[tokio::test]
async fn a_pack_stays_while_one_sst_in_it_is_in_use_and_goes_with_the_last() {
    // With no local copies and no cache, a read fails if a pack was deleted too early.
    let cluster = cluster(1, 3, &[PACKING, COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
    let table = packed_table(&cluster).await;
    let shared = packs(&cluster.store());
    for region in 1..=REGIONS {
        table.delete_range(KeyRange::new(key(20 * (region - 1)), key(20 * region))).await.unwrap();
        // Two rounds delete what is unused, and the third has to wait for them.
        let mut held = None;
        for _ in 0..3 {
            cluster.arm("collect.listed");
            drop(held);
            held = Some(cluster.reached("collect.listed").await);
        }
        expect(&table, 20 * region..ROWS).await;
    }
    until("the packs are deleted", async || !shared.iter().any(|pack| pack.exists())).await;
}

#[tokio::test]
async fn a_deleted_cell_leaves_the_store_although_the_rest_of_its_pack_stays_in_use() {
    const SECRET: &[u8] = b"a8Zk3Qw9Lp0Xv5Tn7Rb2";
    let cluster = standalone(&[PACKING, COLLECTING, "compaction.period=1s"]).await;
    let client = cluster.client();
    client.create_table(NewTable::new("t").family(Family::new("f")).family(Family::new("g"))).await.unwrap();
    let table = client.table("t");
    fill(&table, 0..100).await;
    table.mutate(Mutation::new("secret").put("g", "q", SECRET)).await.unwrap();
    table.flush().await.unwrap();
    assert!(store_holds(&cluster, SECRET));

    table.mutate(Mutation::new("secret").delete_family("g")).await.unwrap();
    table.flush().await.unwrap();
    until("the cell is gone", async || !store_holds(&cluster, SECRET)).await;
    expect(&table, 0..100).await;
}

#[tokio::test]
async fn damaged_and_lost_packs_are_rebuilt_from_local_copies() {
    let cluster = standalone(&[PACKING]).await;
    packed_table(&cluster).await;
    let pack = packs(&cluster.store()).remove(0);
    let intact = fs::read(&pack).unwrap();
    let accidents: [fn(&std::path::Path); 2] = [damage, |pack| fs::remove_file(pack).unwrap()];
    for accident in accidents {
        accident(&pack);
        cluster.run(&["verify", "t"]).await;
        assert!(fs::read(&pack).unwrap() == intact);
    }
}

#[tokio::test]
async fn snapshots_share_packs_and_backups_hold_each_sst_by_itself() {
    let cluster = standalone(&[PACKING, COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
    packed_table(&cluster).await;
    let (backups, shared) = (cluster.path("backups"), packs(&cluster.store()));
    cluster.run(&["snapshot", "create", "t", "monday"]).await;
    for _ in 0..2 {
        cluster.run(&["snapshot", "export", "monday", "--to", &backups]).await;
    }
    assert!(packs(&backups).is_empty() && files_in(format!("{backups}/tables")).len() as u64 >= REGIONS);
    cluster.run(&["snapshot", "restore", "monday", "clone"]).await;
    expect(&cluster.client().table("clone"), 0..ROWS).await;

    let client = cluster.client();
    for table in ["t", "clone"] {
        client.drop_table(table).await.unwrap();
    }
    client.delete_snapshot("monday").await.unwrap();
    until("the packs are deleted", async || !shared.iter().any(|pack| pack.exists())).await;
    cluster.run(&["snapshot", "restore", "monday", "copy", "--from", &backups]).await;
    expect(&client.table("copy"), 0..ROWS).await;
}

#[tokio::test]
async fn a_region_salvaged_from_its_checkpoint_and_a_recovered_cluster_keep_their_packs() {
    let cluster = cluster(1, 3, &[PACKING, COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
    let table = packed_table(&cluster).await;
    let regions = cluster.regions(&table).await;
    wipe(&cluster.region_servers()).await;
    for region in regions {
        // The master refuses until it knows that the replicas are lost.
        let salvage = async || cluster.client().salvage_region(region.id).await.map_err(|error| error.to_string());
        eventually("the salvage", salvage).await;
    }
    collect(&cluster).await;
    expect(&table, 0..ROWS).await;

    let recovered = recover(&cluster).await;
    assert!(!packs(&recovered.store()).is_empty());
    expect(&recovered.client().table("t"), 0..ROWS).await;
}
