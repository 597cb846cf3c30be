//! The public handle to a replica, and the path of a write into openraft.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use openraft::async_runtime::watch::WatchSender;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use terrace_common::{Error, ErrorKind, NodeId, ReplicaId, Result};
use terrace_proto::cluster::Member;
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::Body;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::driver;
use super::inbound::RequestHandler;
use super::instance::RaftInstance;
use super::membership::MembershipManager;
use super::read::Reads;
use super::replica::Replica;
use super::soft_state::{Status, Term};
use super::withholding::Withheld;
use crate::confirm::Confirmer;
use crate::consensus::{Command, CommitNotice, Entry, INITIAL_LOG_ID, LeaderId, Payload};
use crate::transport::PendingReply;

/// Every replica holds a command in memory several times over while it is sent, logged and applied.
const MAX_COMMAND_BYTES: usize = 128 << 20;
/// Feedback travels on the control stream, where a large message would delay votes and pings.
const MAX_FEEDBACK_BYTES: usize = 64 << 10;

/// A handle to this node's replica of a group.
#[derive(Clone)]
pub struct Group(Arc<Inner>);

struct Inner {
    instance: Arc<RaftInstance>,
    reads: Arc<Reads>,
    members: Arc<MembershipManager>,
    handler: Arc<RequestHandler>,
    /// Cancelled once the replica has stopped and its state machine is no longer called.
    exited: CancellationToken,
}

/// The reply to a submitted command, once it is applied.
///
/// [`ErrorKind::Unavailable`] means that the command is certainly not in the log, and
/// [`ErrorKind::OutcomeUnknown`] that it may yet commit. Dropping this does not withdraw the command.
#[must_use = "only the proposal says whether the command was accepted"]
pub struct Proposal(BoxFuture<'static, Result<Bytes>>);

impl Future for Proposal {
    type Output = Result<Bytes>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        self.0.poll_unpin(context)
    }
}

/// What the node calls.
impl Group {
    /// The group does nothing until [`Self::start`].
    pub(crate) async fn new(replica: Replica, confirmer: Confirmer) -> Result<Self> {
        let instance = RaftInstance::new(replica).await?;
        let reads = Arc::new(Reads::new(instance.clone(), confirmer));
        let members = Arc::new(MembershipManager::new(instance.clone()));
        let handler = Arc::new(RequestHandler::new(instance.clone(), reads.clone()));
        Ok(Self(Arc::new(Inner { instance, reads, members, handler, exited: CancellationToken::new() })))
    }

    fn replica(&self) -> &Replica {
        &self.0.instance.replica
    }

    #[cfg(test)]
    pub(crate) fn instance(&self) -> &RaftInstance {
        &self.0.instance
    }

    pub(crate) fn start(&self) {
        let Inner { instance, members, exited, .. } = &*self.0;
        instance.raft.run();
        tokio::spawn(driver::run(instance.clone(), members.clone(), exited.clone()));
    }

    pub(crate) fn stop(&self) {
        self.replica().stop();
    }

    pub(crate) fn fail(&self, error: Error) {
        self.replica().fail(error);
    }

    pub(crate) fn has_exited(&self) -> bool {
        self.0.exited.is_cancelled()
    }

    pub(crate) async fn wait_for_exit(&self) {
        self.0.exited.cancelled().await;
    }

    /// Stops the replica, and waits until all that it has queued for the log is durable. A replica that starts takes
    /// its whole log to be durable, and would otherwise acknowledge entries that are not.
    pub(crate) async fn stop_and_sync(&self) -> Result<()> {
        self.stop();
        self.wait_for_exit().await;
        self.replica().log.synced().await
    }

    pub(crate) fn request_handler(&self) -> Arc<RequestHandler> {
        self.0.handler.clone()
    }

    /// Asks the replica to purge its entries up to `index`, because they keep the node's log over its budget.
    pub(crate) fn release_log_through(&self, index: u64) {
        self.replica().purges.request_for_budget(index);
    }

    /// On the leader, the most entries that any follower or learner lacks. Elsewhere 0.
    pub(crate) fn max_follower_lag(&self) -> u64 {
        self.0.members.max_follower_lag()
    }
}

/// Status, writes and reads.
impl Group {
    /// The receiver is notified only when the status really changes.
    pub fn status(&self) -> watch::Receiver<Status> {
        self.replica().soft_state.status()
    }

    /// The same as [`Status::leading`], and cheaper.
    pub fn leading(&self) -> Option<Term> {
        self.replica().soft_state.leading()
    }

    /// Whether this replica knows of a committed entry, which shows that a majority of the initial members exist.
    pub fn has_committed(&self) -> bool {
        self.replica().commit_index() > INITIAL_LOG_ID.index
    }

    /// The index of the last entry that this replica has applied, or 0 while it is blank.
    pub fn applied_index(&self) -> u64 {
        self.replica().applied.borrow_watched().map_or(0, |id| id.index)
    }

    /// Queues the command for the log, if this replica still leads in `term`. Commands enter the log in the order in
    /// which these calls complete. The proposal has no timeout, but resolves when that leadership ends.
    pub async fn submit(&self, term: Term, command: Bytes) -> Proposal {
        self.submit_with(term, command, CommitNotice::Prompt).await
    }

