//! SSTs that share objects: their collection, repair, backup and recovery.

use terrace_client::{Family, KeyRange, Mutation, NewTable, Restore, Table};
use terrace_sim::{Cluster, eventually, scenario, until};
use terrace_store::sim::SimStore;

use crate::support::{
    COLLECTING, Object, arm, cluster, collect, expect, fill, key, objects, reached, recovered, standalone, wipe,
};

const PACKING: &str = "store.packs=true";
const REGIONS: u64 = 8;
const ROWS: u64 = 20 * REGIONS;

fn packs(cluster: &Cluster) -> Vec<Object> {
    objects(cluster, "tables/").into_iter().filter(|file| file.name.ends_with(".pack")).collect()
}

/// A flushed table whose regions share packs.
async fn packed_table(cluster: &Cluster) -> Table {
    let splits: Vec<_> = (1..REGIONS).map(|region| key(20 * region)).collect();
    let table = cluster.table("t", &splits.iter().map(String::as_str).collect::<Vec<_>>()).await;
    fill(&table, 0..ROWS).await;
    table.flush().await.unwrap();
    assert!(!packs(cluster).is_empty());
    table
}

fn store_holds(cluster: &Cluster, needle: &[u8]) -> bool {
    let holds = |file: &Object| file.read().is_some_and(|bytes| bytes.windows(needle.len()).any(|it| it == needle));
    objects(cluster, "tables/").iter().any(holds)
}

#[test]
fn a_pack_stays_while_one_sst_in_it_is_in_use_and_goes_with_the_last() {
    scenario(async || {
        // With no local copies and no cache, a read fails if a pack was deleted too early.
        let cluster = cluster(1, 3, &[PACKING, COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
        let table = packed_table(&cluster).await;
        let shared = packs(&cluster);
        for region in 1..=REGIONS {
            table.delete_range(KeyRange::new(key(20 * (region - 1)), key(20 * region))).await.unwrap();
            // Two rounds delete what is unused, and the third has to wait for them.
            let mut held = None;
            for _ in 0..3 {
                arm("collect.listed");
                drop(held);
                held = Some(reached(&cluster, "collect.listed").await);
            }
            expect(&table, 20 * region..ROWS).await;
        }
        until("the packs are deleted", async || !shared.iter().any(|pack| pack.exists())).await;
    });
}

#[test]
fn a_deleted_cell_leaves_the_store_although_the_rest_of_its_pack_stays_in_use() {
    scenario(async || {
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
    });
}

#[test]
fn damaged_and_lost_packs_are_rebuilt_from_local_copies() {
    scenario(async || {
        let cluster = standalone(&[PACKING]).await;
        packed_table(&cluster).await;
        let pack = packs(&cluster).remove(0);
        let intact = pack.read().unwrap();
        for accident in [Object::damage, Object::remove] {
            accident(&pack);
            assert!(cluster.client().verify_table("t").await.unwrap().findings.iter().all(|finding| finding.repaired));
            assert!(pack.read().unwrap() == intact);
        }
    });
}

#[test]
fn snapshots_share_packs_and_backups_hold_each_sst_by_itself() {
    scenario(async || {
        let cluster = standalone(&[PACKING, COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
        packed_table(&cluster).await;
        let (backups, shared) = ("sim://backups", packs(&cluster));
        cluster.client().create_snapshot("t", "monday").await.unwrap();
        for _ in 0..2 {
            cluster.client().export_snapshot("monday", backups).await.unwrap();
        }
        let exported = SimStore::at(backups).list("tables/");
        assert!(exported.len() as u64 >= REGIONS && !exported.iter().any(|(name, _)| name.ends_with(".pack")));
        cluster.client().restore_snapshot(Restore::new("monday", "clone")).await.unwrap();
        expect(&cluster.client().table("clone"), 0..ROWS).await;

        let client = cluster.client();
        for table in ["t", "clone"] {
            client.drop_table(table).await.unwrap();
        }
        client.delete_snapshot("monday").await.unwrap();
        until("the packs are deleted", async || !shared.iter().any(|pack| pack.exists())).await;
        client.restore_snapshot(Restore::new("monday", "copy").from_store(backups)).await.unwrap();
        expect(&client.table("copy"), 0..ROWS).await;
    });
}

#[test]
fn a_region_salvaged_from_its_checkpoint_and_a_recovered_cluster_keep_their_packs() {
    scenario(async || {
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

        let recovered = recovered(&cluster).await;
        assert!(!packs(&recovered).is_empty());
        expect(&recovered.client().table("t"), 0..ROWS).await;
    });
}
