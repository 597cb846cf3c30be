//! The way from a replica to one other, as openraft sees it.

use std::collections::VecDeque;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use openraft::RaftNetworkFactory;
use openraft::errors::{NetworkError, RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use terrace_env::time::{Instant, sleep_until};
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::{Ballot, Body, Install};
use tokio::sync::watch;

use super::purge::Urgency;
use super::replica::Replica;
use crate::consensus::{Host, Image, LogId, Types, Vote};
use crate::encoding::Encoded;
use crate::transport::{Answer, Connection, Peer};

/// How many appends may await their replies.
const PIPELINE_DEPTH: usize = 16;
/// News of a commit waits this long for an entry to travel with. No write or leader's read waits for it.
const COMMIT_LINGER: Duration = Duration::from_millis(2);

type Failure = RPCError<Types>;
type Appended = Result<StreamAppendResult<Types>, Failure>;

pub struct Links(pub Arc<Replica>);

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, target: u64, host: &Host) -> Link {
        let replica = self.0.clone();
        Link { peer: replica.transport.peer(host), purges: replica.purges.asked.subscribe(), replica, target }
    }
}

pub struct Link {
    replica: Arc<Replica>,
    target: u64,
    peer: Arc<Peer>,
    /// openraft purges no entry that it is trying to send, so a stuck attempt must fail when a purge is asked.
    purges: watch::Receiver<Urgency>,
}

/// A failure after which openraft tries again at once.
fn interrupted(why: &str) -> Failure {
    NetworkError::from_string(why).into()
}

impl Link {
    /// The failure that stands for anything but an expected reply.
    fn failure(&self, reply: Option<Reply>) -> Failure {
        match reply {
            Some(Reply::Refused(why)) => {
                self.replica.set_absent(self.target, true);
                Unreachable::from_string(why).into()
            }
            Some(_) => Unreachable::from_string("the reply is malformed").into(),
            None => {
                self.replica.inform(self.target);
                interrupted("the connection was lost")
            }
        }
    }

    async fn ask(&self, body: Body) -> Result<Reply, Failure> {
        let connection = self.peer.control.settled().await.ok_or_else(|| interrupted("there is no connection"))?;
        let answer = connection.ask(self.replica.request(self.target, body));
        answer.await.map_err(|_| interrupted("the connection was lost"))
    }

    async fn install(&self, vote: Vote, image: Image) -> Result<Vote, Failure> {
        let Some(connection) = self.peer.bulk.connection() else {
            self.peer.bulk.connected().await;
            return Err(interrupted("there may be a newer snapshot by now"));
        };
        let install = Install { vote: Some(vote.encode()), snapshot: Some(image.encode()) };
        let answer = connection.ask_in_turn(self.replica.request(self.target, Body::Install(install))).await;
        match answer.await.ok() {
            Some(Reply::Accepted(true)) => {
                self.replica.set_absent(self.target, false);
                Ok(vote)
            }
            Some(Reply::Superseded(later)) if let Some(later) = self.replica.later_vote(vote, later) => Ok(later),
            other => Err(self.failure(other)),
        }
    }
}

fn ballot(vote: &Vote, last: Option<&LogId>) -> Ballot {
    Ballot { vote: Some(vote.encode()), last: last.map(LogId::encode) }
}

impl NetBackoff<Types> for Link {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new((0..).map(|attempt: u64| Duration::from_millis(10 << attempt.min(8)))))
    }
}

impl NetVote<Types> for Link {
    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Result<VoteResponse<Types>, Failure> {
        let reply = self.ask(Body::Vote(ballot(&request.vote, request.last_log_id.as_ref()))).await?;
        if let Reply::Voted(voted) = reply
            && let (Ok(vote), Ok(last)) = (Vote::required(voted.vote), LogId::optional(voted.last))
        {
            return Ok(VoteResponse::new(vote, last, voted.granted));
        }
        Err(interrupted("the replica gave no vote"))
    }
}

impl NetTransferLeader<Types> for Link {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, Failure> {
        // The others are told only so that they drop their leases, which no vote here waits for.
        if *request.to_node_id() == self.target {
            self.ask(Body::Transfer(ballot(request.from_leader(), request.last_log_id()))).await?;
        }
        Ok(Ok(()))
    }
}

impl NetSnapshot<Types> for Link {
    type SnapshotData = Bytes;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        image: Image,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            installed = self.install(vote, image) => Ok(SnapshotResponse::new(installed?)),
            closed = cancel => Err(closed.into()),
        }
    }
}

