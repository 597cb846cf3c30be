//! The row, pointer and block caches in memory, which share one budget.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use terrace_common::KeyRange;
use terrace_store::sst::Block;
use tokio::sync::Notify;
use tokio::task::coop::consume_budget;
use tokio::task::yield_now;

use super::blocks::{Admission, BlockKey, CachedBlock, TOP_INDEX_OFFSET, hash_block};
use super::epoch::RowKey;
use super::in_flight::InFlightReads;
use super::pointers::Pointers;
use super::row_map::RowEntry;
use super::shard::{CachedRow, RowAccess, RowAdmission, Shard};
use crate::hash::one_in;
use crate::options::Caching;
use crate::stats::Stats;

/// One in this many misses of a mapped data block is offered to the cache. See [`MemoryCache::wants_mapped_block`].
const MAPPED_SAMPLE_RATE: u8 = 8;
/// Top indexes may pin this much however small the cache is, because a tiny cache could not keep them as blocks.
const MIN_PINNED_BYTES: usize = 1 << 20;
/// More shards mean less contention, but a smaller shard would hold too few blocks to evict well.
const MIN_SHARD_BYTES: usize = 1 << 20;
const MAX_SHARDS: usize = 64;
/// A shrinking cache evicts this much from a shard at a time, which keeps its gets waiting for about a millisecond.
const SHRINK_STEP_BYTES: usize = 1 << 20;

/// Describes a cached block of a compaction's input, for the cache refresh.
pub(crate) struct BlockSummary {
    pub key: BlockKey,
    pub rows: KeyRange,
    pub is_index: bool,
    pub reused: bool,
    pub hits: u8,
}

/// Rows, pointers and blocks, in shards that each have a lock and an equal share of the budget.
#[derive(Debug)]
pub(crate) struct MemoryCache {
    pub in_flight: InFlightReads,
    /// There are [`MAX_SHARDS`], of which the first `shard_count` are in use.
    shards: Box<[Mutex<Shard>]>,
    /// Changes only while all shards are locked.
    shard_count: AtomicUsize,
    capacity: AtomicUsize,
    caching: Caching,
    /// Memory that counts against the budget and cannot be evicted: pinned top indexes, ghost lists, the bucket cache's index,
    /// the heat tracker and the promotion buffers.
    reserved: AtomicUsize,
    /// The part of `reserved` that is top indexes.
    pinned_bytes: AtomicUsize,
    /// The serials of closed SSTs that still have blocks here.
    closed: Mutex<Vec<u64>>,
    has_closed: Notify,
}

