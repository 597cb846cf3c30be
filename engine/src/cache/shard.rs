//! What one lock guards: a share of the rows, pointers and blocks, and the policy that admits and evicts them.

use bytes::Bytes;

use super::blocks::{BlockKey, Demand, Resident};
use super::borders::{Borders, Part};
use super::entries::{self, Entries, Entry};
use super::ghost::Ghost;
use super::lru::Lru;
use super::{Known, Pointers, RowKey, hash_block};
use crate::table::Block;
use crate::{Caching, Stats};

/// A row of up to this size costs so little more than its pointers that it is taken on its first miss.
const SMALL_ROW_BYTES: usize = 512;

/// How a get found a row in the files.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Visit {
    pub bytes: usize,
    /// Blocks that were not in memory, and how many of them were index partitions.
    pub reads: u32,
    pub index_reads: u32,
    /// Whether one of its records stands out in a cached block.
    pub is_hot: bool,
    pub had_pointers: bool,
}

/// What is worth keeping of a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Worth {
    Row,
    Pointers,
    Nothing,
}

#[derive(Debug)]
pub(super) struct Shard {
    pub blocks: Lru<BlockKey, Resident>,
    pub pointers: Entries,
    rows: Entries,
    caching: Caching,
    borders: Borders,
    /// For each [`Part`]. These move the borders.
    evicted: [Ghost; 3],
    /// 2Q's memory of first misses: of rows, of the blocks of gets, and of the blocks of scans.
    refused_rows: Ghost,
    refused_for_gets: Ghost,
    refused_for_scans: Ghost,
    /// Only the counters that a shard keeps.
    counted: Stats,
}

impl Shard {
    pub fn new(capacity: usize, caching: Caching) -> Self {
        let borders = Borders::new(caching);
        let ghost = |wanted: bool, window: usize, slot_bytes: usize| {
            Ghost::new(window, if wanted { window.div_ceil(slot_bytes) } else { 0 })
        };
        let (movable, near, far) = (borders.are_movable(), capacity / 8, capacity / 2);
        Self {
            blocks: Lru::default(),
            pointers: Entries::default(),
            rows: Entries::default(),
            evicted: [ghost(movable, near, 128), ghost(movable, near, 128), ghost(movable, near, 1024)],
            refused_rows: ghost(caching.rows, far, 512),
            refused_for_gets: ghost(caching.two_queue, far, 1024),
            refused_for_scans: ghost(caching.two_queue, far, 1024),
            caching,
            borders,
            counted: Stats::default(),
        }
    }

    pub fn ghost_bytes(&self) -> usize {
        let refused = [&self.refused_rows, &self.refused_for_gets, &self.refused_for_scans];
        self.evicted.iter().chain(refused).map(Ghost::bytes).sum()
    }

    pub fn block(&mut self, key: BlockKey) -> Option<Block> {
        let Some(resident) = self.blocks.get(&key) else {
            self.counted.block_misses += 1;
            return None;
        };
        self.counted.block_hits += 1;
        resident.reused = true;
        Some(resident.block.clone())
    }

    pub fn offer_block(
        &mut self,
        (key, cost): (BlockKey, usize),
        demand: Demand,
        capacity: usize,
        resident: impl FnOnce() -> Resident,
    ) {
        let hash = hash_block(key);
        let was_evicted = self.evicted[Part::Blocks as usize].take(hash);
        if was_evicted {
            self.borders.credit(Part::Blocks, 1);
        }
        let reused = was_evicted | self.refused_for_gets.take(hash) | self.refused_for_scans.take(hash);
        if cost > capacity {
            return;
        }
        if reused || demand == Demand::Certain || !self.caching.two_queue || self.has_room(cost, capacity) {
            let mut resident = resident();
            resident.reused = reused;
            self.blocks.insert(key, resident, cost);
            self.evict(capacity);
        } else {
            self.counted.refused_blocks += 1;
            if demand == Demand::Get { &mut self.refused_for_gets } else { &mut self.refused_for_scans }
                .add(hash, cost);
        }
    }

    pub fn row(&mut self, key: &RowKey) -> Option<Known> {
        if let Some(piece) = self.rows.get(key) {
            self.counted.row_hits += 1;
            return Some(Known::Row(piece));
        }
        let pointers = self.pointers.get(key)?;
        self.counted.pointer_hits += 1;
        Some(Known::Pointers(Pointers(pointers)))
    }

