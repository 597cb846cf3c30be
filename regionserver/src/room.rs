//! The memory for gets of large rows, whose size nobody knows before they are read.
//!
//! A get may take [`SMALL_ROW_BYTES`] for a row on the strength of its call's share. If a row needs more, the get
//! drops what it has of that row, waits for room for the next size, and reads it again. So nobody waits while holding
//! much, and small reads never wait behind large ones.

use std::sync::Arc;

use terrace_common::limits::GET_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(crate) const SMALL_ROW_BYTES: usize = 128 << 10;
/// What one connection may have, and all together. One client thus leaves room for the largest rows of others.
const CONNECTION_BYTES: usize = GET_BYTES;
const NODE_BYTES: usize = 3 * GET_BYTES;

/// One connection's way to the node's room.
#[derive(Clone)]
pub(crate) struct Room {
    connection: Arc<Semaphore>,
    node: Arc<Semaphore>,
}

/// What one call has of the room. It is kept until the reply is sent.
#[derive(Default)]
pub(crate) struct Lease(Option<[OwnedSemaphorePermit; 2]>);

impl Room {
    pub fn new() -> Self {
        Self { connection: Arc::new(Semaphore::new(CONNECTION_BYTES)), node: Arc::new(Semaphore::new(NODE_BYTES)) }
    }

    pub fn for_another_connection(&self) -> Self {
        Self { node: self.node.clone(), ..Self::new() }
    }

    /// Gives up what `lease` has, and waits for so many bytes.
    pub async fn renew(&self, lease: &mut Lease, bytes: usize) {
        lease.0 = None;
        let own = self.connection.clone().acquire_many_owned(bytes as u32).await.ok();
        let node = self.node.clone().acquire_many_owned(bytes as u32).await.ok();
        lease.0 = own.zip(node).map(Into::into);
    }
}
