//! The list of a region's files. It is stored as Protocol Buffers, inside Raft snapshots.

mod cut;
mod damage;
mod entry;
mod levels;
mod retention;

use terrace_common::{Error, KeyRange, Result, Schema};

use crate::FileId;
pub use cut::FULL_SHARE;
pub use damage::FileUse;
pub use entry::{FileEntry, RunEntry, find, overlapping};
pub use levels::{FAST_LEVELS, HOT_LEVELS, HOT_STACK, SLOW_LEVELS, is_fast, is_hot, is_slow, is_stack};
pub use retention::{Cutoff, Retention};

/// Everything that a region has flushed.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Manifest {
    #[prost(message, repeated, tag = "1")]
    pub trees: Vec<TreeManifest>,
    /// At least the highest timestamp of any version with a time to live of its own.
    #[prost(uint64, tag = "2")]
    pub max_expiring_timestamp: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct TreeManifest {
    #[prost(uint32, tag = "1")]
    pub family: u32,
    /// Newest first. None is empty.
    #[prost(message, repeated, tag = "2")]
    pub runs: Vec<RunEntry>,
    /// Oldest first. Each lasts until the files from before it have been compacted.
    #[prost(message, repeated, tag = "3")]
    pub cutoffs: Vec<Cutoff>,
    /// Rises with every change of the hot or slow levels. Their inputs do not show whether such edits conflict, since
    /// one may have added a copy of a row that the other changes.
    #[prost(uint64, tag = "4")]
    pub revision: u64,
}

impl Manifest {
    /// Reads what [`prost::Message::encode`] wrote.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let manifest: Self =
            prost::Message::decode(bytes).map_err(|_| Error::corrupt("the list of files is malformed"))?;
        manifest.check().map(|()| manifest)
    }

    /// The size of each file in use.
    pub fn sizes(&self) -> impl Iterator<Item = (FileId, u64)> {
        self.trees.iter().flat_map(TreeManifest::files).map(|file| (file.id(), file.size))
    }

    /// Points the entries at copies of their files.
    pub fn rename_files(&mut self, mut rename: impl FnMut(FileId) -> FileId) {
        for file in self.trees.iter_mut().flat_map(|tree| &mut tree.runs).flat_map(|run| &mut run.files) {
            file.set_id(rename(file.id()));
        }
    }

    /// Whether files from before a loosening of a family's limits are still waiting to be compacted.
    pub fn has_cutoffs(&self) -> bool {
        self.trees.iter().any(|tree| !tree.cutoffs.is_empty())
    }

    /// Takes in the files of a region that has the same families and higher keys. No file is rewritten.
    pub fn append(&mut self, upper: Self) -> Result<()> {
        if self.has_cutoffs() || upper.has_cutoffs() {
            return Err(Error::unavailable("a compaction after a change of the table's families must finish first"));
        }
        self.max_expiring_timestamp = self.max_expiring_timestamp.max(upper.max_expiring_timestamp);
        for upper in upper.trees {
            let Some(tree) = self.trees.iter_mut().find(|tree| tree.family == upper.family) else {
                return Err(Error::unavailable("the regions have different families"));
            };
            tree.revision = tree.revision.max(upper.revision) + 1;
            // No row is in both, so the runs of a stack can be paired in any way that keeps each side's order.
            let levels = upper.runs.chunk_by(|a, b| a.level == b.level);
            for (rank, run) in levels.flat_map(|runs| runs.iter().cloned().enumerate()) {
                let at = tree.runs.partition_point(|other| other.level < run.level) + rank;
                match tree.runs.get_mut(at).filter(|other| other.level == run.level) {
                    Some(other) => other.files.extend(run.files),
                    None => tree.runs.insert(at, run),
                }
            }
        }
        self.check()
    }

    /// The files in use, possibly more than once.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.trees.iter().flat_map(TreeManifest::files).map(FileEntry::id)
    }

    /// Keeps only the rows in `ranges`, which are sorted and do not overlap. No file is rewritten.
    pub fn clip(&mut self, ranges: &[KeyRange]) {
        for tree in &mut self.trees {
            for run in &mut tree.runs {
                run.files =
                    run.files.iter().flat_map(|file| ranges.iter().filter_map(|range| file.clip(range))).collect();
            }
            tree.revision += 1;
            tree.prune();
        }
    }

    /// Makes the trees those of `schema`'s families, in its order.
    pub fn align(&mut self, schema: &Schema) {
        let mut trees = std::mem::take(&mut self.trees);
        for (id, _) in &schema.families {
            let tree = trees.iter().position(|tree| tree.family == id.0).map(|at| trees.swap_remove(at));
            self.trees.push(tree.unwrap_or(TreeManifest { family: id.0, ..TreeManifest::default() }));
        }
    }

    /// Records the limits that a change of schema loosens.
    pub fn alter(&mut self, old: &Schema, new: &Schema, now_ms: u64) {
        self.align(new);
        for (tree, (id, family)) in self.trees.iter_mut().zip(&new.families) {
            tree.revision += 1;
            let before = old.families.iter().find(|(old, _)| old == id).map(|(_, family)| Retention::of(family));
            if let Some(retention) = before.filter(|before| before.is_loosened_by(&Retention::of(family))) {
                tree.cutoffs.push(Cutoff { generation: new.generation, retention, at_ms: now_ms });
                tree.prune();
            }
        }
    }

    pub fn check(&self) -> Result<()> {
        let sound = self.trees.iter().all(TreeManifest::is_sound);
        if sound { Ok(()) } else { Err(Error::corrupt("the list of files is out of order")) }
    }
}

impl TreeManifest {
    pub fn files(&self) -> impl Iterator<Item = &FileEntry> {
        self.runs.iter().flat_map(|run| &run.files)
    }

    /// The files of a level that has one run.
    pub fn level(&self, level: u32) -> &[FileEntry] {
        self.runs.iter().find(|run| run.level == level).map_or(&[], |run| &run.files)
    }

    /// Those of its files that hold keys of `range`.
    pub fn overlapping(&self, level: u32, range: &KeyRange) -> &[FileEntry] {
        self.runs.iter().find(|run| run.level == level).map_or(&[], |run| run.overlapping(range))
    }

    /// The runs of a level that may have several.
    pub fn stack(&self, level: u32) -> &[RunEntry] {
        let runs = &self.runs[self.runs.partition_point(|run| run.level < level)..];
        &runs[..runs.partition_point(|run| run.level == level)]
    }

    pub fn bytes(&self, in_level: impl Fn(u32) -> bool) -> u64 {
        self.runs.iter().filter(|run| in_level(run.level)).flat_map(|run| &run.files).map(|file| file.live_bytes).sum()
    }

    pub fn prune(&mut self) {
        self.runs.retain(|run| !run.files.is_empty());
        let oldest = self.files().map(|file| file.generation).min().unwrap_or(u64::MAX);
        self.cutoffs.retain(|cutoff| cutoff.generation > oldest);
    }

    pub fn is_sound(&self) -> bool {
        let run_is_sound = |run: &RunEntry| {
            run.level <= *SLOW_LEVELS.end()
                && run.files.iter().all(|file| file.start < file.end)
                && run.files.is_sorted_by(|a, b| a.end <= b.start)
        };
        self.runs.iter().all(run_is_sound)
            && self.runs.is_sorted_by(|a, b| a.level < b.level || a.level == b.level && is_stack(a.level))
    }
}

#[deprecated(note = "use FULL_SHARE")]
pub const WHOLE: u32 = FULL_SHARE;
