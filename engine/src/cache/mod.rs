//! The node's cache of decoded blocks.

mod lru;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::table::Block;
use lru::Lru;

/// A table's serial, and a block's offset in it.
type BlockKey = (u64, u64);

/// What the cache spends on an entry beside the block's bytes.
const ENTRY_OVERHEAD: usize = 160;

#[derive(Debug, Default)]
struct Shard {
    blocks: Lru<BlockKey, Block>,
    hits: u64,
    misses: u64,
}

/// Blocks by least recent use, in shards that each have a lock and an equal share of the budget.
#[derive(Debug)]
pub(crate) struct BlockCache {
    shards: Box<[Mutex<Shard>]>,
    capacity: usize,
    /// Memory held elsewhere that counts against the budget: the top indexes.
    reserved: AtomicUsize,
}

impl BlockCache {
    pub fn new(capacity: u64) -> Self {
        let shards = (capacity >> 21).clamp(1, 64);
        let shards = (0..shards).map(|_| Mutex::default()).collect();
        Self { shards, capacity: capacity as usize, reserved: AtomicUsize::new(0) }
    }

    fn shard(&self, (serial, offset): BlockKey) -> &Mutex<Shard> {
        let mixed = (serial ^ offset.rotate_left(20)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        &self.shards[((mixed * self.shards.len() as u64) >> 32) as usize]
    }

    pub fn get(&self, key: BlockKey) -> Option<Block> {
        let shard = &mut *self.shard(key).lock();
        let block = shard.blocks.get(&key).cloned();
        *(if block.is_some() { &mut shard.hits } else { &mut shard.misses }) += 1;
        block
    }

    pub fn insert(&self, key: BlockKey, block: Block) {
        let share = self.capacity.saturating_sub(self.reserved.load(Relaxed)) / self.shards.len();
        let cost = block.bytes() + ENTRY_OVERHEAD;
        if let Some(room) = share.checked_sub(cost) {
            let blocks = &mut self.shard(key).lock().blocks;
            blocks.shrink_to(room);
            blocks.insert(key, block, cost);
        }
    }

    pub fn reserve(&self, bytes: usize) {
        self.reserved.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: usize) {
        self.reserved.fetch_sub(bytes, Relaxed);
    }

    /// Hits, misses, and the bytes in use.
    pub fn totals(&self) -> (u64, u64, u64) {
        let start = (0, 0, self.reserved.load(Relaxed) as u64);
        self.shards.iter().map(Mutex::lock).fold(start, |(hits, misses, bytes), shard| {
            (hits + shard.hits, misses + shard.misses, bytes + shard.blocks.cost() as u64)
        })
    }
}
