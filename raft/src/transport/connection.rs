//! The asking end of one stream. Requests arrive in the order they were sent, or else the stream ends.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use prost::Message;
use terrace_env::task::BatchYield;
use terrace_proto::cluster::raft_reply::Body;
use terrace_proto::cluster::{RaftReplies, RaftRequest, RaftRequests};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::Silence;

/// How much may be sent and not yet answered. A larger request travels alone.
const WINDOW_BYTES: usize = 64 << 20;
/// What a request takes of the window at least, which bounds their number.
const REQUEST_BYTES: usize = 1 << 10;
/// A message takes no more requests once it is this long.
const BATCH_BYTES: usize = 1 << 20;

/// The reply to a request, or an error if the stream ended first.
pub type Answer = oneshot::Receiver<Body>;

pub struct Connection {
    outbox: mpsc::Sender<(RaftRequest, usize)>,
    window: Arc<Semaphore>,
    pending: Mutex<Pending>,
    silence: Silence,
    pub(super) closed: CancellationToken,
}

#[derive(Default)]
struct Pending {
    last_id: u64,
    requests: HashMap<u64, (oneshot::Sender<Body>, OwnedSemaphorePermit)>,
}

/// The requests that are waiting for the wire.
pub struct Outbox(mpsc::Receiver<(RaftRequest, usize)>, BatchYield);

impl Outbox {
    /// Whatever has gathered since the last message.
    pub fn poll_batch(&mut self, context: &mut Context) -> Poll<Option<RaftRequests>> {
        ready!(self.1.poll(context, !self.0.is_empty()));
        let Some((first, mut bytes)) = ready!(self.0.poll_recv(context)) else { return Poll::Ready(None) };
        let mut requests = vec![first];
        while bytes < BATCH_BYTES
            && let Ok((request, length)) = self.0.try_recv()
        {
            requests.push(request);
            bytes += length;
        }
        Poll::Ready(Some(RaftRequests { hello: None, requests }))
    }
}

fn cost(length: usize) -> u32 {
    length.clamp(REQUEST_BYTES, WINDOW_BYTES) as u32
}

impl Connection {
    pub(super) fn new() -> (Arc<Self>, Outbox) {
        let (outbox, receiver) = mpsc::channel(2 * WINDOW_BYTES / REQUEST_BYTES);
        let connection = Self {
            outbox,
            window: Arc::new(Semaphore::new(WINDOW_BYTES)),
            pending: Mutex::default(),
            silence: Silence::default(),
            closed: CancellationToken::new(),
        };
        (Arc::new(connection), Outbox(receiver, BatchYield::default()))
    }

    pub fn is_responsive(&self) -> bool {
        !self.silence.is_long()
    }

    /// Sends without waiting. If the window is full the stream is ended, so that the other node learns that it
    /// has missed something.
    pub fn ask(&self, request: RaftRequest) -> Answer {
        let length = request.encoded_len();
        self.send(request, length, self.window.clone().try_acquire_many_owned(cost(length)).ok())
    }

    /// Waits for room in the window, and sends.
    pub async fn ask_in_turn(&self, request: RaftRequest) -> Answer {
        let length = request.encoded_len();
        let room = self.window.clone().acquire_many_owned(cost(length)).await.ok();
        self.send(request, length, room)
    }

    fn send(&self, mut request: RaftRequest, length: usize, room: Option<OwnedSemaphorePermit>) -> Answer {
        let (sender, answer) = oneshot::channel();
        let mut pending = self.pending.lock();
        pending.last_id += 1;
        request.id = pending.last_id;
        let id = request.id;
        match room {
            Some(room) if !self.window.is_closed() && self.outbox.try_send((request, length)).is_ok() => {
                pending.requests.insert(id, (sender, room));
            }
            _ => self.closed.cancel(),
        }
        answer
    }

    /// Returns whether the other node has just been silent for too long.
    pub(super) fn ping(&self) -> bool {
        // A full outbox has better things to be answered than a ping.
        let _ = self.outbox.try_send((RaftRequest::default(), 0));
        self.silence.tick()
    }

    /// Returns whether the other node had been silent for too long.
    pub(super) fn deliver(&self, message: RaftReplies) -> bool {
        let mut pending = self.pending.lock();
        for reply in message.replies {
            if let (Some((sender, _)), Some(body)) = (pending.requests.remove(&reply.id), reply.body) {
                let _ = sender.send(body);
            }
        }
        self.silence.end()
    }

    /// Fails every request that has no reply, and all later ones.
    pub(super) fn close(&self) {
        self.closed.cancel();
        self.window.close();
        self.pending.lock().requests = HashMap::new();
    }
}
