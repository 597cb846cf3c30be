//! A sorted run, with readers for its SSTs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::KeyRange;
use terrace_store::manifest::{FileEntry, RunEntry, find, is_slow, overlapping};

use crate::placement::SstPin;
use crate::sst::{Sst, TableCache};

/// SSTs in key order that do not overlap.
#[derive(Debug, Default)]
pub(crate) struct Run(pub Vec<RunFile>);

#[derive(Debug, Clone)]
pub(crate) struct RunFile {
    /// The range that the SST is clipped to in this run. It always has an end.
    pub keys: KeyRange,
    /// For a substitute in the compaction buffer, the level of the SST that it replaces.
    pub level: u32,
    /// The schema generation that the SST was written under.
    pub generation: u64,
    pub max_timestamp: u64,
    /// How many bytes of this run a scan passes for each row of the tree, if keys are spread evenly. 0 if unknown.
    pub stride_bytes: u64,
    pub sst: Arc<Sst>,
    /// `None` in the slow levels.
    pub pin: Option<SstPin>,
}

impl Run {
    pub fn open(run: &RunEntry, table_cache: &TableCache) -> Self {
        let open = |file: &FileEntry| {
            let sst = table_cache.get(file.id(), file.size);
            let pin = (!is_slow(run.level)).then(|| SstPin::new(sst.clone()));
            if is_slow(run.level) {
                sst.index.tail_bytes.store(file.tail_bytes, Relaxed);
                sst.want_index();
            }
            sst.is_hot.store(run.is_hot(), Relaxed);
            let FileEntry { generation, max_timestamp, .. } = *file;
            RunFile { keys: file.keys(), level: run.level, generation, max_timestamp, stride_bytes: 0, sst, pin }
        };
        Self(run.files.iter().map(open).collect())
    }

    /// The SST whose range holds `row`.
    pub fn find(&self, row: &[u8]) -> Option<&RunFile> {
        find(&self.0, row, |file| (&file.keys.start, &file.keys.end))
    }

    pub fn clip(&self, range: &KeyRange) -> Self {
        let clip = |file: &RunFile| Some(RunFile { keys: file.keys.intersect(range)?, ..file.clone() });
        Self(self.overlapping(range).iter().filter_map(clip).collect())
    }

    pub fn overlapping(&self, range: &KeyRange) -> &[RunFile] {
        overlapping(&self.0, range, |file| (&file.keys.start, &file.keys.end))
    }
}
