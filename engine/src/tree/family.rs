//! One family's LSM tree.

use std::sync::Arc;

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{Family, FamilyId, Placement, Result, TableId};
use terrace_store::manifest::{Cutoff, Retention, RunEntry, TreeManifest, is_slow};
use terrace_store::sst::Position;

use super::run::Run;
use crate::fragment::{Floor, Fold, FoldRules, Piece, PieceWriter, Progress};
use crate::heat::{PromotionBuffer, TreeId};
use crate::options::Tuning;
use crate::sst::TableCache;

/// Whether a family's hot rows are copied to the hot levels.
pub(crate) fn promotes(family: &Family, tuning: &Tuning) -> bool {
    tuning.caching.promotion && family.placement != Placement::Slow
}

/// A [`TreeManifest`] with readers for its SSTs.
#[derive(Debug)]
pub(crate) struct Tree {
    pub family: FamilyId,
    pub name: Arc<str>,
    pub retention: Retention,
    pub cutoffs: Vec<Cutoff>,
    /// The runs of the fast and slow levels, newest first. Together they hold all flushed rows.
    pub runs: Vec<Run>,
    /// The runs of the hot levels, newest first. They hold only copies.
    pub hot: Vec<Run>,
    pub has_slow_files: bool,
    pub id: TreeId,
    /// Whether gets promote hot rows. They do not while the tree has cutoffs: a copy would carry the current schema
    /// generation, so the cutoffs would not apply to older deltas above it as they should.
    pub promotes: bool,
    pub promotions: Arc<PromotionBuffer>,
}

impl Tree {
    pub fn open(
        table_cache: &TableCache,
        tuning: &Tuning,
        table: TableId,
        manifest: &TreeManifest,
        family: &Family,
        promotions: Arc<PromotionBuffer>,
    ) -> Self {
        let entries = |hot: bool| manifest.runs.iter().filter(move |run| run.is_hot() == hot);
        let rows = entries(false).flat_map(|run| &run.files).fold(1, |rows, file| file.rows.saturating_add(rows));
        let open = |entry: &RunEntry| {
            let mut run = Run::open(entry, table_cache);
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
            id: TreeId::new(table, FamilyId(manifest.family)),
            promotes: promotes(family, tuning) && manifest.cutoffs.is_empty(),
            promotions,
        }
    }

    /// The runs of all levels, including the hot ones.
    pub fn all_runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter().chain(&self.hot)
    }

    pub fn rules(&self, now_ms: u64) -> FoldRules<'_> {
        FoldRules { retention: self.retention, cutoffs: &self.cutoffs, now_ms }
    }

    /// Folds all of a row's fragments into one complete piece, for the row cache or the promotion buffer. Returns
    /// `None` if a fragment has several pieces. The fragments come newest first, each with its schema generation. The
    /// result belongs to the current generation.
    pub fn fold_row<'a>(
        &'a self,
        fragments: impl IntoIterator<Item = (&'a [u8], u64)>,
    ) -> Result<Option<Bytes>, Malformed> {
        // Fold at time 0, when nothing has expired. Each read applies expiry with its own time.
        fold_complete(fragments, self.rules(0))
    }
}

/// See [`Tree::fold_row`].
pub(super) fn fold_complete<'a>(
    fragments: impl IntoIterator<Item = (&'a [u8], u64)>,
    rules: FoldRules<'a>,
) -> Result<Option<Bytes>, Malformed> {
    let pieces = fragments.into_iter().map(|(piece, generation)| Ok((Piece::parse(piece)?, generation)));
    let start = Progress::default();
    let mut fold = Fold::new(pieces, &start, rules)?;
    if fold.end().is_some() {
        return Ok(None);
    }
    let (mut writer, mut only) = (PieceWriter::new(usize::MAX), None);
    let mut emit = |_: Position<&[u8]>, piece: Vec<u8>| {
        only = Some(piece.into());
        Ok::<_, Malformed>(())
    };
    writer.start(Floor::COMPLETE);
    while let Some(column) = fold.next()? {
        writer.push(column, &mut emit)?;
    }
    writer.finish(None, &mut emit)?;
    Ok(only)
}