    /// Like [`Self::submit`], with a choice of how soon followers apply the command.
    pub async fn submit_with(&self, term: Term, command: Bytes, notice: CommitNotice) -> Proposal {
        let RaftInstance { replica, raft, .. } = &*self.0.instance;
        let refuse = |error| Proposal(ready(Err(error)).boxed());
        if command.len() > MAX_COMMAND_BYTES {
            let message = format!("a command of {} bytes is past the limit of {MAX_COMMAND_BYTES}", command.len());
            return refuse(Error::invalid(message));
        }
        let Some(leadership_lost) = replica.soft_state.leadership_token(term) else {
            return refuse(replica.not_leader());
        };
        let (responder, reply) = ProgressResponder::complete_only();
        let write =
            raft.write(Command { data: command, notice }).with_leader(LeaderId { term: term.0, node_id: replica.id });
        if write.responder(responder).await.is_err() {
            return refuse(replica.not_leader());
        }
        let replica = replica.clone();
        Proposal(Box::pin(async move {
            let outcome = tokio::select! {
                biased;
                outcome = reply => outcome.ok(),
                () = leadership_lost.cancelled() => None,
            };
            match outcome {
                Some(Ok(applied)) => applied.data,
                Some(Err(ClientWriteError::ForwardToLeader(_))) => Err(replica.not_leader()),
                _ => Err(Error::new(
                    ErrorKind::OutcomeUnknown,
                    format!("the leader of group {} changed before the write was confirmed", replica.group),
                )),
            }
        }))
    }

    /// Reads commands back from the log, each with its index: those of the first entries in `range` that have not been
    /// purged, as many as fit in `max_bytes`, and at least one entry. Only applied entries are sure to be committed.
    pub fn read_commands(&self, range: Range<u64>, max_bytes: u64) -> BoxFuture<'_, Result<Vec<(u64, Bytes)>>> {
        let command = |entry: Entry| match entry.payload {
            Payload::Normal(command) => Some((entry.log_id.index, command.data)),
            _ => None,
        };
        Box::pin(async move {
            Ok(self.replica().log.read(range, max_bytes).await?.into_iter().filter_map(command).collect())
        })
    }

    /// Returns once this replica, as the leader, has applied every write that was acknowledged before the call.
    pub async fn read_barrier(&self) -> Result<()> {
        self.0.reads.linearizable_barrier().await
    }

    /// Returns once this replica has applied every write that was acknowledged more than `bound` before the call.
    pub async fn stale_barrier(&self, bound: Duration) -> Result<()> {
        self.0.reads.stale_barrier(bound).await
    }
}

/// Membership and leadership. Each change is made on the leader, and repeating one that is done changes nothing.
impl Group {
    /// Starts sending the log to a replica, which should have been seeded blank. Does not wait for it to catch up.
    pub fn add_learner(&self, member: Member) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.members.add_learner(member))
    }

    pub fn remove_learner(&self, replica: ReplicaId) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.members.remove_learner(replica))
    }

    /// Makes these members the voters. Other voters leave the group, and other learners stay.
    /// A leader that leaves hands over to the voter with the longest log.
    pub fn set_voters(&self, voters: Vec<ReplicaId>) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.members.set_voters(voters))
    }

    /// Hands the leadership to another voter. If that voter does not take over in time, the group holds an election.
    pub fn transfer_leader(&self, to: ReplicaId) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.0.members.transfer_leader(to))
    }

    /// On the leader, the replicas that are reachable, have nearly all of the log and are being sent the rest. The leader
    /// is among them.
    pub fn caught_up(&self) -> Vec<ReplicaId> {
        self.0.members.caught_up()
    }

    /// On the leader, sends the replica on `node` no more of the log for the next second, or with `None` resumes at once.
    /// The caller must have checked that the group [keeps its quorum](Self::keeps_quorum) without that node.
    pub fn withhold(&self, node: NodeId, withheld: Option<Withheld>) {
        self.replica().withholding.set(node, withheld);
    }

    /// On the leader, whether the reachable voters would still be a quorum without the nodes for which `leaves` is
    /// true.
    pub fn keeps_quorum(&self, leaves: impl Fn(NodeId) -> bool) -> bool {
        self.0.members.keeps_quorum(leaves)
    }
}

/// Feedback: small messages from any replica to the leader's state machine, which bypass the log.
impl Group {
    /// Passes up to 64 KiB to the leader's [`on_feedback`](crate::StateMachine::on_feedback), if the leader is known
    /// and reachable.
    pub fn send_feedback(&self, feedback: Bytes) {
        let group = self.clone();
        // This runs in a task even on the leader, since the caller may hold a lock that `on_feedback` takes.
        self.replica().transport.local.runtime.spawn(async move { group.dispatch_feedback(feedback).await.map(drop) });
    }

    /// Like [`Self::send_feedback`], and returns the leader's answer. It waits for as long as the connection lasts.
    pub async fn send_feedback_and_wait(&self, feedback: Bytes) -> Option<bool> {
        match self.dispatch_feedback(feedback).await?.await {
            Ok(Reply::Accepted(answer)) => Some(answer),
            _ => None,
        }
    }

    async fn dispatch_feedback(&self, feedback: Bytes) -> Option<PendingReply> {
        let replica = self.replica();
        let leader = replica.soft_state.leader().filter(|_| feedback.len() <= MAX_FEEDBACK_BYTES)?;
        if leader.replica_id == replica.id {
            let (sender, reply) = oneshot::channel();
            sender.send(Reply::Accepted(replica.machine.on_feedback(replica.transport.local.id, feedback))).ok();
            return Some(reply);
        }
        let connection = replica.transport.peer(&(&leader).into()).control.connection_after_first_attempt().await?;
        Some(connection.call(replica.request(leader.replica_id, Body::Feedback(feedback))))
    }
}
