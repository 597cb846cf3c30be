//! The gRPC service that accepts other nodes' streams, and serves the requests on them.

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
use tonic::service::RoutesBuilder;
use tonic::{Request, Status, Streaming};

use super::inbound::InboundStream;
use super::local::LocalNode;
use super::peers::Transport;
use super::protocol::{PROTOCOL_VERSION, SilenceTimer, StreamKind};

/// Room for the largest snapshot, and for the requests that are batched with it.
const MAX_MESSAGE_BYTES: usize = (1 << 30) + (16 << 20);
/// Frees a stream whose caller never says who it is. A real caller has given up on its attempt well before this.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// No more is read from a stream while this many bytes of its requests are being served. It is above the sender's
/// window, so it bounds memory without slowing a sender that keeps to that window.
const MAX_SERVING_BYTES: usize = 256 << 20;
/// What a request counts for beside its length, which bounds the number of small ones.
const REQUEST_OVERHEAD_BYTES: usize = 1 << 10;
/// Once this many replies are ready, they are sent before more is read, so that a flood of requests cannot delay them.
const MAX_BATCH_REPLIES: usize = 1024;

pub enum Response {
    Now(Body),
    Later(BoxFuture<'static, Body>),
}

pub trait Handler: Send + Sync + 'static {
    /// Called in the order in which the requests were sent. The returned futures are first polled in that order too.
    fn handle(&self, stream: &Arc<InboundStream>, request: RaftRequest) -> Response;
}

pub fn add_service(routes: &mut RoutesBuilder, transport: Arc<Transport>, handler: Arc<dyn Handler>) {
    routes.add_service(
        RaftTransportServer::new(Service { transport, handler }).max_decoding_message_size(MAX_MESSAGE_BYTES),
    );
}

struct Service {
    transport: Arc<Transport>,
    handler: Arc<dyn Handler>,
}

impl Service {
    fn admit(&self, hello: &Hello) -> Result<(), Status> {
        let local = &*self.transport.local;
        let LocalNode { id: node, address, history, stop, .. } = local;
        let refuse = |why: String| Err(Status::failed_precondition(format!("the node at {address} {why}")));
        if hello.version != PROTOCOL_VERSION {
            return refuse(format!("speaks Raft protocol version {PROTOCOL_VERSION}, not {}", hello.version));
        }
        if hello.to_node != node.0 {
            return refuse(format!("is {node}, not {}", NodeId(hello.to_node)));
        }
        let own = local.cluster();
        let own = own.ok_or_else(|| Status::unavailable(format!("the node at {address} is in no cluster yet")))?;
        if own.0 != hello.cluster_id {
            return refuse(format!("is in cluster {own}, not {}", ClusterId(hello.cluster_id)));
        }
        if let Err(error) = local.cluster_version.get().admit(ClusterVersion::decode(hello.newest_cluster_version)) {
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
        local.check_not_suspended()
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
        let kind = if hello.bulk { StreamKind::Bulk } else { StreamKind::Control };
        let closed = transport.local.stop.child_token();
        let stream = Arc::new(InboundStream { from, silence: SilenceTimer::default(), closed: closed.clone() });
        transport.register_inbound(kind, stream.clone());
        transport.set_address(from, &hello.address);
        transport.reconnect_now(from);
        let handler = self.handler.clone();
        let exchange = Exchange { transport, handler, stream, requests, serving: Default::default(), serving_bytes: 0 };
        Ok(tonic::Response::new(exchange.take_until(closed.cancelled_owned()).boxed()))
    }
}

/// The replies of one stream. Requests are served in the task that polls this, so a request that need not wait is
/// answered without waking another task.
struct Exchange {
    transport: Arc<Transport>,
    handler: Arc<dyn Handler>,
    stream: Arc<InboundStream>,
    requests: Streaming<RaftRequests>,
    serving: FuturesUnordered<BoxFuture<'static, (RaftReply, usize)>>,
    serving_bytes: usize,
}

impl Exchange {
    fn begin(&mut self, request: RaftRequest, replies: &mut Vec<RaftReply>) {
        let id = request.id;
        // A request with no id is a ping.
        if id == 0 {
            return replies.push(RaftReply::default());
        }
        let bytes = REQUEST_OVERHEAD_BYTES + request.encoded_len();
        match self.handler.handle(&self.stream, request) {
            Response::Now(body) => replies.push(RaftReply { id, body: Some(body) }),
            Response::Later(body) => {
                self.serving_bytes += bytes;
                // Without `unconstrained`, Tokio could make one append yield for fairness, and the next could overtake
                // it.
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
        while self.serving_bytes < MAX_SERVING_BYTES && replies.len() < MAX_BATCH_REPLIES {
            let Poll::Ready(next) = self.requests.poll_next_unpin(context) else { break };
            let Some(Ok(message)) = next else { return Poll::Ready(None) };
            if self.stream.silence.reset() {
                self.transport.local.notify_liveness_changed();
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
        self.stream.closed.cancel();
        self.transport.local.notify_liveness_changed();
    }
}
