//! The state that a replica's tasks share with the state machine and network adapters that openraft calls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use terrace_common::Error;
use terrace_proto::cluster::raft_request::{Append, Body};
use terrace_proto::cluster::{RaftRequest, RaftVote, raft_reply};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::election_tracker::ElectionTracker;
use super::soft_state::SoftState;
use super::withholding::Withholding;
use crate::GroupId;
use crate::StateMachine;
use crate::consensus::{self, Entry, Host, LogId, Membership, Vote};
use crate::encoding::Encoded;
use crate::log::GroupLog;
use crate::metrics::ElectionMetrics;
use crate::runtime::watch;
use crate::transport::Transport;

pub struct Replica {
    pub group: GroupId,
    pub id: u64,
    pub log: GroupLog,
    pub transport: Arc<Transport>,
    pub machine: Arc<dyn StateMachine>,
    pub soft_state: SoftState,
    pub elections: ElectionTracker,
    /// The last entry that the state machine has applied.
    pub applied: watch::Sender<Option<LogId>>,
    /// The highest index that has been applied here, or that followers have been told is committed. It is raised before
    /// either happens, so under this leader no client can have seen an entry beyond it. That makes it a valid read
    /// index.
    commit_index: AtomicU64,
    /// The highest read index that this replica has given to a follower, which waits to hear that it is committed.
    pub follower_read_index: watch::Sender<u64>,
    pub followers: Mutex<Followers>,
    pub withholding: Withholding,
    pub purges: PurgeSignals,
    /// Makes the driver task look again at the soft state and the followers.
    pub wake_driver: Notify,
    pub stopping: CancellationToken,
    /// Cancelled when openraft has dropped the state machine.
    pub machine_released: CancellationToken,
}

/// What a leader has noticed of the other replicas.
#[derive(Default)]
pub struct Followers {
    /// Followers whose node replies, but does not run the replica.
    pub not_running: BTreeSet<u64>,
    /// Followers that may not know who leads, or how much is committed.
    pub need_announcement: BTreeSet<u64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum PurgeUrgency {
    /// The purge can wait for followers that are being sent its entries.
    #[default]
    Routine,
    /// The log is over its budget, and the previous purge is still waiting for a follower. Sending to it must stop.
    Overdue,
}

/// Connects the purge loop with those who ask for purges, and with the replication that can block them.
#[derive(Default)]
pub struct PurgeSignals {
    /// Notified when there is a new snapshot, or the log is over its budget.
    pub due: Notify,
    /// The last index that must be purged for the log to fit its budget, or 0.
    budget_index: AtomicU64,
    /// Changes after openraft has received a request to purge.
    pub requested: watch::Sender<PurgeUrgency>,
}

impl PurgeSignals {
    pub fn request_for_budget(&self, index: u64) {
        self.budget_index.store(index, Ordering::Relaxed);
        self.due.notify_one();
    }

    pub fn take_budget_index(&self) -> u64 {
        self.budget_index.swap(0, Ordering::Relaxed)
    }
}

impl Replica {
    pub fn new(
        log: GroupLog,
        transport: Arc<Transport>,
        machine: Arc<dyn StateMachine>,
        election_metrics: Arc<ElectionMetrics>,
        stopping: CancellationToken,
    ) -> Self {
        let meta = log.snapshot().map(|snapshot| snapshot.meta).unwrap_or_default();
        let vote = log.vote();
        Self {
            group: log.group,
            id: log.replica.0,
            soft_state: SoftState::new(log.replica, vote, Arc::new(meta.last_membership)),
            elections: ElectionTracker::new(
                log.group,
                log.replica.0,
                vote.map(|vote| vote.leader_id),
                election_metrics,
            ),
            log,
            transport,
            machine,
            applied: watch::Sender::new(meta.last_log_id),
            commit_index: AtomicU64::new(meta.last_log_id.map_or(0, |id| id.index)),
            follower_read_index: watch::Sender::new(0),
            followers: Mutex::default(),
            withholding: Withholding::default(),
            purges: PurgeSignals::default(),
            wake_driver: Notify::new(),
            stopping,
            machine_released: CancellationToken::new(),
        }
    }

