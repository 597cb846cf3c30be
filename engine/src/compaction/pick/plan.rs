//! Why a compaction runs, what it reads, and where it writes.

use terrace_store::manifest::{FileEntry, RunEntry, is_fast};

/// What a compaction is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// What a region needs without being asked: few runs, levels within their targets, each family on its tier, and no
    /// data that is deleted, expired or has gone cold.
    Automatic,
    /// Writes promotion buffers to the hot levels, once they are large or old enough.
    Promote,
    /// Moves data from the fast levels to the slow ones.
    Demote,
    /// Drops an SST of the hot levels, however hot its rows are.
    Evict,
    /// Rewrites an SST that a split or a range delete has clipped.
    RewriteClipped,
    /// Merges all SSTs of each family.
    Full,
}

impl Goal {
    /// The goal's name in the event log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Automatic => "automatic",
            Self::Promote => "promote",
            Self::Demote => "demote",
            Self::Evict => "evict",
            Self::RewriteClipped => "rewrite_clipped",
            Self::Full => "full",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Plan {
    /// Newest first.
    pub inputs: Vec<RunEntry>,
    pub target: Target,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    /// The inputs are merged into this level.
    Level(u32),
    /// A trivial move: the inputs overlap nothing, and join the level as they are.
    Move(u32),
    /// A full compaction. The last fast level takes about this many bytes, and the last slow level the rest.
    Bottom { fast_bytes: u64 },
    /// The inputs are dropped unread.
    DeleteOnly,
}

impl Target {
    pub fn level(self) -> Option<u32> {
        match self {
            Self::Level(level) | Self::Move(level) => Some(level),
            Self::Bottom { .. } | Self::DeleteOnly => None,
        }
    }
}

impl Plan {
    /// For a flush or a promotion, whose rows come from memory.
    pub fn without_inputs(level: u32) -> Self {
        Self { inputs: Vec::new(), target: Target::Level(level) }
    }

    /// For a move: the inputs in their new level.
    pub fn moved(&self) -> Option<RunEntry> {
        let Target::Move(level) = self.target else { return None };
        Some(RunEntry { level, files: in_key_order(&self.inputs).into_iter().cloned().collect() })
    }

    pub fn may_change_hot_or_slow_levels(&self) -> bool {
        let mut levels = self.inputs.iter().map(|run| run.level).chain(self.target.level());
        matches!(self.target, Target::Bottom { .. }) || !levels.all(is_fast)
    }
}

pub(super) fn in_key_order(runs: &[RunEntry]) -> Vec<&FileEntry> {
    let mut files: Vec<_> = runs.iter().flat_map(|run| &run.files).collect();
    files.sort_by_key(|file| &file.start);
    files
}

/// The inputs of a plan for one SST.
pub(super) fn single_file(level: u32, file: &FileEntry) -> Vec<RunEntry> {
    vec![RunEntry { level, files: vec![file.clone()] }]
}
