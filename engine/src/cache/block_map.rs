//! A shard's blocks, in the order of their use and by SST.

use super::blocks::{BlockKey, CachedBlock};
use super::by_sst::BySst;
use super::lru::Lru;

#[derive(Debug, Default)]
pub(super) struct BlockMap {
    lru: Lru<BlockKey, CachedBlock>,
    by_sst: BySst,
}

impl BlockMap {
    pub fn cost(&self) -> usize {
        self.lru.cost()
    }

    /// Looks a block up, and makes it the newest.
    pub fn get(&mut self, key: &BlockKey) -> Option<&mut CachedBlock> {
        self.lru.get(key)
    }

    pub fn peek(&mut self, key: &BlockKey) -> Option<&mut CachedBlock> {
        self.lru.peek(key)
    }

    pub fn make_oldest(&mut self, key: &BlockKey) {
        self.lru.make_oldest(key);
    }

    /// Does nothing if the key is present.
    pub fn insert(&mut self, key: BlockKey, block: CachedBlock, cost: usize) {
        self.lru.insert(key, block, cost);
        self.by_sst.insert(key.0, key.1);
    }

    pub fn remove(&mut self, key: &BlockKey) {
        self.lru.remove(key);
        self.by_sst.remove(key.0, key.1);
    }

    /// Drops the oldest block, and returns its key and cost.
    pub fn pop_oldest(&mut self) -> Option<(BlockKey, usize)> {
        self.lru.pop_oldest().inspect(|(key, _)| self.by_sst.remove(key.0, key.1))
    }

    pub fn keys_of(&self, serial: u64) -> Vec<BlockKey> {
        self.by_sst.entries(serial).map(|offset| (serial, offset)).collect()
    }
}
