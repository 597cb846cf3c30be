//! The commands that split, merge and move regions.

use terrace_client::{Family, NewTable, Placement, RegionInfo};
use terrace_tests::files_in;

use crate::{UNBALANCED, cluster, expect, fill, key};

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
