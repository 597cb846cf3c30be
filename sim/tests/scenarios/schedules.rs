//! Schedules of snapshots and backups: retention, failures and changes of master.

use std::time::Duration;

use terrace_client::{Client, Restore, Schedule, ScheduleInfo};
use terrace_env::time::sleep;
use terrace_sim::checks::watch_target;
use terrace_sim::{eventually, scenario, until};
use terrace_store::sim::{SimStore, StoreFault};

use crate::support::{arm, cluster, expect, fill, reached, recovered, refuses, standalone, wait_for_problem};

const TARGET: &str = "sim://backups";
const INTERVAL: Duration = Duration::from_secs(2);

/// Waits until the one schedule has finished another run, and returns that run's snapshot.
async fn next_run(client: &Client, previous: Option<&str>) -> String {
    eventually("a run", async || match &client.list_schedules().await.unwrap()[..] {
        [ScheduleInfo { last_snapshot: Some(name), .. }] if Some(name.as_str()) != previous => Ok(name.clone()),
        other => Err(format!("{other:?}")),
    })
    .await
}

async fn snapshots(client: &Client) -> Vec<String> {
    client.list_snapshots().await.unwrap().into_iter().map(|snapshot| snapshot.name).collect()
}

async fn backups(client: &Client) -> Vec<String> {
    client.list_backups(TARGET).await.unwrap().into_iter().map(|backup| backup.snapshot.name).collect()
}

#[test]
fn retention_keeps_the_newest_and_whatever_the_schedule_has_not_made() {
    scenario(async || {
        watch_target(TARGET);
        let cluster = standalone(&[]).await;
        let (table, client) = (cluster.table("t", &[]).await, cluster.client());
        refuses(client.set_schedule(Schedule::new("t", INTERVAL, 0)).await, "keep from 1");
        refuses(client.set_schedule(Schedule::new("t", INTERVAL / 4, 1)).await, "from 1s");
        refuses(client.set_schedule(Schedule::new("absent", INTERVAL, 1)).await, "no table");
        refuses(client.set_schedule(Schedule::new("t", INTERVAL, 1).to(cluster.store())).await, "a cluster's store");
        client.set_schedule(Schedule::new("t", INTERVAL, 9).to(TARGET)).await.unwrap();
        client.set_schedule(Schedule::new("t", INTERVAL, 2).to(TARGET)).await.unwrap();
        let mut runs = vec![next_run(client, None).await];
        // The user's own snapshot and backup take the name of the schedule's oldest.
        client.delete_snapshot(&runs[0]).await.unwrap();
        client.delete_backup(&runs[0], TARGET).await.unwrap();
        client.create_snapshot("t", &runs[0]).await.unwrap();
        client.export_snapshot(&runs[0], TARGET).await.unwrap();
        for row in 0..4 {
            fill(&table, [row]).await;
            table.compact().await.unwrap();
            runs.push(next_run(client, runs.last().map(String::as_str)).await);
        }
        runs.drain(1..3);
        assert_eq!((snapshots(client).await, backups(client).await), (runs.clone(), runs.clone()));
        assert_eq!(SimStore::at(TARGET).list("tables/").len(), 2);

        client.drop_table("t").await.unwrap();
        sleep(3 * INTERVAL).await;
        let status = client.status().await.unwrap();
        assert!(status.problems.is_empty() && status.notes[0].contains("waits for a table"), "{status:?}");
        assert_eq!(backups(client).await, runs);
        client.restore_snapshot(Restore::new(&runs[2], "t").from_store(TARGET)).await.unwrap();
        expect(&client.table("t"), 0..4).await;
        next_run(client, Some(&runs[2])).await;

        refuses(client.remove_schedule("t", None).await, "has no schedule without a target");
        client.remove_schedule("t", Some(TARGET)).await.unwrap();
        let left = snapshots(client).await;
        sleep(3 * INTERVAL).await;
        assert_eq!(snapshots(client).await, left);
    });
}

