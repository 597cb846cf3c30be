//! One client's connection: reads a call, answers it, and reads the next.

use std::time::Duration;

use bytes::{BufMut, BytesMut};
use terrace_env::net::Stream;
use terrace_env::time::{sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use crate::hbase::Service;
use crate::memory::{MemoryPool, Reservation};
use crate::thrift::{ApplicationError, Decoder, Fields, Header};

/// The most that one read takes off the socket, and so how far a call can exceed its memory reservation. Larger reads
/// would save system calls, and cost every idle connection a larger buffer.
const READ_BYTES: usize = 16 << 10;
/// How long a call may take to arrive once it has begun, and a reply to be sent. Both hold pool memory meanwhile, so a
/// longer time lets a stalled client block others. The largest call needs about 2 MiB/s to make it.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a refused client gets to finish sending, and to read the error.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// A read is abandoned if it has taken this long and its client has closed the connection. A client that has closed only
/// its sending half looks the same, and gets the reply to any quicker call.
const ABANDON_DELAY: Duration = Duration::from_secs(1);

pub struct Connection {
    socket: Stream,
    input: BytesMut,
}

impl Connection {
    pub fn new(socket: Stream) -> Self {
        Self { socket, input: BytesMut::new() }
    }

    /// Answers calls until the client leaves, or until `shutdown` finds it between two calls.
    pub async fn serve(
        mut self,
        service: &Service,
        pool: &MemoryPool,
        shutdown: &CancellationToken,
    ) -> Result<(), String> {
        while shutdown.run_until_cancelled(self.next_call_begins()).await == Some(true) {
            let (mut decoder, mut memory) = (Decoder::default(), pool.reservation());
            let call = timeout(TRANSFER_TIMEOUT, self.read_call(&mut decoder, &mut memory)).await;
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
            let only_reads = header.method.starts_with(b"get") || header.method.starts_with(b"scanner");
            let reply = tokio::select! {
                biased;
                reply = service.answer(&header, arguments, &mut memory) => reply,
                () = self.abandoned(), if only_reads => return Ok(()),
            };
            let sent = timeout(TRANSFER_TIMEOUT, self.socket.write_all(&reply)).await.map_err(|_| late("a reply"))?;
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

    async fn read_call(
        &mut self,
        decoder: &mut Decoder,
        memory: &mut Reservation<'_>,
    ) -> Result<(Header, Fields), String> {
        loop {
            if let Some(call) = decoder.decode(&mut self.input)? {
                return Ok(call);
            }
            memory.grow_to(decoder.size() + self.input.len() + READ_BYTES).await.map_err(|error| error.to_string())?;
            self.read().await?;
        }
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
        let Self { mut socket, input } = self;
        drop(input);
        let graceful_close = async {
            socket.write_all(error_reply).await?;
            socket.shutdown().await?;
            tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
        };
        timeout(CLOSE_TIMEOUT, graceful_close).await.ok();
    }
}
