//! One client's connection: reads a call, answers it, and reads the next.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use terrace_budget::{Account, RequestMemory, Transfer};
use terrace_client::Client;
use terrace_env::net::Stream;
use terrace_env::time::{sleep, timeout};
use tokio::io::AsyncReadExt;
use tokio_util::sync::CancellationToken;

use super::codec::{ApplicationError, Decoder, Fields, Header};
use super::service::Service;
use crate::listener::Protocol;
use crate::memory::{CALL_COPIES, CallMemory};
use crate::meter::Meter;
use crate::socket::{CLOSE_TIMEOUT, TRANSFER_TIMEOUT, close_with, send, too_slow};

/// The most that one read takes off the socket, and so how far a call can exceed its memory reservation. Larger reads
/// would save system calls, and cost every idle connection a larger buffer.
const READ_BYTES: usize = 16 << 10;
/// A read is abandoned if it has taken this long and its client has closed the connection. A client that has closed only
/// its sending half looks the same, and gets the reply to any quicker call.
const ABANDON_DELAY: Duration = Duration::from_secs(1);

/// The Thrift port.
pub struct Thrift(Service);

impl Thrift {
    pub fn new(client: Client, meter: Arc<Meter>, memory: RequestMemory) -> Self {
        Self(Service::new(client, meter, memory))
    }
}

impl Protocol for Thrift {
    const NAME: &'static str = "Thrift";

    fn connections(&self) -> &AtomicU64 {
        &self.0.meter.thrift_connections
    }

    async fn serve(&self, socket: Stream, account: Account, shutdown: &CancellationToken) -> Result<(), String> {
        Connection::new(socket, account).answer_calls(&self.0, shutdown).await
    }

    async fn refuse(&self, socket: Stream, account: Account, problem: &str) {
        Connection::new(socket, account).refuse(problem).await;
    }

    fn close_idle_scanners(&self) {
        self.0.close_idle_scanners();
    }
}

struct Connection {
    socket: Stream,
    input: BytesMut,
    account: Account,
    transfer: Transfer,
}

impl Connection {
    fn new(socket: Stream, account: Account) -> Self {
        Self { socket, input: BytesMut::new(), transfer: account.transfer(), account }
    }

    /// Answers calls until the client leaves or stalls, or until `shutdown` finds it between two calls.
    async fn answer_calls(mut self, service: &Service, shutdown: &CancellationToken) -> Result<(), String> {
        while shutdown.run_until_cancelled(self.next_call_begins()).await == Some(true) {
            let (mut decoder, memory) = (Decoder::default(), CallMemory::new(&self.account));
            let call = timeout(TRANSFER_TIMEOUT, self.read_call(&mut decoder, &memory)).await;
            let (header, arguments) = match call.unwrap_or_else(|_| Err(too_slow("the call"))) {
                Ok(call) => call,
                Err(problem) => {
                    let error_reply =
                        decoder.header().map(|header| ApplicationError::Protocol.encode(header, &problem));
                    drop((decoder, memory, self.input));
                    close_with(self.socket, &error_reply.unwrap_or_default()).await;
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
            send(&mut self.socket, &self.transfer, &reply[..]).await?;
        }
        Ok(())
    }

    /// Answers the first call with `problem`, and closes the connection. A closed socket alone would not tell the
    /// client why.
    async fn refuse(mut self, problem: &str) {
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
            close_with(self.socket, &ApplicationError::Internal.encode(&header, problem)).await;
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
}
