//! The node's local disk: its directory, its budget, and ways to read and write files there.
//!
//! This layer knows SSTs only by id and size. `placement` decides which of them belong on the disk.

mod budget;
mod dir;
mod files;
mod memory_file;
mod pacer;
mod reads;
#[cfg(target_os = "linux")]
mod ring;
mod scratch;
mod write_health;

pub(crate) use budget::{DiskBudget, SavedReads};
pub(crate) use dir::LocalDir;
pub(crate) use files::{CopyState, LocalFiles};
pub(crate) use memory_file::MemoryFile;
pub(crate) use pacer::Pacer;
pub(crate) use reads::LocalReads;
pub(crate) use scratch::{ScratchError, ScratchPosition, ScratchRun};
