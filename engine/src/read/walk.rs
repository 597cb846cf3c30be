//! The walk over a row's folded columns. It loads only the pieces that its caller needs.
//!
//! In a long history the walk *jumps* to the start of a time range, or to where a scan's last page ended. The pieces there
//! give an upper bound on the number of newer versions, which nearly always proves that the family's limits keep what is
//! read. Otherwise the walk *replays* the column from its start, to count exactly.

use std::ops::Range;

use bytes::Bytes;
use terrace_common::{KeyRange, Result};
use terrace_env::cpu;
use terrace_store::sst::Position;

use super::fragments::{Fragment, RowFragments};
use crate::fragment::{Column, FoldRules, Progress};

/// About what it takes to fold a column and make its cell.
const COLUMN_NS: u64 = 100;
/// A larger piece holds one large version, or a whole history from an SST of version 1.
const LARGE_PIECE_BYTES: usize = 1 << 20;

/// The cells of one family that a walk visits. It may also show versions outside `times`.
#[derive(Debug)]
pub(super) struct Wanted<'a> {
    pub family: usize,
    pub rules: FoldRules<'a>,
    /// Sorted, and without overlap.
    pub qualifiers: &'a [KeyRange],
    pub times: &'a Range<u64>,
    pub from: Position<Bytes>,
}

/// What a visitor wants after a column, or a slice of one.
pub(super) enum Step<B> {
    Continue,
    /// No more slices of this column.
    NextColumn,
    /// The same slice again, after a [checkpoint](cpu::checkpoint).
    Pause,
    Break(B),
}

impl RowFragments<'_> {
    /// Passes `visitor` each wanted column, in slices if it is long. A column that `from` lies inside has no first slice,
    /// and one that is left early has no last.
    pub(super) async fn visit<B>(
        &mut self,
        wanted: Wanted<'_>,
        mut visitor: impl FnMut(&Column, PieceBuffers) -> Step<B>,
    ) -> Result<Option<B>> {
        let Wanted { family, rules, qualifiers: mut ranges, times, from } = wanted;
        // A cutoff needs an exact count of its own.
        let may_jump = rules.cutoffs.is_empty();
        // The timestamp to jump to in the column of `progress`, or the position up to which a replay shows nothing.
        let mut jump = (from.is_inside_column() && may_jump).then_some(from.timestamp);
        let mut replay = (from.is_inside_column() && !may_jump).then(|| from.clone());
        let mut progress = Progress::at_column(from.qualifier);
        while !self.is_empty(family) {
            ranges = &ranges[ranges.partition_point(|range| !range.ends_after(&progress.at.qualifier))..];
            let Some(range) = ranges.first() else { break };
            if !is_at_most(&range.start, &progress.at.qualifier) {
                (progress, jump) = (Progress::at_column(range.start.clone()), None);
            }
            match jump.take() {
                Some(timestamp) => Box::pin(self.jump(family, &mut progress, timestamp)).await?,
                None => self.seek(family, &progress.at).await?,
            }
            let mut fold = self.fold(family, &progress, rules)?;
            let (mut wants_more, mut undecided) = (false, None);
            while let Some(column) = fold.next()? {
                while ranges.first().is_some_and(|range| !range.ends_after(column.qualifier)) {
                    ranges = &ranges[1..];
                }
                let Some(range) = ranges.first() else { return Ok(None) };
                cpu::spend(COLUMN_NS);
                cpu::checkpoint().await;
                wants_more = false;
                if !is_at_most(&range.start, column.qualifier) {
                    continue;
                }
                if let Some(shown) = replay.as_ref().filter(|shown| shown.qualifier == column.qualifier) {
                    column.versions.retain(|version| version.timestamp <= shown.timestamp);
                    column.is_first = false;
                }
                let unread = column.undecided.filter(|timestamp| *timestamp >= times.start);
                let is_sliced = !column.is_first || !column.is_last;
                column.is_last &= unread.is_none();
                wants_more = loop {
                    match visitor(column, PieceBuffers { fragments: self.fragments(family), is_sliced }) {
                        Step::Continue => break true,
                        Step::NextColumn => break false,
                        Step::Pause => {}
                        Step::Break(value) => return Ok(Some(value)),
                    }
                    cpu::checkpoint().await;
                };
                undecided = unread.filter(|_| wants_more);
                if undecided.is_some() {
                    break;
                }
                wants_more &= !column.is_at_limit;
            }
            if let Some(timestamp) = undecided {
                let qualifier = progress.at.qualifier.clone();
                replay = Some(Position { qualifier: qualifier.clone(), timestamp });
                progress = Progress::at_column(qualifier);
                continue;
            }
            let Some(next) = fold.progress() else { break };
            progress = next;
            let Position { qualifier, timestamp } = &progress.at;
            if !progress.at.is_inside_column() {
                continue;
            }
            if !wants_more || *timestamp < times.start || times.is_empty() {
                progress = Progress::after_column(qualifier);
            } else if *timestamp >= times.end
                && may_jump
                && replay.as_ref().is_none_or(|shown| shown.qualifier != qualifier)
            {
                jump = Some(times.end - 1);
            }
        }
        Ok(None)
    }

    /// Loads the pieces at a timestamp further on in the column of `progress`, and moves `progress` there.
    async fn jump(&mut self, family: usize, progress: &mut Progress, timestamp: u64) -> Result<()> {
        let target = Position { qualifier: progress.at.qualifier.clone(), timestamp };
        self.seek(family, &target).await?;
        let mut stored = 0u64;
        for fragment in self.fragments(family) {
            stored = stored.saturating_add(fragment.newer_versions(target.borrowed())?);
        }
        progress.jump(timestamp, stored);
        Ok(())
    }

    /// The timestamp of the next live version in the column that `progress` lies inside.
    pub async fn next_live_version(
        &mut self,
        family: usize,
        rules: FoldRules<'_>,
        mut progress: Progress,
    ) -> Result<Option<u64>> {
        loop {
            self.seek(family, &progress.at).await?;
            let mut fold = self.fold(family, &progress, rules)?;
            let Some(column) = fold.next()? else { return Ok(None) };
            let live = column.versions.iter().find(|version| version.is_live(rules.now_ms));
            if live.is_some() || column.is_last || column.is_at_limit {
                return Ok(live.map(|version| version.timestamp));
            }
            let Some(next) = fold.progress() else { return Ok(None) };
            progress = next;
        }
    }
}

/// `start` is nearly always empty. Its pointer then dangles, which makes the C library's vectorised `memcmp` slow.
fn is_at_most(start: &[u8], qualifier: &[u8]) -> bool {
    start.is_empty() || start <= qualifier
}

/// The pieces that a visited column borrows from.
#[derive(Debug, Clone, Copy)]
pub(super) struct PieceBuffers<'a> {
    fragments: &'a [Fragment<'a>],
    is_sliced: bool,
}

impl PieceBuffers<'_> {
    /// Turns a qualifier or a value of the column into `Bytes`, usually without copying it. A small part of a long history
    /// or of a large piece is copied, or a read of few bytes could keep every piece that it has passed in memory.
    pub fn share(self, part: &[u8]) -> Bytes {
        let mut pieces = self.fragments.iter().map(|fragment| &fragment.piece);
        let owner = pieces.find(|piece| piece.as_ptr_range().contains(&part.as_ptr()));
        let is_cheap =
            |piece: &&Bytes| !self.is_sliced && piece.len() < LARGE_PIECE_BYTES || 2 * part.len() >= piece.len();
        owner.filter(is_cheap).map_or_else(|| Bytes::copy_from_slice(part), |piece| piece.slice_ref(part))
    }
}
