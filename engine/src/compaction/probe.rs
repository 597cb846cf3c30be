use terrace_common::Result;

use crate::read::Source;
use crate::table::{Loader, Purpose, hash_row};
use crate::tree::Run;

/// Looks rows up, in key order, in runs that are not a job's inputs. Each keeps its last blocks at hand.
pub(super) struct Probe<'a>(Vec<(&'a Run, Loader<'a>)>);

impl<'a> Probe<'a> {
    /// The runs are newest first.
    pub fn new(runs: &'a [Run]) -> Self {
        Self(runs.iter().map(|run| (run, Loader::new(Purpose::Lookup))).collect())
    }

    /// Whether the row lies in the range of some file. Reads nothing.
    pub fn spans(&self, row: &[u8]) -> bool {
        self.0.iter().any(|(run, _)| run.find(row).is_some())
    }

    /// Also asks the filters of local files. A file that cannot be asked may hold anything.
    pub async fn may_hold(&mut self, row: &[u8]) -> bool {
        let hash = hash_row(row);
        for (run, loader) in &mut self.0 {
            let Some(file) = run.find(row) else { continue };
            if file.pin.is_none() || !matches!(file.table.locate((row, &[]), hash, loader).await, Ok(None)) {
                return true;
            }
        }
        false
    }

    /// The row's fragments, newest first, up to the first that is complete.
    pub async fn find(&mut self, row: &[u8]) -> Result<Vec<Source<'a>>> {
        let (hash, mut sources) = (hash_row(row), Vec::new());
        for (run, loader) in &mut self.0 {
            let Some(file) = run.find(row) else { continue };
            let found = file.table.find((row, &[]), hash, loader).await?;
            sources.extend(found.map(|found| Source::in_file(file, found, Loader::new(Purpose::Lookup))));
            if sources.last().is_some_and(Source::is_complete) {
                break;
            }
        }
        Ok(sources)
    }
}
