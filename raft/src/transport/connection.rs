//! The calling end of one connection. Requests arrive in the order they were sent, or else the connection ends.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use prost::Message;
use terrace_common::IdMap;
use terrace_env::task::BatchYield;
use terrace_proto::cluster::raft_reply::Body;
use terrace_proto::cluster::{RaftReplies, RaftRequest, RaftRequests};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::protocol::SilenceTimer;

/// The most bytes of requests that may await their replies. It bounds the memory that a slow peer can tie up, while the
/// appends of many groups still overlap. A larger request travels alone.
const WINDOW_BYTES: usize = 64 << 20;
/// Each request counts for at least this much of the window, which bounds the number of small ones.
const MIN_REQUEST_COST: usize = 1 << 10;
/// A message takes no more requests once it is this long. The receiver serves none of them until it has them all, so
/// larger messages would save little overhead and add latency.
const MAX_BATCH_BYTES: usize = 1 << 20;

/// The reply to a request, or an error if the connection ended first.
pub type PendingReply = oneshot::Receiver<Body>;

pub struct Connection {
    outbox: mpsc::Sender<(RaftRequest, usize)>,
    window: Arc<Semaphore>,
    pending: Mutex<Pending>,
    silence: SilenceTimer,
    pub(super) closed: CancellationToken,
}

#[derive(Default)]
struct Pending {
    last_id: u64,
    requests: IdMap<u64, (oneshot::Sender<Body>, OwnedSemaphorePermit)>,
}

/// The requests that are waiting to be sent.
pub struct Outbox {
    /// Each request comes with its encoded length.
    requests: mpsc::Receiver<(RaftRequest, usize)>,
    batch_yield: BatchYield,
}

impl Outbox {
    /// Packs the requests that have been queued since the last message into the next one.
    pub fn poll_batch(&mut self, context: &mut Context) -> Poll<Option<RaftRequests>> {
        ready!(self.batch_yield.poll(context, !self.requests.is_empty()));
        let Some((first, mut bytes)) = ready!(self.requests.poll_recv(context)) else { return Poll::Ready(None) };
        let mut requests = vec![first];
        while bytes < MAX_BATCH_BYTES
            && let Ok((request, length)) = self.requests.try_recv()
        {
            requests.push(request);
            bytes += length;
        }
        Poll::Ready(Some(RaftRequests { hello: None, requests }))
    }
}

fn cost(length: usize) -> u32 {
    length.clamp(MIN_REQUEST_COST, WINDOW_BYTES) as u32
}

impl Connection {
    pub(super) fn new() -> (Arc<Self>, Outbox) {
        // The window admits half as many requests, which leaves room for pings.
        let (outbox, receiver) = mpsc::channel(2 * WINDOW_BYTES / MIN_REQUEST_COST);
        let connection = Self {
            outbox,
            window: Arc::new(Semaphore::new(WINDOW_BYTES)),
            pending: Mutex::default(),
            silence: SilenceTimer::default(),
            closed: CancellationToken::new(),
        };
        (Arc::new(connection), Outbox { requests: receiver, batch_yield: BatchYield::default() })
    }

    pub fn is_responsive(&self) -> bool {
        !self.silence.is_expired()
    }

    /// Sends without waiting. If the window is full, the connection is closed instead, which tells the other node
    /// that it has missed a request.
    pub fn call(&self, request: RaftRequest) -> PendingReply {
        let length = request.encoded_len();
        self.send(request, length, self.window.clone().try_acquire_many_owned(cost(length)).ok())
    }

    /// Waits for room in the window, and sends.
    pub async fn call_with_backpressure(&self, request: RaftRequest) -> PendingReply {
        let length = request.encoded_len();
        let permit = self.window.clone().acquire_many_owned(cost(length)).await.ok();
        self.send(request, length, permit)
    }

    fn send(&self, mut request: RaftRequest, length: usize, permit: Option<OwnedSemaphorePermit>) -> PendingReply {
        let (sender, reply) = oneshot::channel();
        let mut pending = self.pending.lock();
        pending.last_id += 1;
        request.id = pending.last_id;
        let id = request.id;
        match permit {
            Some(permit) if !self.window.is_closed() && self.outbox.try_send((request, length)).is_ok() => {
                pending.requests.insert(id, (sender, permit));
            }
            _ => self.closed.cancel(),
        }
        reply
    }

    /// Sends a ping and counts one tick. Returns whether the other node has become unresponsive with this tick.
    pub(super) fn ping(&self) -> bool {
        // A full outbox needs no ping, since a reply to any request shows that the other node is alive.
        let _ = self.outbox.try_send((RaftRequest::default(), 0));
        self.silence.tick()
    }

    /// Hands each reply to its caller. Returns whether the other node had counted as unresponsive.
    pub(super) fn deliver(&self, message: RaftReplies) -> bool {
        let mut pending = self.pending.lock();
        for reply in message.replies {
            if let (Some((sender, _)), Some(body)) = (pending.requests.remove(&reply.id), reply.body) {
                let _ = sender.send(body);
            }
        }
        self.silence.reset()
    }

    /// Fails every request that has no reply, and all later ones.
    pub(super) fn close(&self) {
        self.closed.cancel();
        self.window.close();
        self.pending.lock().requests = IdMap::default();
    }
}