impl NetStreamAppend<Types> for Link {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, Failure>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        // All waiting is done in the stream, which openraft can cancel.
        let input = Some(input.boxed());
        let pipeline = Pipeline { link: self, input, connection: None, sent: VecDeque::new(), lingering: None };
        let results = stream::unfold(pipeline, |mut pipeline| async { Some((pipeline.next().await?, pipeline)) });
        ready(Ok(results.boxed())).boxed()
    }
}

/// Appends on one connection, sent without waiting for the replies to earlier ones.
struct Pipeline<'a> {
    link: &'a mut Link,
    input: Option<BoxStream<'static, AppendEntriesRequest<Types>>>,
    connection: Option<Arc<Connection>>,
    sent: VecDeque<Sent>,
    /// A request with no entries, and when it is due. Any later request says all that it does.
    lingering: Option<(AppendEntriesRequest<Types>, Instant)>,
}

struct Sent {
    vote: Vote,
    previous: Option<LogId>,
    last: Option<LogId>,
    answer: Answer,
}

/// Waits for a future, or for ever if there is none.
async fn maybe<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

async fn overdue(purges: &mut watch::Receiver<Urgency>) -> Failure {
    while purges.changed().await.is_ok() && *purges.borrow_and_update() != Urgency::Overdue {}
    interrupted("the follower is too far behind to keep its entries")
}

impl Pipeline<'_> {
    async fn next(&mut self) -> Option<Appended> {
        let connection = match &self.connection {
            Some(connection) => connection.clone(),
            None => tokio::select! {
                biased;
                connection = self.link.peer.bulk.connected() => self.connection.insert(connection).clone(),
                _ = self.link.purges.changed() => return Some(Err(interrupted("the follower is down"))),
            },
        };
        while self.input.is_some() || !self.sent.is_empty() {
            let has_room = self.sent.len() < PIPELINE_DEPTH;
            let request = tokio::select! {
                biased;
                reply = maybe(self.sent.front_mut().map(|sent| &mut sent.answer)) => {
                    let sent = self.sent.pop_front()?;
                    return Some(self.outcome(&sent, reply.ok()));
                }
                next = maybe(self.input.as_mut().map(|input| input.next())), if has_room => self.take(next),
                () = maybe(self.lingering.as_ref().map(|(_, due)| sleep_until(*due))), if has_room => {
                    self.lingering.take().map(|(request, _)| request)
                }
                failure = overdue(&mut self.link.purges) => return Some(Err(failure)),
            };
            if let Some(request) = request
                && let Err(failure) = self.send(&connection, request).await
            {
                return Some(Err(failure));
            }
        }
        None
    }

    /// Takes in what openraft gave, and returns what to send now.
    fn take(&mut self, next: Option<AppendEntriesRequest<Types>>) -> Option<AppendEntriesRequest<Types>> {
        let lingering = self.lingering.take();
        match next {
            Some(request) if request.entries.is_empty() => {
                self.lingering = Some((request, lingering.map_or_else(|| Instant::now() + COMMIT_LINGER, |it| it.1)));
                None
            }
            Some(request) => Some(request),
            None => {
                self.input = None;
                lingering.map(|(request, _)| request)
            }
        }
    }

    async fn send(&mut self, connection: &Connection, request: AppendEntriesRequest<Types>) -> Result<(), Failure> {
        let Link { replica, target, purges, .. } = &mut *self.link;
        let AppendEntriesRequest { vote, prev_log_id: previous, leader_commit, entries } = request;
        let last = entries.last().map(|entry| entry.log_id).or(previous);
        let append = replica.request(*target, Body::Append(replica.append(vote, previous, leader_commit, &entries)));
        let answer = tokio::select! {
            biased;
            answer = connection.ask_in_turn(append) => answer,
            failure = overdue(purges) => return Err(failure),
        };
        self.sent.push_back(Sent { vote, previous, last, answer });
        Ok(())
    }

    fn outcome(&self, sent: &Sent, reply: Option<Reply>) -> Appended {
        let Link { replica, target, .. } = &*self.link;
        let result = match reply {
            Some(Reply::Accepted(true)) => Ok(sent.last),
            Some(Reply::Accepted(false)) if let Some(previous) = sent.previous => {
                Err(StreamAppendError::Conflict(previous))
            }
            Some(Reply::Superseded(later)) if let Some(later) = replica.later_vote(sent.vote, later) => {
                Err(StreamAppendError::HigherVote(later))
            }
            other => return Err(self.link.failure(other)),
        };
        replica.set_absent(*target, false);
        Ok(result)
    }
}
