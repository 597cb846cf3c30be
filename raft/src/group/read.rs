//! Raft's ReadIndex protocol: waits until the state machine is fresh enough to be read.
//!
//! A *read index* is a log index that covers every write acknowledged before the read began. A leader takes its
//! commit index, and has the node [confirm](crate::confirm) that it still leads. A follower asks its leader.

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::watch::{WatchReceiver, WatchSender};
use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::task::BatchYield;
use terrace_env::time::{Instant, timeout};
use terrace_proto::cluster::RaftVote;
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::{Body, Empty};
use tokio::sync::watch;

use super::instance::{RaftInstance, leader_vote};
use crate::confirm::{Claim, ClaimOutcome, Confirmer, ROUND_TIMEOUT};
use crate::consensus::{self, LogId, StoredMembership, Vote};

/// How long a read waits for the replica to apply up to the read index. Past this, a retry elsewhere is likely quicker.
const APPLY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Reads {
    instance: Arc<RaftInstance>,
    confirmer: Confirmer,
    /// The latest claim that this replica has made as the leader.
    claim: Mutex<Option<Arc<Claim>>>,
    leader_requests: Mutex<LeaderRequests>,
    /// Every write that was acknowledged before this instant has been applied here.
    fresh_as_of: Mutex<Option<Instant>>,
}

/// A follower's requests for a read index. One is in flight at a time. A read never joins that one, whose index may
/// miss a write that was acknowledged before the read arrived.
#[derive(Default)]
struct LeaderRequests {
    is_running: bool,
    /// Delivers the next request's read index to the reads that wait for it.
    next: Option<watch::Sender<Option<Result<u64>>>>,
}

impl Reads {
    pub fn new(instance: Arc<RaftInstance>, confirmer: Confirmer) -> Self {
        Self {
            instance,
            confirmer,
            claim: Mutex::default(),
            leader_requests: Mutex::default(),
            fresh_as_of: Mutex::default(),
        }
    }

    pub async fn linearizable_barrier(self: &Arc<Self>) -> Result<()> {
        let index = self.read_index().await?;
        self.wait_until_applied(index).await
    }

    pub async fn stale_barrier(self: &Arc<Self>, bound: Duration) -> Result<()> {
        let replica = &self.instance.replica;
        let now = Instant::now();
        if replica.stopping.is_cancelled() {
            return Err(self.unreadable("this replica has stopped"));
        }
        if self.fresh_as_of.lock().is_some_and(|at| now.duration_since(at) < bound) {
            return Ok(());
        }
        let index = match replica.soft_state.leading() {
            Some(_) => self.read_index().await?,
            None => self.join_next_request().await?,
        };
        self.wait_until_applied(index).await?;
        let mut fresh_as_of = self.fresh_as_of.lock();
        *fresh_as_of = fresh_as_of.max(Some(now));
        Ok(())
    }

    /// On the leader, an index that covers every write acknowledged before the call.
    pub async fn read_index(&self) -> Result<u64> {
        let replica = &self.instance.replica;
        let (vote, membership) = self.leadership()?;
        let index = replica.commit_index();
        // This replica counts towards the quorum, so it takes the same check as the others: it has cast no later vote.
        if replica.log.vote() != Some(vote) {
            return Err(replica.not_leader());
        }
        if consensus::is_quorum(membership.membership(), |id| id == replica.id) {
            return Ok(index);
        }
        match self.join_claim(vote, membership).outcome().await {
            ClaimOutcome::Confirmed => Ok(index),
            ClaimOutcome::NoQuorum => Err(self.unreadable("a majority of its replicas is out of reach")),
            ClaimOutcome::Superseded(later) => {
                self.step_down(vote, later);
                Err(replica.not_leader())
            }
        }
    }

    /// A claim that no voter has been asked about yet.
    fn join_claim(&self, vote: Vote, membership: Arc<StoredMembership>) -> Arc<Claim> {
        let mut latest = self.claim.lock();
        match &*latest {
            Some(claim) if claim.can_serve(vote, &membership) => claim.clone(),
            _ => latest.insert(self.confirmer.submit(self.instance.replica.group, vote, membership)).clone(),
        }
    }

    /// Gives way to the vote that a voter has reported. The read does not wait for that, since it takes a sync. Many
    /// reads may share the claim, and only the first starts the step-down.
    fn step_down(&self, own: Vote, reported: RaftVote) {
        let instance = self.instance.clone();
        if let Some(later) = instance.replica.later_vote(own, reported)
            && instance.replica.soft_state.stop_leading(own.leader_id)
        {
            tokio::spawn(async move { instance.step_down(own, Some(later)).await });
        }
    }

    /// The vote under which this replica leads, and the membership whose quorum must confirm that.
    ///
    /// openraft publishes the membership once in each turn of its loop, and makes at most one change in a turn. So this
    /// membership is at most one change behind, and each of its quorums overlaps each quorum of the latest one.
    /// The test `the_published_membership_is_at_most_one_change_behind` pins this.
    fn leadership(&self) -> Result<(Vote, Arc<StoredMembership>)> {
        let replica = &self.instance.replica;
        let server = self.instance.server_metrics.borrow_watched();
        let is_leading = |vote: &Vote| replica.soft_state.leading().is_some_and(|term| term.0 == vote.leader_id.term);
        let vote = leader_vote(&server).filter(is_leading).ok_or_else(|| replica.not_leader())?;
        Ok((vote, server.membership_config.clone()))
    }

    async fn join_next_request(self: &Arc<Self>) -> Result<u64> {
        let mut outcome = {
            let mut requests = self.leader_requests.lock();
            if !requests.is_running {
                requests.is_running = true;
                tokio::spawn(self.clone().run_requests());
            }
            requests.next.get_or_insert_default().subscribe()
        };
        let _ = outcome.changed().await;
        outcome.borrow().clone().unwrap_or_else(|| Err(self.unreadable("the node is shutting down")))
    }

    /// Asks the leader again and again, until no read is waiting.
    async fn run_requests(self: Arc<Self>) {
        loop {
            BatchYield::wait().await;
            let callers = {
                let mut requests = self.leader_requests.lock();
                requests.is_running = requests.next.is_some();
                let Some(callers) = requests.next.take() else { return };
                callers
            };
            let outcome = timeout(ROUND_TIMEOUT, self.ask_leader()).await;
            callers.send_replace(Some(outcome.unwrap_or_else(|_| Err(self.unreadable("other replicas are slow")))));
        }
    }

    async fn ask_leader(&self) -> Result<u64> {
        let replica = &self.instance.replica;
        let leader = replica.soft_state.leader().filter(|leader| leader.replica_id != replica.id);
        let leader = leader.ok_or_else(|| self.unreadable("it has no leader"))?;
        match replica.call(leader.replica_id, &(&leader).into(), Body::ReadIndex(Empty {})).await {
            Some(Reply::ReadIndex(index)) => Ok(index),
            _ => Err(self.unreadable("its leader gave no read index")),
        }
    }

    async fn wait_until_applied(&self, index: u64) -> Result<()> {
        let applied = &self.instance.replica.applied;
        let reached = |applied: &Option<LogId>| applied.is_some_and(|id| id.index >= index);
        if reached(&applied.borrow_watched()) {
            return Ok(());
        }
        match timeout(APPLY_TIMEOUT, applied.subscribe().wait_until(reached)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(self.unreadable("this replica is behind")),
        }
    }

    fn unreadable(&self, why: &str) -> Error {
        Error::unavailable(format!("group {} cannot be read now: {why}", self.instance.replica.group))
    }
}
