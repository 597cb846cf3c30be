//! One running replica.

mod applier;
mod campaign;
mod driver;
mod inbound;
mod link;
mod membership;
mod office;
mod purge;
mod read;
mod replica;
mod standing;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use openraft::Raft;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::metrics::RaftServerMetrics;
use terrace_common::{Error, ErrorKind, Result};
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::Body;
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

pub use self::applier::Applier;
use self::link::Links;
use self::replica::Replica;
pub use self::standing::{Status, Term};
use crate::StateMachine;
use crate::consensus::{self, Command, LeaderId, StoredMembership, Types};
use crate::log::GroupLog;
use crate::transport::{Answer, Transport};

const COMMAND_BYTES: usize = 128 << 20;
const NOTE_BYTES: usize = 64 << 10;

/// A handle to this node's replica of a group.
#[derive(Clone)]
pub struct Group(Arc<Inner>);

struct Inner {
    replica: Arc<Replica>,
    raft: Raft<Types, Applier>,
    server: openraft::alias::WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    reads: read::Reads,
    /// Held while the members are being changed.
    changing: tokio::sync::Mutex<()>,
    /// Cancelled once the replica has stopped and its state machine is no longer called.
    ended: CancellationToken,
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

impl Group {
    /// The group does nothing until [`Self::start`].
    pub(crate) async fn new(
        log: GroupLog,
        transport: Arc<Transport>,
        machine: Arc<dyn StateMachine>,
        stop: CancellationToken,
    ) -> Result<Self> {
        let replica = Arc::new(Replica::new(log.clone(), transport, machine, stop));
        let (links, applier) = (Links(replica.clone()), Applier::new(replica.clone()));
        let raft = Raft::build(replica.id, consensus::config(), links, log, applier).boxed().await;
        let raft = raft.map_err(|cause| Error::corrupt(format!("cannot start group {}: {cause}", replica.group)))?;
        let server = raft.server_metrics();
        let (reads, changing, ended) = Default::default();
        Ok(Self(Arc::new(Inner { replica, raft, server, reads, changing, ended })))
    }

    pub(crate) fn start(&self) {
        self.0.raft.run();
        tokio::spawn(self.clone().drive());
    }

    pub(crate) fn stop(&self) {
        self.0.replica.stop();
    }

    pub(crate) fn fail(&self, error: Error) {
        self.0.replica.fail(error);
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.0.ended.is_cancelled()
    }

    pub(crate) async fn ended(&self) {
        self.0.ended.cancelled().await;
    }

    /// The latest members in the log, committed or not.
    fn membership(&self) -> Arc<StoredMembership> {
        self.0.server.borrow_watched().membership_config.clone()
    }

    /// Changes only when its value does.
    pub fn status(&self) -> watch::Receiver<Status> {
        self.0.replica.standing.status()
    }

    /// The same as [`Status::leading`], and cheaper.
    pub fn leading(&self) -> Option<Term> {
        self.0.replica.standing.leading()
    }

    /// Whether this replica knows of a committed entry, which shows that a majority of the first members exist.
    pub fn has_committed(&self) -> bool {
        self.0.replica.committed() > consensus::SEED.index
    }

    /// Gives the command its place in the log's order, if this replica still leads in `term`.
    /// The proposal has no timeout, but resolves when that leadership ends.
    pub async fn submit(&self, term: Term, command: Bytes) -> Proposal {
        let Inner { replica, raft, .. } = &*self.0;
        let refuse = |error| Proposal(ready(Err(error)).boxed());
        if command.len() > COMMAND_BYTES {
            let bytes = command.len();
            return refuse(Error::invalid(format!("a command of {bytes} bytes is past the limit of {COMMAND_BYTES}")));
        }
        let Some(deposed) = replica.standing.end_of(term) else { return refuse(replica.not_leader()) };
        let (responder, reply) = ProgressResponder::complete_only();
        let write = raft.write(Command(command)).with_leader(LeaderId { term: term.0, node_id: replica.id });
        if write.responder(responder).await.is_err() {
            return refuse(replica.not_leader());
        }
        let replica = replica.clone();
        Proposal(Box::pin(async move {
            let outcome = tokio::select! {
                biased;
                outcome = reply => outcome.ok(),
                () = deposed.cancelled() => None,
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

    /// Passes up to 64 KiB to the leader's [`StateMachine::on_feedback`], if the leader is known and can be reached.
    pub fn send_feedback(&self, note: Bytes) {
        let group = self.clone();
        // In a task even on the leader, since the caller may hold a lock that `note` takes.
        self.0.replica.transport.runtime.spawn(async move { group.send_note(note).await.map(drop) });
    }

    /// Like [`Self::send_feedback`], and returns the leader's answer. It waits for as long as the connection lasts.
    pub async fn send_feedback_and_wait(&self, note: Bytes) -> Option<bool> {
        match self.send_note(note).await?.await {
            Ok(Reply::Accepted(answer)) => Some(answer),
            _ => None,
        }
    }

    #[deprecated(note = "use send_feedback")]
    pub fn tell_leader(&self, feedback: Bytes) {
        self.send_feedback(feedback);
    }

    #[deprecated(note = "use send_feedback_and_wait")]
    pub async fn ask_leader(&self, feedback: Bytes) -> Option<bool> {
        self.send_feedback_and_wait(feedback).await
    }

    async fn send_note(&self, note: Bytes) -> Option<Answer> {
        let replica = &self.0.replica;
        let leader = replica.standing.leader().filter(|_| note.len() <= NOTE_BYTES)?;
        if leader.replica_id == replica.id {
            let (sender, answer) = oneshot::channel();
            sender.send(Reply::Accepted(replica.machine.on_feedback(replica.transport.node, note))).ok();
            return Some(answer);
        }
        let connection = replica.transport.peer(&(&leader).into()).control.settled().await?;
        Some(connection.ask(replica.request(leader.replica_id, Body::Note(note))))
    }
}

/// A state machine as it is given to openraft, for its storage suite.
#[cfg(test)]
pub fn applier(log: GroupLog, machine: Arc<dyn StateMachine>) -> Applier {
    let transport = Transport::new(terrace_common::NodeId(1), String::new(), None, CancellationToken::new());
    Applier::new(Arc::new(Replica::new(log, transport, machine, CancellationToken::new())))
}
