//! The confirmation of leadership that linearizable reads wait for, in both cluster versions.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::poll;
use terrace_common::{ClusterVersion, ErrorKind};

use super::cluster::{ALL, Cluster, GROUP, others, replica};
use super::metrics::scrape;
use super::until;
use crate::confirm::{ClaimOutcome, Confirmer};
use crate::consensus::{Host, Membership, StoredMembership, Vote};
use crate::{CommitNotice, GroupId};

const VERSIONS: [ClusterVersion; 2] = [ClusterVersion::V1, ClusterVersion::V2];
const GROUPS: u64 = 20;

fn groups() -> impl Iterator<Item = GroupId> {
    (1..=GROUPS).map(GroupId)
}

/// Three nodes, of which node 0 leads every group.
async fn led_by_first_node(version: ClusterVersion) -> Cluster {
    let mut cluster = Cluster::new(3, 1 << 20).await;
    ALL.iter().for_each(|node| cluster.node(*node).set_cluster_version(version));
    for id in groups() {
        cluster.create(id, &ALL).await;
        assert_eq!(cluster.leader_among(id, &ALL).await, 0);
    }
    cluster
}

fn rounds(cluster: &Cluster) -> u64 {
    scrape(cluster, 0, "terrace_raft_read_rounds_total")
}

/// Reads all groups on node 0 at once, and returns those whose reads failed.
async fn unreadable_groups(cluster: &Cluster) -> Vec<GroupId> {
    let outcomes = join_all(groups().map(|id| cluster.group(0, id).read_barrier())).await;
    assert!(outcomes.iter().filter_map(|it| it.as_ref().err()).all(|error| error.kind() == ErrorKind::Unavailable));
    groups().zip(outcomes).filter_map(|(id, outcome)| outcome.is_err().then_some(id)).collect()
}

