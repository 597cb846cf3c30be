//! The wire side of `terrace.v1.Data/Exchange`: messages of calls in, and messages of replies out, each within the memory
//! that has been reserved for it. It takes the place of tonic's generated server: see [`terrace_budget::body`].

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::stream;
use http_body::Frame;
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};
use terrace_budget::body::{HEADER_BYTES, MessageReader, ReplyBody, ReservedFrame, message_header};
use terrace_budget::{Reservation, Stage};
use terrace_common::Error;
use terrace_env::task::BatchYield;
use terrace_proto::v1::reply::Response as Reply;
use terrace_proto::{count_call_items, status, v1};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tonic::body::Body;
use tonic::codegen::{Service, http};
use tonic::server::NamedService;
use tonic::{Request, Status};

use crate::connections::Stream;
use crate::row_quota::{REPLY_COPIES, SMALL_ROW_BYTES};

const PATH: &str = "/terrace.v1.Data/Exchange";
/// About what a call, a row or a column takes in memory once it is decoded, beside its bytes.
pub(crate) const ITEM_BYTES: usize = 128;
/// A message up to this size is read without a reservation, which saves the calls of a busy client a lock.
const UNRESERVED_BYTES: usize = 16 << 10;
/// A client that sends a message of this size probably has more behind it.
const BULK_BYTES: usize = 256 << 10;
/// A message takes no further reply once it has this many bytes. A larger one would save little, and delay its first
/// reply.
const MESSAGE_BYTES: usize = 1 << 20;
/// What a queued reply takes beside its encoding.
const REPLY_OVERHEAD_BYTES: usize = 1 << 10;
/// Refusals have no reservation, so a stream reads no further call while this many are queued.
const MAX_QUEUED_REFUSALS: usize = 64;
/// The longest encoding of a number, and the tags of `Calls.calls` and `Call.id`.
const MAX_VARINT_BYTES: usize = 10;
const CALLS_TAG: u32 = 1;
const ID_TAG: u32 = 1;

/// What serves a stream.
pub(crate) trait Exchange: Clone + Send + Sync + 'static {
    fn exchange(&self, request: Request<Body>) -> Result<ReplyBody, Status>;
}

#[derive(Clone)]
pub(crate) struct DataService<E>(pub E);

impl<E> NamedService for DataService<E> {
    const NAME: &'static str = v1::data_server::SERVICE_NAME;
}

impl<E: Exchange> Service<http::Request<Body>> for DataService<E> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let replies = match request.uri().path() {
            PATH => self.0.exchange(Request::from_http(request)),
            _ => Err(Status::unimplemented("this server does not know the method")),
        };
        ready(Ok(replies.map_or_else(Status::into_http, |replies| {
            let mut response = http::Response::new(Body::new(replies));
            response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
            response
        })))
    }
}

/// A stream's messages of calls.
pub(crate) struct Inbox {
    messages: MessageReader,
    stream: Arc<Stream>,
    outbox: Outbox,
}

pub(crate) struct Received {
    pub message: v1::Calls,
    pub is_bulk: bool,
    pub memory: Reservation,
}

impl Inbox {
    pub fn new(messages: MessageReader, stream: Arc<Stream>, outbox: Outbox) -> Self {
        Self { messages, stream, outbox }
    }

    /// The next message for which there is memory. The calls of the others are refused. A failure ends the replies too.
    pub async fn next(&mut self) -> Option<Received> {
        self.try_next().await.unwrap_or_else(|status| {
            self.outbox.queue.send(Err(status)).ok();
            None
        })
    }

    /// Grows `memory` to `bytes`, unless that takes too long or the client goes.
    pub async fn reserve(&mut self, memory: &mut Reservation, bytes: usize, is_bulk: bool) -> Result<(), Error> {
        if memory.try_grow_to(bytes) {
            return Ok(());
        }
        tokio::select! {
            biased;
            () = self.outbox.closed() => Err(Error::unavailable("the client has gone")),
            outcome = self.stream.wait_for(memory, bytes, is_bulk) => outcome,
        }
    }

