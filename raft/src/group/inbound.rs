//! Serves other replicas' requests. openraft panics on a request that breaks its assumptions, so each is checked first.

use std::fmt::Display;
use std::sync::Arc;

use futures::FutureExt;
use openraft::async_runtime::watch::WatchSender;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use terrace_common::Error;
use terrace_common::codec::Malformed;
use terrace_proto::cluster::raft_reply::{Body as Reply, Voted};
use terrace_proto::cluster::raft_request::{Append, Ballot, Body, Install};
use terrace_proto::cluster::{RaftRequest, RaftVote};

use super::election_tracker::ElectionCause;
use super::instance::RaftInstance;
use super::read::Reads;
use crate::consensus::{Entry, LogId, NO_REPLICA, StoredSnapshot, TypeConfig, Vote};
use crate::encoding::{Encoded, ensure};
use crate::transport::{InboundStream, Response};

/// The reply to a request that has failed a check, and so never reaches openraft.
struct EarlyReply(Reply);

impl From<Malformed> for EarlyReply {
    fn from(_: Malformed) -> Self {
        Self(Reply::Refused("the request is malformed".into()))
    }
}

fn later<E: Display>(reply: impl Future<Output = Result<Reply, E>> + Send + 'static) -> Response {
    Response::Later(reply.map(|reply| reply.unwrap_or_else(|why| Reply::Refused(why.to_string()))).boxed())
}

pub struct RequestHandler {
    instance: Arc<RaftInstance>,
    reads: Arc<Reads>,
}

impl RequestHandler {
    pub fn new(instance: Arc<RaftInstance>, reads: Arc<Reads>) -> Self {
        Self { instance, reads }
    }

    pub fn serve(self: Arc<Self>, stream: &Arc<InboundStream>, request: RaftRequest) -> Response {
        let replica = &self.instance.replica;
        if request.to_replica != replica.id || replica.stopping.is_cancelled() {
            return Response::Now(Reply::Refused("the replica is not running there".into()));
        }
        self.dispatch(stream, request).unwrap_or_else(|EarlyReply(reply)| Response::Now(reply))
    }

    fn dispatch(self: Arc<Self>, stream: &Arc<InboundStream>, request: RaftRequest) -> Result<Response, EarlyReply> {
        let replica = &self.instance.replica;
        let from = request.from_replica;
        ensure(from != replica.id && from != NO_REPLICA)?;
        let accepted = Response::Now(Reply::Accepted(true));
        Ok(match request.body.ok_or(Malformed)? {
            Body::Append(append) => {
                let request = self.check_append(from, append)?;
                self.append(request)
            }
            Body::Announce(append) => {
                let request = self.check_append(from, append)?;
                replica.soft_state.record_announcement(request.vote.leader_id, stream.clone());
                replica.wake_driver.notify_one();
                self.append(request)
            }
            Body::Resign(vote) => {
                replica.soft_state.record_resignation(senders_vote(from, Some(vote), true)?.leader_id);
                replica.wake_driver.notify_one();
                accepted
            }
            Body::Confirm(vote) => self.check_leader(from, Some(vote)).map(|_| accepted)?,
            Body::ConfirmAll(_) => return Err(Malformed.into()),
            Body::Install(install) => self.install(from, install)?,
            Body::PreVote(last) => Response::Now(Reply::Accepted(self.pre_vote(from, LogId::decode(last)?))),
            Body::Vote(ballot) => self.vote(from, ballot)?,
            Body::Transfer(Ballot { vote, last }) => {
                let request =
                    TransferLeaderRequest::new(self.check_leader(from, vote)?, replica.id, LogId::optional(last)?);
                replica.elections.record_request(ElectionCause::Transfer);
                later(async move {
                    let response = self.instance.raft.handle_transfer_leader(request).await;
                    response.map(|outcome| Reply::Accepted(outcome.is_ok()))
                })
            }
            Body::ReadIndex(_) => later(async move {
                let index = self.reads.read_index().await?;
                self.instance.replica.follower_read_index.send_if_greater(index);
                Ok::<_, Error>(Reply::ReadIndex(index))
            }),
            Body::Feedback(feedback) => {
                let is_leading = replica.soft_state.leading().is_some();
                Response::Now(Reply::Accepted(is_leading && replica.machine.on_feedback(stream.from, feedback)))
            }
        })
    }

    /// Checks that the sender was elected, and that this replica has voted for nobody since.
    fn check_leader(&self, from: u64, vote: Option<RaftVote>) -> Result<Vote, EarlyReply> {
        let vote = senders_vote(from, vote, true)?;
        let log = &self.instance.replica.log;
        match log.vote() {
            Some(own) if own.leader_id > vote.leader_id => Err(EarlyReply(Reply::Superseded(own.encode()))),
            None if !log.exists() => Err(EarlyReply(Reply::Refused("the replica has been removed".into()))),
            _ => Ok(vote),
        }
    }

