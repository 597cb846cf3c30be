//! Comparisons between variants of the engine, each on a fresh table in a temporary directory.
//!
//! Each experiment returns a boxed future, so that it is compiled in this crate, with its optimisation, and not in the
//! crate that awaits it.

mod blocks;
mod cache_mix;
mod compaction;
mod direct;
mod mapped;
mod prefix;
mod rig;
mod runs;
mod slow_disk;
mod tiering;

pub use blocks::blocks;
pub use cache_mix::cache_mix;
pub use compaction::compaction;
pub use direct::DirectRegion;
pub use mapped::mapped;
pub use prefix::prefix_scans;
pub use rig::{Files, Rig};
pub use tiering::{Tiering, tiering};
