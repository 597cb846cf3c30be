//! Behaviour of openraft that its API does not promise, and that this crate relies on. If one of these tests fails
//! after an upgrade, search the crate for the test's name to find the code that must change.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ChangeMembershipError, ClientWriteError, RaftError};
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use openraft::{ChangeMembers, Instant, ServerState};
use terrace_common::{NodeId, ReplicaId};
use terrace_env::sim::SimDisk;
use terrace_env::time::timeout;

use super::cluster::{ALL, Cluster, GROUP};
use super::{TEST_TIMEOUT, eventually, unconnected_replica, until};
use crate::consensus::{
    Command, Entry, Host, INITIAL_LOG_ID, Membership, NO_REPLICA, Payload, SnapshotMeta, StoredMembership,
    StoredSnapshot, Vote, log_id,
};
use crate::group::RaftInstance;
use crate::log::{GroupLog, Log};

/// Replica 1 of a group with these voters. It has no driver task and no network, so only the test acts on it.
async fn bare_replica(voters: &[u64]) -> (Log, Arc<RaftInstance>) {
    let log = Log::open(Arc::new(SimDisk::default()), "/data".as_ref(), NodeId(1), 1 << 20).unwrap();
    let membership = Membership::new_with_defaults(vec![voters.iter().copied().collect()], []);
    let last_membership = StoredMembership::new(Some(INITIAL_LOG_ID), membership);
    let meta = SnapshotMeta { last_log_id: Some(INITIAL_LOG_ID), last_membership };
    let snapshot = StoredSnapshot { meta, snapshot: "seed".into() };
    log.seed(GROUP, ReplicaId(1), snapshot, Some(Vote::new(1, 1))).await.unwrap();
    let instance = RaftInstance::new(unconnected_replica(log.group(GROUP).unwrap())).await.unwrap();
    instance.raft.run();
    (log, instance)
}

/// Elects a sole voter, and waits until it has committed a write.
async fn elect(instance: &RaftInstance) -> Vote {
    instance.raft.trigger().elect(false).await.unwrap();
    let vote = eventually("the replica leads", || instance.leader_vote()).await;
    instance.raft.client_write(Command::new("first".into())).await.unwrap();
    vote
}

/// Blocks the log's writer thread until the result is dropped, so that all appends until then share the next frame.
pub(super) async fn pause_writer(log: &GroupLog) -> mpsc::Sender<()> {
    let (resume, resumed) = mpsc::channel();
    let (sender, paused) = tokio::sync::oneshot::channel();
    let pause = move |_| {
        sender.send(()).unwrap();
        resumed.recv().ok();
    };
    log.append([], Box::new(pause)).await.unwrap();
    paused.await.unwrap();
    resume
}

#[tokio::test]
async fn a_leader_steps_down_for_a_made_up_candidate_without_raising_its_term() {
    let (_log, instance) = bare_replica(&[1]).await;
    let RaftInstance { replica, raft, .. } = &*instance;
    for later in [None, Some(Vote::new_committed(9, 2))] {
        let own = elect(&instance).await;
        let last = replica.log.last();
        instance.step_down(own, later).await;

        let expected = if later.is_some() { Vote::new(9, 2) } else { Vote::new(own.leader_id.term, NO_REPLICA) };
        assert_eq!(replica.log.vote(), Some(expected));
        assert_eq!(raft.with_raft_state(|state| state.server_state).await.unwrap(), ServerState::Follower);
        assert!(raft.client_write(Command::new("late".into())).await.is_err());
        assert_eq!(replica.log.last(), last);
        until("the step down is published", || instance.leader_vote().is_none()).await;
    }
}

