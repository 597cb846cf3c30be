//! Bodies that keep their memory reserved while they cross the network.
//!
//! tonic's codecs cannot do that. They allocate a message's length as soon as they have read it, and a stream's buffers
//! keep the size of its largest message for as long as the stream lives.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures::stream::{BoxStream, Stream, StreamExt};
use http_body::{Body as _, Frame};
use tonic::Status;
use tonic::body::Body;

use crate::memory::PROGRESS_BYTES;
use crate::{Pending, Reservation, Transfer};

/// A gRPC message begins with a flag for compression, and its length.
pub const HEADER_BYTES: usize = 5;

/// The header of a gRPC message of `len` bytes.
pub fn message_header(len: usize) -> [u8; HEADER_BYTES] {
    let [a, b, c, d] = (len as u32).to_be_bytes();
    [0, a, b, c, d]
}

/// Reads the gRPC messages of a request. The caller learns each one's length first, and so can reserve memory for it.
pub struct MessageReader {
    body: Body,
    /// What is left of the last frame.
    unread: Bytes,
    /// What follows `unread`, after bytes have been put back.
    put_aside: Option<Bytes>,
    max_bytes: usize,
    transfer: Transfer,
}

impl MessageReader {
    pub fn new(body: Body, max_bytes: usize, transfer: Transfer) -> Self {
        Self { body, unread: Bytes::new(), put_aside: None, max_bytes, transfer }
    }

    /// The length of the next message, or `None` at the end. The caller must read or skip exactly that much.
    pub async fn next_len(&mut self) -> Result<Option<usize>, Status> {
        self.transfer.complete();
        if !self.fill().await? {
            return Ok(None);
        }
        let mut header = [0; HEADER_BYTES];
        self.read_exact(&mut header).await?;
        let [flag, len @ ..] = header;
        let (len, limit) = (u32::from_be_bytes(len) as usize, self.max_bytes);
        if flag != 0 {
            return Err(Status::unimplemented("this server takes no compressed messages"));
        }
        if len > limit {
            return Err(Status::out_of_range(format!("the message is {len} bytes long, and the limit is {limit}")));
        }
        Ok(Some(len))
    }

    /// Appends the next `len` bytes of the message to `out`.
    pub async fn read_to(&mut self, len: usize, out: &mut Vec<u8>) -> Result<(), Status> {
        out.reserve_exact(len);
        self.consume(len, |part| out.extend_from_slice(part)).await
    }

    pub async fn read_exact(&mut self, mut out: &mut [u8]) -> Result<(), Status> {
        let copy = out.len();
        self.consume(copy, |part| out.split_off_mut(..part.len()).expect("the parts fit").copy_from_slice(part)).await
    }

    /// Puts back what has just been read.
    pub fn unread(&mut self, bytes: Bytes) {
        self.put_aside = Some(std::mem::replace(&mut self.unread, bytes));
    }

    pub async fn skip(&mut self, len: usize) -> Result<(), Status> {
        self.consume(len, |_| ()).await
    }

    async fn consume(&mut self, mut len: usize, mut visit: impl FnMut(&[u8])) -> Result<(), Status> {
        while len > 0 {
            if self.unread.is_empty() {
                let _pending = self.transfer.pending();
                if !self.fill().await? {
                    return Err(Status::internal("the request ends in the middle of a message"));
                }
                self.transfer.advance(self.unread.len());
            }
            let part = len.min(self.unread.len());
            visit(&self.unread[..part]);
            self.unread.advance(part);
            len -= part;
        }
        Ok(())
    }

