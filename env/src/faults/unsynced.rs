//! An undo log of the changes that this process has made to a real file system and has not synced. An injected power
//! loss or failed sync rolls some of them back.

use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Signal, getpid, kill_process};

use crate::random::random_id;

const SECTOR_BYTES: usize = 512;
/// Linux writes dirty pages back after this long by default, so older changes count as durable.
const WRITE_BACK_DELAY: Duration = Duration::from_secs(30);

/// The unsynced changes, oldest first. The lock is held while a change is made, so none slips past a power loss.
static CHANGES: Mutex<Vec<Change>> = Mutex::new(Vec::new());

/// What one sync covers.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Scope {
    Inode(u64),
    Directory(PathBuf),
}

struct Change {
    scope: Scope,
    made: Instant,
    undo: Undo,
}

enum Undo {
    Write { file: Arc<fs::File>, offset: u64, before: Vec<u8>, size_before: u64 },
    Name { new: PathBuf, old: Option<PathBuf> },
}

fn record(changes: &mut Vec<Change>, scope: Scope, undo: Undo) {
    changes.retain(|change| change.made.elapsed() < WRITE_BACK_DELAY);
    changes.push(Change { scope, made: Instant::now(), undo });
}

/// Calls `write`, which changes `len` bytes of `file`, and records how to undo that.
pub(super) fn write(
    file: &Arc<fs::File>,
    (offset, len): (u64, usize),
    write: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let (mut changes, metadata) = (CHANGES.lock(), file.metadata()?);
    let (mut before, size_before) = (vec![0; len], metadata.len());
    file.read_exact_at(&mut before[..len.min(size_before.saturating_sub(offset) as usize)], offset)?;
    write()?;
    record(&mut changes, Scope::Inode(metadata.ino()), Undo::Write { file: file.clone(), offset, before, size_before });
    Ok(())
}

/// Calls `make`, which gives a file the name `new` in place of `old` if any, and records how to undo that.
pub(super) fn name<T>(new: &Path, old: Option<&Path>, make: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let (mut changes, directory) = (CHANGES.lock(), new.parent().unwrap_or(new));
    let made = make()?;
    record(&mut changes, Scope::Directory(directory.into()), Undo::Name { new: new.into(), old: old.map(Into::into) });
    Ok(made)
}

pub(super) fn sync(scope: &Scope, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let started = Instant::now();
    sync()?;
    CHANGES.lock().retain(|change| change.scope != *scope || change.made > started);
    Ok(())
}

/// Loses some of the changes in a scope.
pub(super) fn lose(scope: &Scope) {
    lose_from(&mut CHANGES.lock(), scope);
}

/// Loses some of all changes, and kills the process.
pub(super) fn cut_power() {
    let mut changes = CHANGES.lock();
    while let Some(scope) = changes.last().map(|change| change.scope.clone()) {
        lose_from(&mut changes, &scope);
    }
    kill_process(getpid(), Signal::KILL).expect("a process may kill itself");
}

/// The oldest changes are kept, one is torn, and the rest are lost.
fn lose_from(changes: &mut Vec<Change>, scope: &Scope) {
    let own: Vec<_> = changes.extract_if(.., |change| change.scope == *scope).collect();
    let torn = random_id() as usize % own.len().max(1);
    for (at, change) in own.into_iter().enumerate().skip(torn).rev() {
        let is_lost = || at > torn || random_id().is_multiple_of(2);
        // The file may have been removed since.
        change.undo.apply(is_lost).ok();
    }
}

impl Undo {
    fn apply(self, is_lost: impl Fn() -> bool) -> io::Result<()> {
        match self {
            Self::Name { .. } if !is_lost() => Ok(()),
            Self::Name { new, old: Some(old) } => fs::rename(new, old),
            Self::Name { new, old: None } => fs::remove_file(new),
            Self::Write { file, mut offset, before, size_before } => {
                let (first, rest) = before.split_at(before.len().min(SECTOR_BYTES - offset as usize % SECTOR_BYTES));
                for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                    if is_lost() {
                        file.write_all_at(sector, offset)?;
                    }
                    offset += sector.len() as u64;
                }
                if offset > size_before && is_lost() { file.set_len(size_before) } else { Ok(()) }
            }
        }
    }
}
