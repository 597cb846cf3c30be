//! Adapts the node's transport to openraft's network traits: sends one replica's votes, appends and snapshots to
//! another.

use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use openraft::RaftNetworkFactory;
use openraft::async_runtime::watch::{WatchReceiver, WatchSender};
use openraft::errors::{NetworkError, RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use terrace_common::NodeId;
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::{Ballot, Body, Install};

use super::commit_notice::DeferredNotice;
use super::replica::{PurgeUrgency, Replica};
use super::withholding::Withheld;
use crate::consensus::{Host, LogId, StoredSnapshot, TypeConfig, Vote};
use crate::encoding::Encoded;
use crate::runtime::watch;
use crate::transport::{Connection, Peer, PendingReply};

/// How many appends to one follower may await their replies. Each has about 1 MiB at most, or one large entry, so this
/// trades memory for throughput when the follower's sync or the network is slow.
const MAX_APPENDS_IN_FLIGHT: usize = 16;
/// The delays after a follower's node has refused a request, as it does until it has created the replica. The limit can
/// be long, because the leader resets the backoff whenever the follower asks for a pre-vote.
const REFUSAL_BACKOFF: terrace_common::Backoff =
    terrace_common::Backoff::new(Duration::from_millis(10), Duration::from_millis(2560));

type RpcError = RPCError<TypeConfig>;
type AppendResult = Result<StreamAppendResult<TypeConfig>, RpcError>;

pub struct ClientFactory(pub Arc<Replica>);

impl RaftNetworkFactory<TypeConfig> for ClientFactory {
    type Network = ReplicaClient;

    async fn new_client(&mut self, target: u64, host: &Host) -> ReplicaClient {
        let replica = self.0.clone();
        ReplicaClient {
            peer: replica.transport.peer(host),
            purges: replica.purges.requested.subscribe(),
            replica,
            target,
            node: host.node,
        }
    }
}

pub struct ReplicaClient {
    replica: Arc<Replica>,
    target: u64,
    node: NodeId,
    peer: Arc<Peer>,
    /// openraft purges no entry that it is trying to send, so a stuck send must fail when a purge is requested.
    purges: watch::Receiver<PurgeUrgency>,
}

/// A failure after which openraft tries again at once.
fn interrupted(why: &str) -> RpcError {
    NetworkError::from_string(why).into()
}

impl ReplicaClient {
    /// Turns an unexpected or missing reply into an error for openraft, and records what it shows about the follower.
    fn failure(&self, reply: Option<Reply>) -> RpcError {
        match reply {
            Some(Reply::Refused(why)) => {
                self.replica.mark_not_running(self.target);
                Unreachable::from_string(why).into()
            }
            Some(_) => Unreachable::from_string("the reply is malformed").into(),
            None => {
                self.replica.request_announcement(self.target);
                interrupted("the connection was lost")
            }
        }
    }

    /// The error that ends a pipeline for an overdue purge. A commit notice may be lost with the pipeline, and an idle
    /// group sends no other, so an announcement carries the commit index instead.
    fn yield_to_purge(&self) -> RpcError {
        self.replica.request_announcement(self.target);
        interrupted("the follower is too far behind to keep its entries")
    }

    async fn call(&self, body: Body) -> Result<Reply, RpcError> {
        let connection = self
            .peer
            .control
            .connection_after_first_attempt()
            .await
            .ok_or_else(|| interrupted("there is no connection"))?;
        let reply = connection.call(self.replica.request(self.target, body));
        reply.await.map_err(|_| interrupted("the connection was lost"))
    }

    async fn install(&self, vote: Vote, snapshot: StoredSnapshot) -> Result<Vote, RpcError> {
        if self.replica.withholding.covers(self.node, Withheld::EntriesAndSnapshots) {
            self.replica.withholding.released(self.node, Withheld::EntriesAndSnapshots).await;
            return Err(interrupted("there may be a newer snapshot by now"));
        }
        let Some(connection) = self.peer.bulk.connection() else {
            self.peer.bulk.connected().await;
            return Err(interrupted("there may be a newer snapshot by now"));
        };
        let install = Install { vote: Some(vote.encode()), snapshot: Some(snapshot.encode()) };
        let reply = connection.call_with_backpressure(self.replica.request(self.target, Body::Install(install))).await;
        match reply.await.ok() {
            Some(Reply::Accepted(true)) => {
                self.replica.mark_running(self.target);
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

impl NetBackoff<TypeConfig> for ReplicaClient {
    fn backoff(&self) -> Option<Backoff> {
        let mut delays = REFUSAL_BACKOFF;
        Some(Backoff::new(std::iter::repeat_with(move || delays.next_delay())))
    }
}

impl NetVote<TypeConfig> for ReplicaClient {
    async fn vote(
        &mut self,
        request: VoteRequest<TypeConfig>,
        _: RPCOption,
    ) -> Result<VoteResponse<TypeConfig>, RpcError> {
        let reply = self.call(Body::Vote(ballot(&request.vote, request.last_log_id.as_ref()))).await?;
        if let Reply::Voted(voted) = reply
            && let (Ok(vote), Ok(last)) = (Vote::required(voted.vote), LogId::optional(voted.last))
        {
            return Ok(VoteResponse::new(vote, last, voted.granted));
        }
        Err(interrupted("the replica gave no vote"))
    }
}

impl NetTransferLeader<TypeConfig> for ReplicaClient {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<TypeConfig>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<TypeConfig>, RpcError> {
        // openraft also tells the other voters, so that they drop the leader's lease. Votes ignore leases here, so only
        // the transfer's target needs the message.
        if *request.to_node_id() == self.target {
            self.call(Body::Transfer(ballot(request.from_leader(), request.last_log_id()))).await?;
        }
        Ok(Ok(()))
    }
}

impl NetSnapshot<TypeConfig> for ReplicaClient {
    type SnapshotData = Bytes;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: StoredSnapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<TypeConfig>, StreamingError<TypeConfig>> {
        tokio::select! {
            installed = self.install(vote, snapshot) => Ok(SnapshotResponse::new(installed?)),
            closed = cancel => Err(closed.into()),
        }
    }
}

impl NetStreamAppend<TypeConfig> for ReplicaClient {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, AppendResult>, RpcError>>
    where
        S: Stream<Item = AppendEntriesRequest<TypeConfig>> + Send + Unpin + 'static,
    {
        // This future is ready at once. All waiting happens in the returned stream, which openraft can cancel.
        let input = Some(input.boxed());
        let notice = DeferredNotice::new(self.replica.follower_read_index.subscribe());
        let pipeline = AppendPipeline { client: self, input, connection: None, in_flight: VecDeque::new(), notice };
        let results = stream::unfold(pipeline, |mut pipeline| async { Some((pipeline.next().await?, pipeline)) });
        ready(Ok(results.boxed())).boxed()
    }
}

/// Appends on one connection, sent without waiting for the replies to earlier ones.
struct AppendPipeline<'a> {
    client: &'a mut ReplicaClient,
    input: Option<BoxStream<'static, AppendEntriesRequest<TypeConfig>>>,
    connection: Option<Arc<Connection>>,
    in_flight: VecDeque<InFlightAppend>,
    notice: DeferredNotice,
}

struct InFlightAppend {
    vote: Vote,
    previous: Option<LogId>,
    last: Option<LogId>,
    reply: PendingReply,
}

/// Waits for a future, or for ever if there is none.
async fn wait_if_some<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

async fn wait_for_overdue_purge(purges: &mut watch::Receiver<PurgeUrgency>) {
    while purges.changed().await.is_ok() && *purges.borrow_and_update() != PurgeUrgency::Overdue {}
}

impl AppendPipeline<'_> {
    /// Sends appends until the oldest one in flight is answered, and returns its result. `None` ends the stream.
    async fn next(&mut self) -> Option<AppendResult> {
        let connection = match &self.connection {
            Some(connection) => connection.clone(),
            None => {
                let ReplicaClient { replica, node, peer, purges, .. } = &mut *self.client;
                let ready = async {
                    replica.withholding.released(*node, Withheld::Entries).await;
                    peer.bulk.connected().await
                };
                tokio::select! {
                    biased;
                    connection = ready => self.connection.insert(connection).clone(),
                    _ = purges.changed() => return Some(Err(interrupted("the follower is down, or is left behind"))),
                }
            }
        };
        while self.input.is_some() || !self.in_flight.is_empty() {
            let has_room = self.in_flight.len() < MAX_APPENDS_IN_FLIGHT;
            let request = tokio::select! {
                biased;
                reply = wait_if_some(self.in_flight.front_mut().map(|sent| &mut sent.reply)) => {
                    let sent = self.in_flight.pop_front()?;
                    return Some(self.outcome(&sent, reply.ok()));
                }
                next = wait_if_some(self.input.as_mut().map(|input| input.next())), if has_room => self.accept_input(next),
                notice = poll_fn(|context| self.notice.poll_due(context)), if has_room => Some(notice),
                () = wait_for_overdue_purge(&mut self.client.purges) => return Some(Err(self.client.yield_to_purge())),
            };
            if let Some(request) = request
                && let Err(failure) = self.send(&connection, request).await
            {
                return Some(Err(failure));
            }
        }
        None
    }

    /// Takes openraft's next append, or `None` at the end of its input, and returns the append to send now.
    fn accept_input(
        &mut self,
        next: Option<AppendEntriesRequest<TypeConfig>>,
    ) -> Option<AppendEntriesRequest<TypeConfig>> {
        match next {
            Some(request) if request.entries.is_empty() => {
                self.notice.defer(request);
                None
            }
            Some(request) => Some(request),
            None => {
                self.input = None;
                self.notice.take()
            }
        }
    }

    async fn send(
        &mut self,
        connection: &Connection,
        request: AppendEntriesRequest<TypeConfig>,
    ) -> Result<(), RpcError> {
        // An append without entries takes no room, and may be the last that an idle group sends.
        if !request.entries.is_empty() && self.client.replica.withholding.covers(self.client.node, Withheld::Entries) {
            return Err(interrupted("the follower is left behind"));
        }
        self.notice.record_sent(&request);
        let ReplicaClient { replica, target, purges, .. } = &mut *self.client;
        let AppendEntriesRequest { vote, prev_log_id: previous, leader_commit, entries } = request;
        let last = entries.last().map(|entry| entry.log_id).or(previous);
        let append =
            replica.request(*target, Body::Append(replica.append_message(vote, previous, leader_commit, &entries)));
        let reply = tokio::select! {
            biased;
            reply = connection.call_with_backpressure(append) => reply,
            () = wait_for_overdue_purge(purges) => return Err(self.client.yield_to_purge()),
        };
        self.in_flight.push_back(InFlightAppend { vote, previous, last, reply });
        Ok(())
    }

    fn outcome(&self, sent: &InFlightAppend, reply: Option<Reply>) -> AppendResult {
        let ReplicaClient { replica, target, .. } = &*self.client;
        let result = match reply {
            Some(Reply::Accepted(true)) => Ok(sent.last),
            Some(Reply::Accepted(false)) if let Some(previous) = sent.previous => {
                Err(StreamAppendError::Conflict(previous))
            }
            Some(Reply::Superseded(later)) if let Some(later) = replica.later_vote(sent.vote, later) => {
                Err(StreamAppendError::HigherVote(later))
            }
            other => return Err(self.client.failure(other)),
        };
        replica.mark_running(*target);
        Ok(result)
    }
}
