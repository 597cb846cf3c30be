//! Raft's ReadIndex protocol: waits until the state machine is fresh enough to be read.
//!
//! A *read index* is a log index that covers every write acknowledged before the read began. Getting one takes a
//! *round* of messages, which all reads that are waiting at its start share.

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::task::BatchYield;
use terrace_env::time::{Instant, timeout};
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::{Body, Empty};
use tokio::sync::watch;

use super::instance::{RaftInstance, leader_vote};
use super::replica::PollResult;
use crate::consensus::{self, LogId, StoredMembership, Vote};
use crate::encoding::Encoded;

/// Longer than the 1 s after which a silent node counts as dead, so a round does not give up on a node that is only
/// slow. Later reads queue behind a round, so more would delay their retry on another server.
const ROUND_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long a read waits for the replica to apply up to the read index. Past this, a retry elsewhere is likely quicker.
const APPLY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Reads {
    instance: Arc<RaftInstance>,
    confirm_rounds: Mutex<Rounds>,
    ask_leader_rounds: Mutex<Rounds>,
    /// Every write that was acknowledged before this instant has been applied here.
    fresh_as_of: Mutex<Option<Instant>>,
}

#[derive(Clone, Copy)]
enum RoundKind {
    /// The leader asks a quorum whether it still leads.
    ConfirmLeadership,
    /// A follower asks the leader for a read index.
    AskLeader,
}

/// One round is in flight at a time. A read never joins that round, whose index may miss a write that was acknowledged
/// before the read arrived.
#[derive(Default)]
struct Rounds {
    is_running: bool,
    /// Delivers the next round's read index to the reads that wait for it.
    next: Option<watch::Sender<Option<Result<u64>>>>,
}

impl Reads {
    pub fn new(instance: Arc<RaftInstance>) -> Self {
        Self {
            instance,
            confirm_rounds: Mutex::default(),
            ask_leader_rounds: Mutex::default(),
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
            None => self.join_next_round(RoundKind::AskLeader).await?,
        };
        self.wait_until_applied(index).await?;
        let mut fresh_as_of = self.fresh_as_of.lock();
        *fresh_as_of = fresh_as_of.max(Some(now));
        Ok(())
    }

    /// On the leader, an index that covers every write acknowledged before the call.
    pub async fn read_index(self: &Arc<Self>) -> Result<u64> {
        let replica = &self.instance.replica;
        let (_, membership) = self.leadership()?;
        if consensus::is_quorum(membership.membership(), |id| id == replica.id) {
            return Ok(replica.commit_index());
        }
        self.join_next_round(RoundKind::ConfirmLeadership).await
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

    fn rounds(&self, kind: RoundKind) -> &Mutex<Rounds> {
        match kind {
            RoundKind::ConfirmLeadership => &self.confirm_rounds,
            RoundKind::AskLeader => &self.ask_leader_rounds,
        }
    }

    async fn join_next_round(self: &Arc<Self>, kind: RoundKind) -> Result<u64> {
        let mut outcome = {
            let mut rounds = self.rounds(kind).lock();
            if !rounds.is_running {
                rounds.is_running = true;
                tokio::spawn(self.clone().run_rounds(kind));
            }
            rounds.next.get_or_insert_default().subscribe()
        };
        let _ = outcome.changed().await;
        outcome.borrow().clone().unwrap_or_else(|| Err(self.unreadable("the node is shutting down")))
    }

    /// Runs one round after another, until no read is waiting.
    async fn run_rounds(self: Arc<Self>, kind: RoundKind) {
        loop {
            BatchYield::wait().await;
            let callers = {
                let mut rounds = self.rounds(kind).lock();
                rounds.is_running = rounds.next.is_some();
                let Some(callers) = rounds.next.take() else { return };
                callers
            };
            let outcome = match kind {
                RoundKind::ConfirmLeadership => timeout(ROUND_TIMEOUT, self.confirm_leadership()).await,
                RoundKind::AskLeader => timeout(ROUND_TIMEOUT, self.ask_leader()).await,
            };
            callers.send_replace(Some(outcome.unwrap_or_else(|_| Err(self.unreadable("other replicas are slow")))));
        }
    }

    async fn confirm_leadership(&self) -> Result<u64> {
        let replica = &self.instance.replica;
        let (vote, membership) = self.leadership()?;
        let index = replica.commit_index();
        // This replica counts towards the quorum, so it takes the same check as the others: it has cast no later vote.
        if replica.log.vote() != Some(vote) {
            return Err(replica.not_leader());
        }
        match replica.poll_voters(membership.membership(), Body::Confirm(vote.encode())).await {
            PollResult::Quorum => Ok(index),
            PollResult::NoQuorum => Err(self.unreadable("a majority of its replicas is out of reach")),
            PollResult::Superseded(later) => {
                if let Some(later) = replica.later_vote(vote, later.encode()) {
                    self.instance.step_down(vote, Some(later)).await;
                }
                Err(replica.not_leader())
            }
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
        if reached(&applied.borrow()) {
            return Ok(());
        }
        match timeout(APPLY_TIMEOUT, applied.subscribe().wait_for(reached)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(self.unreadable("this replica is behind")),
        }
    }

    fn unreadable(&self, why: &str) -> Error {
        Error::unavailable(format!("group {} cannot be read now: {why}", self.instance.replica.group))
    }
}
