//! One `Data.Exchange` stream, shared by every call to its server.
//!
//! Callers put encoded calls on a queue, and the HTTP/2 task takes all that are queued whenever it can send. So a lone
//! call is sent at once, and calls are batched only while the connection is busy. Replies come in any order, and are
//! matched to their callers by id.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use terrace_common::root_cause;
use terrace_env::task::BatchYield;
use terrace_proto::{MAX_REPLY_BYTES, v1};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tonic::codegen::http::uri::PathAndQuery;
use tonic_prost::ProstCodec;

use super::{Connector, status_cause};

/// The most bytes of calls in one message, unless a single call is larger. The server decodes a message whole, so a
/// larger one would delay its first call.
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// The most cancellations that wait to be sent. A server remembers no more, and a stalled one would let them pile up.
const MAX_CANCELLATIONS: usize = 1024;

/// The same on the wire as [`v1::Calls`]. Each caller encodes its own call, and so keeps the original for a retry
/// without a deep copy.
#[derive(prost::Message)]
struct EncodedCalls {
    #[prost(bytes = "vec", repeated, tag = "1")]
    calls: Vec<Vec<u8>>,
    #[prost(uint64, repeated, tag = "2")]
    cancelled: Vec<u64>,
}

pub(super) struct CallStream {
    state: Arc<Mutex<State>>,
    receiver: AbortHandle,
}

#[derive(Default)]
struct State {
    /// The calls that have not been sent, with their ids.
    queue: VecDeque<(u64, Vec<u8>)>,
    /// The calls that were abandoned after they had been sent, of which the server has yet to be told.
    cancelled: Vec<u64>,
    /// Wakes the HTTP/2 task, while that waits for a call to send.
    send_waker: Option<Waker>,
    batch_yield: BatchYield,
    /// The callers that await a reply, by call id.
    waiting: HashMap<u64, oneshot::Sender<v1::Reply>>,
    /// Why the stream ended.
    closed: Option<String>,
}

/// A call that awaits its reply. Dropping it withdraws the call if it is still queued, and cancels it otherwise.
pub(super) struct PendingCall {
    state: Arc<Mutex<State>>,
    id: u64,
    reply: oneshot::Receiver<v1::Reply>,
    is_finished: bool,
}

impl CallStream {
    /// Connects in the background. Calls can be queued at once.
    pub fn open(connector: Arc<Connector>, address: String) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let mut closer = CloseGuard { state: state.clone(), cause: "the client's runtime has stopped".into() };
        let task = tokio::spawn(async move {
            let Err(cause) = exchange(&connector, &address, &closer.state).await;
            closer.cause = cause;
            drop(closer);
        });
        Self { state, receiver: task.abort_handle() }
    }

    /// Queues a call, or hands it back if the stream has ended.
    pub fn submit(&self, id: u64, call: Vec<u8>) -> Result<PendingCall, Vec<u8>> {
        let (answer, reply) = oneshot::channel();
        let mut state = self.state.lock();
        if state.closed.is_some() {
            return Err(call);
        }
        state.queue.push_back((id, call));
        state.waiting.insert(id, answer);
        let send_waker = state.send_waker.take();
        drop(state);
        if let Some(send_waker) = send_waker {
            send_waker.wake();
        }
        Ok(PendingCall { state: self.state.clone(), id, reply, is_finished: false })
    }

    pub fn close_cause(&self) -> String {
        self.state.lock().closed.clone().unwrap_or_default()
    }
}

impl Drop for CallStream {
    fn drop(&mut self) {
        self.receiver.abort();
    }
}

impl PendingCall {
    /// The reply, or why the stream ended without it.
    pub async fn reply(&mut self) -> Result<v1::Reply, String> {
        let reply = (&mut self.reply).await;
        self.is_finished = reply.is_ok();
        reply.map_err(|_| self.state.lock().closed.clone().unwrap_or_default())
    }

    /// Abandons the call, and returns whether it had been sent.
    pub fn withdraw(&mut self) -> bool {
        self.is_finished = true;
        let mut state = self.state.lock();
        let is_unanswered = state.waiting.remove(&self.id).is_some();
        let queued = state.queue.iter().position(|(id, _)| *id == self.id);
        let was_sent = queued.and_then(|at| state.queue.remove(at)).is_none();
        if was_sent && is_unanswered && state.cancelled.len() < MAX_CANCELLATIONS {
            state.cancelled.push(self.id);
            let send_waker = state.send_waker.take();
            drop(state);
            send_waker.into_iter().for_each(Waker::wake);
        }
        was_sent
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        if !self.is_finished {
            self.withdraw();
        }
    }
}

