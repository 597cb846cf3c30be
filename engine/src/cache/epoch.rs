//! Keeps cached rows and cached block addresses (*pointers*) valid while a region's SSTs change. A cache epoch has
//! nothing to do with the epoch that routes requests.
//!
//! An entry describes the fold of all of a tree's SSTs for one row. A compaction does not change that fold, and a flush
//! changes it only for the rows of its memtable. Anything else that changes it must start a new [`CacheEpoch`], whose
//! keys match no old entry.
//!
//! A flush first raises the epoch's count of flushes, then lists its memtable for its rows to be updated in the cache,
//! and only then publishes the new `RegionVersion`. An insert checks that count under its shard's lock. So a stale
//! insert is either refused, or is early enough to be updated.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use terrace_env::random::random_id;

use crate::hash::mix;

/// A series of a region's versions that differ only by flushes and compactions.
#[derive(Debug)]
pub(crate) struct CacheEpoch {
    /// The epoch's trees are numbered from here on, so their numbers are unique in the process.
    first_tree: u64,
    /// Keeps users from choosing row keys that collide in the cache's maps.
    salt: u64,
    flushes: AtomicU64,
    /// Whether the cache has ever had an entry of this epoch. If not, flushes and refreshes have nothing to update.
    is_cached: AtomicBool,
}

/// The cache key for one row of one tree, as one version of the region sees it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RowKey<'a> {
    epoch: &'a CacheEpoch,
    pub(super) flushes: u64,
    pub(super) tree: u64,
    pub(super) row: &'a [u8],
    pub(super) hash: u64,
}

impl CacheEpoch {
    pub fn new() -> Self {
        static TREES: AtomicU64 = AtomicU64::new(0);
        Self {
            first_tree: TREES.fetch_add(1 << 16, SeqCst),
            salt: random_id(),
            flushes: AtomicU64::new(0),
            is_cached: AtomicBool::new(false),
        }
    }

    /// The key for a version that has seen `flushes` flushes, and for the family at `position` in the schema.
    pub fn key<'a>(&'a self, flushes: u64, position: usize, row: &'a [u8], row_hash: u64) -> RowKey<'a> {
        let tree = self.tree(position);
        RowKey { epoch: self, flushes, tree, row, hash: mix(row_hash ^ mix(self.salt ^ tree)) }
    }

    pub fn is_cached(&self) -> bool {
        self.is_cached.load(SeqCst)
    }

    /// From now on, inserts by versions with another count of flushes are refused.
    pub fn begin_flush(&self, flushes: u64) {
        self.flushes.store(flushes, SeqCst);
    }

    /// The number under which the cache knows the family at `position`.
    pub fn tree(&self, position: usize) -> u64 {
        self.first_tree + position as u64
    }
}

impl RowKey<'_> {
    /// Whether no flush has happened since the key's version. The caller must hold the shard's lock until it has
    /// inserted.
    pub(super) fn may_insert(&self) -> bool {
        if !self.epoch.is_cached() {
            self.epoch.is_cached.store(true, SeqCst);
        }
        self.epoch.flushes.load(SeqCst) == self.flushes
    }
}
