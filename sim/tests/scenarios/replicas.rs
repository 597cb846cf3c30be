//! Changing a table's number of replicas.

use std::collections::HashSet;

use terrace_client::{Alter, Family, NewTable, RegionInfo, Restore};
use terrace_master::{Recovery, RecoveryOptions};
use terrace_sim::{Cluster, Role, scenario, until};
use terrace_store::Store;

use crate::support::{Load, UNBALANCED, kill, refuses};

const ZONES: [&str; 5] = ["a", "a", "b", "b", "c"];

#[test]
fn a_table_gains_and_sheds_replicas_under_load_and_through_a_split_and_a_failover() {
    scenario(async || {
        let cluster = Cluster::new(&[UNBALANCED]);
        (0..3).for_each(|_| drop(cluster.add(Role::Master)));
        ZONES.iter().for_each(|zone| cluster.add(Role::RegionServer).arguments.lock().zone = zone.to_string());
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
        let with_family = |replicas| Alter::new().set_family(Family::new("g")).replicas(replicas);
        refuses(client.alter_table("t", with_family(6)).await, "need as many region servers");
        assert!(client.describe_table("t").await.unwrap().family("g").is_none());

        client.alter_table("t", with_family(3)).await.unwrap();
        assert!(client.describe_table("t").await.unwrap().family("g").is_some());
        assert!(table.regions().await.unwrap().iter().all(|region| region.replicas.len() >= 3));
        have(3).await;
        load.advance().await;

        let leader = cluster.leading_master().await;
        let interrupt = async {
            until("the change to begin", async || client.describe_table("t").await.unwrap().replicas == 5).await;
            leader.kill();
            client.split_table_at("t", "e").await.unwrap();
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
        cluster.client().restore_snapshot(Restore::new("s", "restored")).await.unwrap();
        assert_eq!(client.describe_table("restored").await.unwrap().replicas, 2);

        kill(&cluster);
        let options = RecoveryOptions { quick: true, ..RecoveryOptions::default() };
        let tables = Recovery::read(Store::open(cluster.store()).unwrap(), options).await.unwrap().tables;
        assert!(tables.iter().any(|table| table.name == "t" && table.replicas == 2), "{tables:?}");
    });
}
