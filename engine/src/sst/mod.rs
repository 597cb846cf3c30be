//! Reads and writes SSTs. `terrace_store::sst` defines their format.
//!
//! An SST has three levels of blocks: one *top index*, which points to *index partitions*, which hold the Bloom filters
//! and point to data blocks. A block as it is stored, compressed and checksummed, is an *envelope*.

mod bloom;
mod cost;
mod cursor;
mod index_chunk;
mod index_source;
mod io;
mod loader;
mod prefetch_quota;
mod read_ahead;
mod reader;
mod scan_reads;
mod search;
mod table_cache;
mod window;
mod window_pool;
mod window_quota;
mod window_sizer;
mod writer;

pub use cost::ExplainStep;
pub(crate) use cost::{CostBranch, ReadCost};
pub(crate) use cursor::SstCursor;
pub(crate) use index_source::SstTail;
pub(crate) use io::SstIo;
pub(crate) use loader::{BlockLoader, ReadMode};
pub(crate) use prefetch_quota::PrefetchQuota;
pub(crate) use read_ahead::ReadAhead;
pub(crate) use reader::{OpenCopy, READS_TO_DISPLACE, Sst};
pub(crate) use scan_reads::{PageShape, RunPlan, ScanLength, ScanReads, ScanRuns};
pub(crate) use search::FoundPiece;
pub(crate) use table_cache::TableCache;
pub(crate) use window_pool::WindowPool;
pub(crate) use window_sizer::RunShape;
pub(crate) use writer::{SstFormat, SstProperties, SstWriter};
