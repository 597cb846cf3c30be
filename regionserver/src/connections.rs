//! What each client's connection may take of the server's memory, over all its streams.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::room::Room;

/// The bytes of calls that one connection, and all together, may have under way. Past that, they are not read.
pub(crate) const CONNECTION_BYTES: usize = 96 << 20;
const NODE_BYTES: usize = 512 << 20;
/// Each may hold a message that waits for room.
const MOST_STREAMS: usize = 4;

pub(crate) struct Connections {
    open: Mutex<HashMap<Option<SocketAddr>, Weak<Connection>>>,
    calls: Arc<Semaphore>,
    large_rows: Room,
}

pub(crate) struct Connection {
    streams: Arc<Semaphore>,
    /// Its own room, and the node's.
    calls: [Arc<Semaphore>; 2],
    pub large_rows: Room,
}

/// One of a connection's places for a stream.
pub(crate) struct Stream {
    pub connection: Arc<Connection>,
    _place: OwnedSemaphorePermit,
}

impl Connections {
    pub fn new() -> Self {
        Self { open: Mutex::default(), calls: Arc::new(Semaphore::new(NODE_BYTES)), large_rows: Room::new() }
    }

    pub fn add_stream(&self, peer: Option<SocketAddr>) -> Result<Arc<Stream>> {
        let mut open = self.open.lock();
        let connection = open.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let connection = Arc::new(Connection {
                streams: Arc::new(Semaphore::new(MOST_STREAMS)),
                calls: [Arc::new(Semaphore::new(CONNECTION_BYTES)), self.calls.clone()],
                large_rows: self.large_rows.for_another_connection(),
            });
            open.retain(|_, connection| connection.strong_count() > 0);
            open.insert(peer, Arc::downgrade(&connection));
            connection
        });
        let refusal = |_| Error::unavailable(format!("the limit is {MOST_STREAMS} streams of calls on one connection"));
        let place = connection.streams.clone().try_acquire_owned().map_err(refusal)?;
        Ok(Arc::new(Stream { connection, _place: place }))
    }
}

impl Connection {
    /// Waits for so many bytes of its own room, and of the node's.
    pub async fn room_for_calls(&self, bytes: usize) -> Option<[OwnedSemaphorePermit; 2]> {
        let [own, node] = self.calls.clone().map(|room| room.acquire_many_owned(bytes as u32));
        Some([own.await.ok()?, node.await.ok()?])
    }
}
