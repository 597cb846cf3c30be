use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_env::random::random_id;

use super::Mark;
use crate::cache::mix;

/// The bits for each row: 2 strangers in 100 pass for a member with the fewest, and 2 in 1,000 with the most.
pub(super) const FEWEST_BITS: usize = 10;
pub(super) const MOST_BITS: usize = 20;

/// A Bloom filter that keeps each row in one word, so that readers add to it without a lock.
#[derive(Debug, Default)]
pub(super) struct Filter {
    words: Box<[AtomicU64]>,
    /// Each filter mistakes other rows, so no cold row passes for hot for long.
    salt: u64,
}

impl Filter {
    pub fn new(rows: usize, bits_per_row: usize) -> Self {
        let words = std::iter::repeat_with(AtomicU64::default).take((rows * bits_per_row).div_ceil(64).max(1));
        Self { words: words.collect(), salt: random_id() }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.words)
    }

    pub fn insert(&self, mark: Mark) {
        // The hottest rows only read, and so share their cache lines.
        if let Some((word, bits)) = self.locate(mark).filter(|(word, bits)| word.load(Relaxed) & bits != *bits) {
            word.fetch_or(bits, Relaxed);
        }
    }

    pub fn contains(&self, mark: Mark) -> bool {
        self.locate(mark).is_some_and(|(word, bits)| word.load(Relaxed) & bits == bits)
    }

    fn locate(&self, Mark(hash): Mark) -> Option<(&AtomicU64, u64)> {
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
        for (bits, most_mistakes) in [(FEWEST_BITS, 1200), (MOST_BITS, 200)] {
            let filter = Filter::new(40_000, bits);
            (0..40_000).for_each(|row| filter.insert(Mark(row)));
            assert!((0..40_000).all(|row| filter.contains(Mark(row))));
            let mistakes = (40_000..80_000).filter(|&row| filter.contains(Mark(row))).count();
            assert!(mistakes < most_mistakes, "{mistakes} with {bits} bits");
        }
    }
}
