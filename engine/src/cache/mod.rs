//! The node's caches. None of them changes the answer to a read.
//!
//! ```text
//! rows       the fold of all SSTs for one row        \
//! pointers   the data blocks that hold one row        > memory, in one budget whose shares adapt
//! blocks     decoded blocks, admitted by 2Q          /
//! buckets    blocks of slow SSTs, as stored            local disk
//! indexes    indexes and filters of slow SSTs          local disk
//! ```
//!
//! A compaction leaves cached rows valid. The `tree` layer carries blocks and pointers over to a compaction's outputs.

mod block_map;
mod blocks;
mod bucket;
mod by_sst;
mod epoch;
mod ghost;
mod in_flight;
mod index;
mod lru;
mod memory;
mod pointer_map;
mod pointers;
mod row_map;
mod shard;
mod shares;

pub(crate) use blocks::{Admission, BlockKey, CachedBlock, TOP_INDEX_OFFSET};
pub(crate) use bucket::{BucketCache, bucket_writer_loop};
pub(crate) use epoch::{CacheEpoch, RowKey};
pub(crate) use index::{IndexCache, IndexEntry, IndexFileBuilder, IndexState, index_file_bytes};
pub(crate) use memory::{BlockSummary, MemoryCache};
pub(crate) use pointers::Pointers;
pub(crate) use shard::{CachedRow, RowAccess, RowAdmission};
