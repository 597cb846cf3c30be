//! Nodes that should not lead, followers that are left behind, and groups that are stuck.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use terrace_env::disk::Disk;
use terrace_env::task::OwnedTask;
use terrace_env::time::sleep;

use super::cluster::{ALL, Cluster, GROUP, others, replica};
use super::until;
use crate::{GroupId, Withheld};

fn big() -> String {
    format!("big {}", "x".repeat(100_000))
}

fn segments(cluster: &Cluster, node: usize) -> usize {
    cluster.servers[node].disk.list("/data/log".as_ref()).unwrap().len()
}

/// Has every other node withhold its log from `node`, until the task is dropped.
fn withhold(cluster: &Cluster, node: usize, withheld: Withheld) -> OwnedTask<()> {
    let (id, groups) = (cluster.servers[node].id, others(node).map(|other| cluster.group(other, GROUP).clone()));
    let renew = move || groups.iter().for_each(|group| group.withhold(id, Some(withheld)));
    renew();
    OwnedTask::spawn(async move {
        loop {
            sleep(Duration::from_millis(100)).await;
            renew();
        }
    })
}

#[tokio::test(start_paused = true)]
async fn a_sick_node_leads_only_if_no_other_can() {
    let mut cluster = Cluster::of_three().await;
    let mut words = vec!["seed"];
    for word in ["a", "b", "c", "d", "e", "f"] {
        let leader = cluster.write(GROUP, &ALL, word).await;
        words.push(word);
        cluster.applied(GROUP, &ALL, &words).await;
        let [sick, healthy] = others(leader);
        cluster.node(sick).set_sick(true);
        cluster.kill(leader).await;
        assert_eq!(cluster.leader_among(GROUP, &[sick, healthy]).await, healthy);
        cluster.node(sick).set_sick(false);
        cluster.start(leader).await;
    }
    let leader = cluster.leader_among(GROUP, &ALL).await;
    ALL.iter().for_each(|node| cluster.node(*node).set_sick(true));
    cluster.kill(leader).await;
    cluster.write(GROUP, &others(leader), "g").await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_is_left_behind_gets_nothing_holds_no_log_and_catches_up() {
    for withheld in [Withheld::EntriesAndSnapshots, Withheld::Entries] {
        let cluster = Cluster::of_three().await;
        let leader = cluster.write(GROUP, &ALL, "a").await;
        cluster.applied(GROUP, &ALL, &["seed", "a"]).await;
        let [behind, other] = others(leader);
        let restores = || cluster.journal(behind, GROUP).restores.load(SeqCst);
        let withholding = withhold(&cluster, behind, withheld);
        assert!(!cluster.group(leader, GROUP).caught_up().contains(&replica(behind)));
        for _ in 0..30 {
            cluster.write(GROUP, &[leader, other], big()).await;
        }
        until("the leader's log is within its budget", || segments(&cluster, leader) <= 8).await;
        match withheld {
            Withheld::Entries => until("a snapshot arrives", || restores() > 0).await,
            Withheld::EntriesAndSnapshots => assert_eq!(cluster.journal(behind, GROUP).words(), ["seed", "a"]),
        }
        cluster.write(GROUP, &[leader, other], "b").await;
        assert!(cluster.node(behind).log().size() < 100_000, "the follower has been sent entries");

        drop(withholding);
        cluster.applied(GROUP, &ALL, &["seed", "a", "big", "b"]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_without_a_leader_does_not_hold_the_log_and_loses_nothing() {
    let (mut cluster, busy) = (Cluster::of_three().await, GroupId(2));
    cluster.write(GROUP, &ALL, "a").await;
    cluster.applied(GROUP, &ALL, &["seed", "a"]).await;
    cluster.kill(1).await;
    cluster.kill(2).await;
    // Started again, the replica knows of no committed entry, and so can take no snapshot.
    cluster.node(0).stop_group(GROUP).await.unwrap();
    cluster.start_group(0, GROUP).await;
    assert_eq!(cluster.journal(0, GROUP).words(), ["seed"]);

    cluster.create(busy, &[0]).await;
    for _ in 0..40 {
        cluster.write(busy, &[0], big()).await;
    }
    until("the log is within its budget", || segments(&cluster, 0) <= 9).await;

    let last = cluster.node(0).last_index(GROUP);
    cluster.kill(0).await;
    cluster.start(0).await;
    assert_eq!(cluster.node(0).last_index(GROUP), last);
    cluster.start(1).await;
    cluster.applied(GROUP, &[0, 1], &["seed", "a"]).await;
}
