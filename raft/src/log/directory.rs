//! Where the log lives within the node's directory, and how a log that cannot be used is set aside.

use std::io;
use std::path::{Path, PathBuf};

use terrace_common::{Error, NodeId, Result};
use terrace_env::disk::Disk;
use terrace_env::random::random_id;

use super::segment;

/// The subdirectory of [`NodeOptions::dir`](crate::NodeOptions::dir) that holds the log's segments.
pub const LOG_DIRECTORY: &str = "log";

/// Why a log cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogFault {
    Damaged,
    /// The log is an old copy, or a clone of one that is in use.
    Stale,
}

impl LogFault {
    /// How the name of a log begins once it has been set aside for this fault.
    fn prefix(self) -> &'static str {
        match self {
            Self::Damaged => "damaged-log-",
            Self::Stale => "stale-log-",
        }
    }
}

/// Whether the node's directory `dir` holds a log. Blocks.
pub fn log_exists(disk: &dyn Disk, dir: &Path) -> Result<bool> {
    Ok(list(disk, &dir.join(LOG_DIRECTORY))?.iter().any(|name| segment::number(name).is_some()))
}

/// Renames the closed log of `node` in `dir`, so that a new node can start there. Returns the log's new path, from
/// which [`Node::read_set_aside_log`](crate::Node::read_set_aside_log) can still salvage replicas. Blocks.
pub fn set_log_aside(disk: &dyn Disk, dir: &Path, node: NodeId, fault: LogFault) -> Result<PathBuf> {
    let mut name = format!("{}{node}", fault.prefix());
    // An operator may restore the same old copy of the log more than once.
    if disk.list(dir).is_ok_and(|names| names.contains(&name)) {
        name += &format!("-{:016x}", random_id());
    }
    let (log, aside) = (dir.join(LOG_DIRECTORY), dir.join(name));
    let renamed = disk.rename(&log, &aside).and_then(|()| disk.sync_dir(dir));
    renamed.map(|()| aside).map_err(|cause| Error::io("rename", &log, cause))
}

/// The names of the logs in the node's directory `dir` that have been set aside.
pub fn list_set_aside(disk: &dyn Disk, dir: &Path) -> Result<Vec<String>> {
    let mut names = list(disk, dir)?;
    names.retain(|name| [LogFault::Damaged, LogFault::Stale].iter().any(|fault| name.starts_with(fault.prefix())));
    Ok(names)
}

/// The names in a directory, which need not exist.
pub fn list(disk: &dyn Disk, dir: &Path) -> Result<Vec<String>> {
    match disk.list(dir) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        names => names.map_err(|cause| Error::io("list", dir, cause)),
    }
}
