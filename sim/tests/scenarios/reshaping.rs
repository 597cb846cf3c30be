//! Splits, merges and moves, both requested and automatic.

use terrace_client::{RegionInfo, Select};
use terrace_sim::{scenario, until};

use crate::support::{COLLECTING, Load, cluster, expect, fill, key, objects, standalone};

fn bytes(region: &RegionInfo) -> u64 {
    region.fast_bytes + region.slow_bytes
}

#[test]
fn ascending_keys_keep_region_sizes_bounded() {
    scenario(async || {
        const LIMIT: u64 = 512 << 10;
        let cluster = cluster(1, 3, &["split.size=512KiB", "memtable.size=1MiB"]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..4000).await;
        table.flush().await.unwrap();
        let bounded =
            |regions: &[RegionInfo]| regions.len() >= 8 && regions.iter().all(|region| bytes(region) <= LIMIT);
        let regions = cluster.regions_when(&table, "every region to be within the limit", bounded).await;
        assert!(regions.len() <= 32, "{regions:?}");
        expect(&table, 0..4000).await;
    });
}

#[test]
fn one_far_key_does_not_make_a_split_repeat_without_end() {
    scenario(async || {
        let cluster = standalone(&["split.size=1MiB"]).await;
        let table = cluster.table("t", &[]).await;
        table.put("~", "f", "q", "v").await.unwrap();
        fill(&table, 0..1200).await;
        let bounded =
            |regions: &[RegionInfo]| regions.len() > 1 && regions.iter().all(|it| (1..1 << 20).contains(&bytes(it)));
        let regions = cluster.regions_when(&table, "the split", bounded).await;
        assert!(regions.len() == 2 && regions.iter().all(|region| bytes(region) > 300 << 10), "{regions:?}");
    });
}

#[test]
fn a_small_hot_region_splits_where_its_traffic_halves() {
    scenario(async || {
        let cluster = cluster(1, 3, &["split.load=500"]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..1000).await;
        until("a split", async || {
            let rows = (0..1000).map(|n| key(900 + n % 100));
            table
                .get_many(rows, &Select::new().column("f", "none"))
                .await
                .into_iter()
                .for_each(|row| drop(row.unwrap()));
            table.regions().await.unwrap().len() > 1
        })
        .await;
        let border = String::from_utf8_lossy(&cluster.regions(&table).await[1].range.start).into_owned();
        assert!((key(925)..key(975)).contains(&border), "{border}");
        expect(&table, 0..1000).await;
    });
}

#[test]
fn small_idle_neighbours_merge() {
    scenario(async || {
        let cluster = cluster(1, 3, &["merge.after=500ms"]).await;
        let table = cluster.table("t", &[&key(10), &key(20), &key(30), &key(40)]).await;
        fill(&table, 0..50).await;
        cluster.regions_when(&table, "one region", |regions| regions.len() == 1).await;
        cluster.wait_healthy().await;
        expect(&table, 0..50).await;
    });
}

/// Makes `attempts` numbered attempts, and more until one has succeeded. Any may lose a race and be refused.
async fn race(what: &str, attempts: usize, attempt: impl AsyncFn(usize) -> bool) {
    let (mut made, mut succeeded) = (0, false);
    while made < attempts || !succeeded {
        assert!(made < 2 * attempts, "no {what} has succeeded");
        succeeded |= attempt(made).await;
        made += 1;
    }
}

#[test]
fn splits_merges_and_moves_that_race_each_other_leave_the_table_whole() {
    scenario(async || {
        let cluster = cluster(1, 4, &[COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
        let (table, client, servers) = (cluster.table("t", &["m"]).await, cluster.client(), cluster.region_servers());
        let load = Load::start(&table);
        let split = race("split", 25, async |n| {
            let keys = ["e", "m", "t", "p000005", "b000009"];
            client.split_table_at("t", keys[n % keys.len()]).await.is_ok()
        });
        let merge = race("merge", 25, async |n| {
            let regions = cluster.regions(&table).await;
            client.merge_regions(regions[n % regions.len()].id, regions[(n + 1) % regions.len()].id).await.is_ok()
        });
        let relocate = race("move", 12, async |n| {
            let regions = cluster.regions(&table).await;
            client.move_region(regions[n % regions.len()].id, &servers[n % 4].address, None).await.is_ok()
        });
        tokio::join!(split, merge, relocate);
        cluster.wait_healthy().await;
        cluster.regions(&table).await;
        load.verify().await;
    });
}

#[test]
fn clipped_files_are_compacted_away_in_time() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..300).await;
        cluster.client().split_table("t").await.unwrap();
        let [shared] = &objects(&cluster, "tables/")[..] else { panic!("the halves share one file") };
        // A region must be left alone for a minute first.
        until("the shared file to go", async || !shared.exists()).await;
        expect(&table, 0..300).await;
    });
}
