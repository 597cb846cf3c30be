//! A group with one replica.

use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{ErrorKind, ReplicaId};
use terrace_env::disk::Disk;

use super::cluster::{Cluster, GROUP};
use super::journal::Journal;
use super::{eventually, until};
use crate::GroupId;
use crate::Term;

async fn sole_voter() -> Cluster {
    let mut cluster = Cluster::new(1, 1 << 20).await;
    cluster.create(GROUP, &[0]).await;
    cluster.leader_among(GROUP, &[0]).await;
    cluster
}

#[tokio::test(start_paused = true)]
async fn commands_apply_in_the_order_submitted_and_only_in_their_term() {
    let cluster = sole_voter().await;
    let group = cluster.group(0, GROUP);
    let term = group.leading().unwrap();
    let mut proposals = Vec::new();
    for number in 0..500 {
        proposals.push(group.submit(term, format!("w{number}").into()).await);
    }
    for (number, proposal) in proposals.into_iter().enumerate() {
        assert_eq!(proposal.await.unwrap(), (number + 2).to_string());
    }
    assert_eq!(cluster.submit(0, GROUP, "refuse").await.unwrap_err().message(), "refused");
    assert_eq!(group.submit(Term(term.0 + 1), "late".into()).await.await.unwrap_err().kind(), ErrorKind::Unavailable);
    group.read_barrier().await.unwrap();
    assert_eq!(cluster.journal(0, GROUP).words().len(), 502);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_is_too_large_to_store_does_not_stop_the_replica() {
    let cluster = sole_voter().await;
    for command in ["huge", "next"] {
        cluster.submit(0, GROUP, command).await.unwrap();
    }
    assert_eq!(cluster.journal(0, GROUP).words(), ["seed", "huge", "next"]);
}

#[tokio::test(start_paused = true)]
async fn a_restart_replays_from_the_position_of_the_newest_snapshot() {
    let mut cluster = sole_voter().await;
    let mut words = vec!["seed"];
    for (commands, stored) in [
        (["a", "seal", "b", "flushed"], "seed a seal"),
        (["seal", "snapshot", "flushed", "c"], "seed a seal b flushed seal snapshot"),
    ] {
        for command in commands {
            cluster.write(GROUP, &[0], command).await;
            words.push(command);
        }
        cluster.kill(0).await;
        cluster.start(0).await;
        assert_eq!(cluster.node(0).stored_snapshot(GROUP).unwrap(), stored);
        cluster.applied(GROUP, &[0], &words).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_group_purges_its_entries_when_the_log_is_over_budget() {
    let mut cluster = sole_voter().await;
    let busy = GroupId(2);
    cluster.create(busy, &[0]).await;
    cluster.write(GROUP, &[0], "quiet").await;
    for _ in 0..40 {
        cluster.write(busy, &[0], format!("big {}", "x".repeat(100_000))).await;
    }
    let disk = cluster.servers[0].disk.clone();
    until("the log is within its budget", || disk.list("/data/log".as_ref()).unwrap().len() <= 8).await;
    cluster.kill(0).await;
    cluster.start(0).await;
    assert_eq!(cluster.node(0).stored_snapshot(GROUP).unwrap(), "seed quiet");
    until("the busy group has replayed", || cluster.journal(0, busy).words().len() == 41).await;
}

#[tokio::test(start_paused = true)]
async fn seeding_overwrites_neither_a_replica_nor_the_tombstone_of_a_later_one() {
    let mut cluster = sole_voter().await;
    let seed =
        async |cluster: &Cluster, id| cluster.node(0).seed_group(GROUP, ReplicaId(id), vec![], "new".into()).await;
    assert_eq!(seed(&cluster, 2).await, Ok(false));
    let again = cluster.node(0).start_group(GROUP, Arc::new(Journal::default())).await;
    assert_eq!(again.err().unwrap().kind(), ErrorKind::AlreadyExists);

    cluster.node(0).remove_group(GROUP).await.unwrap();
    assert_eq!(cluster.group(0, GROUP).leading(), None);
    cluster.kill(0).await;
    cluster.start(0).await;
    assert_eq!(cluster.node(0).stored_group_ids(), []);
    assert_eq!(seed(&cluster, 1).await, Ok(false));
    assert_eq!(seed(&cluster, 2).await, Ok(true));
    assert_eq!(cluster.node(0).stored_snapshot(GROUP).unwrap(), "new");

    for (me, members) in [(9, vec![cluster.member(0)]), (1, vec![cluster.member(0); 2]), (u64::MAX, vec![])] {
        let refused = cluster.node(0).seed_group(GroupId(5), ReplicaId(me), members, Bytes::new()).await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Invalid);
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_from_apply_stops_that_replica_alone() {
    let mut cluster = sole_voter().await;
    cluster.create(GroupId(2), &[0]).await;
    assert_eq!(cluster.submit(0, GROUP, "poison").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    let status = cluster.group(0, GROUP).status().borrow().clone();
    assert_eq!((status.failure.unwrap().message(), status.leading), ("poisoned", None));
    cluster.write(GroupId(2), &[0], "fine").await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_fails_the_node_for_good() {
    let mut cluster = sole_voter().await;
    cluster.create(GroupId(2), &[0]).await;
    cluster.write(GroupId(2), &[0], "idle").await;
    let group = cluster.group(0, GROUP);
    let term = group.leading().unwrap();
    cluster.servers[0].disk.fail_after(1);
    assert!(group.submit(term, "lost".into()).await.await.is_err());
    let failure = eventually("the node has failed", || cluster.node(0).failure().borrow().clone()).await;
    assert!(failure.message().starts_with("cannot write /data/log/"), "{failure}");
    until("the idle group has stopped", || cluster.group(0, GroupId(2)).status().borrow().failure.is_some()).await;
    cluster.servers[0].disk.fail_after(u64::MAX);
    assert_eq!(cluster.node(0).seed_group(GroupId(3), ReplicaId(1), vec![], Bytes::new()).await, Err(failure));
}
