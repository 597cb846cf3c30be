//! Splits, merges and moves, both requested and automatic.

use terrace_client::{Family, NewTable, Placement, RegionInfo, Select};
use terrace_tests::{Load, files_in, until};

use crate::{COLLECTING, UNBALANCED, cluster, expect, fill, key, standalone};

fn bytes(region: &RegionInfo) -> u64 {
    region.fast_bytes + region.slow_bytes
}

#[tokio::test]
async fn a_split_a_merge_and_a_move_rewrite_nothing_and_copy_no_slow_byte() {
    let cluster = cluster(1, 4, &[UNBALANCED]).await;
    let families = NewTable::new("t").family(Family::new("f").placement(Placement::Slow)).family(Family::new("g"));
    cluster.client().create_table(families).await.unwrap();
    let table = cluster.client().table("t");
    fill(&table, 0..1000).await;
    table.put(key(0), "g", "q", "fast").await.unwrap();
    table.compact().await.unwrap();
    let files = files_in(cluster.path("store/tables"));

    cluster.run(&["region", "split", "t"]).await;
    let halves = cluster.regions(&table).await;
    assert!(halves.len() == 2 && halves[1].range.start > key(300) && halves[1].range.start < key(700), "{halves:?}");
    let spare = cluster.region_servers().into_iter().find(|it| !halves[0].replicas.contains(&it.address)).unwrap();
    let [lower, upper] = [0, 1].map(|at| halves[at].id.to_string());
    cluster.run(&["region", "move", &lower, "--to", &spare.address]).await;
    // The leader's replica has moved, and its leadership with it. A later election may already have moved that on.
    assert!(cluster.regions(&table).await[0].replicas.contains(&spare.address));
    assert!(spare.metric(r#"raft_elections_total{outcome="won"}"#).await > 0);
    assert!((1..10_000).contains(&spare.metric("local_bytes").await));
    expect(&table, 0..1000).await;

    cluster.run(&["region", "merge", &lower, &upper]).await;
    assert_eq!(cluster.regions(&table).await.len(), 1);
    expect(&table, 0..1000).await;
    assert_eq!(files_in(cluster.path("store/tables")), files);
}

#[tokio::test]
async fn ascending_keys_keep_region_sizes_bounded() {
    const LIMIT: u64 = 512 << 10;
    let cluster = cluster(1, 3, &["split.size=512KiB", "memtable.size=1MiB"]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..4000).await;
    table.flush().await.unwrap();
    let bounded = |regions: &[RegionInfo]| regions.len() >= 8 && regions.iter().all(|region| bytes(region) <= LIMIT);
    let regions = cluster.regions_when(&table, "every region to be within the limit", bounded).await;
    assert!(regions.len() <= 32, "{regions:?}");
    expect(&table, 0..4000).await;
}

#[tokio::test]
async fn one_far_key_does_not_make_a_split_repeat_without_end() {
    let cluster = standalone(&["split.size=1MiB"]).await;
    let table = cluster.table("t", &[]).await;
    table.put("~", "f", "q", "v").await.unwrap();
    fill(&table, 0..1200).await;
    let bounded =
        |regions: &[RegionInfo]| regions.len() > 1 && regions.iter().all(|it| (1..1 << 20).contains(&bytes(it)));
    let regions = cluster.regions_when(&table, "the split", bounded).await;
    assert!(regions.len() == 2 && regions.iter().all(|region| bytes(region) > 300 << 10), "{regions:?}");
}

#[tokio::test]
async fn a_small_hot_region_splits_where_its_traffic_halves() {
    let cluster = cluster(1, 3, &["split.load=500"]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..1000).await;
    until("a split", async || {
        let rows = (0..1000).map(|n| key(900 + n % 100));
        table.get_many(rows, &Select::new().column("f", "none")).await.into_iter().for_each(|row| drop(row.unwrap()));
        table.regions().await.unwrap().len() > 1
    })
    .await;
    let border = String::from_utf8_lossy(&cluster.regions(&table).await[1].range.start).into_owned();
    assert!((key(925)..key(975)).contains(&border), "{border}");
    expect(&table, 0..1000).await;
}

#[tokio::test]
async fn small_idle_neighbours_merge() {
    let cluster = cluster(1, 3, &["merge.after=500ms"]).await;
    let table = cluster.table("t", &[&key(10), &key(20), &key(30), &key(40)]).await;
    fill(&table, 0..50).await;
    cluster.regions_when(&table, "one region", |regions| regions.len() == 1).await;
    cluster.wait_healthy().await;
    expect(&table, 0..50).await;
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

#[tokio::test]
async fn splits_merges_and_moves_that_race_each_other_leave_the_table_whole() {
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
}

#[tokio::test]
#[ignore = "waits a minute for a region to count as left alone"]
async fn clipped_files_are_compacted_away_in_time() {
    let cluster = standalone(&[COLLECTING]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..300).await;
    cluster.client().split_table("t").await.unwrap();
    let [shared] = &files_in(cluster.path("store/tables"))[..] else { panic!("the halves share one file") };
    until("the shared file to go", async || !shared.exists()).await;
    expect(&table, 0..300).await;
}

#[tokio::test]
async fn an_impossible_request_is_refused_with_its_reason() {
    let cluster = cluster(1, 3, &[UNBALANCED]).await;
    let (table, other) = (cluster.table("t", &["g", "p"]).await, cluster.table("other", &[]).await);
    cluster.run(&["snapshot", "create", "t", "s"]).await;
    let before = cluster.regions(&table).await;
    let [first, _, third] = [0, 1, 2].map(|at| before[at].id.to_string());
    let (foreign, store) = (cluster.regions(&other).await[0].id.to_string(), cluster.store());
    let ([one, two, _], master) = ([0, 1, 2].map(|at| before[0].replicas[at].as_str()), cluster.addresses());
    let refusals: [(&[&str], &str); 21] = [
        (&["region", "split", "t", "--at", "g"], "starts at 'g' already"),
        (&["region", "split", "t"], "fewer than two rows"),
        (&["region", "split", "none"], "no table 'none'"),
        (&["region", "merge", &first, &third], "not neighbours"),
        (&["region", "merge", &first, &first], "not neighbours"),
        (&["region", "merge", &third, &foreign], "different tables"),
        (&["region", "merge", &first, "999"], "no region 999"),
        (&["region", "move", "999", "--to", one], "no region 999"),
        (&["region", "move", &first, "--to", &master], "no server at"),
        (&["region", "move", &first, "--to", one, "--from", two], "has a replica of it already"),
        (&["server", "drain", one], "only 2 other servers"),
        (&["server", "remove", one], "only 2 other servers"),
        (&["server", "drain", "nowhere"], "no server at"),
        (&["server", "remove", &master], "the only master"),
        (&["snapshot", "create", "t", "s"], "already exists"),
        (&["snapshot", "create", "none", "s2"], "no table 'none'"),
        (&["snapshot", "restore", "s", "other"], "already exists"),
        (&["snapshot", "restore", "none", "new"], "no snapshot 'none'"),
        (&["snapshot", "restore", "s", "new", "--from", &cluster.path("empty")], "no backup named 's'"),
        (&["snapshot", "export", "s", "--to", &store], "a cluster's store"),
        (&["snapshot", "delete", "none"], "no snapshot 'none'"),
    ];
    let refuse_all = async || {
        for (command, reason) in refusals {
            cluster.refuses(command, reason).await;
        }
    };
    // This never finishes if a refused move to `one` transfers a leadership all the same.
    cluster.while_leading(&cluster.server(two), &table, refuse_all).await;
    let without_leaders = |mut regions: Vec<RegionInfo>| {
        regions.iter_mut().for_each(|region| region.leader = None);
        regions
    };
    assert_eq!(without_leaders(cluster.regions(&table).await), without_leaders(before));
    assert_eq!(cluster.client().list_tables().await.unwrap().len(), 2);
    cluster.wait_healthy().await;
}
