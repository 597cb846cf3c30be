//! One shard of the memory cache: its rows, pointers and blocks, and the policies that admit and evict them.

use bytes::Bytes;
use terrace_store::sst::Block;

use super::block_map::BlockMap;
use super::blocks::{Admission, BlockKey, CachedBlock, hash_block};
use super::epoch::RowKey;
use super::ghost::GhostList;
use super::pointer_map::PointerMap;
use super::pointers::Pointers;
use super::row_map::{ENTRY_OVERHEAD, RowEntry, RowMap};
use super::shares::{CacheKind, Shares};
use crate::options::Caching;
use crate::stats::Stats;

/// A row of up to this size takes so little more memory than its pointers that it is admitted on its first miss.
const SMALL_ROW_BYTES: usize = 512;

/// What the cache has for a row.
#[derive(Debug)]
pub(crate) enum CachedRow {
    /// The fold of all SSTs for the row, as one complete piece.
    Row(Bytes),
    Pointers(Pointers),
}

/// How a get found a row in the SSTs.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RowAccess {
    pub bytes: usize,
    /// The number of blocks that were not in memory, and how many of them were index partitions.
    pub reads: u32,
    pub index_reads: u32,
    /// Whether the block cache reported one of the row's records as hot.
    pub is_hot: bool,
    pub had_pointers: bool,
}

/// What the cache wants to keep of a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RowAdmission {
    Row,
    Pointers,
    Nothing,
}

#[derive(Debug)]
pub(super) struct Shard {
    pub blocks: BlockMap,
    pub pointers: PointerMap,
    rows: RowMap,
    caching: Caching,
    shares: Shares,
    /// The recent evictions of each [`CacheKind`]. Hits in these lists move the shares.
    evicted: [GhostList; 3],
    /// 2Q's lists of first misses: of rows, of the blocks of gets, and of the blocks of scans.
    refused_rows: GhostList,
    refused_for_gets: GhostList,
    refused_for_scans: GhostList,
    /// Only the counters that `add_to` reads are used.
    counters: Stats,
}

impl Shard {
    pub fn new(capacity: usize, caching: Caching) -> Self {
        let shares = Shares::new(caching);
        let ghost = |wanted: bool, window: usize, slot_bytes: usize| {
            GhostList::new(window, if wanted { window.div_ceil(slot_bytes) } else { 0 })
        };
        let (is_adaptive, evicted_window, refused_window) = (shares.is_adaptive(), capacity / 8, capacity / 2);
        Self {
            blocks: BlockMap::default(),
            pointers: PointerMap::default(),
            rows: RowMap::default(),
            evicted: [
                ghost(is_adaptive, evicted_window, 128),
                ghost(is_adaptive, evicted_window, 128),
                ghost(is_adaptive, evicted_window, 1024),
            ],
            refused_rows: ghost(caching.rows, refused_window, 512),
            refused_for_gets: ghost(caching.two_queue, refused_window, 1024),
            refused_for_scans: ghost(caching.two_queue, refused_window, 1024),
            caching,
            shares,
            counters: Stats::default(),
        }
    }

    /// Sizes the ghost lists for a new capacity, which empties them.
    pub fn resize_ghosts(&mut self, capacity: usize) {
        let Self { evicted, refused_rows, refused_for_gets, refused_for_scans, .. } = Self::new(capacity, self.caching);
        self.evicted = evicted;
        self.refused_rows = refused_rows;
        self.refused_for_gets = refused_for_gets;
        self.refused_for_scans = refused_for_scans;
    }

    /// Starts again with no entries and the same counters. Returns the old shard, to be dropped outside its lock.
    pub fn reset(&mut self, capacity: usize) -> Self {
        let counters = std::mem::take(&mut self.counters);
        std::mem::replace(self, Self { counters, ..Self::new(capacity, self.caching) })
    }

    pub fn ghost_bytes(&self) -> usize {
        let refused = [&self.refused_rows, &self.refused_for_gets, &self.refused_for_scans];
        self.evicted.iter().chain(refused).map(GhostList::bytes).sum()
    }

    pub fn block(&mut self, key: BlockKey) -> Option<Block> {
        let Some(cached) = self.blocks.get(&key) else {
            self.counters.block_misses += 1;
            return None;
        };
        self.counters.block_hits += 1;
        cached.reused = true;
        cached.hits = cached.hits.saturating_add(1);
        Some(cached.block.clone())
    }

    pub fn offer_block(
        &mut self,
        (key, cost): (BlockKey, usize),
        admission: Admission,
        capacity: usize,
        cached: impl FnOnce() -> CachedBlock,
    ) {
        let hash = hash_block(key);
        let was_evicted = self.evicted[CacheKind::Blocks as usize].take(hash);
        if was_evicted {
            self.shares.credit(CacheKind::Blocks, 1);
        }
        let reused = was_evicted | self.refused_for_gets.take(hash) | self.refused_for_scans.take(hash);
        if cost > capacity {
            return;
        }
        if reused || admission == Admission::Always || !self.caching.two_queue || self.has_room(cost, capacity) {
            let mut cached = cached();
            cached.reused = reused;
            self.blocks.insert(key, cached, cost);
            self.evict(capacity);
        } else {
            self.counters.refused_blocks += 1;
            let refused =
                if admission == Admission::Get { &mut self.refused_for_gets } else { &mut self.refused_for_scans };
            refused.add(hash, cost);
        }
    }

