//! `terrace table alter --replicas`.

use std::collections::HashSet;

use serde_json::Value;
use terrace_client::{Alter, Family, NewTable, RegionInfo};
use terrace_tests::{Cluster, Load, Role, until};

use crate::recovery::kill;
use crate::{BINARY, UNBALANCED};

const ZONES: [&str; 5] = ["a", "a", "b", "b", "c"];

#[tokio::test]
async fn a_table_gains_and_sheds_replicas_under_load_and_through_a_split_and_a_failover() {
    let cluster = Cluster::new(BINARY, &[UNBALANCED]).await;
    (0..3).for_each(|_| drop(cluster.add(Role::Master, None)));
    ZONES.iter().for_each(|zone| _ = cluster.add(Role::RegionServer, None).option("--zone", zone));
    cluster.start_all().await;
    let (client, servers) = (cluster.client(), cluster.region_servers());
    client.create_table(NewTable::new("t").family(Family::new("f")).split("k").replicas(1)).await.unwrap();
    let table = client.table("t");
    let mut load = Load::start(&table);
    load.advance().await;

    let zones = |region: &RegionInfo| {
        let holders = servers.iter().zip(ZONES).filter(|(server, _)| region.replicas.contains(&server.address));
        holders.map(|(_, zone)| zone).collect::<HashSet<_>>().len()
    };
    let have = async |replicas: usize| {
        let fits = |region: &RegionInfo| region.replicas.len() == replicas && zones(region) == replicas.min(3);
        cluster.regions_when(&table, &format!("{replicas} replicas"), |regions| regions.iter().all(fits)).await
    };
    cluster.refuses(&["table", "alter", "t", "--replicas", "0"], "1 to 9 replicas, not 0").await;
    cluster.refuses(&["table", "alter", "t", "--family", "g", "--replicas", "6"], "need as many region servers").await;
    assert!(client.describe_table("t").await.unwrap().family("g").is_none());

    cluster.run(&["table", "alter", "t", "--family", "g", "--replicas", "3"]).await;
    assert!(client.describe_table("t").await.unwrap().family("g").is_some());
    assert!(table.regions().await.unwrap().iter().all(|region| region.replicas.len() >= 3));
    have(3).await;
    load.advance().await;

    let leader = cluster.leading_master().await;
    let interrupt = async {
        until("the change to begin", async || client.describe_table("t").await.unwrap().replicas == 5).await;
        leader.kill();
        cluster.run(&["region", "split", "t", "--at", "e"]).await;
    };
    let (altered, ()) = tokio::join!(client.alter_table("t", Alter::new().replicas(5)), interrupt);
    assert_eq!(altered.unwrap().replicas, 5);
    let regions = have(5).await;
    load.advance().await;

    let shrink = client.alter_table("t", Alter::new().replicas(1));
    let (altered, merged) = tokio::join!(shrink, client.merge_regions(regions[0].id, regions[1].id));
    altered.and(merged).unwrap();
    have(1).await;
    until("the other replicas to be deleted", async || cluster.total("replicas").await == 2).await;
    load.verify().await;

    // 2 is neither the table's first number nor a default.
    client.alter_table("t", Alter::new().replicas(2)).await.unwrap();
    client.create_snapshot("t", "s").await.unwrap();
    cluster.run(&["snapshot", "restore", "s", "restored"]).await;
    assert_eq!(client.describe_table("restored").await.unwrap().replicas, 2);

    kill(&cluster);
    let printed = cluster.run(&["recover", "--store", &cluster.store(), "--quick", "--json"]).await;
    let mut lines = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert!(lines.any(|line| line["table"] == "t" && line["replicas"] == 2), "{printed}");
}
