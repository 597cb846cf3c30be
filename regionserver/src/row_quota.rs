//! The memory quota for gets of large rows. A row's size is unknown until the row has been read.
//!
//! The memory that a call is admitted with covers rows of up to [`SMALL_ROW_BYTES`]. If a row needs more, the get drops
//! what it has read of that row, acquires a permit for the next size limit, and reads the row again. So no get waits
//! while it holds much memory, and small reads never wait behind large ones.

use std::sync::Arc;

use terrace_common::limits::GET_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A higher limit would make fewer rows be read twice, but admit fewer gets at once.
pub(crate) const SMALL_ROW_BYTES: usize = 128 << 10;
/// The quota of one connection, and of all together. A client that stops reading its replies thus leaves enough for the
/// largest rows of two others.
const CONNECTION_BYTES: usize = GET_BYTES;
const NODE_BYTES: usize = 3 * GET_BYTES;

/// One connection's quota, which also draws on the node's.
#[derive(Clone)]
pub(crate) struct RowQuota {
    connection: Arc<Semaphore>,
    node: Arc<Semaphore>,
}

/// What one call holds of the quota, until its reply has been sent.
#[derive(Default)]
pub(crate) struct RowPermit(Option<[OwnedSemaphorePermit; 2]>);

impl RowQuota {
    pub fn new() -> Self {
        Self { connection: Arc::new(Semaphore::new(CONNECTION_BYTES)), node: Arc::new(Semaphore::new(NODE_BYTES)) }
    }

    pub fn for_another_connection(&self) -> Self {
        Self { node: self.node.clone(), ..Self::new() }
    }

    /// Releases what `permit` holds, and then waits for `bytes`.
    pub async fn reacquire(&self, permit: &mut RowPermit, bytes: usize) {
        permit.0 = None;
        let own = self.connection.clone().acquire_many_owned(bytes as u32).await.ok();
        let node = self.node.clone().acquire_many_owned(bytes as u32).await.ok();
        permit.0 = own.zip(node).map(Into::into);
    }
}