    pub fn row(&mut self, key: &RowKey) -> Option<CachedRow> {
        if let Some(piece) = self.rows.get(key) {
            self.counters.row_hits += 1;
            return Some(CachedRow::Row(piece));
        }
        let pointers = self.pointers.get(key)?;
        self.counters.pointer_hits += 1;
        Some(CachedRow::Pointers(Pointers(pointers)))
    }

    pub fn decide_admission(&mut self, key: &RowKey, access: RowAccess, capacity: usize) -> RowAdmission {
        let was_evicted = self.evicted[CacheKind::Rows as usize].take(key.hash);
        if was_evicted {
            self.shares.credit(CacheKind::Rows, access.reads);
        }
        if self.evicted[CacheKind::Pointers as usize].take(key.hash) {
            self.shares.credit(CacheKind::Pointers, access.index_reads);
        }
        let cost = key.row.len() + access.bytes + ENTRY_OVERHEAD;
        if self.fits_as_row(cost, capacity) {
            let missed_before = was_evicted | access.had_pointers | self.refused_rows.take(key.hash);
            if access.is_hot || missed_before || access.bytes <= SMALL_ROW_BYTES {
                return RowAdmission::Row;
            }
            self.refused_rows.add(key.hash, cost);
        }
        let has_pointers = self.shares.share(CacheKind::Pointers, capacity) > 0;
        if has_pointers && !access.had_pointers { RowAdmission::Pointers } else { RowAdmission::Nothing }
    }

    pub fn insert_row(&mut self, key: &RowKey, entry: RowEntry, capacity: usize) {
        if key.may_insert() {
            self.pointers.remove(key);
            self.rows.insert(entry, None);
            self.counters.promoted_rows += 1;
            self.evict(capacity);
        }
    }

    pub fn insert_pointers(&mut self, key: &RowKey, entry: RowEntry, capacity: usize) {
        if key.may_insert() {
            self.pointers.insert(key, entry);
            self.evict(capacity);
        }
    }

    /// Drops a row's pointers, and replaces its cached piece with the result of `rewrite`, if there is one. Entries that
    /// already reflect the flush of `key` are left alone.
    pub fn rewrite_row(&mut self, key: &RowKey, capacity: usize, rewrite: impl FnOnce(&[u8]) -> Option<Bytes>) {
        if self.pointers.is_older(key) {
            self.pointers.remove(key);
        }
        if self.rows.is_older(key)
            && let Some(old) = self.rows.remove(key)
            && let Some(new) = rewrite(old.value()).and_then(|piece| RowEntry::new(key, &piece))
            && self.fits_as_row(new.cost(), capacity)
        {
            self.rows.insert(new, Some(&old));
            self.evict(capacity);
        }
    }

    pub fn add_to(&self, stats: &mut Stats, capacity: usize) {
        stats.block_hits += self.counters.block_hits;
        stats.block_misses += self.counters.block_misses;
        stats.refused_blocks += self.counters.refused_blocks;
        stats.row_hits += self.counters.row_hits;
        stats.pointer_hits += self.counters.pointer_hits;
        stats.promoted_rows += self.counters.promoted_rows;
        stats.row_bytes += self.rows.cost() as u64;
        stats.pointer_bytes += self.pointers.cost() as u64;
        stats.block_bytes += self.blocks.cost() as u64;
        stats.row_share_bytes += self.shares.share(CacheKind::Rows, capacity) as u64;
        stats.pointer_share_bytes += self.shares.share(CacheKind::Pointers, capacity) as u64;
    }

    /// A row may take an eighth of the shard at most, so that admitting one does not evict many.
    fn fits_as_row(&self, cost: usize, capacity: usize) -> bool {
        cost <= capacity / 8 && self.shares.share(CacheKind::Rows, capacity) > 0
    }

    fn used(&self) -> [usize; 3] {
        [self.rows.cost(), self.pointers.cost(), self.blocks.cost()]
    }

    /// Whether a block can be admitted on its first miss. The last sixteenth does not count as free. Otherwise a scan
    /// would fill the gap that each eviction leaves, and so cause the next.
    fn has_room(&self, cost: usize, capacity: usize) -> bool {
        self.used().iter().sum::<usize>() + cost <= capacity - capacity / 16
    }

    /// If the shard is past `capacity`, evicts down to a watermark just below it.
    pub fn evict(&mut self, capacity: usize) {
        let mut watermark = capacity;
        while self.used().iter().sum::<usize>() > watermark
            && let Some(kind) = self.shares.most_over_share(self.used(), capacity)
        {
            let evicted = match kind {
                CacheKind::Rows => self.rows.evict().map(|entry| (entry.hash, entry.cost())),
                CacheKind::Pointers => self.pointers.evict().map(|entry| (entry.hash, entry.cost())),
                CacheKind::Blocks => self.blocks.pop_oldest().map(|(key, cost)| (hash_block(key), cost)),
            };
            let (hash, cost) = evicted.expect("a part that uses memory has an entry");
            self.evicted[kind as usize].add(hash, cost);
            self.shares.note_eviction(cost, capacity);
            watermark = capacity - capacity / 256;
        }
    }
}
