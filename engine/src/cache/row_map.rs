//! A map from rows to values that evicts by frequency, size and age. The row cache and the pointer cache each use one.

use bytes::Bytes;
use terrace_common::IdMap;

use super::epoch::RowKey;
use crate::hash::mix;

/// What the map, the vector and the allocator spend on an entry beside its bytes.
pub(super) const ENTRY_OVERHEAD: usize = 176;
/// How many random entries are compared for one eviction. More would choose better, but hold the shard's lock longer.
const SAMPLES: usize = 8;
/// The cap on an entry's count of gets. A higher one would keep a row for too long after it has gone cold.
const MAX_GETS: u16 = 32;

#[derive(Debug)]
pub(super) struct RowEntry {
    pub hash: u64,
    pub tree: u64,
    /// The entry is valid for the region versions that have seen at least this many flushes.
    pub flushes: u64,
    /// The row's key, and then the value.
    data: Bytes,
    key_len: u16,
    gets: u16,
    used_at: u32,
}

impl RowEntry {
    pub fn new(key: &RowKey, value: &[u8]) -> Option<Self> {
        let (key_len, data) = (key.row.len().try_into().ok()?, [key.row, value].concat().into());
        Some(Self { hash: key.hash, tree: key.tree, flushes: key.flushes, data, key_len, gets: 1, used_at: 0 })
    }

    pub fn row(&self) -> &[u8] {
        &self.data[..self.key_len.into()]
    }

    pub fn value(&self) -> &[u8] {
        &self.data[self.key_len.into()..]
    }

    pub fn cost(&self) -> usize {
        self.data.len() + ENTRY_OVERHEAD
    }
}

#[derive(Debug, Default)]
pub(super) struct RowMap {
    positions: IdMap<u64, u32>,
    entries: Vec<RowEntry>,
    cost: usize,
    /// The time in which ages are measured. It counts gets and insertions, and wraps.
    clock: u32,
    draws: u64,
}

impl RowMap {
    pub fn cost(&self) -> usize {
        self.cost
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = &RowEntry> {
        self.entries.iter()
    }

    pub fn get(&mut self, key: &RowKey) -> Option<Bytes> {
        let at = self.position(key)?;
        let entry = Some(&mut self.entries[at]).filter(|entry| entry.flushes <= key.flushes)?;
        self.clock = self.clock.wrapping_add(1);
        (entry.gets, entry.used_at) = (MAX_GETS.min(entry.gets + 1), self.clock);
        Some(entry.data.slice(usize::from(entry.key_len)..))
    }

    /// Replaces any entry with the same hash. The new entry inherits the count and age of `predecessor`.
    pub fn insert(&mut self, mut entry: RowEntry, predecessor: Option<&RowEntry>) {
        self.remove_hash(entry.hash);
        self.clock = self.clock.wrapping_add(1);
        (entry.gets, entry.used_at) = predecessor.map_or((1, self.clock), |old| (old.gets, old.used_at));
        self.cost += entry.cost();
        self.positions.insert(entry.hash, self.entries.len() as u32);
        self.entries.push(entry);
    }

    pub fn remove(&mut self, key: &RowKey) -> Option<RowEntry> {
        self.position(key).map(|at| self.remove_at(at))
    }

    pub fn peek_hash(&self, hash: u64) -> Option<&RowEntry> {
        self.positions.get(&hash).map(|&at| &self.entries[at as usize])
    }

    pub fn remove_hash(&mut self, hash: u64) -> Option<RowEntry> {
        self.positions.get(&hash).copied().map(|at| self.remove_at(at as usize))
    }

    /// Whether the row has an entry that reflects fewer flushes than `key`.
    pub fn is_older(&self, key: &RowKey) -> bool {
        self.position(key).is_some_and(|at| self.entries[at].flushes < key.flushes)
    }

    /// Removes the entry with the lowest gets / (size × age) among a few drawn at random.
    pub fn evict(&mut self) -> Option<RowEntry> {
        let count = Some(self.entries.len() as u64).filter(|&count| count > 0)?;
        self.draws += SAMPLES as u64;
        let drawn = (self.draws..).take(SAMPLES).map(|draw| (((mix(draw) >> 32) * count) >> 32) as usize);
        let burden = |&at: &usize| {
            let entry = &self.entries[at];
            entry.cost() as u64 * u64::from(self.clock.wrapping_sub(entry.used_at)) / u64::from(entry.gets)
        };
        drawn.max_by_key(burden).map(|at| self.remove_at(at))
    }

    fn position(&self, key: &RowKey) -> Option<usize> {
        let at = *self.positions.get(&key.hash)? as usize;
        (self.entries[at].tree == key.tree && self.entries[at].row() == key.row).then_some(at)
    }

    fn remove_at(&mut self, at: usize) -> RowEntry {
        let entry = self.entries.swap_remove(at);
        self.cost -= entry.cost();
        self.positions.remove(&entry.hash);
        if let Some(moved) = self.entries.get(at) {
            self.positions.insert(moved.hash, at as u32);
        }
        // Free the containers' memory when this cache's share shrinks.
        if self.entries.len() < self.entries.capacity() / 3 {
            self.entries.shrink_to(self.entries.len() * 3 / 2);
            self.positions.shrink_to_fit();
        }
        entry
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::epoch::CacheEpoch;

    /// How many of the even and of the odd rows are left once half of all have been evicted.
    fn survivors(even_bytes: usize, use_evens: impl Fn(&mut dyn FnMut(usize))) -> (usize, usize) {
        let (epoch, mut entries) = (CacheEpoch::new(), RowMap::default());
        let rows: Vec<_> = (0..1000u64).map(u64::to_le_bytes).collect();
        let key = |n: usize| epoch.key(0, 0, &rows[n], n as u64);
        for n in 0..1000 {
            entries.insert(RowEntry::new(&key(n), &vec![0; if n % 2 == 0 { even_bytes } else { 100 }]).unwrap(), None);
        }
        use_evens(&mut |parity| (parity..1000).step_by(2).for_each(|n| drop(entries.get(&key(n)))));
        (0..500).for_each(|_| drop(entries.evict()));
        let evens = entries.iter().filter(|entry| entry.row()[0] % 2 == 0).count();
        (evens, entries.iter().count() - evens)
    }

    #[test]
    fn the_large_the_old_and_the_rarely_read_go_first() {
        let (large, small) = survivors(10_000, |_| {});
        assert!(2 * large < small, "{large} {small}");
        let (old, recent) = survivors(100, |get| [0, 1].into_iter().for_each(get));
        assert!(2 * old < recent, "{old} {recent}");
        let (rare, frequent) = survivors(100, |get| [1; 30].into_iter().chain([0]).for_each(get));
        assert!(2 * rare < frequent, "{rare} {frequent}");
    }
}
