//! The answering end of a stream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{BoxStream, FuturesUnordered};
use futures::{FutureExt, Stream, StreamExt};
use prost::Message;
use terrace_common::{ClusterId, ClusterVersion, NodeId};
use terrace_env::time::timeout;
use terrace_proto::cluster::raft_reply::Body;
use terrace_proto::cluster::raft_requests::Hello;
use terrace_proto::cluster::raft_transport_server::{RaftTransport, RaftTransportServer};
use terrace_proto::cluster::{RaftReplies, RaftReply, RaftRequest, RaftRequests};
use tokio::task::coop::unconstrained;
use tokio_util::sync::CancellationToken;
use tonic::service::RoutesBuilder;
use tonic::{Request, Status, Streaming};

use super::{MESSAGE_BYTES, PROTOCOL_VERSION, Silence, Transport};

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// No more is read from a stream while this much of it is being served. It is above the sender's window.
const SERVING_BYTES: usize = 256 << 20;
/// What a request counts for, beside its length.
const REQUEST_BYTES: usize = 1 << 10;
/// No more is read before the replies that are ready are sent.
const BATCH_REPLIES: usize = 1024;

pub enum Response {
    Now(Body),
    Later(BoxFuture<'static, Body>),
}

pub trait Handler: Send + Sync + 'static {
    /// Called in the order of the stream, and the futures are first polled in that order too.
    fn handle(&self, session: &Arc<Session>, request: RaftRequest) -> Response;
}

/// One incoming stream.
pub struct Session {
    pub from: NodeId,
    pub(super) silence: Silence,
    pub(super) ended: CancellationToken,
}

impl Session {
    /// Whether the other node was heard lately, and nothing that it sent on this stream has been lost.
    pub fn is_alive(&self) -> bool {
        !self.ended.is_cancelled() && !self.silence.is_long()
    }
}

pub fn add_service(routes: &mut RoutesBuilder, transport: Arc<Transport>, handler: Arc<dyn Handler>) {
    routes
        .add_service(RaftTransportServer::new(Service { transport, handler }).max_decoding_message_size(MESSAGE_BYTES));
}

struct Service {
    transport: Arc<Transport>,
    handler: Arc<dyn Handler>,
}

impl Service {
    fn admit(&self, hello: &Hello) -> Result<(), Status> {
        let Transport { node, address, history, stop, .. } = &*self.transport;
        let refuse = |why: String| Err(Status::failed_precondition(format!("the node at {address} {why}")));
        if hello.version != PROTOCOL_VERSION {
            return refuse(format!("speaks Raft protocol version {PROTOCOL_VERSION}, not {}", hello.version));
        }
        if hello.to_node != node.0 {
            return refuse(format!("is {node}, not {}", NodeId(hello.to_node)));
        }
        let own = self.transport.cluster();
        let own = own.ok_or_else(|| Status::unavailable(format!("the node at {address} is in no cluster yet")))?;
        if own.0 != hello.cluster_id {
            return refuse(format!("is in cluster {own}, not {}", ClusterId(hello.cluster_id)));
        }
        if let Err(error) = self.transport.cluster_version().admit(ClusterVersion::decode(hello.newest_cluster_version))
        {
            return refuse(format!("refuses this server: {error}"));
        }
        if let (Some(witness), Some(theirs)) = (history, &hello.history)
            && !witness.witness(NodeId(hello.from_node), theirs)
        {
            return refuse("has seen a later state of this server's data directory".into());
        }
        if stop.is_cancelled() {
            return Err(Status::unavailable(format!("the node at {address} is stopping")));
        }
        self.transport.check_unmuted()
    }
}

#[tonic::async_trait]
impl RaftTransport for Service {
    type ExchangeStream = BoxStream<'static, Result<RaftReplies, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<RaftRequests>>,
    ) -> Result<tonic::Response<Self::ExchangeStream>, Status> {
        let mut requests = request.into_inner();
        let first = timeout(HELLO_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
        let hello = first.and_then(|message| message.hello);
        let hello = hello.ok_or_else(|| Status::invalid_argument("a Raft stream must begin with a hello"))?;
        self.admit(&hello)?;

        let transport = self.transport.clone();
        let from = NodeId(hello.from_node);
        let ended = transport.stop.child_token();
        let session = Arc::new(Session { from, silence: Silence::default(), ended: ended.clone() });
        if let Some(replaced) = transport.sessions.lock().insert((from, hello.bulk), session.clone()) {
            replaced.ended.cancel();
        }
        transport.set_address(from, &hello.address);
        transport.retry_now(from);
        let handler = self.handler.clone();
        let exchange =
            Exchange { transport, handler, session, requests, serving: Default::default(), serving_bytes: 0 };
        Ok(tonic::Response::new(exchange.take_until(ended.cancelled_owned()).boxed()))
    }
}

/// Serves requests in the task that sends the replies, so that an easy one is answered with no hop.
struct Exchange {
    transport: Arc<Transport>,
    handler: Arc<dyn Handler>,
    session: Arc<Session>,
    requests: Streaming<RaftRequests>,
    serving: FuturesUnordered<BoxFuture<'static, (RaftReply, usize)>>,
    serving_bytes: usize,
}

impl Exchange {
    fn begin(&mut self, request: RaftRequest, replies: &mut Vec<RaftReply>) {
        let id = request.id;
        if id == 0 {
            return replies.push(RaftReply::default());
        }
        let bytes = REQUEST_BYTES + request.encoded_len();
        match self.handler.handle(&self.session, request) {
            Response::Now(body) => replies.push(RaftReply { id, body: Some(body) }),
            Response::Later(body) => {
                self.serving_bytes += bytes;
                // Were tokio to make one append yield for fairness, the next could overtake it.
                let reply = unconstrained(body).map(move |body| (RaftReply { id, body: Some(body) }, bytes));
                self.serving.push(reply.boxed());
            }
        }
    }
}

impl Stream for Exchange {
    type Item = Result<RaftReplies, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let mut replies = Vec::new();
        while self.serving_bytes < SERVING_BYTES && replies.len() < BATCH_REPLIES {
            let Poll::Ready(next) = self.requests.poll_next_unpin(context) else { break };
            let Some(Ok(message)) = next else { return Poll::Ready(None) };
            if self.session.silence.end() {
                self.transport.liveness_changed();
            }
            message.requests.into_iter().for_each(|request| self.begin(request, &mut replies));
        }
        while let Poll::Ready(Some((reply, bytes))) = self.serving.poll_next_unpin(context) {
            self.serving_bytes -= bytes;
            replies.push(reply);
        }
        if replies.is_empty() { Poll::Pending } else { Poll::Ready(Some(Ok(RaftReplies { replies }))) }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.session.ended.cancel();
        self.transport.liveness_changed();
    }
}
