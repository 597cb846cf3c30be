//! `terrace status` and `/readyz` say "ok" only when that is so.

use terrace_client::ErrorKind;
use terrace_sim::{Cluster, Role, eventually, scenario, until};
use terrace_store::sim::StoreFault;

use crate::support::{
    Load, UNBALANCED, arm, arm_on, cluster, fill, key, objects, reached, reached_on, readiness, standalone,
    wait_for_problem, wait_unready,
};

/// As `terrace status --check`.
async fn check_passes(cluster: &Cluster) -> bool {
    cluster.connect().await.status().await.unwrap().problems.is_empty()
}

#[test]
fn a_rolling_restart_that_waits_only_for_the_check_keeps_every_region_served() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let table = cluster.table("t", &["d", "k", "s"]).await;
        let load = Load::start(&table);
        for server in cluster.region_servers() {
            server.kill();
            server.spawn();
            until("the check to pass", async || check_passes(&cluster).await).await;
            assert_eq!(server.metric("replicas").await, 4);
        }
        load.verify().await;
    });
}

#[test]
fn a_replica_that_has_not_caught_up_is_a_problem_and_its_server_is_not_ready() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let leader = cluster.leader(&table, "a").await;
        let follower = cluster.region_servers().into_iter().find(|server| server.address != leader.address).unwrap();
        follower.kill();
        cluster.client().split_table_at("t", "m").await.unwrap();
        arm_on("split.committed", &follower);
        follower.start().await;
        let held = reached_on("split.committed", &follower).await;
        wait_for_problem(&cluster, "have replicas that have not caught up").await;
        wait_unready(&follower, "have not caught up").await;
        drop(held);
        cluster.wait_healthy().await;
        eventually("readiness", async || readiness(&follower).await).await;
    });
}

#[test]
fn a_server_that_has_lost_its_disk_is_not_ready_until_it_is_refilled() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        cluster.table("t", &[]).await;
        let server = &cluster.region_servers()[0];
        server.kill();
        server.wipe_disk();
        arm("add-learner.sending");
        server.start().await;
        let held = reached(&cluster, "add-learner.sending").await;
        assert!(readiness(server).await.unwrap_err().contains("lost disk"));
        drop(held);
        eventually("readiness", async || readiness(server).await).await;
        assert_eq!(server.metric("replicas").await, 1);
    });
}

#[test]
fn one_server_that_cannot_reach_the_store_is_named() {
    scenario(async || {
        let cluster = Cluster::new(&[]);
        let servers =
            [Role::Master, Role::RegionServer, Role::RegionServer, Role::RegionServer].map(|role| cluster.add(role));
        cluster.start_all().await;
        let _cut = cluster.objects().begin(Some(&servers[1].host), StoreFault::Fail, 1.0);
        assert!(wait_for_problem(&cluster, "cannot use the store").await.contains(&servers[1].address));
        wait_unready(&servers[1], "cannot use the store").await;
    });
}

#[test]
fn a_get_of_a_corrupt_row_counts_as_a_failure() {
    scenario(async || {
        let cluster = standalone(&["cache.size=0"]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
        fill(&table, 0..100).await;
        table.flush().await.unwrap();
        objects(&cluster, "tables/")[0].flip_bit(0);
        assert!(server.host.disk().files().flip_bit(&server.table_files()[0], 0));
        assert_eq!(table.get(key(0)).await.unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(server.metric(r#"call_failures_total{call="get",reason="corrupt"}"#).await, 1);
        assert!(!check_passes(&cluster).await);
    });
}
