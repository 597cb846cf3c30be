//! A family's files, as sorted runs from newest to oldest.
//!
//! Age is position: files hold no sequence numbers, so any region can adopt them.
//!
//! ```text
//! level 0      any number of runs, which overlap     pinned on local disk
//! levels 1-3   one run each: the fast levels         pinned on local disk
//! levels 5-6   one run each: the slow levels         in the shared store only
//! ```
//!
//! Level 4 is left free for copies of slow rows. Each tier fills from its last level upwards.

mod cut;
mod edit;
mod manifest;

use std::ops::RangeInclusive;
use std::sync::Arc;

use terrace_common::{Family, FamilyId, KeyRange};

use crate::fragment::{Cutoff, Retention, Rules};
use crate::table::Table;
use crate::tier::{Pin, Shelf};
pub use edit::Edit;
pub(crate) use edit::TreeEdit;
pub use manifest::Manifest;
pub(crate) use manifest::{FileEntry, RunEntry, TreeManifest};

pub(crate) const FAST_LEVELS: RangeInclusive<u32> = 1..=3;
pub(crate) const SLOW_LEVELS: RangeInclusive<u32> = 5..=6;

pub(crate) fn is_slow(level: u32) -> bool {
    SLOW_LEVELS.contains(&level)
}

/// A [`TreeManifest`] whose files can be read.
#[derive(Debug)]
pub(crate) struct Tree {
    pub family: FamilyId,
    pub name: Arc<str>,
    pub retention: Retention,
    pub cutoffs: Vec<Cutoff>,
    pub runs: Vec<Run>,
}

impl Tree {
    pub fn open(manifest: &TreeManifest, family: &Family, shelf: &Arc<Shelf>) -> Self {
        Self {
            family: FamilyId(manifest.family),
            name: family.name.as_str().into(),
            retention: Retention::of(family),
            cutoffs: manifest.cutoffs.clone(),
            runs: manifest.runs.iter().map(|run| Run::open(run, shelf)).collect(),
        }
    }

    pub fn rules(&self, now_ms: u64) -> Rules<'_> {
        Rules { retention: self.retention, cutoffs: &self.cutoffs, now_ms }
    }
}

/// Files in key order that do not overlap.
#[derive(Debug, Default)]
pub(crate) struct Run(pub Vec<RunFile>);

#[derive(Debug, Clone)]
pub(crate) struct RunFile {
    /// The rows of the file that belong to the run. It always has an end.
    pub keys: KeyRange,
    pub generation: u64,
    pub max_timestamp: u64,
    pub table: Arc<Table>,
    pub pin: Option<Pin>,
}

impl Run {
    pub fn open(run: &RunEntry, shelf: &Arc<Shelf>) -> Self {
        let open = |file: &FileEntry| {
            let table = shelf.table(file.id(), file.size);
            let pin = (!is_slow(run.level)).then(|| Pin::new(table.clone()));
            RunFile { keys: file.keys(), generation: file.generation, max_timestamp: file.max_timestamp, table, pin }
        };
        Self(run.files.iter().map(open).collect())
    }

    /// The file whose range holds `row`.
    pub fn find(&self, row: &[u8]) -> Option<&RunFile> {
        self.0.get(self.0.partition_point(|file| file.keys.end[..] <= *row)).filter(|file| file.keys.start[..] <= *row)
    }

    pub fn clip(&self, range: &KeyRange) -> Self {
        let clip = |file: &RunFile| Some(RunFile { keys: file.keys.intersect(range)?, ..file.clone() });
        Self(self.overlapping(range).iter().filter_map(clip).collect())
    }

    pub fn overlapping(&self, range: &KeyRange) -> &[RunFile] {
        let files = &self.0[self.0.partition_point(|file| file.keys.end <= range.start)..];
        &files[..files.partition_point(|file| range.ends_after(&file.keys.start))]
    }
}
