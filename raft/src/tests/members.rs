//! Changes of members and of leader.

use terrace_common::{ErrorKind, ReplicaId};

use super::cluster::{ALL, Cluster, GROUP, others, replica};
use super::until;
use crate::Member;

/// Three voters, their leader, and a learner on node 3 that has caught up.
async fn with_learner() -> (Cluster, usize) {
    let mut cluster = Cluster::new(4, 1 << 20).await;
    cluster.create(GROUP, &ALL).await;
    let leader = cluster.write(GROUP, &ALL, "a").await;
    cluster.node(3).seed_group(GROUP, replica(3), vec![], "blank".into()).await.unwrap();
    cluster.start_group(3, GROUP).await;
    for _ in 0..2 {
        cluster.group(leader, GROUP).add_learner(cluster.member(3)).await.unwrap();
    }
    until("the learner has caught up", || cluster.group(leader, GROUP).caught_up().len() == 4).await;
    cluster.applied(GROUP, &[3], &["seed", "a"]).await;
    (cluster, leader)
}

/// The voters and the learners that `node` has applied, or `None` in a joint configuration.
fn members(cluster: &Cluster, node: usize) -> Option<[Vec<u64>; 2]> {
    let status = cluster.group(node, GROUP).status().borrow().clone();
    let ids = |learner| status.members.iter().filter(|it| it.learner == learner).map(|it| it.replica_id).collect();
    (!status.joint).then(|| [ids(false), ids(true)])
}

fn ids(nodes: &[usize]) -> Vec<u64> {
    let mut ids: Vec<_> = nodes.iter().map(|node| replica(*node).0).collect();
    ids.sort();
    ids
}

#[tokio::test(start_paused = true)]
async fn a_learner_follows_across_a_restart_and_can_be_removed() {
    let (mut cluster, leader) = with_learner().await;
    assert_eq!(members(&cluster, leader), Some([vec![1, 2, 3], vec![4]]));
    cluster.kill(3).await;
    cluster.start(3).await;
    cluster.applied(GROUP, &[3], &["seed", "a"]).await;
    cluster.leader_among(GROUP, &[0, 1, 2, 3]).await;

    let group = cluster.group(leader, GROUP);
    assert_eq!(group.transfer_leader(replica(3)).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(group.remove_learner(replica(0)).await.unwrap_err().kind(), ErrorKind::Invalid);
    for node in 0..4 {
        let second = Member { replica_id: 9, ..cluster.member(node) };
        assert_eq!(group.add_learner(second).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert_eq!(group.set_voters(vec![]).await.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(group.set_voters(vec![ReplicaId(9)]).await.unwrap_err().kind(), ErrorKind::Invalid);
    for _ in 0..2 {
        group.remove_learner(replica(3)).await.unwrap();
        assert_eq!(members(&cluster, leader), Some([vec![1, 2, 3], vec![]]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_learner_replaces_a_follower() {
    let (mut cluster, leader) = with_learner().await;
    let [stays, _] = others(leader);
    let voters = [leader, stays, 3];
    for _ in 0..2 {
        cluster.group(leader, GROUP).set_voters(voters.map(replica).into()).await.unwrap();
        assert_eq!(members(&cluster, leader), Some([ids(&voters), vec![]]));
    }
    cluster.write(GROUP, &voters, "b").await;
    cluster.kill(leader).await;
    cluster.write(GROUP, &[stays, 3], "c").await;
    cluster.applied(GROUP, &[stays, 3], &["seed", "a", "b", "c"]).await;
}

#[tokio::test(start_paused = true)]
async fn a_learner_replaces_the_leader() {
    let (cluster, leader) = with_learner().await;
    let voters = [others(leader)[0], others(leader)[1], 3];
    cluster.group(leader, GROUP).set_voters(voters.map(replica).into()).await.unwrap();
    let successor = cluster.write(GROUP, &voters, "b").await;
    assert_eq!(members(&cluster, successor), Some([ids(&voters), vec![]]));
    until("the old leader has stepped down", || cluster.group(leader, GROUP).leading().is_none()).await;
}

#[tokio::test(start_paused = true)]
async fn a_change_of_voters_that_loses_its_caller_or_its_leader_is_finished() {
    for kill in [false, true] {
        let (mut cluster, leader) = with_learner().await;
        let voters = [others(leader)[0], others(leader)[1], 3];
        let group = cluster.group(leader, GROUP).clone();
        let mut status = group.status();
        tokio::select! {
            biased;
            _ = status.wait_for(|status| status.joint) => {}
            _ = group.set_voters(voters.map(replica).into()) => panic!("the change was not interrupted"),
        }
        if kill {
            cluster.kill(leader).await;
        }
        until("the change is finished", || members(&cluster, 3) == Some([ids(&voters), vec![]])).await;
        cluster.write(GROUP, &voters, "b").await;
    }
}

#[tokio::test(start_paused = true)]
async fn voters_that_are_out_of_reach_are_refused() {
    let (mut cluster, leader) = with_learner().await;
    cluster.kill(3).await;
    let group = cluster.group(leader, GROUP);
    until("the learner is missed", || group.caught_up().len() == 3).await;
    let refused = group.set_voters(vec![replica(leader), replica(3)]).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Unavailable);
    cluster.write(GROUP, &ALL, "b").await;
}

#[tokio::test(start_paused = true)]
async fn leadership_goes_where_it_is_sent() {
    let cluster = Cluster::of_three().await;
    let mut leader = cluster.leader_among(GROUP, &ALL).await;
    for _ in 0..6 {
        cluster.submit(leader, GROUP, "w").await.unwrap();
        let [next, _] = others(leader);
        cluster.group(leader, GROUP).transfer_leader(replica(next)).await.unwrap();
        leader = cluster.leader_among(GROUP, &ALL).await;
        assert_eq!(leader, next);
    }
}

#[tokio::test(start_paused = true)]
async fn writes_resume_after_a_transfer_fails() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.write(GROUP, &ALL, "a").await;
    let [target, other] = others(leader);
    until("all have caught up", || cluster.group(leader, GROUP).caught_up().len() == 3).await;
    cluster.network.cut_off(target);
    let failed = cluster.group(leader, GROUP).transfer_leader(replica(target)).await;
    assert_eq!(failed.unwrap_err().kind(), ErrorKind::Unavailable);
    cluster.write(GROUP, &[leader, other], "b").await;
}

#[tokio::test(start_paused = true)]
async fn followers_elect_another_when_only_the_leading_replica_stops() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    cluster.node(leader).remove_group(GROUP).await.unwrap();
    let successor = cluster.write(GROUP, &others(leader), "a").await;

    // The third replica is removed too, while its node still answers pings. The write must fail and not hang.
    let third = others(leader).into_iter().find(|node| *node != successor).unwrap();
    cluster.node(third).remove_group(GROUP).await.unwrap();
    assert_eq!(cluster.submit(successor, GROUP, "b").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
}
