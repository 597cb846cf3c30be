//! Point lookups by a job in runs that are not its inputs.

use terrace_common::Result;
use terrace_store::Store;
use terrace_store::sst::Position;

use crate::hash::hash_row;
use crate::read::Fragment;
use crate::sst::{BlockLoader, ReadMode};
use crate::tree::{Run, RunFile};

/// Looks rows up in key order. It keeps each run's last index partition and read window, which the next row often
/// needs.
pub(super) struct RunProbe<'a> {
    runs: Vec<(&'a Run, BlockLoader<'a>)>,
    store: &'a Store,
}

impl<'a> RunProbe<'a> {
    /// The runs are newest first.
    pub fn new(runs: &'a [Run], store: &'a Store) -> Self {
        Self { runs: runs.iter().map(|run| (run, BlockLoader::new(ReadMode::Lookup(store)))).collect(), store }
    }

    /// Whether the row lies in the key range of some SST. Reads nothing.
    pub fn spans(&self, row: &[u8]) -> bool {
        self.runs.iter().any(|(run, _)| run.find(row).is_some())
    }

    /// Like [`Self::spans`], but also consults the Bloom filters of pinned SSTs. A slow or unreadable SST may hold any
    /// row.
    pub async fn may_hold(&mut self, row: &[u8]) -> bool {
        let hash = hash_row(row);
        for (run, loader) in &mut self.runs {
            let Some(file) = run.find(row) else { continue };
            if file.pin.is_none() || !matches!(file.sst.locate((row, Position::START), hash, loader).await, Ok(None)) {
                return true;
            }
        }
        false
    }

    /// Whether the Bloom filters pass the row, including those of slow SSTs. It makes no request to the store, and returns
    /// `None` if the answer depends on a filter that is not on local disk.
    pub async fn passes_filters(&mut self, row: &[u8]) -> Option<bool> {
        let (hash, mut answer) = (hash_row(row), Some(false));
        for (run, loader) in &mut self.runs {
            let Some(RunFile { sst, .. }) = run.find(row) else { continue };
            if sst.local_file().is_none() && !sst.io.indexes.contains(sst.id) {
                answer = None;
                continue;
            }
            match sst.locate((row, Position::START), hash, loader).await {
                Ok(Some(_)) => return Some(true),
                Ok(None) => {}
                Err(_) => answer = None,
            }
        }
        answer
    }

    /// The row's fragments, newest first, up to the first that is complete.
    pub async fn find(&mut self, row: &[u8]) -> Result<Vec<Fragment<'a>>> {
        let (hash, mut fragments) = (hash_row(row), Vec::new());
        for (run, loader) in &mut self.runs {
            let Some(file) = run.find(row) else { continue };
            let found = file.sst.find((row, Position::START), hash, loader).await?;
            fragments.extend(
                found.map(|found| Fragment::in_file(file, found, BlockLoader::new(ReadMode::Lookup(self.store)))),
            );
            if fragments.last().is_some_and(Fragment::is_complete) {
                break;
            }
        }
        Ok(fragments)
    }
}
