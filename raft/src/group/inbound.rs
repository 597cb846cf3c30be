//! Serves other replicas' requests, after checking all that openraft would assert about them.

use std::fmt::Display;
use std::sync::Arc;

use futures::FutureExt;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use terrace_common::codec::Malformed;
use terrace_proto::cluster::raft_reply::{Body as Reply, Voted};
use terrace_proto::cluster::raft_request::{Append, Ballot, Body, Install};
use terrace_proto::cluster::{RaftRequest, RaftVote};

use super::Group;
use super::driver::elected;
use crate::consensus::{Entry, Image, LogId, NOBODY, Types, Vote};
use crate::encoding::{Encoded, ensure};
use crate::transport::{Response, Session};

/// A reply that ends a request early.
struct Early(Reply);

impl From<Malformed> for Early {
    fn from(_: Malformed) -> Self {
        Self(Reply::Refused("the request is malformed".into()))
    }
}

fn later<E: Display>(reply: impl Future<Output = Result<Reply, E>> + Send + 'static) -> Response {
    Response::Later(reply.map(|reply| reply.unwrap_or_else(|why| Reply::Refused(why.to_string()))).boxed())
}

impl Group {
    pub(crate) fn serve(self, session: &Arc<Session>, request: RaftRequest) -> Response {
        let replica = &self.0.replica;
        if request.to_replica != replica.id || replica.stopping.is_cancelled() {
            return Response::Now(Reply::Refused("the replica is not running there".into()));
        }
        self.dispatch(session, request).unwrap_or_else(|Early(reply)| Response::Now(reply))
    }

    fn dispatch(self, session: &Arc<Session>, request: RaftRequest) -> Result<Response, Early> {
        let replica = &self.0.replica;
        let from = request.from_replica;
        ensure(from != replica.id && from != NOBODY)?;
        let accepted = Response::Now(Reply::Accepted(true));
        Ok(match request.body.ok_or(Malformed)? {
            Body::Append(append) => {
                let request = self.check_append(from, append)?;
                self.append(request)
            }
            Body::Lead(append) => {
                let request = self.check_append(from, append)?;
                replica.standing.claimed(request.vote.leader_id, session.clone());
                replica.attention.notify_one();
                self.append(request)
            }
            Body::Resign(vote) => {
                replica.standing.resigned(senders_vote(from, Some(vote), true)?.leader_id);
                replica.attention.notify_one();
                accepted
            }
            Body::Confirm(vote) => self.check_leader(from, Some(vote)).map(|_| accepted)?,
            Body::Install(install) => self.install(from, install)?,
            Body::PreVote(last) => Response::Now(Reply::Accepted(self.pre_vote(from, LogId::decode(last)?))),
            Body::Vote(ballot) => self.vote(from, ballot)?,
            Body::Transfer(Ballot { vote, last }) => {
                let request =
                    TransferLeaderRequest::new(self.check_leader(from, vote)?, replica.id, LogId::optional(last)?);
                later(
                    async move { self.0.raft.handle_transfer_leader(request).await.map(|it| Reply::Accepted(it.is_ok())) },
                )
            }
            Body::ReadIndex(_) => later(async move { self.read_index().await.map(Reply::ReadIndex) }),
            Body::Note(note) => Response::Now(Reply::Accepted(
                self.leading().is_some() && replica.machine.on_feedback(session.from, note),
            )),
        })
    }

    /// Checks that the sender was elected, and that this replica has voted for nobody since.
    fn check_leader(&self, from: u64, vote: Option<RaftVote>) -> Result<Vote, Early> {
        let vote = senders_vote(from, vote, true)?;
        let log = &self.0.replica.log;
        match log.vote() {
            Some(own) if own.leader_id > vote.leader_id => Err(Early(Reply::Superseded(own.encode()))),
            None if !log.exists() => Err(Early(Reply::Refused("the replica has been removed".into()))),
            _ => Ok(vote),
        }
    }

    /// Checks that `id` can be in the log of a leader with `vote`, which holds all that is applied here.
    fn check_id(&self, vote: Vote, id: LogId) -> Result<(), Early> {
        let applied = *self.0.replica.applied.borrow();
        if id.leader_id <= vote.leader_id && applied.is_none_or(|it| id.cmp(&it) == id.index.cmp(&it.index)) {
            return Ok(());
        }
        // A later leader's entries may have been applied since the vote was checked.
        self.check_leader(vote.leader_id.node_id, Some(vote.encode()))?;
        Err(Malformed.into())
    }

    fn check_append(&self, from: u64, append: Append) -> Result<AppendEntriesRequest<Types>, Early> {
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

    fn append(self, request: AppendEntriesRequest<Types>) -> Response {
        later(async move {
            self.0.raft.append_entries(request).await.map(|response| match response {
                AppendEntriesResponse::HigherVote(vote) => Reply::Superseded(vote.encode()),
                response => Reply::Accepted(response.is_success()),
            })
        })
    }

    fn install(self, from: u64, install: Install) -> Result<Response, Early> {
        let vote = self.check_leader(from, install.vote)?;
        let mut image = Image::required(install.snapshot)?;
        self.check_id(vote, image.meta.last_log_id.ok_or(Malformed)?)?;
        // It is kept for long, and must not hold on to the rest of the message.
        image.snapshot = image.snapshot.to_vec().into();
        Ok(later(async move {
            let response = self.0.raft.install_full_snapshot(vote, image).await;
            response.map(|it| if it.vote == vote { Reply::Accepted(true) } else { Reply::Superseded(it.vote.encode()) })
        }))
    }

    fn pre_vote(&self, from: u64, last: LogId) -> bool {
        let replica = &self.0.replica;
        let leads = elected(&self.0.server.borrow_watched()).is_some();
        if leads && self.membership().get_node(&from).is_some() {
            replica.set_absent(from, false);
            replica.inform(from);
        }
        !replica.standing.has_leader() && replica.standing.election_ends().is_none() && Some(last) >= replica.log.last()
    }

    fn vote(self, from: u64, ballot: Ballot) -> Result<Response, Early> {
        let (vote, last_log_id) = (senders_vote(from, ballot.vote, false)?, LogId::optional(ballot.last)?);
        // The candidate has won a pre-vote or was asked by the leader, so no lease may stand in its way.
        let request = VoteRequest { vote, last_log_id, leadership_transfer: true };
        Ok(later(async move {
            self.0.raft.vote(request).await.map(|response| {
                let last = response.last_log_id.map(|id| id.encode());
                Reply::Voted(Voted { vote: Some(response.vote.encode()), last, granted: response.vote_granted })
            })
        }))
    }
}

fn senders_vote(from: u64, vote: Option<RaftVote>, elected: bool) -> Result<Vote, Malformed> {
    let vote = Vote::required(vote)?;
    ensure(vote.leader_id.node_id == from && vote.committed == elected)?;
    Ok(vote)
}
