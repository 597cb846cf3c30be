//! Keeps two batches of one HBase region from being applied at once.
//!
//! HBase sends a batch again when its call times out, and then goes on to the next. If the first call were still running, one of
//! its puts could land after a later delete.

use std::collections::{BTreeMap, BTreeSet};

use terrace_common::codec::crc32c;
use tokio::sync::{Mutex, MutexGuard};

use super::edit::Edit;

/// Regions that share a lock wait for each other, which is rare with this many.
const LOCKS: usize = 1024;

pub struct RegionLocks(Vec<Mutex<()>>);

impl Default for RegionLocks {
    fn default() -> Self {
        Self((0..LOCKS).map(|_| Mutex::new(())).collect())
    }
}

impl RegionLocks {
    /// Takes the locks in ascending order, so that two calls cannot wait for each other.
    pub async fn lock(&self, tables: &BTreeMap<String, Vec<Edit>>) -> Vec<MutexGuard<'_, ()>> {
        let edits = tables.values().flatten();
        let positions = BTreeSet::from_iter(edits.map(|edit| crc32c(&edit.region) as usize % LOCKS));
        let mut guards = Vec::new();
        for position in positions {
            guards.push(self.0[position].lock().await);
        }
        guards
    }
}
