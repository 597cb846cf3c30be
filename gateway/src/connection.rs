//! One client's connection: reads a call, answers it, and reads the next.

use std::time::Duration;

use bytes::{BufMut, BytesMut};
use terrace_env::net::Stream;
use terrace_env::time::timeout;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use crate::hbase::Service;
use crate::memory::{Pool, Share};
use crate::thrift::{Decoder, Fault, Fields, Header};

/// The most that one read takes off the socket, and so how far a call can run ahead of its share of memory.
const READ_BYTES: usize = 16 << 10;
/// How long a call may take to arrive once it has begun, and a reply to leave. Both hold memory meanwhile.
const TRANSFER_TIME: Duration = Duration::from_secs(120);
/// How long a client that is turned away gets to finish sending, and to read why.
const FAREWELL_TIME: Duration = Duration::from_secs(5);

pub struct Connection {
    socket: Stream,
    input: BytesMut,
}

impl Connection {
    pub fn new(socket: Stream) -> Self {
        Self { socket, input: BytesMut::new() }
    }

    /// Answers calls until the client leaves, or until `shutdown` finds it between two calls.
    pub async fn serve(mut self, service: &Service, pool: &Pool, shutdown: &CancellationToken) -> Result<(), String> {
        while shutdown.run_until_cancelled(self.next_call_begins()).await == Some(true) {
            let (mut decoder, mut share) = (Decoder::default(), pool.share());
            let call = timeout(TRANSFER_TIME, self.read_call(&mut decoder, &mut share)).await;
            let late = |what| format!("{what} took more than {} s to cross the network", TRANSFER_TIME.as_secs());
            let (header, arguments) = match call.unwrap_or_else(|_| Err(late("the call"))) {
                Ok(call) => call,
                Err(problem) => {
                    let farewell = decoder.header().map(|header| Fault::Protocol.encode(header, &problem));
                    drop((decoder, share));
                    self.close_with(&farewell.unwrap_or_default()).await;
                    return Err(problem);
                }
            };
            if decoder.size() > READ_BYTES {
                // The buffer may have grown to the size of a large value, and the connection may now idle.
                self.input = BytesMut::from(&self.input[..]);
            }
            let reply = service.answer(&header, arguments, &mut share).await;
            let sent = timeout(TRANSFER_TIME, self.socket.write_all(&reply)).await.map_err(|_| late("a reply"))?;
            sent.map_err(|cause| format!("cannot send a reply: {cause}"))?;
        }
        Ok(())
    }

    /// Answers the first call with `problem`, which a client would never learn from a closed socket alone.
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
        if let Ok(Some(header)) = timeout(FAREWELL_TIME, header).await {
            self.close_with(&Fault::Internal.encode(&header, problem)).await;
        }
    }

    async fn next_call_begins(&mut self) -> bool {
        !self.input.is_empty() || self.read().await.is_ok()
    }

    async fn read_call(&mut self, decoder: &mut Decoder, share: &mut Share<'_>) -> Result<(Header, Fields), String> {
        loop {
            if let Some(call) = decoder.decode(&mut self.input)? {
                return Ok(call);
            }
            share.grow_to(decoder.size() + self.input.len() + READ_BYTES).await.map_err(|error| error.to_string())?;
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

    /// Closing a socket with unread input resets it, and the client would lose `farewell`. So the input is
    /// drained first. A client that has gone, or will not stop, is past telling.
    async fn close_with(self, farewell: &[u8]) {
        let Self { mut socket, input } = self;
        drop(input);
        let orderly = async {
            socket.write_all(farewell).await?;
            socket.shutdown().await?;
            tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
        };
        timeout(FAREWELL_TIME, orderly).await.ok();
    }
}
