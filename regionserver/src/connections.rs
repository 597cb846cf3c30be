//! The streams of data calls that each client connection has open, and how they wait for memory.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_budget::{Account, RequestMemory, Reservation};
use terrace_common::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::cancellations::Cancellations;

/// HTTP/2's flow-control window: what a client can send on a stream that the server is not reading. That memory cannot be
/// reserved first. A larger window would only help over links whose round trip takes several milliseconds.
pub const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Each stream can hold one message, and a window of further ones.
const MAX_STREAMS: usize = 4;
/// How long a stream waits for memory before its calls are refused. It outlasts the closing of a few stalled
/// connections, and leaves a client time to try again.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// The streams that wait with full windows may take a quarter of the budget on top of it, but are at least this many.
const MIN_WAITING_BULK_STREAMS: usize = 8;

pub(crate) struct Connections {
    memory: RequestMemory,
    /// Each connection's permits for streams, by the client's address. It is locked only when a stream opens.
    open: Mutex<HashMap<Option<SocketAddr>, Weak<Semaphore>>>,
    waiting_bulk_streams: AtomicUsize,
}

/// An open stream, which counts against its connection's limit.
pub(crate) struct Stream {
    pub cancellations: Arc<Cancellations>,
    pub account: Account,
    all: Arc<Connections>,
    _permit: OwnedSemaphorePermit,
}

/// Counts as one waiting stream until it is dropped.
struct Waiting<'a>(&'a AtomicUsize);

impl Connections {
    pub fn new(memory: RequestMemory) -> Self {
        Self { memory, open: Mutex::default(), waiting_bulk_streams: AtomicUsize::new(0) }
    }

    /// `addresses` are the connection's local one and its peer's.
    pub fn add_stream(self: &Arc<Self>, addresses: Option<(SocketAddr, SocketAddr)>) -> Result<Arc<Stream>> {
        let (mut open, peer) = (self.open.lock(), addresses.map(|(_, peer)| peer));
        let streams = open.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let streams = Arc::new(Semaphore::new(MAX_STREAMS));
            open.retain(|_, streams| streams.strong_count() > 0);
            open.insert(peer, Arc::downgrade(&streams));
            streams
        });
        let refusal = |_| Error::unavailable(format!("the limit is {MAX_STREAMS} streams of calls on one connection"));
        let permit = streams.try_acquire_owned().map_err(refusal)?;
        let account = match addresses {
            Some((local, peer)) => self.memory.account_of(local.port(), peer),
            None => self.memory.account(),
        };
        Ok(Arc::new(Stream { account, cancellations: Arc::default(), all: self.clone(), _permit: permit }))
    }
}

impl Stream {
    /// Waits until `memory` covers `bytes`, while flow control holds the client back. A stream that `is_bulk` is likely to
    /// fill its window meanwhile, so only so many of those may wait.
    pub async fn wait_for(&self, memory: &mut Reservation, bytes: usize, is_bulk: bool) -> Result<()> {
        let Connections { memory: budget, waiting_bulk_streams: count, .. } = &*self.all;
        let max = (budget.limit() / 4 / STREAM_WINDOW_BYTES as usize).max(MIN_WAITING_BULK_STREAMS);
        let waiting = is_bulk.then(|| (count.fetch_add(1, Relaxed), Waiting(count)));
        if waiting.as_ref().is_some_and(|(others, _)| *others >= max) {
            return Err(memory.refuse());
        }
        memory.grow_within(bytes, WAIT_TIMEOUT).await
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
