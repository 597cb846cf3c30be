//! Disks hang, fill up and fail.

use std::path::Path;

use futures::FutureExt;
use terrace_env::disk::Disk;
use terrace_env::sim::{CrashPoint, DiskFault};
use terrace_sim::{Cluster, DATA_DIRECTORY, LOG_DIRECTORY, Role, scenario, until};

use crate::support::{
    COLLECTING, Load, UNBALANCED, cluster, expect, fill, objects, refusal, standalone, wait_for_problem,
};

pub const FULL: DiskFault = DiskFault::Full { free_bytes: 0 };

#[test]
fn the_leader_of_an_idle_region_leaves_when_its_disk_hangs_and_comes_back() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let hung = cluster.leader(&table, "a").await;
        hung.host.disk().begin(DiskFault::Hung);
        let regions = cluster
            .regions_when(&table, "another leader", |regions| regions[0].leader.as_ref() != Some(&hung.address))
            .await;
        let mut load = Load::start(&table);
        load.advance().await;
        wait_for_problem(&cluster, &format!("{} is down", hung.address)).await;

        hung.host.disk().end(DiskFault::Hung);
        cluster.wait_healthy().await;
        cluster.client().move_region(regions[0].id, &hung.address, None).await.unwrap();
        load.verify().await;
    });
}

#[test]
fn a_failed_sync_stops_the_server_and_loses_nothing() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        let (load, first) = (Load::start(&table), cluster.leader(&table, "a").await);
        first.host.disk().begin(DiskFault::FailedSync(LOG_DIRECTORY));
        assert!(first.exit().await.is_err() && first.log().contains("cannot write"), "{}", first.log());
        load.verify().await;
        cluster.start_all().await;
    });
}

#[test]
fn a_server_whose_log_fails_keeps_its_votes() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &["b", "c", "d", "e", "f"]).await;
        let load = Load::start(&table);
        let mut shrinking = Box::pin(CrashPoint::arm("set-voters.sending", None).reached());
        for server in cluster.region_servers() {
            server.host.disk().begin(DiskFault::FailedSync(LOG_DIRECTORY));
            server.exit().await.unwrap_err();
            wait_for_problem(&cluster, &format!("{} is down", server.address)).await;
            assert!((&mut shrinking).now_or_never().is_none(), "a group has been shrunk");
            cluster.start_all().await;
        }
        load.verify().await;
    });
}

#[test]
fn a_new_server_on_a_full_disk_says_so_and_starts_once_there_is_room() {
    scenario(async || {
        let cluster = Cluster::new(&[]);
        let server = cluster.add(Role::Standalone);
        // There is room for the identity file, and not for a log.
        let nearly_full = DiskFault::Full { free_bytes: 64 };
        server.host.disk().begin(nearly_full);
        server.spawn();
        server.exit().await.unwrap_err();
        assert!(
            server.log().contains("cannot start a log") && server.log().contains("No space left"),
            "{}",
            server.log()
        );
        server.host.disk().end(nearly_full);
        cluster.start_all().await;
        fill(&cluster.table("t", &[]).await, 0..10).await;
    });
}

#[test]
fn with_a_full_disk_writes_are_refused_and_reads_a_restart_and_a_drop_work() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (table, doomed, server) =
            (cluster.table("t", &[]).await, cluster.table("doomed", &[]).await, &cluster.all()[0]);
        fill(&doomed, 0..100).await;
        doomed.flush().await.unwrap();
        fill(&table, 0..100).await;
        server.host.disk().begin(FULL);
        refusal(&cluster).await;
        expect(&table, 0..100).await;

        server.kill();
        server.start().await;
        expect(&table, 0..100).await;
        refusal(&cluster).await;
        cluster.client().drop_table("doomed").await.unwrap();
        until("the dropped table's files to go", async || objects(&cluster, "tables/").is_empty()).await;

        server.host.disk().end(FULL);
        fill(&table, 100..200).await;
        table.flush().await.unwrap();
        expect(&table, 0..200).await;
        until("the reserve", async || {
            server.host.disk().files().read(&Path::new(DATA_DIRECTORY).join("reserve")).is_ok()
        })
        .await;
    });
}