    async fn try_next(&mut self) -> Result<Option<Received>, Status> {
        while let Some(len) = self.messages.next_len().await? {
            let (is_reserved, is_bulk) = (len > UNRESERVED_BYTES, len >= BULK_BYTES);
            let mut memory = self.stream.account.reservation(Stage::Message);
            if is_reserved && let Err(refusal) = self.reserve(&mut memory, len, is_bulk).await {
                self.refuse_unread(len, &refusal).await?;
                continue;
            }
            let mut bytes = Vec::new();
            self.messages.read_to(len, &mut bytes).await?;
            if is_reserved {
                let decoded = ITEM_BYTES * count_call_items(&bytes).map_err(status)?;
                if let Err(refusal) = self.reserve(&mut memory, len + decoded, is_bulk).await {
                    self.messages.unread(bytes.into());
                    self.refuse_unread(len, &refusal).await?;
                    continue;
                }
            }
            let message = v1::Calls::decode(Bytes::from(bytes)).map_err(|cause| Status::internal(cause.to_string()))?;
            return Ok(Some(Received { message, is_bulk, memory }));
        }
        Ok(None)
    }

    /// Refuses each call in the next `len` bytes, of which it keeps only the id. Ending the stream instead would leave the
    /// client in doubt about all its writes. That happens only to a client whose encoding is unusual.
    async fn refuse_unread(&mut self, mut len: usize, refusal: &Error) -> Result<(), Status> {
        let unusual = || Status::unavailable(refusal.message());
        while len > 0 {
            let key = self.read_varint(&mut len).await?.ok_or_else(unusual)?;
            let value = self.read_varint(&mut len).await?.ok_or_else(unusual)? as usize;
            match WireType::try_from(key & 7) {
                Ok(WireType::Varint) => continue,
                Ok(WireType::LengthDelimited) if value <= len => len -= value,
                _ => return Err(unusual()),
            }
            let mut start = [0; 1 + MAX_VARINT_BYTES];
            let start = &mut start[..value.min(1 + MAX_VARINT_BYTES)];
            self.messages.read_exact(start).await?;
            self.messages.skip(value - start.len()).await?;
            if key >> 3 == u64::from(CALLS_TAG) {
                self.outbox.refuse(leading_id(start).ok_or_else(unusual)?, refusal).await;
            }
        }
        Ok(())
    }

    /// Takes a number off the `len` bytes that are left of a message. Returns `None` if it is malformed.
    async fn read_varint(&mut self, len: &mut usize) -> Result<Option<u64>, Status> {
        let mut bytes = [0; MAX_VARINT_BYTES];
        for at in 0..MAX_VARINT_BYTES.min(*len) {
            self.messages.read_exact(&mut bytes[at..=at]).await?;
            *len -= 1;
            if bytes[at] < 0x80 {
                return Ok(decode_varint(&mut &bytes[..=at]).ok());
            }
        }
        Ok(None)
    }
}

/// The id of a call that begins with `start`, if that is its first field, as every encoder has it unless it is 0.
fn leading_id(mut start: &[u8]) -> Option<u64> {
    (decode_key(&mut start).ok()? == (ID_TAG, WireType::Varint)).then(|| decode_varint(&mut start).ok())?
}

/// Where a stream's replies are queued. Their reservations bound the queue.
#[derive(Clone)]
pub(crate) struct Outbox {
    queue: mpsc::UnboundedSender<Result<Queued, Status>>,
    refusals: Arc<Semaphore>,
}

struct Queued {
    reply: v1::Reply,
    len: usize,
    memory: Option<Reservation>,
    _refusal: Option<OwnedSemaphorePermit>,
}

impl Outbox {
    /// Queues a reply, and fits its call's reservation to it. The smallest are left as they are, which costs less, and
    /// covers the blocks that their cells keep in memory.
    pub fn send(&self, reply: v1::Reply, mut memory: Reservation) {
        let len = reply.encoded_len();
        let needed = REPLY_COPIES * len + REPLY_OVERHEAD_BYTES;
        if !(needed..=2 * SMALL_ROW_BYTES).contains(&memory.bytes()) {
            memory.resize(needed);
        }
        self.queue.send(Ok(Queued { reply, len, memory: Some(memory), _refusal: None })).ok();
    }

    /// Answers a call that has not been run.
    pub async fn refuse(&self, id: u64, refusal: &Error) {
        let permit = self.refusals.clone().acquire_owned().await.ok();
        let reply = v1::Reply { id, response: Some(Reply::Error(refusal.clone().into())) };
        self.queue.send(Ok(Queued { len: reply.encoded_len(), reply, memory: None, _refusal: permit })).ok();
    }

    /// Resolves once the client has gone.
    pub async fn closed(&self) {
        self.queue.closed().await;
    }
}

