//! The faults that a test can give a server of a debug build. A release build has none of this.
//!
//! A fault is on while the file of its name is in the directory that `TERRACE_FAULTS` names. `docs/testing.md` lists them.

#[cfg(feature = "disk")]
pub(super) mod disk;
#[cfg(feature = "disk")]
mod unsynced;

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

static DIRECTORY: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("TERRACE_FAULTS").map(Into::into));

pub(super) fn is_on(fault: &str) -> bool {
    DIRECTORY.as_ref().is_some_and(|directory| directory.join(fault).exists())
}

/// Switches a fault off, and returns whether it was on. This is for faults that happen once.
#[cfg(feature = "disk")]
fn take_once(fault: &str) -> bool {
    DIRECTORY.as_ref().is_some_and(|directory| fs::remove_file(directory.join(fault)).is_ok())
}

/// The number in a fault's file, for faults that have a size.
pub(super) fn amount(fault: &str) -> Option<i64> {
    fs::read_to_string(DIRECTORY.as_ref()?.join(fault)).ok()?.parse().ok()
}
