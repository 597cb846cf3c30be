//! Where the bucket cache's records are, and the open files that hold them. Both are in shards, so that gets of
//! different blocks seldom wait for each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use terrace_common::IdMap;
use terrace_env::disk::File;

use crate::cache::ghost::GhostList;
use crate::cache::lru::Lru;

/// A lock is held for one lookup, so this many keep waits rare on the largest machines.
const SHARDS: usize = 16;
/// More open files would save a few `open` calls, but crowd SSTs out of a server's cache of descriptors.
const MAX_OPEN_FILES: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Directory {
    /// By a record's key.
    shards: [Mutex<Shard>; SHARDS],
    /// The buckets that were read last, by number.
    files: [Mutex<Lru<u32, Arc<dyn File>>>; SHARDS],
    /// The memory of the shards' ghost lists.
    pub ghost_bytes: AtomicUsize,
}

#[derive(Debug, Default)]
pub(super) struct Shard {
    /// For each record's key, the number of its bucket and its offset there.
    pub places: IdMap<u64, (u32, u32)>,
    /// The first misses of a full cache.
    pub refused: GhostList,
}

impl Directory {
    /// The arguments are those of a [`GhostList`] for all shards together.
    pub fn resize_ghosts(&self, window_bytes: usize, slots: usize) {
        let resize = |shard: &Mutex<Shard>| {
            let refused = GhostList::new(window_bytes / SHARDS, slots.div_ceil(SHARDS));
            let bytes = refused.bytes();
            shard.lock().refused = refused;
            bytes
        };
        self.ghost_bytes.store(self.shards.iter().map(resize).sum(), Relaxed);
    }

    pub fn shard(&self, key: u64) -> MutexGuard<'_, Shard> {
        // The ghost list uses the low 48 bits, and the map the top seven.
        self.shards[(key >> 48) as usize % SHARDS].lock()
    }

    pub fn file(&self, number: u32) -> Option<Arc<dyn File>> {
        self.files_of(number).get(&number).cloned()
    }

    pub fn keep_open(&self, number: u32, file: Arc<dyn File>) {
        let mut files = self.files_of(number);
        files.insert(number, file, 1);
        if files.cost() > MAX_OPEN_FILES / SHARDS {
            files.pop_oldest();
        }
    }

    /// Closes a bucket's file, and forgets those of its keys that have not been added to another bucket since.
    pub fn remove_bucket(&self, number: u32, keys: &[u64]) {
        self.files_of(number).remove(&number);
        for key in keys {
            let places = &mut self.shard(*key).places;
            if places.get(key).is_some_and(|place| place.0 == number) {
                places.remove(key);
            }
        }
    }

    fn files_of(&self, number: u32) -> MutexGuard<'_, Lru<u32, Arc<dyn File>>> {
        self.files[number as usize % SHARDS].lock()
    }
}
