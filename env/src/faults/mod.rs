//! The faults that a test can give a server of a debug build. A release build has none of this.
//!
//! A fault is on while the file of its name is in the folder that `TERRACE_FAULTS` names. `docs/testing.md` lists them.

#[cfg(feature = "disk")]
pub(super) mod disk;
#[cfg(feature = "disk")]
mod unsynced;

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

static FOLDER: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("TERRACE_FAULTS").map(Into::into));

pub(super) fn is_on(fault: &str) -> bool {
    FOLDER.as_ref().is_some_and(|folder| folder.join(fault).exists())
}

/// For a fault that happens once.
#[cfg(feature = "disk")]
fn take(fault: &str) -> bool {
    FOLDER.as_ref().is_some_and(|folder| fs::remove_file(folder.join(fault)).is_ok())
}

/// For a fault whose file holds a number.
pub(super) fn amount(fault: &str) -> Option<i64> {
    fs::read_to_string(FOLDER.as_ref()?.join(fault)).ok()?.parse().ok()
}
