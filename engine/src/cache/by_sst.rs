//! Finds a shard's entries by SST, so that a compaction visits only those of its own inputs.

use std::collections::BTreeSet;

/// Pairs of an SST's serial and a number that identifies an entry: a block's offset, or the hash of a row with pointers.
#[derive(Debug, Default)]
pub(super) struct BySst(BTreeSet<(u64, u64)>);

impl BySst {
    pub fn insert(&mut self, serial: u64, entry: u64) {
        self.0.insert((serial, entry));
    }

    pub fn remove(&mut self, serial: u64, entry: u64) {
        self.0.remove(&(serial, entry));
    }

    pub fn entries(&self, serial: u64) -> impl Iterator<Item = u64> {
        self.0.range((serial, 0)..=(serial, u64::MAX)).map(|(_, entry)| *entry)
    }
}