impl MemoryCache {
    pub fn new(capacity: u64, caching: Caching) -> Self {
        let capacity = capacity as usize;
        let count = shard_count(capacity);
        let shard = |at| Mutex::new(Shard::new(if at < count { capacity / count } else { 0 }, caching));
        let shards: Box<[_]> = (0..MAX_SHARDS).map(shard).collect();
        let reserved = AtomicUsize::new(shards.iter().map(|shard| shard.lock().ghost_bytes()).sum());
        Self {
            in_flight: InFlightReads::default(),
            shards,
            shard_count: count.into(),
            capacity: capacity.into(),
            caching,
            reserved,
            pinned_bytes: AtomicUsize::new(0),
            closed: Mutex::default(),
            has_closed: Notify::new(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    /// Evicts what no longer fits. A change of the number of shards moves every key, and so empties the cache. That
    /// happens only to a cache of at most 64 MiB. Only one task may call this.
    pub async fn resize(&self, capacity: u64) {
        let capacity = capacity as usize;
        if capacity == self.capacity() {
            return;
        }
        let (count, count_before) = (shard_count(capacity), self.shards_in_use().len());
        self.capacity.fetch_max(capacity, Relaxed);
        for shard in self.shards_in_use() {
            self.recharge_ghosts(&mut shard.lock(), |shard| shard.resize_ghosts(capacity / count.max(count_before)));
        }
        while self.capacity() > capacity {
            let lower = self.capacity().saturating_sub(count_before * SHRINK_STEP_BYTES);
            self.capacity.store(capacity.max(lower), Relaxed);
            for shard in self.shards_in_use() {
                shard.lock().evict(self.shard_bytes());
                yield_now().await;
            }
        }
        if count != count_before {
            self.reshard(capacity, count);
        }
    }

    fn reshard(&self, capacity: usize, count: usize) {
        let mut locked: Vec<_> = self.shards.iter().map(Mutex::lock).collect();
        let mut former = Vec::new();
        for (at, shard) in locked.iter_mut().enumerate() {
            self.recharge_ghosts(shard, |shard| {
                former.push(shard.reset(if at < count { capacity / count } else { 0 }))
            });
        }
        self.shard_count.store(count, Relaxed);
        drop(locked);
    }

    /// Keeps `reserved` right while `change` replaces a shard's ghost lists.
    fn recharge_ghosts(&self, shard: &mut Shard, change: impl FnOnce(&mut Shard)) {
        self.release(shard.ghost_bytes());
        change(shard);
        self.reserve(shard.ghost_bytes());
    }

    fn shards_in_use(&self) -> &[Mutex<Shard>] {
        &self.shards[..self.shard_count.load(Relaxed)]
    }

    /// Locks the shard of a key.
    #[inline]
    fn shard(&self, hash: u64) -> MutexGuard<'_, Shard> {
        loop {
            let count = self.shard_count.load(Relaxed);
            let shard = self.shards[((hash >> 48) as usize * count) >> 16].lock();
            // Otherwise a flush could miss the row that it must update.
            if self.shard_count.load(Relaxed) == count {
                return shard;
            }
        }
    }

    fn shard_bytes(&self) -> usize {
        self.capacity().saturating_sub(self.reserved.load(Relaxed)) / self.shard_count.load(Relaxed)
    }

    pub fn block(&self, key: BlockKey) -> Option<Block> {
        (self.capacity() > 0).then(|| self.shard(hash_block(key)).block(key))?
    }

    /// A lookup that does not count as a use.
    pub fn peek(&self, key: BlockKey) -> Option<Block> {
        self.shard(hash_block(key)).blocks.peek(&key).map(|cached| cached.block.clone())
    }

    /// Offers a block that was missed. `cached` is called only if the block is admitted.
    pub fn offer_block(
        &self,
        key: BlockKey,
        block: &Block,
        admission: Admission,
        cached: impl FnOnce() -> CachedBlock,
    ) {
        if self.capacity() > 0 {
            let mut shard = self.shard(hash_block(key));
            shard.offer_block((key, CachedBlock::cost(block)), admission, self.shard_bytes(), cached);
        }
    }

    /// Whether to offer a data block that was read in place from a mapping. Such a miss costs only a checksum, about as
    /// much as updating a ghost list, so 2Q sees just a sample. A hot block is still admitted soon.
    pub fn wants_mapped_block(&self) -> bool {
        !self.caching.two_queue || one_in(MAPPED_SAMPLE_RATE)
    }

    /// Counts a get of a record in a cached block, and returns whether the record should move to the row cache.
    pub fn count_get(&self, key: BlockKey, record: usize) -> bool {
        self.caching.rows && self.shard(hash_block(key)).blocks.peek(&key).is_some_and(|cached| cached.count(record))
    }

    /// Makes a block the next to be evicted after one of its rows has moved to the row cache, unless its others are
    /// read too.
    pub fn deprioritize(&self, key: BlockKey) {
        let blocks = &mut self.shard(hash_block(key)).blocks;
        if blocks.peek(&key).is_some_and(|cached| cached.has_few_gets_left()) {
            blocks.make_oldest(&key);
        }
    }

    pub fn has_rows_or_pointers(&self) -> bool {
        self.capacity() > 0 && (self.caching.rows || self.caching.pointers)
    }

    pub fn row(&self, key: &RowKey) -> Option<CachedRow> {
        self.has_rows_or_pointers().then(|| self.shard(key.hash).row(key))?
    }

    /// Decides what to cache of a row, after a get that read from a file or found a hot record.
    pub fn decide_admission(&self, key: &RowKey, access: RowAccess) -> RowAdmission {
        self.shard(key.hash).decide_admission(key, access, self.shard_bytes())
    }

    pub fn insert_row(&self, key: &RowKey, piece: &[u8]) {
        if let Some(entry) = RowEntry::new(key, piece) {
            self.shard(key.hash).insert_row(key, entry, self.shard_bytes());
        }
    }

    pub fn insert_pointers(&self, key: &RowKey, pointers: &Pointers<Vec<u8>>) {
        if let Some(entry) = RowEntry::new(key, &pointers.0) {
            self.shard(key.hash).insert_pointers(key, entry, self.shard_bytes());
        }
    }

    /// For a flush: drops a row's pointers, and replaces its cached piece with the result of `rewrite`, if there is
    /// one.
    pub fn rewrite_row(&self, key: &RowKey, rewrite: impl FnOnce(&[u8]) -> Option<Bytes>) {
        self.shard(key.hash).rewrite_row(key, self.shard_bytes(), rewrite);
    }

    pub fn remove_block(&self, key: BlockKey) {
        self.shard(hash_block(key)).blocks.remove(&key);
    }

    /// The cached blocks of the SSTs with these serials. It visits no other block.
    pub async fn blocks_of(&self, serials: &[u64]) -> Vec<BlockSummary> {
        let summarize = |key: BlockKey, cached: &CachedBlock| {
            let (first, last) = (cached.block.record(0).ok()?, cached.block.record(cached.block.len() - 1).ok()?);
            let rows = KeyRange::new(first.row, KeyRange::successor(last.row));
            Some(BlockSummary { key, rows, is_index: cached.is_index, reused: cached.reused, hits: cached.hits })
        };
        let mut summaries = Vec::new();
        let visit = |shard: &mut Shard, serial| {
            // A top index spans its whole SST, so it says nothing about which rows are read.
            let keys = shard.blocks.keys_of(serial).into_iter().filter(|key| key.1 != TOP_INDEX_OFFSET);
            summaries.extend(keys.filter_map(|key| summarize(key, shard.blocks.peek(&key)?)));
        };
        self.for_each_sst(serials, visit).await;
        summaries
    }

    /// Up to `limit` rows of a [tree](super::CacheEpoch::tree) that have pointers into the SSTs with these serials, in
    /// order.
    pub async fn rows_pointing_into(&self, tree: u64, serials: &[u64], limit: usize) -> Vec<Bytes> {
        let mut rows = Vec::new();
        let visit = |shard: &mut Shard, serial| {
            let entries = shard.pointers.leading_into(serial).filter(|entry| entry.tree == tree);
            rows.extend(entries.take(limit - rows.len()).map(|entry| Bytes::copy_from_slice(entry.row())));
        };
        self.for_each_sst(serials, visit).await;
        rows.sort();
        rows.dedup();
        rows
    }

    /// Calls `visit` for each SST in each shard. A shard is locked for one SST at a time.
    async fn for_each_sst(&self, serials: &[u64], mut visit: impl FnMut(&mut Shard, u64)) {
        for &serial in serials {
            for shard in self.shards_in_use() {
                visit(&mut shard.lock(), serial);
                consume_budget().await;
            }
        }
    }

    /// Charges the budget for memory that is held outside the cache.
    pub fn reserve(&self, bytes: usize) {
        self.reserved.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: usize) {
        self.reserved.fetch_sub(bytes, Relaxed);
    }

    /// Reserves memory for a top index, unless too much is pinned. A pinned one saves each get a lookup here, but stays
    /// even if it is never read again. Slow SSTs can be countless, so they stop at a quarter of the cache, and leave a
    /// second quarter for local ones.
    pub fn try_pin_top_index(&self, bytes: usize, is_slow: bool) -> bool {
        let limit = (self.capacity() / 4).max(MIN_PINNED_BYTES) * if is_slow { 1 } else { 2 };
        if self.pinned_bytes.fetch_add(bytes, Relaxed) + bytes > limit {
            self.pinned_bytes.fetch_sub(bytes, Relaxed);
            return false;
        }
        self.reserve(bytes);
        true
    }

    pub fn unpin_top_index(&self, bytes: usize) {
        self.pinned_bytes.fetch_sub(bytes, Relaxed);
        self.release(bytes);
    }

    /// Schedules the removal of an SST's blocks, once its reader has been dropped.
    pub fn close_sst(&self, serial: u64) {
        self.closed.lock().push(serial);
        self.has_closed.notify_one();
    }

    /// Removes the blocks of closed SSTs.
    pub async fn sweep_loop(&self) {
        loop {
            self.has_closed.notified().await;
            let closed = std::mem::take(&mut *self.closed.lock());
            let remove = |shard: &mut Shard, serial| {
                shard.blocks.keys_of(serial).iter().for_each(|key| shard.blocks.remove(key))
            };
            self.for_each_sst(&closed, remove).await;
        }
    }

    pub fn add_to(&self, stats: &mut Stats) {
        let count = self.shard_count.load(Relaxed);
        for (at, shard) in self.shards.iter().enumerate() {
            shard.lock().add_to(stats, if at < count { self.shard_bytes() } else { 0 });
        }
        stats.cache_bytes =
            stats.row_bytes + stats.pointer_bytes + stats.block_bytes + self.reserved.load(Relaxed) as u64;
    }
}

fn shard_count(capacity: usize) -> usize {
    (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS)
}
