//! Pauses a region's writes.

use std::sync::Arc;

use tokio::sync::{OwnedRwLockReadGuard, RwLock, RwLockWriteGuard};

/// A client's write holds a [`WritePermit`] from before it is checked until it has been applied. Work that needs a
/// flushed region, or an unchanging schema or clock, pauses writes. Clones share the barrier.
#[derive(Debug, Clone, Default)]
pub(super) struct WriteBarrier(Arc<RwLock<()>>);

pub(super) type WritePermit = OwnedRwLockReadGuard<()>;

impl WriteBarrier {
    pub fn enter(&self) -> impl Future<Output = WritePermit> + use<> {
        self.0.clone().read_owned()
    }

    /// Waits for the writes that are under way, and holds later ones back while the guard lives.
    pub async fn pause_writes(&self) -> RwLockWriteGuard<'_, ()> {
        self.0.write().await
    }
}
