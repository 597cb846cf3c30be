//! The Bloom filter of the heat tracker.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use terrace_env::random::random_id;

use super::key::KeyHash;
use crate::hash::mix;

/// The range of bits for each row. The false positive rate is about 2% with the least, and 0.2% with the most.
pub(super) const MIN_BITS: usize = 10;
pub(super) const MAX_BITS: usize = 20;

/// A Bloom filter that keeps each row in one word, so that readers can insert without a lock.
#[derive(Debug, Default)]
pub(super) struct KeyFilter {
    words: Box<[AtomicU64]>,
    /// Gives each filter different false positives, so that no cold row passes for hot for long.
    salt: u64,
}

impl KeyFilter {
    pub fn new(rows: usize, bits_per_row: usize) -> Self {
        let words = std::iter::repeat_with(AtomicU64::default).take((rows * bits_per_row).div_ceil(64).max(1));
        Self { words: words.collect(), salt: random_id() }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }

    pub fn insert(&self, key_hash: KeyHash) {
        // Test before writing. The hottest rows then cause no writes, and their cache lines stay shared between cores.
        if let Some((word, bits)) = self.locate(key_hash).filter(|(word, bits)| word.load(Relaxed) & bits != *bits) {
            word.fetch_or(bits, Relaxed);
        }
    }

    pub fn contains(&self, key_hash: KeyHash) -> bool {
        self.locate(key_hash).is_some_and(|(word, bits)| word.load(Relaxed) & bits == bits)
    }

    fn locate(&self, KeyHash(hash): KeyHash) -> Option<(&AtomicU64, u64)> {
        let hash = mix(hash ^ self.salt);
        let word = self.words.get((((hash >> 32) * self.words.len() as u64) >> 32) as usize)?;
        Some((word, (0..5).fold(0, |bits, at| bits | 1 << (hash >> (6 * at) & 63))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_found_and_few_others() {
        for (bits, max_mistakes) in [(MIN_BITS, 1200), (MAX_BITS, 200)] {
            let filter = KeyFilter::new(40_000, bits);
            (0..40_000).for_each(|row| filter.insert(KeyHash(row)));
            assert!((0..40_000).all(|row| filter.contains(KeyHash(row))));
            let mistakes = (40_000..80_000).filter(|&row| filter.contains(KeyHash(row))).count();
            assert!(mistakes < max_mistakes, "{mistakes} with {bits} bits");
        }
    }
}