impl State {
    /// Answers every waiting call with `refusal`. The server has refused the stream itself, and so has read none of the
    /// calls.
    fn refuse(&mut self, refusal: &v1::Error) {
        self.closed = Some(refusal.message.clone());
        for (id, caller) in self.waiting.drain() {
            caller.send(v1::Reply { id, response: Some(v1::reply::Response::Error(refusal.clone())) }).ok();
        }
    }

    fn poll_message(&mut self, context: &Context<'_>) -> Poll<Option<EncodedCalls>> {
        if self.closed.is_some() {
            return Poll::Ready(None);
        }
        if self.queue.is_empty() && self.cancelled.is_empty() {
            self.send_waker = Some(context.waker().clone());
            return Poll::Pending;
        }
        ready!(self.batch_yield.poll(context, true));
        let mut bytes = 0;
        let fitting = self.queue.iter().take_while(|(_, call)| {
            bytes += call.len();
            bytes <= MAX_MESSAGE_BYTES
        });
        let count = fitting.count().max(1).min(self.queue.len());
        let calls = self.queue.drain(..count).map(|(_, call)| call).collect();
        Poll::Ready(Some(EncodedCalls { calls, cancelled: std::mem::take(&mut self.cancelled) }))
    }
}

/// Fails the waiting calls when the receiving task ends, even by an abort. It leaves the queue as it is, because a
/// caller learns that its call was never sent by finding it there.
struct CloseGuard {
    state: Arc<Mutex<State>>,
    cause: String,
}

impl Drop for CloseGuard {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.closed = Some(std::mem::take(&mut self.cause));
        state.waiting.clear();
        if let Some(send_waker) = state.send_waker.take() {
            send_waker.wake();
        }
    }
}

/// Hands replies to their callers until the stream fails.
async fn exchange(connector: &Connector, address: &str, state: &Arc<Mutex<State>>) -> Result<Infallible, String> {
    let mut grpc = tonic::client::Grpc::new(connector.dial(address).await?).max_decoding_message_size(MAX_REPLY_BYTES);
    grpc.ready().await.map_err(|error| root_cause(&error).to_string())?;
    let queue = state.clone();
    let calls = futures::stream::poll_fn(move |context| queue.lock().poll_message(context));
    let path = PathAndQuery::from_static("/terrace.v1.Data/Exchange");
    let codec = ProstCodec::<EncodedCalls, v1::Replies>::default();
    let response = grpc.streaming(tonic::Request::new(calls), path, codec).await;
    if let Some(refusal) = response.as_ref().err().and_then(v1::Error::from_status) {
        state.lock().refuse(&refusal);
    }
    let mut messages = response.map_err(|status| status_cause(&status))?.into_inner();
    let mut callers = Vec::new();
    while let Some(message) = messages.message().await.map_err(|status| status_cause(&status))? {
        {
            let mut state = state.lock();
            callers.extend(message.replies.iter().map(|reply| state.waiting.remove(&reply.id)));
        }
        for (caller, reply) in callers.drain(..).zip(message.replies) {
            if let Some(caller) = caller {
                // The caller may have given up just now.
                caller.send(reply).ok();
            }
        }
    }
    Err("the server closed the connection".into())
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn only_a_call_that_was_sent_and_not_answered_is_cancelled() {
        let stream = CallStream { state: Arc::default(), receiver: tokio::spawn(async {}).abort_handle() };
        let next_message = || poll_fn(|context| stream.state.lock().poll_message(context));
        let sent = [1, 2].map(|id| stream.submit(id, vec![0]).unwrap());
        assert_eq!(next_message().await.unwrap().calls.len(), 2);
        stream.state.lock().waiting.remove(&1);
        drop((sent, stream.submit(3, vec![0])));
        let EncodedCalls { calls, cancelled } = next_message().await.unwrap();
        assert_eq!((calls.len(), cancelled), (0, vec![2]));
    }
}
