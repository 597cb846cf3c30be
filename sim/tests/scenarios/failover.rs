//! Servers are killed, stopped and stalled, and no acknowledged write is lost.

use terrace_client::{Family, NewTable};
use terrace_env::disk::Disk;
use terrace_sim::{LOG_DIRECTORY, Server, scenario, until};

use crate::support::{COLLECTING, Load, UNBALANCED, cluster, expect, fill, key, value};

#[test]
fn a_replica_behind_the_purged_log_and_a_split_catches_up_and_leads() {
    scenario(async || {
        let cluster = cluster(1, 3, &["memtable.size=1MiB", "raft.log_size=128KiB", UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let leader = cluster.leader(&table, "a").await;
        let mut followers = cluster.region_servers();
        followers.retain(|server| server.address != leader.address);
        let (behind, other) = (&followers[0], &followers[1]);
        behind.kill();

        let first = value(0);
        let has_first_write = |server: &Server| {
            let disk = server.host.disk().files();
            let mut segments = disk.files_under(LOG_DIRECTORY).into_iter().flat_map(|path| disk.read(&path));
            segments.any(|segment| segment.windows(first.len()).any(|bytes| bytes == first))
        };
        fill(&table, 0..1).await;
        assert!(has_first_write(&leader) && has_first_write(other) && !has_first_write(behind));
        fill(&table, 1..300).await;
        cluster.client().split_table_at("t", key(150)).await.unwrap();
        fill(&table, 300..900).await;
        until("the logs to be purged", async || !has_first_write(&leader) && !has_first_write(other)).await;

        cluster.start_all().await;
        for region in cluster.regions(&table).await {
            cluster.client().move_region(region.id, &behind.address, None).await.unwrap();
        }
        leader.kill();
        fill(&table, 900..910).await;
        expect(&table, 0..910).await;
        assert!(cluster.regions(&table).await.iter().all(|region| region.leader.as_ref() == Some(&behind.address)));
    });
}

#[test]
fn with_all_masters_down_reads_writes_and_failover_go_on() {
    scenario(async || {
        let cluster = cluster(3, 3, &[]).await;
        let table = cluster.table("t", &["m"]).await;
        let (mut load, leader) = (Load::start(&table), cluster.leader(&table, "a").await);
        load.advance().await;
        cluster.masters().iter().for_each(|master| master.kill());
        load.advance().await;
        leader.kill();
        load.advance().await;
        table.flush().await.unwrap();
        leader.start().await;
        load.verify().await;
        cluster.start_all().await;
    });
}

#[test]
fn a_rolling_restart_fails_no_request() {
    scenario(async || {
        let cluster = cluster(3, 3, &[]).await;
        let table = cluster.table("t", &["e", "m", "t"]).await;
        let mut load = Load::start(&table);
        for server in cluster.all() {
            server.stop().await;
            load.advance().await;
            cluster.start_all().await;
        }
        load.verify().await;
    });
}

#[test]
fn a_server_that_is_told_to_stop_hands_its_leadership_over() {
    scenario(async || {
        let cluster = cluster(1, 2, &[UNBALANCED]).await;
        cluster.client().create_table(NewTable::new("t").family(Family::new("f")).replicas(2)).await.unwrap();
        let leader = cluster.leader(&cluster.client().table("t"), "a").await;
        let other = cluster.region_servers().into_iter().find(|server| server.address != leader.address).unwrap();
        leader.stop().await;
        // One of two replicas cannot be elected once the other has gone. So if it leads, and then steps down for lack of
        // a quorum, it was handed the leadership.
        until("the other replica to have led", async || other.log().contains("stepping down as leader")).await;
    });
}

#[test]
fn a_leader_and_a_master_that_stall_are_replaced_and_do_no_harm_when_they_wake() {
    scenario(async || {
        let cluster = cluster(3, 3, &[COLLECTING, "fast.capacity=0", "cache.size=0"]).await;
        let (table, client) = (cluster.table("t", &[]).await, cluster.client());
        let mut load = Load::start(&table);
        for (stalled, at) in [(cluster.leader(&table, "a").await, "m"), (cluster.leading_master().await, "e")] {
            load.advance().await;
            stalled.set_stalled(true);
            // A look-up abandons a stalled master after a short timeout, and a split would wait for it. So let a look-up
            // find the new master first.
            client.list_tables().await.unwrap();
            client.split_table_at("t", at).await.unwrap();
            load.advance().await;
            table.compact().await.unwrap();
            stalled.set_stalled(false);
            cluster.wait_healthy().await;
        }
        assert_eq!(cluster.regions(&table).await.len(), 3);
        load.verify().await;
    });
}