#[tokio::test]
async fn a_vote_marked_as_a_transfer_skips_the_lease_but_not_the_log_check() {
    let (_log, instance) = bare_replica(&[1, 2, 3]).await;
    let last = log_id(2, 2, 2);
    let append = AppendEntriesRequest {
        vote: Vote::new_committed(2, 2),
        prev_log_id: Some(INITIAL_LOG_ID),
        entries: vec![Entry { log_id: last, payload: Payload::Blank }],
        leader_commit: None,
    };
    assert!(instance.raft.append_entries(append).await.unwrap().is_success());

    let is_granted = async |last, leadership_transfer| {
        let request = VoteRequest { vote: Vote::new(3, 3), last_log_id: Some(last), leadership_transfer };
        instance.raft.vote(request).await.unwrap().vote_granted
    };
    assert!(!is_granted(last, false).await, "the leader's lease did not hold");
    assert!(!is_granted(INITIAL_LOG_ID, true).await, "a candidate with a shorter log got a vote");
    assert!(is_granted(last, true).await);
    assert_eq!(instance.replica.log.vote(), Some(Vote::new(3, 3)));
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_has_been_idle_for_a_month_still_accepts_writes() {
    const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);
    let cluster = Cluster::of_three().await;
    let leader = cluster.write(GROUP, &ALL, "a").await;
    cluster.applied(GROUP, &ALL, &["seed", "a"]).await;
    let group = cluster.group(leader, GROUP);
    let term = group.leading().unwrap();

    tokio::time::advance(MONTH).await;
    let last_ack = group.instance().raft.metrics().borrow_watched().last_quorum_acked.unwrap();
    assert!(last_ack.elapsed() >= MONTH, "the lease was renewed");
    group.submit(term, "b".into()).await.await.unwrap();
}

#[tokio::test]
async fn the_published_membership_is_at_most_one_change_behind() {
    let (_log, instance) = bare_replica(&[1]).await;
    let RaftInstance { replica, raft, .. } = &*instance;
    elect(&instance).await;
    let add_learner =
        |id| raft.change_membership(ChangeMembers::AddNodes(BTreeMap::from([(id, Host::default())])), false);

    // A change is published before it commits, and no other change can begin until it has committed.
    let resume = pause_writer(&replica.log).await;
    let (first, ()) = tokio::join!(add_learner(2), async {
        until("the change is published", || instance.membership().get_node(&2).is_some()).await;
        let refusal = add_learner(3).await.unwrap_err();
        let RaftError::APIError(ClientWriteError::ChangeMembershipError(refusal)) = refusal else {
            panic!("{refusal}");
        };
        assert!(matches!(refusal, ChangeMembershipError::InProgress(_)), "{refusal}");
        drop(resume);
    });
    first.unwrap();

    // Changes follow each other at once. Each is compared with what is published from inside openraft's loop, just
    // after openraft has made it.
    for id in 3..30 {
        let published = instance.server_metrics.clone();
        let count_members = raft.with_raft_state(move |state| {
            let published = published.borrow_watched().membership_config.membership().nodes().count();
            (state.membership_state.effective().membership().nodes().count(), published)
        });
        let (changed, counts) = tokio::join!(biased; add_learner(id), count_members);
        changed.unwrap();
        let (latest, published) = counts.unwrap();
        assert_eq!(latest as u64, id);
        assert!(latest - published <= 1, "{published} members are published, of {latest}");
    }
}

#[tokio::test]
async fn an_older_append_that_completes_last_is_ignored() {
    let (_log, instance) = bare_replica(&[1]).await;
    elect(&instance).await;
    let log = &instance.replica.log;
    let resume = pause_writer(log).await;

    // One frame gets two of openraft's appends, between two empty ones that report when they complete.
    let (sender, completions) = mpsc::channel();
    let append_marker = async |name: &'static str| {
        let sender = sender.clone();
        log.append([], Box::new(move |_| sender.send(name).unwrap())).await.unwrap();
    };
    append_marker("oldest").await;
    let mut writes = Vec::new();
    for command in ["a", "b"] {
        let (raft, before) = (instance.raft.clone(), log.last());
        writes.push(tokio::spawn(async move { raft.client_write(Command::new(command.into())).await }));
        until("the entry is appended", || log.last() > before).await;
    }
    append_marker("newest").await;

    // This blocks the runtime, so openraft gets both completions before it can act on either. If the later call
    // overwrote the earlier, openraft would never learn that the second entry is durable.
    drop(resume);
    assert_eq!([completions.recv().unwrap(), completions.recv().unwrap()], ["newest", "oldest"]);
    for write in writes {
        timeout(TEST_TIMEOUT, write).await.expect("the write commits").unwrap().unwrap();
    }
}
