//! The state of a region: memtables, and an LSM tree of sorted runs for each family.
//!
//! A [`RegionVersion`] is that state at one moment. An [`Edit`] leads from one version's manifest to the next.

mod buffer;
mod edit;
mod expiry;
mod family;
mod flushed;
mod ingest;
mod live_files;
mod refresh;
mod run;
mod stack;
mod verify;
mod version;

pub(crate) use buffer::{CompactionBuffer, CompactionBuffers};
pub use edit::Edit;
pub(crate) use edit::{Relocation, TreeEdit};
pub(crate) use family::{Tree, promotes};
pub(crate) use flushed::{FlushedMemtables, absorb_loop};
pub(crate) use ingest::{check_load, ingest};
pub use live_files::Reservation;
pub(crate) use live_files::{LiveFiles, PendingFiles};
pub(crate) use refresh::{CacheRefresh, refresh_loop};
pub(crate) use run::{Run, RunFile};
pub(crate) use stack::{Neighbours, is_in_stack};
pub use verify::StoredFile;
pub(crate) use version::{BufferedRuns, MIN_SKIPPED_ROWS, RegionVersion, VersionContext};
