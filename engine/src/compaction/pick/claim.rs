//! Decides which compactions of one region may run at the same time.
//!
//! Claims only prevent wasted work. An edit that conflicts with an earlier one is refused whatever was claimed.

use terrace_store::FileId;
use terrace_store::manifest::{FAST_LEVELS, is_fast};

use super::plan::{Plan, Target};

/// Which of a node's workers a compaction needs. Merges of slow runs can take minutes, so they have workers of their own,
/// and cannot hold up the short jobs that keep writes flowing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pool {
    Local,
    Slow,
}

/// What one plan needs for itself until its edit is applied.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    family: u32,
    files: Vec<FileId>,
    /// A bit for each fast level that data leaves, passes or enters. Two such jobs could write overlapping SSTs into one
    /// level, and the second edit would be refused.
    fast_levels: u8,
    /// Whether the edit must match the tree's revision, and raises it.
    revision: bool,
}

impl Claim {
    pub fn new(family: u32, plan: &Plan) -> Self {
        let levels = || plan.inputs.iter().map(|run| run.level).chain(plan.target.level());
        let (first, last) = match plan.target {
            Target::Bottom { .. } => (0, u32::MAX),
            _ => (levels().min().unwrap_or(u32::MAX), levels().max().unwrap_or(0)),
        };
        let stays_in_level0 = plan.stack() == Some(0);
        let fast_levels = match is_fast(first) && !stays_in_level0 {
            true => (first..=last.min(*FAST_LEVELS.end())).fold(0, |bits, level| bits | 1 << level),
            false => 0,
        };
        let files = plan.inputs.iter().flat_map(|run| &run.files).map(|file| file.id()).collect();
        Self { family, files, fast_levels, revision: plan.needs_revision() }
    }

    /// For a job that only renames these SSTs.
    pub fn of_files(family: u32, files: Vec<FileId>) -> Self {
        Self { family, files, fast_levels: 0, revision: false }
    }

    pub fn holds(&self, family: u32, file: FileId) -> bool {
        self.family == family && self.files.contains(&file)
    }

    pub fn conflicts_with(&self, other: &Self) -> bool {
        self.family == other.family
            && (self.revision && other.revision
                || self.fast_levels & other.fast_levels != 0
                || self.files.iter().any(|file| other.files.contains(file)))
    }
}

/// Limits the plans that a picker may return. The default allows all.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Scope<'a> {
    pub pool: Option<Pool>,
    /// Those of the region's running compactions.
    pub claims: &'a [Claim],
}
