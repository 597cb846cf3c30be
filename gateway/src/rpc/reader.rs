//! Reads the frames of one connection, each within its memory reservation.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use terrace_budget::Transfer;
use terrace_env::time::timeout;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::exception::{Exception, REGION_TOO_BUSY};
use super::wire::{self, Peer, Request};
use crate::memory::{CALL_COPIES, CallMemory};
use crate::socket::{TRANSFER_TIMEOUT, too_slow};

/// The most that one read takes off the socket without a reservation. It also bounds the headers of connections and
/// calls, which are a few hundred bytes.
const READ_BYTES: usize = 16 << 10;
/// HBase's default for `hbase.ipc.max.request.size`.
pub const MAX_CALL_BYTES: usize = 256 << 20;
/// Memory for a call is taken in steps that double from this size, as its bytes arrive. It covers the 2 MiB that a
/// `BufferedMutator` sends, and is all that a client gets by merely announcing a length.
const FIRST_STEP_BYTES: usize = 4 << 20;
const REQUEST_TOO_BIG: &str = "org.apache.hadoop.hbase.exceptions.RequestTooBigException";

/// Why a connection has no further call.
#[derive(Debug)]
pub enum End {
    Left,
    /// The client has only asked for what this reply says.
    Answered(Vec<u8>),
    /// The connection cannot go on. Holds the cause, and the reply that tells the client.
    Failed(String, Vec<u8>),
}

impl End {
    pub fn fatal(cause: String) -> Self {
        let reply = wire::fatal_reply(&cause);
        Self::Failed(cause, reply)
    }

    fn of_call(frame_start: &[u8], exception: Exception) -> Self {
        let frame_start = &frame_start[..frame_start.len().min(READ_BYTES)];
        match wire::decode_header(&mut Bytes::copy_from_slice(frame_start)) {
            Some(header) => {
                Self::Failed(exception.message.clone(), wire::encode_reply(header.call_id(), Err(exception)).concat())
            }
            None => Self::fatal(exception.message),
        }
    }
}

pub struct Reader<R> {
    socket: R,
    input: BytesMut,
    transfer: Transfer,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(socket: R, transfer: Transfer) -> Self {
        Self { socket, input: BytesMut::new(), transfer }
    }

    pub fn into_socket(self) -> R {
        self.socket
    }

    /// Waits for the first byte of a message, for any length of time. Cancelling this loses nothing.
    pub async fn await_input(&mut self) -> Result<(), End> {
        self.fill_to(1).await
    }

    pub async fn array<const N: usize>(&mut self) -> Result<[u8; N], End> {
        let _pending = self.transfer.pending();
        self.fill_to(N).await?;
        let mut array = [0; N];
        self.input.copy_to_slice(&mut array);
        Ok(array)
    }

    pub async fn connection_header(&mut self) -> Result<Peer, End> {
        let length = u32::from_be_bytes(self.array().await?) as usize;
        if length > READ_BYTES {
            return Err(End::fatal(format!(
                "the connection's header is {length} bytes long, and the limit is {READ_BYTES}"
            )));
        }
        let _pending = self.transfer.pending();
        self.fill_to(length).await?;
        Peer::decode(self.input.split_to(length).freeze()).map_err(End::fatal)
    }

    pub async fn call(&mut self, memory: &CallMemory) -> Result<Request, End> {
        let length = u32::from_be_bytes(self.array().await?) as usize;
        if length > MAX_CALL_BYTES {
            let message = format!("the call is {length} bytes long, and the limit is {} MiB", MAX_CALL_BYTES >> 20);
            return Err(self.refuse_frame(Exception::new(REQUEST_TOO_BIG, message)).await);
        }
        if let Err(error) = memory.grow_to(CALL_COPIES * length.min(FIRST_STEP_BYTES)).await {
            return Err(self.refuse_frame(error.into()).await);
        }
        let frame = if length <= self.input.len() {
            self.input.split_to(length).freeze()
        } else {
            let frame = timeout(TRANSFER_TIMEOUT, self.long_frame(length, memory)).await;
            frame.unwrap_or_else(|_| Err(End::fatal(too_slow("the call"))))?
        };
        self.transfer.complete();
        Request::decode(frame).map_err(End::fatal)
    }

    /// Reads a frame that has not all arrived into a buffer of its own.
    async fn long_frame(&mut self, length: usize, memory: &CallMemory) -> Result<Bytes, End> {
        let mut frame = Vec::with_capacity(length.min(FIRST_STEP_BYTES));
        frame.extend_from_slice(&self.input);
        self.input.clear();
        while frame.len() < length {
            if frame.len() == frame.capacity() {
                let step = length.min(2 * frame.len());
                memory.grow_to(CALL_COPIES * step).await.map_err(|error| End::of_call(&frame, error.into()))?;
                frame.reserve_exact(step - frame.len());
            }
            let (_pending, missing) = (self.transfer.pending(), length - frame.len());
            match self.socket.read_buf(&mut (&mut frame).limit(missing)).await {
                Ok(0) | Err(_) => return Err(End::Left),
                Ok(read) => self.transfer.advance(read),
            }
        }
        Ok(frame.into())
    }

    /// Fails the next call with an exception that its client retries, without reading more than its header.
    pub async fn refuse_call(&mut self, problem: &str) -> End {
        match self.array::<4>().await {
            Ok(_length) => self.refuse_frame(Exception::retryable(REGION_TOO_BUSY, problem)).await,
            Err(end) => end,
        }
    }

    async fn refuse_frame(&mut self, exception: Exception) -> End {
        let _pending = self.transfer.pending();
        let header_end =
            |input: &[u8]| prost::decode_length_delimiter(input).ok().map(|length| length.saturating_add(1));
        while self.input.len() < header_end(&self.input).unwrap_or(10).min(READ_BYTES) {
            if let Err(end) = self.fill_to(self.input.len() + 1).await {
                return end;
            }
        }
        End::of_call(&self.input, exception)
    }

    async fn fill_to(&mut self, bytes: usize) -> Result<(), End> {
        while self.input.len() < bytes {
            if self.input.capacity() - self.input.len() < READ_BYTES / 8 {
                self.input.reserve(READ_BYTES);
            }
            // Clients close a connection whenever they like, often with a reset, so neither is worth a line in the log.
            if let Ok(0) | Err(_) = self.socket.read_buf(&mut (&mut self.input).limit(READ_BYTES)).await {
                return Err(End::Left);
            }
        }
        Ok(())
    }
}
