//! What `terrace recover` and a salvage take from the log archive.

use std::time::Duration;

use terrace_client::{Alter, Family, KeyRange, Mutation, SalvageSource, Scan, Select};
use terrace_env::time::sleep;
use terrace_sim::{Cluster, eventually, scan, scenario};

use crate::support::{
    UNBALANCED, cluster, expect, fill, inspect, key, kill, objects, recover, recover_accepting_loss, recovered,
    standalone, successor, wipe,
};

/// The time within which an acknowledged write is in the store.
const ARCHIVE_DEADLINE: Duration = Duration::from_secs(10);

async fn salvage(cluster: &Cluster, region: u64) -> terrace_client::Salvage {
    eventually("the salvage", async || cluster.client().salvage_region(region).await.map_err(|it| it.to_string())).await
}

#[test]
fn a_recovery_replays_every_kind_of_change_without_any_checkpoint() {
    scenario(async || {
        let old = standalone(&[]).await;
        let (table, client) = (old.table("t", &[&key(50)]).await, old.client());
        client.alter_table("t", Alter::new().set_family(Family::new("gone"))).await.unwrap();
        table.mutate(Mutation::new(key(0)).put("f", "kept", "v").put("gone", "q", "v")).await.unwrap();
        fill(&table, 0..100).await;
        client.split_table_at("t", key(20)).await.unwrap();
        table.delete_range(KeyRange::new(key(10), key(60))).await.unwrap();
        fill(&table, 15..25).await;
        let regions = old.regions(&table).await;
        client.merge_regions(regions[1].id, regions[2].id).await.unwrap();
        client.alter_table("t", Alter::new().drop_family("gone")).await.unwrap();
        for _ in 0..3 {
            table.increment(key(70), "f", "count", 5).await.unwrap();
        }
        table.delete(key(99)).await.unwrap();
        let everything = || Scan::new().select(Select::new().versions(10));
        let before = scan(&table, everything()).await;
        sleep(ARCHIVE_DEADLINE).await;

        kill(&old);
        objects(&old, "checkpoints/regions/").iter().for_each(|checkpoint| checkpoint.remove());
        assert_eq!(scan(&recovered(&old).await.client().table("t"), everything()).await, before);
    });
}

#[test]
fn a_recovery_names_an_archive_object_that_is_damaged_or_missing_and_keeps_what_precedes_it() {
    scenario(async || {
        let old = standalone(&[]).await;
        let table = old.table("t", &[]).await;
        for rows in [0..10, 10..20, 20..30] {
            fill(&table, rows).await;
            sleep(ARCHIVE_DEADLINE).await;
        }
        kill(&old);
        let [_, second, _] = objects(&old, "archive/").try_into().unwrap();
        assert_eq!(inspect(&old).await, (true, Vec::new()));

        second.flip_bit(9);
        let (succeeded, found) = recover(&old).await;
        assert!(!succeeded && found.len() == 1 && found[0].object == second.name, "{found:?}");
        second.remove();
        let (succeeded, found) = recover(&old).await;
        assert!(!succeeded && found.len() == 1 && found[0].problem.contains("lacks a change"), "{found:?}");
        recover_accepting_loss(&old).await;
        expect(&successor(&old).await.client().table("t"), 0..10).await;
    });
}

#[test]
fn a_salvage_replays_the_archive_if_no_replica_is_left_and_the_result_is_archived_in_turn() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..10).await;
        table.flush().await.unwrap();
        let region = cluster.regions(&table).await[0].id;
        for rows in [10..20, 20..30] {
            fill(&table, rows.clone()).await;
            sleep(ARCHIVE_DEADLINE).await;
            wipe(&cluster.region_servers()).await;
            salvage(&cluster, region).await;
            cluster.wait_healthy().await;
            expect(&table, 0..rows.end).await;
        }
    });
}

#[test]
fn a_salvage_prefers_the_archive_to_a_survivor_that_is_behind_it() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..10).await;
        table.flush().await.unwrap();
        fill(&table, 10..20).await;
        let (region, leader) = (cluster.regions(&table).await[0].id, cluster.leader(&table, "").await);
        let mut others = cluster.region_servers();
        let survivor = others.remove(others.iter().position(|server| server.address != leader.address).unwrap());
        survivor.kill();
        fill(&table, 20..30).await;
        sleep(ARCHIVE_DEADLINE).await;

        wipe(&others).await;
        survivor.start().await;
        let outcome = salvage(&cluster, region).await;
        assert!(matches!(outcome.source, SalvageSource::Checkpoint { .. }), "{outcome:?}");
        expect(&table, 0..30).await;
    });
}
