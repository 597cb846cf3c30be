//! A block in the cache, and what is known of its use.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::table::Block;

/// A table's serial, and a block's offset in it.
pub(crate) type BlockKey = (u64, u64);

/// What the cache and the allocator spend on a block beside its bytes and counters.
const OVERHEAD: usize = 224;
/// How many gets make a record worth a place of its own.
const HOT_GETS: u8 = 4;
/// Records of this size take little more memory as rows, which no compaction disturbs. They need not stand out if they
/// have twice as many gets.
const LARGE_RECORD_BYTES: usize = 4 * super::entries::OVERHEAD;

/// Who offers a block, which decides whether a full cache takes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Demand {
    /// Taken on its second miss.
    Get,
    /// The same, but remembered apart, so that a long scan cannot make the cache forget the misses of gets.
    Scan,
    /// Taken at once.
    Certain,
}

#[derive(Debug)]
pub(crate) struct Resident {
    pub block: Block,
    pub is_index: bool,
    /// Whether it has been wanted more than once.
    pub reused: bool,
    /// For each record, once there has been a get.
    gets: Box<[u8]>,
    stored_bytes: u64,
    /// The `stored_bytes` of all its table's blocks in the cache.
    table_bytes: Arc<AtomicU64>,
}

impl Resident {
    pub fn new(block: Block, is_index: bool, stored_bytes: u64, table_bytes: Arc<AtomicU64>) -> Self {
        table_bytes.fetch_add(stored_bytes, Relaxed);
        Self { block, is_index, reused: false, gets: Box::default(), stored_bytes, table_bytes }
    }

    pub fn cost(block: &Block) -> usize {
        block.bytes() + block.len() + OVERHEAD
    }

    /// Counts a get of a record. If that makes it worth a place of its own, says so and starts it over.
    pub(super) fn count(&mut self, record: usize) -> bool {
        if self.gets.is_empty() {
            self.gets = vec![0; self.block.len()].into();
        }
        if self.gets[record] == u8::MAX {
            self.gets.iter_mut().for_each(|gets| *gets /= 2);
        }
        self.gets[record] += 1;
        let (gets, is_large) = (self.gets[record], self.block.bytes() >= self.block.len() * LARGE_RECORD_BYTES);
        let hot = gets >= HOT_GETS && stands_out(gets, &self.gets) || gets >= 2 * HOT_GETS && is_large;
        if hot {
            self.gets[record] = 0;
        }
        hot
    }

    /// Whether gets have asked for little but the records that were promoted.
    pub(super) fn is_spent(&self) -> bool {
        self.gets.iter().map(|&gets| usize::from(gets)).sum::<usize>() <= HOT_GETS.into()
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.table_bytes.fetch_sub(self.stored_bytes, Relaxed);
    }
}

/// Whether `count` is more than a deviation above the mean, and further above it than chance would put it in a block
/// that is read evenly. Such a block of small records is better kept whole.
fn stands_out(count: u8, all: &[u8]) -> bool {
    let (sum, squares) =
        all.iter().map(|&count| i64::from(count)).fold((0, 0), |(sum, squares), n| (sum + n, squares + n * n));
    // Both sides are multiplied by the number of records, to stay whole.
    let (records, count) = (all.len() as i64, i64::from(count));
    let lead = records * count - sum;
    lead > 0 && lead * lead > (records * squares - sum * sum).max(9 * records * sum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_record_that_leads_by_more_than_chance_stands_out() {
        assert!(stands_out(19, &[19, 1, 0, 2]));
        assert!(!stands_out(5, &[5, 2, 3, 2]));
        assert!(!stands_out(9, &[9, 9, 9, 9]));
        assert!(!stands_out(9, &[9, 9, 9, 0]));
        assert!(!stands_out(0, &[9, 9, 9, 0]));
    }
}
