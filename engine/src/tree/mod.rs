//! A family's files, as sorted runs from newest to oldest.
//!
//! Age is position: files hold no sequence numbers, so any region can adopt them.
//!
//! ```text
//! level 0      a stack of runs, which overlap        pinned on local disk
//! levels 1-3   one run each: the fast levels         pinned on local disk
//! level 4      a stack of runs of hot copies         pinned on local disk
//! levels 5-6   one run each: the hot levels          pinned on local disk
//! levels 7-8   one run each: the slow levels         in the shared store only
//! ```
//!
//! Each tier fills from its last level upwards. Levels 4 to 6 hold only copies of what the slow levels fold to.

mod cut;
mod damage;
mod edit;
mod entry;
mod manifest;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::{Family, FamilyId, KeyRange, Placement, TableId};

use crate::fragment::{Cutoff, Retention, Rules};
use crate::heat::{Promoted, Subject};
use crate::table::Table;
use crate::tier::{Pin, Shelf};
use crate::{Engine, Tuning};
pub use damage::FileUse;
pub use edit::Edit;
pub(crate) use edit::TreeEdit;
pub(crate) use entry::{FileEntry, RunEntry};
pub use manifest::Manifest;
pub(crate) use manifest::TreeManifest;

pub(crate) const FAST_LEVELS: RangeInclusive<u32> = 1..=3;
pub(crate) const HOT_STACK: u32 = 4;
pub(crate) const HOT_LEVELS: RangeInclusive<u32> = 5..=6;
pub(crate) const SLOW_LEVELS: RangeInclusive<u32> = 7..=8;

/// Whether a level may have several runs.
pub(crate) fn is_stack(level: u32) -> bool {
    level == 0 || level == HOT_STACK
}

pub(crate) fn is_fast(level: u32) -> bool {
    level <= *FAST_LEVELS.end()
}

pub(crate) fn is_hot(level: u32) -> bool {
    level == HOT_STACK || HOT_LEVELS.contains(&level)
}

pub(crate) fn is_slow(level: u32) -> bool {
    SLOW_LEVELS.contains(&level)
}

/// Whether a family's hot rows are copied to the hot levels.
pub(crate) fn promotes(family: &Family, tuning: &Tuning) -> bool {
    tuning.caching.promotion && family.placement != Placement::Slow
}

/// A [`TreeManifest`] whose files can be read.
#[derive(Debug)]
pub(crate) struct Tree {
    pub family: FamilyId,
    pub name: Arc<str>,
    pub retention: Retention,
    pub cutoffs: Vec<Cutoff>,
    /// The fast and slow levels, which hold all rows, and apart from them the hot ones.
    pub runs: Vec<Run>,
    pub hot: Vec<Run>,
    pub has_slow_files: bool,
    pub subject: Subject,
    /// Not while there are cutoffs: a copy would have passed them, and older deltas above it would not.
    pub promotes: bool,
    pub promoted: Arc<Promoted>,
}

impl Tree {
    pub fn open(
        engine: &Engine,
        table: TableId,
        manifest: &TreeManifest,
        family: &Family,
        promoted: Arc<Promoted>,
    ) -> Self {
        let entries = |hot: bool| manifest.runs.iter().filter(move |run| run.is_hot() == hot);
        let rows = entries(false).flat_map(|run| &run.files).fold(1, |rows, file| file.rows.saturating_add(rows));
        let open = |entry: &RunEntry| {
            let mut run = Run::open(entry, &engine.0.shelf);
            let bytes = entry.files.iter().fold(0, |bytes, file| file.size.saturating_add(bytes));
            run.0.iter_mut().for_each(|file| file.stride_bytes = bytes / rows);
            run
        };
        Self {
            family: FamilyId(manifest.family),
            name: family.name.as_str().into(),
            retention: Retention::of(family),
            cutoffs: manifest.cutoffs.clone(),
            runs: entries(false).map(open).collect(),
            hot: entries(true).map(open).collect(),
            has_slow_files: manifest.runs.iter().any(|run| is_slow(run.level)),
            subject: Subject::new(table, FamilyId(manifest.family)),
            promotes: promotes(family, &engine.0.tuning) && manifest.cutoffs.is_empty(),
            promoted,
        }
    }

    /// Those of the hot levels too.
    pub fn all_runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().chain(&self.hot)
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
    /// For a file of the compaction buffer, that of the file which it stands in for.
    pub level: u32,
    pub generation: u64,
    pub max_timestamp: u64,
    /// How much of its run a scan passes for each row of the tree, if keys are spread evenly. 0 if unknown.
    pub stride_bytes: u64,
    pub table: Arc<Table>,
    pub pin: Option<Pin>,
}

impl Run {
    pub fn open(run: &RunEntry, shelf: &Arc<Shelf>) -> Self {
        let open = |file: &FileEntry| {
            let table = shelf.table(file.id(), file.size);
            let pin = (!is_slow(run.level)).then(|| Pin::new(table.clone()));
            table.is_hot.store(run.is_hot(), Relaxed);
            let FileEntry { generation, max_timestamp, .. } = *file;
            RunFile { keys: file.keys(), level: run.level, generation, max_timestamp, stride_bytes: 0, table, pin }
        };
        Self(run.files.iter().map(open).collect())
    }

    /// The file whose range holds `row`.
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

/// Of files in key order, each with a start and an end, the one that holds `row`.
fn find<'a, T>(files: &'a [T], row: &[u8], ends: impl Fn(&T) -> (&[u8], &[u8])) -> Option<&'a T> {
    files.get(files.partition_point(|file| ends(file).1 <= row)).filter(|file| ends(file).0 <= row)
}

fn overlapping<'a, T>(files: &'a [T], range: &KeyRange, ends: impl Fn(&T) -> (&[u8], &[u8])) -> &'a [T] {
    let files = &files[files.partition_point(|file| *ends(file).1 <= range.start[..])..];
    &files[..files.partition_point(|file| range.ends_after(ends(file).0))]
}