#[test]
fn a_schedule_follows_renames_until_another_table_takes_its_name_and_survives_a_recovery() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let client = cluster.client();
        for name in ["t", "fixed"] {
            cluster.table(name, &[]).await;
        }
        client.set_schedule(Schedule::new("t", INTERVAL, 1)).await.unwrap();
        for (old, new) in [("t", "u"), ("u", "broken"), ("fixed", "t")] {
            client.rename_table(old, new).await.unwrap();
            until("a snapshot under the new name", async || {
                client.list_snapshots().await.unwrap().iter().map(|snapshot| &snapshot.table).eq([new])
            })
            .await;
        }
        let last = snapshots(client).await.remove(0);
        let new = recovered(&cluster).await;
        until("the next snapshot", async || matches!(&snapshots(new.client()).await[..], [only] if *only != last))
            .await;
    });
}

#[test]
fn failing_runs_are_reported_and_never_cost_the_last_good_backup() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let client = cluster.client();
        fill(&cluster.table("t", &[]).await, 0..5).await;
        client.set_schedule(Schedule::new("t", INTERVAL, 1).to(TARGET)).await.unwrap();
        let good = next_run(client, None).await;
        let outage = SimStore::at(TARGET).begin(None, StoreFault::Fail, 1.0);
        wait_for_problem(&cluster, "the schedule of backups of table 't' to sim://backups is failing").await;
        assert_eq!(cluster.all()[0].metric("cluster_failing_schedules").await, 1);
        sleep(5 * INTERVAL).await;
        assert!(!snapshots(client).await.contains(&good), "snapshots go on");
        assert!(SimStore::at(TARGET).read(&format!("backups/{good}")).is_some());
        drop(outage);
        let next = next_run(client, Some(&good)).await;
        assert_eq!(backups(client).await, [next]);
        cluster.wait_healthy().await;
    });
}

#[test]
fn the_next_master_finishes_a_run_and_does_not_repeat_it() {
    scenario(async || {
        watch_target(TARGET);
        let cluster = cluster(3, 3, &[]).await;
        let client = cluster.client();
        fill(&cluster.table("t", &[]).await, 0..5).await;
        arm("schedule.taken");
        client.set_schedule(Schedule::new("t", Duration::from_hours(1), 5).to(TARGET)).await.unwrap();
        let first = reached(&cluster, "schedule.taken").await;
        arm("export.committing");
        first.server.kill();
        // The second master is only stalled, and wakes up when the third has finished the run.
        let second = reached(&cluster, "export.committing").await;
        first.server.start().await;
        cluster.wait_healthy().await;
        let deposed = second.server.clone();
        deposed.set_stalled(true);
        let name = next_run(client, None).await;
        drop(second);
        deposed.set_stalled(false);
        cluster.wait_healthy().await;
        sleep(2 * INTERVAL).await;
        assert_eq!((snapshots(client).await, backups(client).await), (vec![name.clone()], vec![name]));
    });
}

#[test]
fn the_backups_of_a_dropped_table_outlast_another_of_its_name_and_an_undrop_leaves_none_behind() {
    scenario(async || {
        let cluster = standalone(&["history.default=1h"]).await;
        let client = cluster.client();
        fill(&cluster.table("t", &[]).await, 0..3).await;
        client.set_schedule(Schedule::new("t", INTERVAL, 1).to(TARGET)).await.unwrap();
        next_run(client, None).await;
        // Returns the only backup once no run is under way.
        let drop_table = async || {
            client.drop_table("t").await.unwrap();
            sleep(3 * INTERVAL).await;
            let mut left = backups(client).await;
            assert_eq!(left.len(), 1, "{left:?}");
            left.remove(0)
        };
        let first = drop_table().await;
        client.undrop_table("t").await.unwrap();
        next_run(client, Some(&first)).await;
        let last = drop_table().await;

        cluster.table("t", &[]).await;
        let other = next_run(client, Some(&last)).await;
        next_run(client, Some(&other)).await;
        assert!(snapshots(client).await.contains(&last) && !backups(client).await.contains(&other));
        client.restore_snapshot(Restore::new(&last, "old").from_store(TARGET)).await.unwrap();
        expect(&client.table("old"), 0..3).await;
    });
}
