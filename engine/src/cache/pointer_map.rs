//! A shard's pointers, by row and by the SSTs that they lead into.

use bytes::Bytes;

use super::by_sst::BySst;
use super::epoch::RowKey;
use super::pointers::Pointers;
use super::row_map::{RowEntry, RowMap};

#[derive(Debug, Default)]
pub(super) struct PointerMap {
    rows: RowMap,
    by_sst: BySst,
}

impl PointerMap {
    pub fn cost(&self) -> usize {
        self.rows.cost()
    }

    pub fn get(&mut self, key: &RowKey) -> Option<Bytes> {
        self.rows.get(key)
    }

    pub fn is_older(&self, key: &RowKey) -> bool {
        self.rows.is_older(key)
    }

    /// The new entry inherits the count and age of the row's old one.
    pub fn insert(&mut self, key: &RowKey, entry: RowEntry) {
        let old = self.remove(key);
        // Another row may have the same hash.
        if let Some(other) = self.rows.remove_hash(entry.hash) {
            self.unlist(&other);
        }
        Pointers(entry.value()).iter().for_each(|(serial, _)| self.by_sst.insert(serial, entry.hash));
        self.rows.insert(entry, old.as_ref());
    }

    pub fn remove(&mut self, key: &RowKey) -> Option<RowEntry> {
        self.rows.remove(key).inspect(|entry| self.unlist(entry))
    }

    pub fn evict(&mut self) -> Option<RowEntry> {
        self.rows.evict().inspect(|entry| self.unlist(entry))
    }

    /// The entries that have a pointer into an SST.
    pub fn leading_into(&self, serial: u64) -> impl Iterator<Item = &RowEntry> {
        self.by_sst.entries(serial).filter_map(|hash| self.rows.peek_hash(hash))
    }

    fn unlist(&mut self, entry: &RowEntry) {
        Pointers(entry.value()).iter().for_each(|(serial, _)| self.by_sst.remove(serial, entry.hash));
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};
    use terrace_store::sst::BlockHandle;

    use super::*;
    use crate::cache::epoch::CacheEpoch;

    #[test]
    fn an_sst_lists_exactly_the_entries_that_lead_into_it() {
        let mut random = SmallRng::seed_from_u64(terrace_env::sim::test_seed());
        let (epoch, mut map) = (CacheEpoch::new(), PointerMap::default());
        for _ in 0..1000 {
            // Pairs of rows share a hash.
            let row = [random.random_range(0..40u8)];
            let key = epoch.key(0, 0, &row, u64::from(row[0] / 2));
            let pointers =
                Pointers::new([0; 2].map(|_| (random.random_range(0..6), BlockHandle { offset: 0, len: 1 })));
            match random.random_range(0..5) {
                0 => drop(map.remove(&key)),
                1 => drop(map.evict()),
                _ => map.insert(&key, RowEntry::new(&key, &pointers.0).unwrap()),
            }
            for serial in 0..6 {
                let expected = map.rows.iter().filter(|entry| Pointers(entry.value()).block_in(serial).is_some());
                let mut expected: Vec<_> = expected.map(|entry| entry.hash).collect();
                expected.sort();
                assert_eq!(Vec::from_iter(map.by_sst.entries(serial)), expected);
            }
        }
    }
}
