//! An entry of the block cache, and its counts of gets for each record.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use terrace_store::sst::Block;

use super::row_map::ENTRY_OVERHEAD;
use crate::hash::mix;

/// An SST's serial, and a block's offset in that SST.
pub(crate) type BlockKey = (u64, u64);

/// The offset in the key of a top index that is not pinned. Its true offset is not known until the footer has been read.
pub(crate) const TOP_INDEX_OFFSET: u64 = u64::MAX;

pub(super) fn hash_block((serial, offset): BlockKey) -> u64 {
    mix(serial.rotate_right(24) ^ offset)
}

/// What the cache and the allocator spend on a block beside its bytes and counters.
const OVERHEAD: usize = 248;
/// How many gets a record needs before it can move to the row cache. With fewer, chance would pick the records.
const MIN_HOT_GETS: u8 = 4;
/// A record of this size takes at most a quarter more memory in the row cache, where compactions do not invalidate it.
/// So it moves there after twice `MIN_HOT_GETS`, even if its neighbours are read as often.
const LARGE_RECORD_BYTES: usize = 4 * ENTRY_OVERHEAD;

/// When a full cache admits a block that is offered to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    /// On its second miss.
    Get,
    /// On its second miss too. First misses are remembered apart from those of gets, which a long scan would push out.
    Scan,
    /// At once.
    Always,
}

#[derive(Debug)]
pub(crate) struct CachedBlock {
    pub block: Block,
    pub is_index: bool,
    /// Whether the block has been asked for more than once.
    pub reused: bool,
    /// How often it has been found in the cache, up to 255.
    pub hits: u8,
    /// The gets of each record. Empty until the first get.
    gets: Box<[u8]>,
    stored_bytes: u64,
    /// The sum of `stored_bytes` over the cached blocks of this block's SST.
    sst_bytes: Arc<AtomicU64>,
}

impl CachedBlock {
    pub fn new(block: Block, is_index: bool, stored_bytes: u64, sst_bytes: Arc<AtomicU64>) -> Self {
        sst_bytes.fetch_add(stored_bytes, Relaxed);
        Self { block, is_index, reused: false, hits: 0, gets: Box::default(), stored_bytes, sst_bytes }
    }

    pub fn cost(block: &Block) -> usize {
        block.bytes() + block.len() + OVERHEAD
    }

    /// Counts a get of a record. Returns true, and resets the count, if the record should move to the row cache.
    pub(super) fn count(&mut self, record: usize) -> bool {
        if self.gets.is_empty() {
            self.gets = vec![0; self.block.len()].into();
        }
        if self.gets[record] == u8::MAX {
            self.gets.iter_mut().for_each(|gets| *gets /= 2);
        }
        self.gets[record] += 1;
        let (gets, is_large) = (self.gets[record], self.block.bytes() >= self.block.len() * LARGE_RECORD_BYTES);
        let hot = gets >= MIN_HOT_GETS && is_outlier(gets, &self.gets) || gets >= 2 * MIN_HOT_GETS && is_large;
        if hot {
            self.gets[record] = 0;
        }
        hot
    }

    /// Whether the records that have not moved to the row cache have had hardly any gets.
    pub(super) fn has_few_gets_left(&self) -> bool {
        self.gets.iter().map(|&gets| usize::from(gets)).sum::<usize>() <= MIN_HOT_GETS.into()
    }
}

impl Drop for CachedBlock {
    fn drop(&mut self) {
        self.sst_bytes.fetch_sub(self.stored_bytes, Relaxed);
    }
}

/// Whether `count` exceeds the mean of `all` by more than their standard deviation, and by more than three standard
/// deviations of a block that is read evenly. Such an evenly read block of small records is cheaper to cache whole.
fn is_outlier(count: u8, all: &[u8]) -> bool {
    let (sum, squares) =
        all.iter().map(|&count| i64::from(count)).fold((0, 0), |(sum, squares), n| (sum + n, squares + n * n));
    // Both sides are multiplied by the number of records, to stay in integers.
    let (records, count) = (all.len() as i64, i64::from(count));
    let lead = records * count - sum;
    lead > 0 && lead * lead > (records * squares - sum * sum).max(9 * records * sum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_record_that_leads_by_more_than_chance_is_an_outlier() {
        assert!(is_outlier(19, &[19, 1, 0, 2]));
        assert!(!is_outlier(5, &[5, 2, 3, 2]));
        assert!(!is_outlier(9, &[9, 9, 9, 9]));
        assert!(!is_outlier(9, &[9, 9, 9, 0]));
        assert!(!is_outlier(0, &[9, 9, 9, 0]));
    }
}