    /// Waits until something is unread. Returns false at the end of the body.
    async fn fill(&mut self) -> Result<bool, Status> {
        while self.unread.is_empty() {
            // An empty slice would keep its whole frame in memory while the stream idles.
            self.unread = self.put_aside.take().unwrap_or_default();
            if !self.unread.is_empty() {
                break;
            }
            match poll_fn(|context| Pin::new(&mut self.body).poll_frame(context)).await {
                Some(frame) => self.unread = frame?.into_data().unwrap_or_default(),
                None => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// A frame of a body, and the memory that is reserved for it.
pub type ReservedFrame = (Frame<Bytes>, Vec<Reservation>);

/// A body whose frames keep their reservations until the last of their bytes has been written to the socket.
///
/// hyper asks for more of a body only when the client has taken most of the last. So a large frame is passed on in
/// slices, and each request for a slice shows that the client is reading.
pub struct ReplyBody {
    frames: BoxStream<'static, Result<ReservedFrame, Status>>,
    unsent: Bytes,
    transfer: Transfer,
}

/// The owner of a frame's bytes, which is dropped with their last slice.
struct InFlight {
    bytes: Bytes,
    _memory: Vec<Reservation>,
    pending: Pending,
}

impl ReplyBody {
    pub fn new(frames: impl Stream<Item = Result<ReservedFrame, Status>> + Send + 'static, transfer: Transfer) -> Self {
        Self { frames: frames.boxed(), unsent: Bytes::new(), transfer }
    }
}

impl http_body::Body for ReplyBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { frames, unsent, transfer } = self.get_mut();
        if unsent.is_empty() {
            let Some((frame, memory)) = ready!(frames.poll_next_unpin(context)).transpose()? else {
                return Poll::Ready(None);
            };
            match frame.into_data() {
                Ok(bytes) => {
                    *unsent = Bytes::from_owner(InFlight { bytes, _memory: memory, pending: transfer.pending() });
                }
                Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
            }
        }
        let slice =
            if unsent.len() > PROGRESS_BYTES { unsent.split_to(PROGRESS_BYTES) } else { std::mem::take(unsent) };
        transfer.advance(slice.len());
        Poll::Ready(Some(Ok(Frame::data(slice))))
    }
}

impl AsRef<[u8]> for InFlight {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.pending.transfer().complete();
    }
}

#[cfg(test)]
mod tests {
    use futures::stream;
    use tonic::Code;

    use super::*;
    use crate::{RequestMemory, Stage};

    /// A reader of `bytes`, which arrive `step` at a time.
    fn reader(bytes: &[u8], step: usize) -> MessageReader {
        let frames = bytes.chunks(step).map(|part| Ok((Frame::data(Bytes::copy_from_slice(part)), Vec::new())));
        let transfer = RequestMemory::new(0).account().transfer();
        MessageReader::new(
            Body::new(ReplyBody::new(stream::iter(Vec::from_iter(frames)), transfer.clone())),
            9,
            transfer,
        )
    }

    #[tokio::test]
    async fn messages_are_read_wherever_their_frames_are_cut() {
        let bytes = [&message_header(3)[..], b"one", &message_header(0), &message_header(5), b"three"].concat();
        for step in 1..=bytes.len() {
            let (mut reader, mut messages) = (reader(&bytes, step), Vec::new());
            while let Some(len) = reader.next_len().await.unwrap() {
                let mut message = Vec::new();
                reader.read_to(len, &mut message).await.unwrap();
                messages.push(String::from_utf8(message).unwrap());
            }
            assert_eq!(messages, ["one", "", "three"]);
        }
    }

    #[tokio::test]
    async fn a_long_a_compressed_and_a_cut_header_are_refused() {
        for (bytes, code) in [
            (&message_header(10)[..], Code::OutOfRange),
            (&[1, 0, 0, 0, 0], Code::Unimplemented),
            (&[0], Code::Internal),
        ] {
            assert_eq!(reader(bytes, 2).next_len().await.unwrap_err().code(), code);
        }
    }

    #[tokio::test]
    async fn a_reply_is_reserved_until_its_last_slice_is_dropped() {
        let (account, len) = (RequestMemory::new(1 << 30).account(), 2 * PROGRESS_BYTES + 1);
        let mut memory = account.reservation(Stage::Call);
        memory.resize(len);
        let frames = stream::iter([Ok((Frame::data(vec![7; len].into()), vec![memory]))]);
        let (mut body, mut slices) = (ReplyBody::new(frames, account.transfer()), Vec::new());
        while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
            slices.push(frame.unwrap().into_data().unwrap());
        }
        assert_eq!(Vec::from_iter(slices.iter().map(Bytes::len)), [PROGRESS_BYTES, PROGRESS_BYTES, 1]);
        slices.drain(..2);
        assert_eq!(account.held_bytes(), len);
        drop(slices);
        assert_eq!(account.held_bytes(), 0);
    }
}
