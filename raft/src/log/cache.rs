//! Decides which entries keep their payloads in memory once they are on disk: the newest of the whole node.

use std::collections::VecDeque;
use std::sync::Arc;

use super::index::Location;
use super::shared::SharedGroup;
use crate::consensus::LogId;

/// Only the writer thread uses this. The payloads themselves are in the index.
pub struct EntryCache {
    capacity: u64,
    /// Oldest first, with their charges.
    entries: VecDeque<(Arc<SharedGroup>, LogId, u64)>,
    bytes: u64,
}

impl EntryCache {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, entries: VecDeque::new(), bytes: 0 }
    }

    /// A lower capacity is reached with the next entry.
    pub fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    /// Records where an entry was written, and evicts the oldest payloads that exceed the capacity.
    pub fn mark_written(&mut self, group: Arc<SharedGroup>, id: LogId, location: Location) {
        let charge = group.state.lock().slot(id).map(|slot| {
            slot.location = Some(location);
            slot.payload.take_if(|_| !slot.is_cacheable);
            slot.charge
        });
        let Some(charge) = charge else { return };
        self.bytes += charge;
        self.entries.push_back((group, id, charge));
        // An entry is evicted only once later entries fill the cache, so even a huge one is not read straight back from
        // disk.
        while let Some((group, id, charge)) = self.entries.pop_front_if(|it| self.bytes - it.2 > self.capacity) {
            self.bytes -= charge;
            if let Some(slot) = group.state.lock().slot(id).filter(|slot| slot.location.is_some()) {
                slot.payload = None;
            }
        }
    }
}