    pub fn judge(&mut self, key: &RowKey, visit: Visit, capacity: usize) -> Worth {
        let was_evicted = self.evicted[Part::Rows as usize].take(key.hash);
        if was_evicted {
            self.borders.credit(Part::Rows, visit.reads);
        }
        if self.evicted[Part::Pointers as usize].take(key.hash) {
            self.borders.credit(Part::Pointers, visit.index_reads);
        }
        let cost = key.row.len() + visit.bytes + entries::OVERHEAD;
        if self.fits_as_row(cost, capacity) {
            let missed_before = was_evicted | visit.had_pointers | self.refused_rows.take(key.hash);
            if visit.is_hot || missed_before || visit.bytes <= SMALL_ROW_BYTES {
                return Worth::Row;
            }
            self.refused_rows.add(key.hash, cost);
        }
        let has_pointers = self.borders.share(Part::Pointers, capacity) > 0;
        if has_pointers && !visit.had_pointers { Worth::Pointers } else { Worth::Nothing }
    }

    pub fn insert_row(&mut self, key: &RowKey, entry: Entry, capacity: usize) {
        if key.may_insert() {
            self.pointers.remove(key);
            self.rows.insert(entry, None);
            self.counted.promoted_rows += 1;
            self.evict(capacity);
        }
    }

    pub fn insert_pointers(&mut self, key: &RowKey, entry: Entry, capacity: usize) {
        if key.may_insert() {
            let old = self.pointers.remove(key);
            self.pointers.insert(entry, old.as_ref());
            self.evict(capacity);
        }
    }

    /// Drops a row's pointers, and replaces its cached piece by what `rewrite` makes of it, if anything.
    pub fn rewrite_row(&mut self, key: &RowKey, capacity: usize, rewrite: impl FnOnce(&[u8]) -> Option<Bytes>) {
        self.pointers.remove(key);
        if let Some(old) = self.rows.remove(key)
            && let Some(new) = rewrite(old.value()).and_then(|piece| Entry::new(key, &piece))
            && self.fits_as_row(new.cost(), capacity)
        {
            self.rows.insert(new, Some(&old));
            self.evict(capacity);
        }
    }

    pub fn add_to(&self, stats: &mut Stats, capacity: usize) {
        stats.block_hits += self.counted.block_hits;
        stats.block_misses += self.counted.block_misses;
        stats.refused_blocks += self.counted.refused_blocks;
        stats.row_hits += self.counted.row_hits;
        stats.pointer_hits += self.counted.pointer_hits;
        stats.promoted_rows += self.counted.promoted_rows;
        stats.row_bytes += self.rows.cost() as u64;
        stats.pointer_bytes += self.pointers.cost() as u64;
        stats.block_bytes += self.blocks.cost() as u64;
        stats.row_share_bytes += self.borders.share(Part::Rows, capacity) as u64;
        stats.pointer_share_bytes += self.borders.share(Part::Pointers, capacity) as u64;
    }

    fn fits_as_row(&self, cost: usize, capacity: usize) -> bool {
        cost <= capacity / 8 && self.borders.share(Part::Rows, capacity) > 0
    }

    fn used(&self) -> [usize; 3] {
        [self.rows.cost(), self.pointers.cost(), self.blocks.cost()]
    }

    /// The gap that evictions leave is no room, or a scan would fill it again and again.
    fn has_room(&self, cost: usize, capacity: usize) -> bool {
        self.used().iter().sum::<usize>() + cost <= capacity - capacity / 16
    }

    /// Past the high watermark, which is `capacity`, evicts down to the low one.
    fn evict(&mut self, capacity: usize) {
        let mut most = capacity;
        while self.used().iter().sum::<usize>() > most
            && let Some(part) = self.borders.fullest(self.used(), capacity)
        {
            let evicted = match part {
                Part::Rows => self.rows.evict().map(|entry| (entry.hash, entry.cost())),
                Part::Pointers => self.pointers.evict().map(|entry| (entry.hash, entry.cost())),
                Part::Blocks => self.blocks.pop_oldest().map(|(key, cost)| (hash_block(key), cost)),
            };
            let (hash, cost) = evicted.expect("a part that uses memory has an entry");
            self.evicted[part as usize].add(hash, cost);
            self.borders.note_eviction(cost, capacity);
            most = capacity - capacity / 256;
        }
    }
}
