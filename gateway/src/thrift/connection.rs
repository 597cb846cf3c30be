//! One client's connection: reads a call, answers it, and reads the next.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use terrace_budget::{Account, Transfer};
use terrace_env::net::Stream;
use terrace_env::time::{sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::codec::{ApplicationError, Decoder, Fields, Header};
use super::service::Service;
use crate::memory::CallMemory;

/// The most that one read takes off the socket, and so how far a call can exceed its memory reservation. Larger reads
/// would save system calls, and cost every idle connection a larger buffer.
const READ_BYTES: usize = 16 << 10;
/// A call is in memory three times while it is carried out: as it was read, as a request to a server, and in that
/// request's message.
const CALL_COPIES: usize = 3;
/// How long a call may take to arrive once it has begun, and a reply to be sent, even if it never stalls. Both hold
/// memory meanwhile. The largest call needs about 2 MiB/s to make it.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a refused client gets to finish sending, and to read the error.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// A read is abandoned if it has taken this long and its client has closed the connection. A client that has closed only
/// its sending half looks the same, and gets the reply to any quicker call.
const ABANDON_DELAY: Duration = Duration::from_secs(1);

pub struct Connection {
    socket: Stream,
    input: BytesMut,
    account: Account,
    transfer: Transfer,
}

impl Connection {
    pub fn new(socket: Stream, account: Account) -> Self {
        Self { socket, input: BytesMut::new(), transfer: account.transfer(), account }
    }

    /// Answers calls until the client leaves or stalls, or until `shutdown` finds it between two calls.
    pub async fn serve(self, service: &Service, shutdown: &CancellationToken) -> Result<(), String> {
        let account = self.account.clone();
        let outcome = tokio::select! {
            biased;
            outcome = self.answer_calls(service, shutdown) => outcome,
            // The budget has logged why.
            () = poll_fn(|context| account.poll_closed(context)) => Ok(()),
        };
        account.close();
        outcome
    }

    async fn answer_calls(mut self, service: &Service, shutdown: &CancellationToken) -> Result<(), String> {
        while shutdown.run_until_cancelled(self.next_call_begins()).await == Some(true) {
            let (mut decoder, memory) = (Decoder::default(), CallMemory::new(&self.account));
            let call = timeout(TRANSFER_TIMEOUT, self.read_call(&mut decoder, &memory)).await;
            let late = |what| format!("{what} took more than {} s to cross the network", TRANSFER_TIMEOUT.as_secs());
            let (header, arguments) = match call.unwrap_or_else(|_| Err(late("the call"))) {
                Ok(call) => call,
                Err(problem) => {
                    let error_reply =
                        decoder.header().map(|header| ApplicationError::Protocol.encode(header, &problem));
                    drop((decoder, memory));
                    self.close_with(&error_reply.unwrap_or_default()).await;
                    return Err(problem);
                }
            };
            if decoder.size() > READ_BYTES {
                // The buffer may have grown to the size of a large value, and the connection may now idle.
                self.input = BytesMut::from(&self.input[..]);
            }
            self.transfer.complete();
            let only_reads = header.method.starts_with(b"get") || header.method.starts_with(b"scanner");
            let reply = tokio::select! {
                biased;
                reply = service.answer(&header, arguments, &memory) => reply,
                () = self.abandoned(), if only_reads => return Ok(()),
            };
            memory.set(reply.len());
            let sent = timeout(TRANSFER_TIMEOUT, self.write(&reply)).await.map_err(|_| late("a reply"))?;
            sent.map_err(|cause| format!("cannot send a reply: {cause}"))?;
        }
        Ok(())
    }

    /// Answers the first call with `problem`, and closes the connection. A closed socket alone would not tell the
    /// client why.
    pub async fn refuse(mut self, problem: &str) {
        let header = async {
            let mut decoder = Decoder::default();
            while decoder.header().is_none() && self.read().await.is_ok() {
                if let Some((header, _)) = decoder.decode(&mut self.input).ok()? {
                    return Some(header);
                }
            }
            decoder.header().cloned()
        };
        if let Ok(Some(header)) = timeout(CLOSE_TIMEOUT, header).await {
            self.close_with(&ApplicationError::Internal.encode(&header, problem)).await;
        }
    }

    /// Returns if the client leaves during a long call.
    async fn abandoned(&mut self) {
        sleep(ABANDON_DELAY).await;
        // Further calls are kept for later. Behind too many of them, the end of the input goes unnoticed.
        while self.input.len() < READ_BYTES {
            if self.read().await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }

    async fn next_call_begins(&mut self) -> bool {
        !self.input.is_empty() || self.read().await.is_ok()
    }

    async fn read_call(&mut self, decoder: &mut Decoder, memory: &CallMemory) -> Result<(Header, Fields), String> {
        loop {
            if let Some(call) = decoder.decode(&mut self.input)? {
                return Ok(call);
            }
            let bytes = CALL_COPIES * (decoder.size() + self.input.len()) + READ_BYTES;
            memory.grow_to(bytes).await.map_err(|error| error.to_string())?;
            let (_pending, before) = (self.transfer.pending(), self.input.len());
            self.read().await?;
            self.transfer.advance(self.input.len() - before);
        }
    }

    async fn write(&mut self, mut reply: &[u8]) -> io::Result<()> {
        let _pending = self.transfer.pending();
        while !reply.is_empty() {
            match self.socket.write_buf(&mut reply).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => self.transfer.advance(written),
            }
        }
        self.transfer.complete();
        Ok(())
    }

    async fn read(&mut self) -> Result<(), String> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 8 {
            self.input.reserve(READ_BYTES);
        }
        match self.socket.read_buf(&mut (&mut self.input).limit(READ_BYTES)).await {
            Ok(0) => Err("the client left in the middle of a call".into()),
            Ok(_) => Ok(()),
            Err(cause) => Err(format!("cannot read the call: {cause}")),
        }
    }

    /// Sends `error_reply`, and closes the connection. Closing a socket with unread input resets it, and the client
    /// would lose the reply, so the input is drained first. Failures are ignored: the client has gone, or has not
    /// stopped sending in time.
    async fn close_with(self, error_reply: &[u8]) {
        let Self { mut socket, input, .. } = self;
        drop(input);
        let graceful_close = async {
            socket.write_all(error_reply).await?;
            socket.shutdown().await?;
            tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
        };
        timeout(CLOSE_TIMEOUT, graceful_close).await.ok();
    }
}
