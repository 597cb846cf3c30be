//! Why a compaction runs, what it reads, and where it writes.

use terrace_store::manifest::{FileEntry, RunEntry, SLOW_STACK, TreeManifest, is_fast, is_slow};

use crate::tree::TreeEdit;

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
    /// Whether the output takes the inputs' place in the target's stack, or goes on top of it if they come from elsewhere.
    /// Such a plan needs cluster version 2.
    pub is_in_stack: bool,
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
    pub fn new(inputs: Vec<RunEntry>, target: Target) -> Self {
        Self { inputs, target, is_in_stack: false }
    }

    pub fn in_stack(inputs: Vec<RunEntry>, target: Target) -> Self {
        Self { inputs, target, is_in_stack: true }
    }

    /// For a flush or a promotion, whose rows come from memory.
    pub fn without_inputs(level: u32) -> Self {
        Self::new(Vec::new(), Target::Level(level))
    }

    /// For a move: the inputs in their new level.
    pub fn moved(&self) -> Option<RunEntry> {
        let Target::Move(level) = self.target else { return None };
        Some(RunEntry { level, files: in_key_order(&self.inputs).into_iter().cloned().collect() })
    }

    /// The stack that the output goes into, if the plan [is in one](Self::is_in_stack).
    pub fn stack(&self) -> Option<u32> {
        self.target.level().filter(|_| self.is_in_stack).map(|level| if is_slow(level) { SLOW_STACK } else { level })
    }

    pub fn input_bytes(&self) -> u64 {
        self.inputs.iter().flat_map(|run| &run.files).map(|file| file.live_bytes).sum()
    }

    /// Whether it only replaces runs of the slow stack. That changes no row's fold, so every hot copy stays valid.
    pub fn is_slow_merge(&self) -> bool {
        self.stack() == Some(SLOW_STACK) && self.inputs.iter().all(|run| is_slow(run.level))
    }

    /// Whether the edit must match the tree's revision.
    pub fn needs_revision(&self) -> bool {
        let mut levels = self.inputs.iter().map(|run| run.level).chain(self.target.level());
        matches!(self.target, Target::Bottom { .. }) || !levels.all(is_fast) && !self.is_slow_merge()
    }

    /// The changes to `tree`, for which the plan was made, once its job has produced `added`.
    pub fn edits(&self, tree: &TreeManifest, mut added: Vec<RunEntry>) -> Vec<TreeEdit> {
        let (family, revision) = (tree.family, Some(tree.revision));
        // A merge of slow runs must not depend on the revision, or promotions would abort every long one. The copies that
        // it has made do depend on it: a demotion may have changed their rows meanwhile.
        let copies = Vec::from_iter(added.extract_if(.., |run| run.is_hot() && self.is_slow_merge()));
        let mut edits = vec![TreeEdit {
            family,
            removed: self.inputs.clone(),
            added,
            revision: revision.filter(|_| self.needs_revision()),
            stack: self.stack(),
            is_optional: false,
        }];
        if !copies.is_empty() {
            edits.push(TreeEdit { family, added: copies, revision, is_optional: true, ..TreeEdit::default() });
        }
        edits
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
