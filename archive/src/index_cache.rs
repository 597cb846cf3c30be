//! Keeps the indexes of archive objects that have been read lately, as they are stored.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

/// An entry's name, twice, and its places in the map and the queue.
const ENTRY_BYTES: usize = 256;

/// Evicts in the order of insertion, which suits readers that move forward in time.
#[derive(Debug)]
pub(crate) struct IndexCache {
    indexes: BTreeMap<String, Bytes>,
    order: VecDeque<String>,
    bytes: usize,
    capacity_bytes: usize,
}

impl IndexCache {
    pub fn new(capacity_bytes: usize) -> Self {
        Self { indexes: BTreeMap::new(), order: VecDeque::new(), bytes: 0, capacity_bytes }
    }

    pub fn get(&self, name: &str) -> Option<Bytes> {
        self.indexes.get(name).cloned()
    }

    pub fn insert(&mut self, name: &str, index: &[u8]) {
        if self.indexes.insert(name.to_owned(), Bytes::copy_from_slice(index)).is_none() {
            self.order.push_back(name.to_owned());
            self.bytes += index.len() + ENTRY_BYTES;
        }
        while self.bytes > self.capacity_bytes
            && let Some(oldest) = self.order.pop_front()
        {
            self.bytes -= self.indexes.remove(&oldest).map_or(0, |index| index.len() + ENTRY_BYTES);
        }
    }
}
