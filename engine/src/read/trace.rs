//! What the lookup of one family of a row tells the read policy.

use terrace_store::sst::BlockHandle;

use crate::cache::RowKey;
use crate::stats::Layer;

pub(super) enum Trace<'a> {
    /// The row cache had the row, in so many bytes.
    RowCache {
        bytes: usize,
    },
    Ssts(SstTrace<'a>),
}

/// How a search of the SSTs went.
pub(super) struct SstTrace<'a> {
    pub cache_key: RowKey<'a>,
    /// The position, among the row's fragments, of the first that is not from a memtable.
    pub first_flushed: usize,
    pub depth: Depth,
    /// Whether it skipped no SST that could hold more of the row.
    pub is_exhaustive: bool,
    /// Whether the block cache reported one of the row's records as hot.
    pub has_hot_record: bool,
    /// Whether pointers from the cache led the search.
    pub had_pointers: bool,
    /// The serial of the SST, and the block, of each fragment other than a hot copy. Empty if the row and pointer
    /// caches are off.
    pub blocks: Vec<(u64, BlockHandle)>,
    /// The number of blocks that were not in memory, and how many of them were index partitions.
    pub reads: u32,
    pub index_reads: u32,
    /// The slowest layer that the get has touched so far.
    pub layer: Layer,
}

/// How far down a search of the SSTs went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    FastLevels,
    /// The hot levels or the promotion buffer had a copy of what the slow levels hold.
    HotCopy,
    SlowLevels {
        /// The position, among the row's fragments, at which those from the slow levels begin.
        first: usize,
        /// Whether this get makes the row hot.
        is_promotion_due: bool,
    },
}
