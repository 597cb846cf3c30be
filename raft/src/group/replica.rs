//! What a replica's tasks share with the adapters that openraft calls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use terrace_common::Error;
use terrace_proto::cluster::raft_request::{Append, Body};
use terrace_proto::cluster::{RaftRequest, raft_reply};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::purge::Purges;
use super::standing::Standing;
use crate::GroupId;
use crate::StateMachine;
use crate::consensus::{self, Entry, Host, LogId, Membership, Vote};
use crate::encoding::Encoded;
use crate::log::GroupLog;
use crate::transport::Transport;

pub struct Replica {
    pub group: GroupId,
    pub id: u64,
    pub log: GroupLog,
    pub transport: Arc<Transport>,
    pub machine: Arc<dyn StateMachine>,
    pub standing: Standing,
    pub applied: watch::Sender<Option<LogId>>,
    /// The highest index that has been applied here, or that others have been told is committed. It is raised
    /// before either happens, so nothing beyond it has had any effect under this leader.
    committed: AtomicU64,
    pub followers: Mutex<Followers>,
    pub purges: Purges,
    /// Tells the driver that something it looks at has changed.
    pub attention: Notify,
    pub stopping: CancellationToken,
    /// Cancelled when openraft lets go of the state machine.
    pub machine_released: CancellationToken,
}

/// What a leader has noticed of the other replicas.
#[derive(Default)]
pub struct Followers {
    /// Their nodes answer, but do not run them.
    pub absent: BTreeSet<u64>,
    /// They may not know who leads, or how much is committed.
    pub uninformed: BTreeSet<u64>,
}

/// How a question to the voters ended.
pub enum Tally {
    Quorum,
    NoQuorum,
    Superseded(Vote),
}

impl Replica {
    pub fn new(
        log: GroupLog,
        transport: Arc<Transport>,
        machine: Arc<dyn StateMachine>,
        stopping: CancellationToken,
    ) -> Self {
        let meta = log.snapshot().map(|image| image.meta).unwrap_or_default();
        Self {
            group: log.group,
            id: log.replica.0,
            standing: Standing::new(log.replica, log.vote(), Arc::new(meta.last_membership)),
            log,
            transport,
            machine,
            applied: watch::Sender::new(meta.last_log_id),
            committed: AtomicU64::new(meta.last_log_id.map_or(0, |id| id.index)),
            followers: Mutex::default(),
            purges: Purges::default(),
            attention: Notify::new(),
            stopping,
            machine_released: CancellationToken::new(),
        }
    }

    pub fn stop(&self) {
        self.stopping.cancel();
        self.standing.stop(None);
    }

    pub fn fail(&self, error: Error) {
        if !self.stopping.is_cancelled() {
            tracing::error!("this node's replica of group {} has stopped: {error}", self.group);
            self.standing.stop(Some(error));
            self.stopping.cancel();
        }
    }

    pub fn not_leader(&self) -> Error {
        Error::unavailable(format!("this server does not lead group {}", self.group))
    }

    pub fn committed(&self) -> u64 {
        self.committed.load(Ordering::SeqCst)
    }

    pub fn note_committed(&self, index: u64) {
        self.committed.fetch_max(index, Ordering::SeqCst);
    }

    pub fn request(&self, to: u64, body: Body) -> RaftRequest {
        RaftRequest { id: 0, group: self.group.0, from_replica: self.id, to_replica: to, body: Some(body) }
    }

    pub fn append(&self, vote: Vote, previous: Option<LogId>, committed: Option<LogId>, entries: &[Entry]) -> Append {
        self.note_committed(committed.map_or(0, |id| id.index));
        Append {
            vote: Some(vote.encode()),
            previous: previous.map(|id| id.encode()),
            committed: committed.map(|id| id.encode()),
            entries: entries.iter().map(Entry::encode).collect(),
        }
    }

    /// Reads the vote in a reply to what was sent under `sent`, if it really is another replica's later one.
    pub fn later_vote(&self, sent: Vote, reply: terrace_proto::cluster::RaftVote) -> Option<Vote> {
        Vote::decode(reply).ok().filter(|vote| vote.leader_id > sent.leader_id && vote.leader_id.node_id != self.id)
    }

    pub fn set_absent(&self, follower: u64, absent: bool) {
        let set = &mut self.followers.lock().absent;
        if if absent { set.insert(follower) } else { set.remove(&follower) } {
            self.attention.notify_one();
        }
    }

    pub fn inform(&self, follower: u64) {
        self.followers.lock().uninformed.insert(follower);
        self.attention.notify_one();
    }

    pub fn can_reach(&self, membership: &Membership, replica: u64) -> bool {
        let responsive = |host| self.transport.peer(host).is_responsive();
        let absent = self.followers.lock().absent.contains(&replica);
        replica == self.id || (!absent && membership.get_node(&replica).is_some_and(responsive))
    }

    pub async fn ask(&self, to: u64, host: &Host, body: Body) -> Option<raft_reply::Body> {
        let connection = self.transport.peer(host).control.settled().await.filter(|it| it.is_responsive())?;
        connection.ask(self.request(to, body)).await.ok()
    }

    /// Asks the other voters, until those who accept are a quorum together with this replica.
    pub async fn poll_voters(&self, membership: &Membership, question: Body) -> Tally {
        let voters = membership.nodes().filter(|(id, _)| **id != self.id && consensus::is_voter(membership, **id));
        let mut answers = FuturesUnordered::new();
        for (&id, host) in voters {
            let question = question.clone();
            answers.push(async move { (id, self.ask(id, host, question).await) });
        }
        let mut accepted = vec![self.id];
        while !consensus::is_quorum(membership, |id| accepted.contains(&id)) {
            match answers.next().await {
                Some((id, Some(raft_reply::Body::Accepted(true)))) => accepted.push(id),
                Some((_, Some(raft_reply::Body::Superseded(vote)))) => {
                    return Vote::decode(vote).map_or(Tally::NoQuorum, Tally::Superseded);
                }
                Some(_) => {}
                None => return Tally::NoQuorum,
            }
        }
        Tally::Quorum
    }
}
