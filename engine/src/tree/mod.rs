//! A family's files, as sorted runs from newest to oldest.

mod cut;
mod edit;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::{Family, FamilyId, KeyRange, Placement, TableId};
use terrace_store::manifest::{find, overlapping};

use crate::fragment::{Cutoff, Retention, Rules};
use crate::heat::{Promoted, Subject};
use crate::table::Table;
use crate::tier::{Pin, Shelf};
use crate::{Engine, Tuning};
pub use edit::Edit;
pub(crate) use edit::TreeEdit;
pub(crate) use terrace_store::manifest::{
    FAST_LEVELS, FileEntry, HOT_LEVELS, HOT_STACK, Manifest, RunEntry, SLOW_LEVELS, TreeManifest, is_fast, is_hot,
    is_slow, is_stack,
};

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
