//! The manifest of one column family's LSM tree.

use terrace_common::KeyRange;

use super::entry::{FileEntry, RunEntry};
use super::levels::{SLOW_LEVELS, SLOW_STACK, is_stack};
use super::retention::Cutoff;

#[derive(Clone, PartialEq, prost::Message)]
pub struct TreeManifest {
    #[prost(uint32, tag = "1")]
    pub family: u32,
    /// Newest first, and so by rising level. No run is empty.
    #[prost(message, repeated, tag = "2")]
    pub runs: Vec<RunEntry>,
    /// Oldest first. A cutoff is kept until every SST that was written before it has been compacted.
    #[prost(message, repeated, tag = "3")]
    pub cutoffs: Vec<Cutoff>,
    /// Rises with every change of the hot levels, or of what the slow levels fold to. Such an edit is refused unless it was
    /// planned at the current revision. Comparing input files would miss a conflict: one edit may have added a hot copy of
    /// a row that the other changes.
    #[prost(uint64, tag = "4")]
    pub revision: u64,
}

impl TreeManifest {
    pub fn files(&self) -> impl Iterator<Item = &FileEntry> {
        self.runs.iter().flat_map(|run| &run.files)
    }

    /// The files of a level that has one run.
    pub fn level(&self, level: u32) -> &[FileEntry] {
        self.runs.iter().find(|run| run.level == level).map_or(&[], |run| &run.files)
    }

    /// The files that overlap `range`, in a level that has one run.
    pub fn overlapping(&self, level: u32, range: &KeyRange) -> &[FileEntry] {
        self.runs.iter().find(|run| run.level == level).map_or(&[], |run| run.overlapping(range))
    }

    /// The runs of a level that may have several.
    pub fn stack(&self, level: u32) -> &[RunEntry] {
        let runs = &self.runs[self.runs.partition_point(|run| run.level < level)..];
        &runs[..runs.partition_point(|run| run.level == level)]
    }

    /// The live bytes of the levels that `in_level` accepts.
    pub fn bytes(&self, in_level: impl Fn(u32) -> bool) -> u64 {
        self.runs.iter().filter(|run| in_level(run.level)).flat_map(|run| &run.files).map(|file| file.live_bytes).sum()
    }

    /// Removes empty runs, and cutoffs that no longer apply to any SST.
    pub fn prune(&mut self) {
        self.runs.retain(|run| !run.files.is_empty());
        let oldest = self.files().map(|file| file.generation).min().unwrap_or(u64::MAX);
        self.cutoffs.retain(|cutoff| cutoff.generation > oldest);
    }

    /// Whether the runs are in order of level, and each run's files are in key order without overlap.
    pub fn is_well_formed(&self) -> bool {
        let is_well_formed = |run: &RunEntry| {
            run.level <= *SLOW_LEVELS.end()
                && run.files.iter().all(|file| file.start < file.end)
                && run.files.is_sorted_by(|a, b| a.end <= b.start)
        };
        let has_many_runs = |level| is_stack(level) || level == SLOW_STACK;
        self.runs.iter().all(is_well_formed)
            && self.runs.is_sorted_by(|a, b| a.level < b.level || a.level == b.level && has_many_runs(a.level))
    }
}
