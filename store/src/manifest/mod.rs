//! A region's manifest: the list of its SSTs, by column family and level.
//!
//! ```text
//! Manifest            one for each region
//!   TreeManifest      one LSM tree for each column family
//!     RunEntry        a sorted run in some level
//!       FileEntry     an SST, and the range of its rows that belongs to the run
//! ```
//!
//! An entry can be *clipped* to a part of its SST. So splits, merges, restores and range deletes edit only entries, and
//! rewrite no SST. A manifest is encoded as Protocol Buffers, inside region descriptors. The field tags are a stored
//! format.

mod entry;
mod expiry;
mod levels;
mod region;
mod retention;
mod tree;

pub use entry::{FileEntry, RunEntry, find, overlapping};
pub use expiry::ExpiryBounds;
pub use levels::{FAST_LEVELS, HOT_LEVELS, HOT_STACK, SLOW_LEVELS, SLOW_STACK, is_fast, is_hot, is_slow, is_stack};
pub use region::{FULL_SHARE, FileUse, Manifest};
pub use retention::{Cutoff, Retention};
pub use tree::TreeManifest;
