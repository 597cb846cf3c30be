//! What a flush or compaction read and wrote, for the event log.

use std::collections::HashSet;

use terrace_store::manifest::{FileEntry, RunEntry};

use crate::tree::Edit;

/// The sizes of a finished job, over all families.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct JobSummary {
    /// `flush`, or the [name](crate::Goal::name) of the compaction's goal.
    pub reason: &'static str,
    /// The SSTs that the job replaces, moves or drops. A flush and a promotion have none.
    pub input_files: usize,
    /// The bytes in use in those SSTs, or for a flush the size of the memtable.
    pub input_bytes: u64,
    /// The SSTs that the job has written. Those that only change their level do not count.
    pub output_files: usize,
    pub output_bytes: u64,
    /// The level of the newest input.
    pub input_level: Option<u32>,
    /// The deepest level that gains SSTs.
    pub output_level: Option<u32>,
}

impl JobSummary {
    pub(super) fn new(reason: &'static str, edit: &Edit, memtable_bytes: u64) -> Self {
        let removed: Vec<&RunEntry> = edit.trees.iter().flat_map(|tree| &tree.removed).collect();
        let added: Vec<&RunEntry> = edit.trees.iter().flat_map(|tree| &tree.added).collect();
        let inputs: Vec<&FileEntry> = removed.iter().flat_map(|run| &run.files).collect();
        let input_ids: HashSet<_> = inputs.iter().map(|file| file.id()).collect();
        let outputs: Vec<_> =
            added.iter().flat_map(|run| &run.files).filter(|file| !input_ids.contains(&file.id())).collect();
        Self {
            reason,
            input_files: inputs.len(),
            input_bytes: memtable_bytes + inputs.iter().map(|file| file.live_bytes).sum::<u64>(),
            output_files: outputs.len(),
            output_bytes: outputs.iter().map(|file| file.size).sum(),
            input_level: removed.iter().map(|run| run.level).min(),
            output_level: added.iter().map(|run| run.level).max(),
        }
    }
}
