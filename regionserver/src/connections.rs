//! Limits the server's memory that each client connection may take, over all its streams.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::cancellations::Cancellations;
use crate::row_quota::RowQuota;

/// The bytes of calls that one connection, and all together, may have under way. Past that, no more calls are read, and
/// HTTP/2 flow control holds the client back. It takes six connections to use up the node's quota.
pub(crate) const CONNECTION_BYTES: usize = 96 << 20;
const NODE_BYTES: usize = 512 << 20;
/// Each stream can hold one decoded message that waits for quota, and so is not counted yet.
const MAX_STREAMS: usize = 4;

pub(crate) struct Connections {
    /// By the client's address. It is locked only when a stream opens.
    open: Mutex<HashMap<Option<SocketAddr>, Weak<Connection>>>,
    calls: Arc<Semaphore>,
    large_rows: RowQuota,
}

pub(crate) struct Connection {
    streams: Arc<Semaphore>,
    /// The connection's own quota, and the node's.
    calls: [Arc<Semaphore>; 2],
    pub large_rows: RowQuota,
}

/// An open stream, which counts against its connection's limit.
pub(crate) struct Stream {
    pub connection: Arc<Connection>,
    pub cancellations: Arc<Cancellations>,
    _permit: OwnedSemaphorePermit,
}

impl Connections {
    pub fn new() -> Self {
        Self { open: Mutex::default(), calls: Arc::new(Semaphore::new(NODE_BYTES)), large_rows: RowQuota::new() }
    }

    pub fn add_stream(&self, peer: Option<SocketAddr>) -> Result<Arc<Stream>> {
        let mut open = self.open.lock();
        let connection = open.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let connection = Arc::new(Connection {
                streams: Arc::new(Semaphore::new(MAX_STREAMS)),
                calls: [Arc::new(Semaphore::new(CONNECTION_BYTES)), self.calls.clone()],
                large_rows: self.large_rows.for_another_connection(),
            });
            open.retain(|_, connection| connection.strong_count() > 0);
            open.insert(peer, Arc::downgrade(&connection));
            connection
        });
        let refusal = |_| Error::unavailable(format!("the limit is {MAX_STREAMS} streams of calls on one connection"));
        let permit = connection.streams.clone().try_acquire_owned().map_err(refusal)?;
        Ok(Arc::new(Stream { connection, cancellations: Arc::default(), _permit: permit }))
    }
}

impl Connection {
    /// Waits for `bytes` of the connection's quota, and then of the node's.
    pub async fn acquire(&self, bytes: usize) -> Option<[OwnedSemaphorePermit; 2]> {
        let [own, node] = self.calls.clone().map(|quota| quota.acquire_many_owned(bytes as u32));
        Some([own.await.ok()?, node.await.ok()?])
    }
}
