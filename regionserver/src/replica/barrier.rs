//! Pauses a region's writes.

use std::sync::Arc;

use tokio::sync::{OwnedRwLockReadGuard, RwLock, RwLockWriteGuard};

use super::latches::Latch;

/// A client's write holds a [`WritePermit`] from before it is checked until it has been applied. Work that needs a
/// flushed region, or an unchanging schema or clock, pauses writes. Clones share the barrier.
#[derive(Debug, Clone, Default)]
pub(super) struct WriteBarrier(Arc<RwLock<()>>);

pub(super) struct WritePermit {
    _entered: OwnedRwLockReadGuard<()>,
    /// The shared latches of a plain write's row groups, which it needs for just as long.
    pub group_latches: Vec<Latch>,
}

impl WriteBarrier {
    pub async fn enter(&self) -> WritePermit {
        WritePermit { _entered: self.0.clone().read_owned().await, group_latches: Vec::new() }
    }

    /// Waits for the writes that are under way, and holds later ones back while the guard lives.
    pub async fn pause_writes(&self) -> RwLockWriteGuard<'_, ()> {
        self.0.write().await
    }
}
