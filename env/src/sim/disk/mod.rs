//! Disks in memory, which forget what was not synced.
//!
//! | Module | Job |
//! | --- | --- |
//! | `mount` | One process's access to its host's drive |
//! | `drive` | A host's disk, with its latency and its faults |
//! | `file_system` | [`SimDisk`], which also serves tests that run no simulation |
//! | `directory`, `contents` | What a power loss does to names, and to a file's bytes |

mod contents;
mod directory;
mod drive;
mod file_system;
mod mount;
#[cfg(test)]
mod tests;

pub use drive::{DiskFault, Drive};
pub use file_system::SimDisk;
pub(super) use mount::Mount;
