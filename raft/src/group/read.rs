//! Waits until the state machine is fresh enough to be read.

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

use super::Group;
use super::driver::elected;
use super::replica::Tally;
use crate::consensus::{self, LogId, StoredMembership, Vote};
use crate::encoding::Encoded;

const ROUND_TIMEOUT: Duration = Duration::from_millis(1500);
const APPLY_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Reads {
    /// In which the leader asks a quorum whether it still leads.
    confirmations: Mutex<Rounds>,
    /// In which a follower asks the leader for a read index.
    inquiries: Mutex<Rounds>,
    /// Every write that was acknowledged before this instant has been applied here.
    fresh_as_of: Mutex<Option<Instant>>,
}

#[derive(Clone, Copy)]
enum Kind {
    Confirmation,
    Inquiry,
}

/// One round at a time. A caller never joins the one in flight, which began before it arrived.
#[derive(Default)]
struct Rounds {
    running: bool,
    next: Option<watch::Sender<Option<Result<u64>>>>,
}

impl Group {
    /// Returns once this replica, as the leader, has applied every write that was acknowledged before the call.
    pub async fn read_barrier(&self) -> Result<()> {
        let index = self.read_index().await?;
        self.applied(index).await
    }

    /// Returns once this replica has applied every write that was acknowledged more than `bound` before the call.
    pub async fn stale_barrier(&self, bound: Duration) -> Result<()> {
        let now = Instant::now();
        let fresh_as_of = &self.0.reads.fresh_as_of;
        if self.0.replica.stopping.is_cancelled() {
            return Err(self.unreadable("this replica has stopped"));
        }
        if fresh_as_of.lock().is_some_and(|at| now.duration_since(at) < bound) {
            return Ok(());
        }
        let index = if self.leading().is_some() { self.read_index().await? } else { self.join(Kind::Inquiry).await? };
        self.applied(index).await?;
        let mut fresh_as_of = fresh_as_of.lock();
        *fresh_as_of = fresh_as_of.max(Some(now));
        Ok(())
    }

    /// An index that covers every write acknowledged before the call.
    pub(super) async fn read_index(&self) -> Result<u64> {
        let replica = &self.0.replica;
        let (_, membership) = self.leadership()?;
        if consensus::is_quorum(membership.membership(), |id| id == replica.id) {
            return Ok(replica.committed());
        }
        self.join(Kind::Confirmation).await
    }

    /// openraft publishes this once a turn of its loop, so the members are at most one change behind, and their
    /// quorums meet those of the latest.
    fn leadership(&self) -> Result<(Vote, Arc<StoredMembership>)> {
        let server = self.0.server.borrow_watched();
        let vote = elected(&server).filter(|vote| self.leading().is_some_and(|term| term.0 == vote.leader_id.term));
        Ok((vote.ok_or_else(|| self.0.replica.not_leader())?, server.membership_config.clone()))
    }

    fn rounds(&self, kind: Kind) -> &Mutex<Rounds> {
        match kind {
            Kind::Confirmation => &self.0.reads.confirmations,
            Kind::Inquiry => &self.0.reads.inquiries,
        }
    }

    async fn join(&self, kind: Kind) -> Result<u64> {
        let mut outcome = {
            let mut rounds = self.rounds(kind).lock();
            if !std::mem::replace(&mut rounds.running, true) {
                tokio::spawn(self.clone().run_rounds(kind));
            }
            rounds.next.get_or_insert_default().subscribe()
        };
        let _ = outcome.changed().await;
        outcome.borrow().clone().unwrap_or_else(|| Err(self.unreadable("the node is shutting down")))
    }

    async fn run_rounds(self, kind: Kind) {
        loop {
            BatchYield::wait().await;
            let callers = {
                let mut rounds = self.rounds(kind).lock();
                rounds.running = rounds.next.is_some();
                let Some(callers) = rounds.next.take() else { return };
                callers
            };
            let outcome = match kind {
                Kind::Confirmation => timeout(ROUND_TIMEOUT, self.confirm()).await,
                Kind::Inquiry => timeout(ROUND_TIMEOUT, self.inquire()).await,
            };
            callers.send_replace(Some(outcome.unwrap_or_else(|_| Err(self.unreadable("other replicas are slow")))));
        }
    }

    async fn confirm(&self) -> Result<u64> {
        let replica = &self.0.replica;
        let (vote, membership) = self.leadership()?;
        let index = replica.committed();
        // This replica counts towards the quorum on the same evidence as the others.
        if replica.log.vote() != Some(vote) {
            return Err(replica.not_leader());
        }
        match replica.poll_voters(membership.membership(), Body::Confirm(vote.encode())).await {
            Tally::Quorum => Ok(index),
            Tally::NoQuorum => Err(self.unreadable("a majority of its replicas is out of reach")),
            Tally::Superseded(later) => {
                if let Some(later) = replica.later_vote(vote, later.encode()) {
                    self.step_down(vote, Some(later)).await;
                }
                Err(replica.not_leader())
            }
        }
    }

    async fn inquire(&self) -> Result<u64> {
        let replica = &self.0.replica;
        let leader = replica.standing.leader().filter(|leader| leader.replica_id != replica.id);
        let leader = leader.ok_or_else(|| self.unreadable("it has no leader"))?;
        match replica.ask(leader.replica_id, &(&leader).into(), Body::ReadIndex(Empty {})).await {
            Some(Reply::ReadIndex(index)) => Ok(index),
            _ => Err(self.unreadable("its leader gave no read index")),
        }
    }

    async fn applied(&self, index: u64) -> Result<()> {
        let applied = &self.0.replica.applied;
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
        Error::unavailable(format!("group {} cannot be read now: {why}", self.0.replica.group))
    }
}