#[tokio::test(start_paused = true)]
async fn one_round_to_each_node_serves_the_reads_of_all_groups() {
    for version in VERSIONS {
        let cluster = led_by_first_node(version).await;
        assert_eq!(unreadable_groups(&cluster).await, []);
        assert_eq!(rounds(&cluster), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_does_not_rely_on_a_round_that_began_before_it() {
    for version in VERSIONS {
        let cluster = led_by_first_node(version).await;
        let group = cluster.group(0, GROUP);
        cluster.network.cut_off(0);
        let mut early = pin!(group.read_barrier());
        assert!(poll!(&mut early).is_pending());
        until("both rounds have begun", || rounds(&cluster) == 2).await;
        let mut late = pin!(group.read_barrier());
        assert!(poll!(&mut late).is_pending());

        cluster.network.heal();
        tokio::try_join!(early, late).unwrap();
        assert!(rounds(&cluster) > 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deposed_leader_that_has_not_been_told_serves_no_read_and_the_rest_of_its_round_is_served() {
    for version in VERSIONS {
        let cluster = led_by_first_node(version).await;
        let deposed = GroupId(7);
        let vote = cluster.group(0, deposed).instance().leader_vote().unwrap();
        let later = Vote::new(vote.leader_id.term + 1, replica(2).0);
        until("all have caught up", || cluster.group(0, deposed).caught_up().len() == 3).await;
        for node in others(0) {
            cluster.group(node, deposed).instance().step_down(vote, Some(later)).await;
        }
        assert_eq!(unreadable_groups(&cluster).await, [deposed]);
        assert_eq!(cluster.group(0, deposed).leading(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_cut_off_serves_no_read_of_any_group() {
    for version in VERSIONS {
        let cluster = led_by_first_node(version).await;
        assert_eq!(unreadable_groups(&cluster).await, []);
        cluster.network.cut_off(0);
        let overwrite = join_all(groups().map(|id| cluster.write(id, &[1, 2], "new")));
        let (unreadable, _) = tokio::join!(unreadable_groups(&cluster), overwrite);
        assert_eq!(unreadable, Vec::from_iter(groups()));
        assert_eq!(unreadable_groups(&cluster).await, Vec::from_iter(groups()));
    }
}

#[tokio::test(start_paused = true)]
async fn reads_go_on_whichever_follower_stalls_without_waiting_for_it_to_count_as_dead() {
    let cluster = led_by_first_node(ClusterVersion::V2).await;
    for stalled in others(0) {
        assert_eq!(unreadable_groups(&cluster).await, []);
        cluster.network.cut_off(stalled);
        for _ in 0..3 {
            assert_eq!(unreadable_groups(&cluster).await, []);
        }
        assert!(cluster.group(0, GROUP).caught_up().contains(&replica(stalled)));
        cluster.network.heal();
    }
}

#[tokio::test(start_paused = true)]
async fn a_removed_replica_confirms_nothing() {
    for version in VERSIONS {
        let cluster = led_by_first_node(version).await;
        // Each follower lacks one group, so whichever is asked first, some claim must go on to the other.
        for (node, group) in [(1, 1), (2, 2), (1, 3), (2, 3)] {
            cluster.node(node).remove_group(GroupId(group)).await.unwrap();
        }
        for _ in 0..2 {
            assert_eq!(unreadable_groups(&cluster).await, [GroupId(3)]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_claim_needs_a_majority_of_both_sets_of_voters_and_no_learner_counts() {
    let mut cluster = Cluster::new(5, 1 << 20).await;
    (0..5).for_each(|node| cluster.node(node).set_cluster_version(ClusterVersion::V2));
    cluster.create(GROUP, &ALL).await;
    assert_eq!(cluster.leader_among(GROUP, &ALL).await, 0);
    let leader = cluster.group(0, GROUP).clone();
    let confirmer = Confirmer::start(leader.instance().replica.transport.clone());
    let hosts = Vec::from_iter((0..5).map(|node| (replica(node).0, Host::from(&cluster.member(node)))));
    let is_confirmed = async |sets: &[&[u64]]| {
        let voters = sets.iter().map(|set| set.iter().copied().collect()).collect();
        let membership = Membership::new(voters, std::collections::BTreeMap::from_iter(hosts.clone())).unwrap();
        let membership = Arc::new(StoredMembership::new(None, membership));
        let claim = confirmer.submit(GROUP, leader.instance().leader_vote().unwrap(), membership);
        matches!(claim.outcome().await, ClaimOutcome::Confirmed)
    };

    // Replicas 4 and 5 do not exist yet.
    assert!(is_confirmed(&[&[1, 2, 3]]).await);
    assert!(!is_confirmed(&[&[1, 4, 5]]).await);
    assert!(!is_confirmed(&[&[1, 2, 3], &[1, 4, 5]]).await);
    assert!(!is_confirmed(&[&[1, 4, 5], &[1, 2, 3]]).await);
    // A leader that is leaving does not count among the new voters.
    assert!(!is_confirmed(&[&[1, 2, 3], &[2, 4, 5]]).await);

    cluster.node(4).seed_group(GROUP, replica(4), vec![], "blank".into()).await.unwrap();
    cluster.start_group(4, GROUP).await;
    assert!(is_confirmed(&[&[1, 2, 3], &[1, 4, 5]]).await);
}

#[tokio::test(start_paused = true)]
async fn followers_apply_a_lazy_command_for_a_read_and_in_the_end_without_one() {
    let cluster = Cluster::of_three().await;
    let leader = cluster.leader_among(GROUP, &ALL).await;
    let (group, [follower, _]) = (cluster.group(leader, GROUP), others(leader));
    let write = async |word: &'static str| {
        group.submit_with(group.leading().unwrap(), word.into(), CommitNotice::Lazy).await.await.unwrap();
    };
    write("a").await;
    cluster.group(follower, GROUP).stale_barrier(Duration::ZERO).await.unwrap();
    assert_eq!(cluster.journal(follower, GROUP).words(), ["seed", "a"]);
    write("b").await;
    cluster.applied(GROUP, &ALL, &["seed", "a", "b"]).await;
}