    /// Checks that the log of a leader with `vote` can contain `id`. That log holds every entry that is applied here,
    /// so `id` must compare with the last applied entry the same way by leader as by index.
    fn check_id(&self, vote: Vote, id: LogId) -> Result<(), EarlyReply> {
        let applied = *self.instance.replica.applied.borrow_watched();
        if id.leader_id <= vote.leader_id && applied.is_none_or(|it| id.cmp(&it) == id.index.cmp(&it.index)) {
            return Ok(());
        }
        // If a later leader's entries have been applied since the vote was checked, the request is stale and not
        // malformed.
        self.check_leader(vote.leader_id.node_id, Some(vote.encode()))?;
        Err(Malformed.into())
    }

    fn check_append(&self, from: u64, append: Append) -> Result<AppendEntriesRequest<TypeConfig>, EarlyReply> {
        let vote = self.check_leader(from, append.vote)?;
        let (prev_log_id, leader_commit) = (LogId::optional(append.previous)?, LogId::optional(append.committed)?);
        let entries = append.entries.into_iter().map(Entry::decode).collect::<Result<Vec<_>, _>>()?;
        let mut previous = prev_log_id;
        for id in entries.iter().map(|entry| entry.log_id) {
            ensure(previous.is_some_and(|it| it.index + 1 == id.index && it.leader_id <= id.leader_id))?;
            self.check_id(vote, id)?;
            previous = Some(id);
        }
        prev_log_id.into_iter().chain(leader_commit).try_for_each(|id| self.check_id(vote, id))?;
        Ok(AppendEntriesRequest { vote, prev_log_id, entries, leader_commit })
    }

    fn append(self: Arc<Self>, request: AppendEntriesRequest<TypeConfig>) -> Response {
        later(async move {
            self.instance.raft.append_entries(request).await.map(|response| match response {
                AppendEntriesResponse::HigherVote(vote) => Reply::Superseded(vote.encode()),
                response => Reply::Accepted(response.is_success()),
            })
        })
    }

    fn install(self: Arc<Self>, from: u64, install: Install) -> Result<Response, EarlyReply> {
        let vote = self.check_leader(from, install.vote)?;
        let mut snapshot = StoredSnapshot::required(install.snapshot)?;
        self.check_id(vote, snapshot.meta.last_log_id.ok_or(Malformed)?)?;
        // The snapshot is kept for long, so it is copied: a slice would keep the whole message's buffer alive.
        snapshot.snapshot = snapshot.snapshot.to_vec().into();
        Ok(later(async move {
            let response = self.instance.raft.install_full_snapshot(vote, snapshot).await;
            response.map(|it| if it.vote == vote { Reply::Accepted(true) } else { Reply::Superseded(it.vote.encode()) })
        }))
    }

    /// Whether this replica would vote for a log that ends at `last`. A leader also announces itself to the sender
    /// again.
    fn pre_vote(&self, from: u64, last: LogId) -> bool {
        let replica = &self.instance.replica;
        let is_leader = self.instance.leader_vote().is_some();
        if is_leader && self.instance.membership().get_node(&from).is_some() {
            replica.mark_running(from);
            replica.request_announcement(from);
        }
        !replica.soft_state.has_leader()
            && replica.soft_state.election_deadline().is_none()
            && Some(last) >= replica.log.last()
    }

    fn vote(self: Arc<Self>, from: u64, ballot: Ballot) -> Result<Response, EarlyReply> {
        let (vote, last_log_id) = (senders_vote(from, ballot.vote, false)?, LogId::optional(ballot.last)?);
        // openraft refuses votes during the last leader's lease, which never expires here, unless the request is marked
        // as a transfer. Every request is so marked, since its candidate has won a pre-vote or was chosen by the
        // leader. The test `a_vote_marked_as_a_transfer_skips_the_lease_but_not_the_log_check` pins this.
        let request = VoteRequest { vote, last_log_id, leadership_transfer: true };
        Ok(later(async move {
            self.instance.raft.vote(request).await.map(|response| {
                let last = response.last_log_id.map(|id| id.encode());
                Reply::Voted(Voted { vote: Some(response.vote.encode()), last, granted: response.vote_granted })
            })
        }))
    }
}

/// Decodes a vote, which must be for the sender, and say that the sender has won exactly if `elected` is true.
fn senders_vote(from: u64, vote: Option<RaftVote>, elected: bool) -> Result<Vote, Malformed> {
    let vote = Vote::required(vote)?;
    ensure(vote.leader_id.node_id == from && vote.committed == elected)?;
    Ok(vote)
}
