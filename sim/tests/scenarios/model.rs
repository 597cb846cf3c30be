//! The data model's promises, where they depend on time or on replication.

use std::time::Duration;

use terrace_client::{Alter, ErrorKind, Family, Scan, Select};
use terrace_sim::scenario;

use crate::support::{Load, UNBALANCED, cluster, expect, fill, standalone};

#[test]
fn a_put_after_a_delete_is_found_five_hundred_times() {
    scenario(async || {
        delete_put_and_get(500).await;
    });
}

#[test]
#[ignore = "computes for half a minute"]
fn a_put_after_a_delete_is_found_ten_thousand_times() {
    scenario(async || {
        delete_put_and_get(10_000).await;
    });
}

async fn delete_put_and_get(rounds: u64) {
    let cluster = standalone(&["memtable.size=64KiB"]).await;
    let table = cluster.table("t", &[]).await;
    for n in 0..rounds {
        table.delete("row").await.unwrap();
        table.put("row", "f", "q", n.to_be_bytes()).await.unwrap();
        assert_eq!(table.get("row").await.unwrap().unwrap().value("f", "q"), Some(&n.to_be_bytes()[..]));
    }
}

#[test]
fn a_follower_answers_only_reads_that_allow_it_and_only_within_their_bound() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let within = |bound| Select::new().max_staleness(bound);
        // Such reads go to each replica in turn.
        for n in 0..9 {
            table.put("row", "f", "q", [n]).await.unwrap();
            let row = table.get_with("row", &within(Duration::ZERO)).await.unwrap().unwrap();
            assert_eq!(row.value("f", "q"), Some(&[n][..]));
        }
        for _ in 0..3 {
            table.get_with("row", &within(Duration::ZERO)).await.unwrap();
        }
        let (leader, mut followers) = (cluster.leader(&table, "row").await, cluster.region_servers());
        followers.retain(|server| server.address != leader.address);
        [&leader, &followers[0]].iter().for_each(|server| server.kill());

        let row = table.get_with("row", &within(Duration::from_hours(1))).await.unwrap().unwrap();
        assert_eq!(row.value("f", "q"), Some(&[8][..]));
        let impatient = cluster.client().with_timeout(Duration::from_millis(500)).table("t");
        for select in [Select::new(), within(Duration::from_millis(1))] {
            assert_eq!(impatient.get_with("row", &select).await.unwrap_err().kind(), ErrorKind::Unavailable);
        }
    });
}

#[test]
fn a_table_is_altered_under_writes_and_then_disabled_and_truncated() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let (table, client) = (cluster.table("t", &["m"]).await, cluster.client());
        let mut load = Load::start(&table);
        load.advance().await;
        client.alter_table("t", Alter::new().set_family(Family::new("g"))).await.unwrap();
        table.put("z", "g", "q", "v").await.unwrap();
        client.alter_table("t", Alter::new().set_family(Family::new("f").versions(3)).drop_family("g")).await.unwrap();
        assert!(table.put("z", "g", "q", "v").await.unwrap_err().message().contains("'g'"));
        client.alter_table("t", Alter::new().set_family(Family::new("g"))).await.unwrap();
        assert_eq!(table.get("z").await.unwrap(), None);
        let regions = cluster.regions(&table).await;
        client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
        load.verify().await;

        let rows = table.count(Scan::new()).await.unwrap();
        client.disable_table("t").await.unwrap();
        assert_eq!(table.get("a").await.unwrap_err().kind(), ErrorKind::Denied);
        assert_eq!(table.put("a", "f", "q", "v").await.unwrap_err().kind(), ErrorKind::Denied);
        client.enable_table("t").await.unwrap();
        assert_eq!(table.count(Scan::new()).await.unwrap(), rows);

        table.truncate().await.unwrap();
        fill(&table, 0..3).await;
        cluster.region_servers().iter().for_each(|server| server.kill());
        cluster.start_all().await;
        expect(&table, 0..3).await;
    });
}