    pub fn stop(&self) {
        self.stopping.cancel();
        self.soft_state.stop(None);
    }

    pub fn fail(&self, error: Error) {
        if !self.stopping.is_cancelled() {
            tracing::error!("this node's replica of group {} has stopped: {error}", self.group);
            self.soft_state.stop(Some(error));
            self.stopping.cancel();
        }
    }

    pub fn not_leader(&self) -> Error {
        Error::unavailable(format!("this server does not lead group {}", self.group))
    }

    pub fn commit_index(&self) -> u64 {
        self.commit_index.load(Ordering::SeqCst)
    }

    pub fn raise_commit_index(&self, index: u64) {
        self.commit_index.fetch_max(index, Ordering::SeqCst);
    }

    pub fn request(&self, to: u64, body: Body) -> RaftRequest {
        RaftRequest { id: 0, group: self.group.0, from_replica: self.id, to_replica: to, body: Some(body) }
    }

    /// Builds an append. It tells the follower that `committed` is committed, so the commit index is raised first.
    pub fn append_message(
        &self,
        vote: Vote,
        previous: Option<LogId>,
        committed: Option<LogId>,
        entries: &[Entry],
    ) -> Append {
        self.raise_commit_index(committed.map_or(0, |id| id.index));
        Append {
            vote: Some(vote.encode()),
            previous: previous.map(|id| id.encode()),
            committed: committed.map(|id| id.encode()),
            entries: entries.iter().map(Entry::encode).collect(),
        }
    }

    /// Decodes the vote in a `Superseded` reply. Returns it only if it is later than `sent`, and for another replica.
    pub fn later_vote(&self, sent: Vote, reply: RaftVote) -> Option<Vote> {
        Vote::decode(reply).ok().filter(|vote| vote.leader_id > sent.leader_id && vote.leader_id.node_id != self.id)
    }

    pub fn mark_running(&self, follower: u64) {
        if self.followers.lock().not_running.remove(&follower) {
            self.wake_driver.notify_one();
        }
    }

    pub fn mark_not_running(&self, follower: u64) {
        if self.followers.lock().not_running.insert(follower) {
            self.wake_driver.notify_one();
        }
    }

    /// Has the leader announce itself to this follower again.
    pub fn request_announcement(&self, follower: u64) {
        self.followers.lock().need_announcement.insert(follower);
        self.wake_driver.notify_one();
    }

    pub fn can_reach(&self, membership: &Membership, replica: u64) -> bool {
        let responsive = |host| self.transport.peer(host).is_responsive();
        let not_running = self.followers.lock().not_running.contains(&replica);
        replica == self.id || (!not_running && membership.get_node(&replica).is_some_and(responsive))
    }

    /// Sends a request on the control stream, and waits for the reply. `None` if the other node is unreachable.
    pub async fn call(&self, to: u64, host: &Host, body: Body) -> Option<raft_reply::Body> {
        let connection =
            self.transport.peer(host).control.connection_after_first_attempt().await.filter(|it| it.is_responsive())?;
        connection.call(self.request(to, body)).await.ok()
    }

    /// Sends `question` to the other voters, and returns whether those that accept form a quorum with this replica.
    pub async fn poll_voters(&self, membership: &Membership, question: Body) -> bool {
        let voters = membership.nodes().filter(|(id, _)| **id != self.id && consensus::is_voter(membership, **id));
        let mut replies = FuturesUnordered::new();
        for (&id, host) in voters {
            let question = question.clone();
            replies.push(async move { (id, self.call(id, host, question).await) });
        }
        let mut accepted = vec![self.id];
        while !consensus::is_quorum(membership, |id| accepted.contains(&id)) {
            match replies.next().await {
                Some((id, Some(raft_reply::Body::Accepted(true)))) => accepted.push(id),
                Some(_) => {}
                None => return false,
            }
        }
        true
    }
}