/// The two ends of a stream's replies. They end when every clone of the outbox has been dropped.
///
/// The body keeps `stream` alive, which thus counts against its connection even after the client has sent its last call.
pub(crate) fn replies(stream: Arc<Stream>) -> (Outbox, ReplyBody) {
    let (queue, queued) = mpsc::unbounded_channel();
    let transfer = stream.account.transfer();
    let frames = stream::unfold(Some((queued, stream)), async |state| {
        let (mut queued, stream) = state?;
        Some(match next_message(&mut queued).await {
            Ok(frame) => (Ok(frame), Some((queued, stream))),
            Err(end) => {
                let mut trailers = http::HeaderMap::new();
                (end.add_header(&mut trailers).map(|()| (Frame::trailers(trailers), Vec::new())), None)
            }
        })
    });
    (Outbox { queue, refusals: Arc::new(Semaphore::new(MAX_QUEUED_REFUSALS)) }, ReplyBody::new(frames, transfer))
}

/// Encodes the replies that are ready. Fails with the status that ends the stream.
async fn next_message(queued: &mut mpsc::UnboundedReceiver<Result<Queued, Status>>) -> Result<ReservedFrame, Status> {
    let mut next = Some(queued.recv().await.ok_or_else(|| Status::ok(""))?);
    BatchYield::wait().await;
    let (mut replies, mut reservations, mut bytes) = (Vec::new(), Vec::new(), 0);
    while let Some(reply) = next {
        let Queued { reply, len, memory, .. } = reply?;
        // A key, a length, and the reply.
        bytes += 1 + prost::length_delimiter_len(len) + len;
        replies.push(reply);
        reservations.extend(memory);
        next = (bytes < MESSAGE_BYTES).then(|| queued.try_recv().ok()).flatten();
    }
    let mut message = Vec::with_capacity(HEADER_BYTES + bytes);
    message.extend(message_header(bytes));
    v1::Replies { replies }.encode_raw(&mut message);
    // Only the encoding is left of the rows.
    for memory in reservations.iter_mut().filter(|memory| memory.bytes() > 2 * SMALL_ROW_BYTES) {
        memory.resize(memory.bytes() / REPLY_COPIES);
    }
    Ok((Frame::data(message.into()), reservations))
}

#[cfg(test)]
mod tests {
    use terrace_budget::RequestMemory;
    use terrace_common::ErrorKind;

    use super::*;
    use crate::connections::Connections;

    fn framed(ids: &[u64], row_bytes: usize) -> Result<ReservedFrame, Status> {
        let request = v1::call::Request::Get(v1::Get { rows: vec![vec![7; row_bytes].into()], select: None });
        let mut calls = v1::Calls::default();
        calls.calls.extend(ids.iter().map(|&id| v1::Call { id, request: Some(request.clone()), ..Default::default() }));
        let bytes = [&message_header(calls.encoded_len())[..], &calls.encode_to_vec()].concat();
        Ok((Frame::data(bytes.into()), Vec::new()))
    }

    #[tokio::test(start_paused = true)]
    async fn the_calls_of_a_message_without_memory_are_refused_one_by_one_and_the_stream_goes_on() {
        let memory = RequestMemory::new(1 << 20);
        let mut overdraft = memory.account().reservation(Stage::Message);
        assert!(overdraft.try_grow_to(64 << 20));
        let stream = Arc::new(Connections::new(memory)).add_stream(None).unwrap();
        let reader = |body| MessageReader::new(Body::new(body), usize::MAX, stream.account.transfer());
        let sent = stream::iter([framed(&[1, 300, u64::MAX], 1 << 20), framed(&[4], 1)]);
        let (outbox, replies) = replies(stream.clone());
        let mut inbox = Inbox::new(reader(ReplyBody::new(sent, stream.account.transfer())), stream.clone(), outbox);

        assert_eq!(inbox.next().await.unwrap().message.calls[0].id, 4);
        let (mut replies, mut bytes) = (reader(replies), Vec::new());
        let len = replies.next_len().await.unwrap().unwrap();
        replies.read_to(len, &mut bytes).await.unwrap();
        let refused = v1::Replies::decode(&bytes[..]).unwrap().replies.into_iter().map(|reply| match reply.response {
            Some(Reply::Error(error)) => (reply.id, Error::from(error).kind()),
            other => panic!("{other:?}"),
        });
        assert_eq!(Vec::from_iter(refused), [1, 300, u64::MAX].map(|id| (id, ErrorKind::Unavailable)));
    }
}
