//! Merges the pieces of one row in one family. Reads, memtable writes and compactions all use this fold.
//!
//! One fold goes up to the point where the first of its pieces ends. That may be inside a column, which then comes in
//! several *slices*, one from each fold. A [`Progress`] carries from one fold to the next what the version limit needs.

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{KeyRange, Result};
use terrace_store::sst::Position;

use super::cursor::{Bookmark, PieceCursor};
use super::piece::{Floor, Piece};
use super::retention::{FoldRules, Prune};
use super::version::CellVersion;

/// One column, or a slice of it, merged over all inputs of a fold.
#[derive(Debug, Default)]
pub(crate) struct Column<'a> {
    pub qualifier: &'a [u8],
    /// What the column hides in still older fragments, beyond the fragment's own floor. A slice need not have a floor that
    /// lies beneath all of its timestamps.
    pub floor: Floor,
    /// Newest first, within the family's limits. May be empty, and may hold expired versions.
    pub versions: Vec<CellVersion<&'a [u8]>>,
    /// Whether this is the column's first slice, and whether it is its last.
    pub is_first: bool,
    pub is_last: bool,
    /// Whether the family's limits keep no older version.
    pub is_at_limit: bool,
    /// After a [jump](Progress::jump): the timestamp of the first version that has been left out because the limits may or
    /// may not keep it. Only a fold from the column's start can tell.
    pub undecided: Option<u64>,
}

impl Column<'_> {
    /// Drops the values of expired versions.
    pub fn clear_expired(&mut self, now_ms: u64) {
        for version in self.versions.iter_mut().filter(|version| !version.is_live(now_ms)) {
            *version = CellVersion::expired(version.timestamp);
        }
    }
}

/// How many versions of a column come before a position.
#[derive(Debug, Clone, Default)]
struct Rank {
    /// Those that folds have yielded.
    kept: u64,
    /// At most this many more were jumped over.
    skipped: u64,
    /// For each cutoff, those that its limits have kept.
    by_cutoff: Vec<u64>,
}

/// Where a fold starts, and what it must know of the cells before that.
#[derive(Debug, Clone, Default)]
pub(crate) struct Progress {
    pub at: Position<Bytes>,
    rank: Rank,
    /// For each input of the last fold, unless its piece has ended.
    bookmarks: Vec<Option<Bookmark>>,
}

impl Progress {
    #[inline]
    pub fn at_column(qualifier: Bytes) -> Self {
        Self { at: Position::column(qualifier), rank: Rank::default(), bookmarks: Vec::new() }
    }

    pub fn after_column(qualifier: &[u8]) -> Self {
        Self::at_column(KeyRange::successor(qualifier))
    }

    /// Goes on to a later position in the same column, before which the fragments together have `stored` versions of it.
    /// Some of those may be duplicates or hidden, so the rank is no longer exact. The tree must have no cutoffs.
    pub fn jump(&mut self, timestamp: u64, stored: u64) {
        self.at.timestamp = timestamp;
        self.rank.skipped = stored.saturating_sub(self.rank.kept);
        self.bookmarks.clear();
    }
}

struct FoldInput<'a> {
    cursor: PieceCursor<'a>,
    generation: u64,
}

/// Yields the columns from a position up to the point where the first of the pieces ends. If either lies inside a column,
/// that column gets a slice even if it is empty.
pub(crate) struct Fold<'a> {
    /// Newest first.
    inputs: Vec<FoldInput<'a>>,
    rules: FoldRules<'a>,
    floor: Floor,
    /// The column that the fold starts inside, until it has been yielded.
    resumed: Option<&'a [u8]>,
    end: Option<Position<&'a [u8]>>,
    has_reached_end: bool,
    rank: Rank,
    column: Column<'a>,
}

impl<'a> Fold<'a> {
    /// `pieces` are newest first, each with its schema generation, and each covers the position of `from`.
    pub fn new(
        pieces: impl IntoIterator<Item = Result<(Piece<'a>, u64), Malformed>>,
        from: &'a Progress,
        rules: FoldRules<'a>,
    ) -> Result<Self, Malformed> {
        let at = from.at.borrowed();
        let open = |(index, piece): (usize, Result<(Piece<'a>, u64), Malformed>)| {
            let (piece, generation) = piece?;
            if !piece.reaches(at) {
                return Err(Malformed);
            }
            if let Some(&Some(bookmark)) = from.bookmarks.get(index) {
                return Ok((PieceCursor::at_bookmark(piece, bookmark)?, generation));
            }
            let mut cursor = PieceCursor::new(piece)?;
            if !at.is_start() {
                cursor.skip_to(at)?;
            }
            Ok((cursor, generation))
        };
        let mut fold = Self::of_cursors(pieces.into_iter().enumerate().map(open), rules)?;
        if at.is_inside_column() {
            fold.resumed = Some(at.qualifier);
            fold.rank = from.rank.clone();
        }
        Ok(fold)
    }

    /// Folds what lies ahead of the cursors, as if no version came before that.
    #[inline]
    pub fn of_cursors(
        cursors: impl IntoIterator<Item = Result<(PieceCursor<'a>, u64), Malformed>>,
        rules: FoldRules<'a>,
    ) -> Result<Self, Malformed> {
        let mut fold = Self {
            inputs: Vec::new(),
            rules,
            floor: Floor::NONE,
            resumed: None,
            end: None,
            has_reached_end: false,
            rank: Rank::default(),
            column: Column::default(),
        };
        for cursor in cursors {
            let (cursor, generation) = cursor?;
            if fold.end.is_none_or(|end| !cursor.piece.reaches(end)) {
                fold.end = cursor.piece.end;
            }
            fold.floor = fold.floor.max(cursor.piece.floor);
            fold.inputs.push(FoldInput { cursor, generation });
            if fold.floor == Floor::COMPLETE {
                break;
            }
        }
        Ok(fold)
    }

    /// The floor of the merged fragment.
    pub fn floor(&self) -> Floor {
        self.floor
    }

    /// The position at which the row continues in other pieces, if it does.
    pub fn end(&self) -> Option<Position<&'a [u8]>> {
        self.end
    }

    /// Where the next fold starts, if the row continues. This fold must have yielded all its columns.
    pub fn progress(&self) -> Option<Progress> {
        let end = self.end?;
        let bookmark = |FoldInput { cursor, .. }: &FoldInput| cursor.piece.reaches(end).then(|| cursor.bookmark());
        Some(Progress {
            at: end.map(Bytes::copy_from_slice),
            rank: if end.is_inside_column() { self.rank.clone() } else { Rank::default() },
            bookmarks: self.inputs.iter().map(bookmark).collect(),
        })
    }

    /// How far the newest input has been read.
    pub fn newest_bookmark(&self) -> Option<Bookmark> {
        self.inputs.first().map(|input| input.cursor.bookmark())
    }

    pub fn next(&mut self) -> Result<Option<&mut Column<'a>>, Malformed> {
        let resumed = self.resumed.take();
        let first = resumed.or_else(|| self.inputs.iter().filter_map(|input| Some(input.cursor.head?.qualifier)).min());
        let (qualifier, lowest) = match (first, self.end) {
            (Some(first), None) => (first, 0),
            (Some(first), Some(end)) if first < end.qualifier => (first, 0),
            (_, Some(end)) if end.is_inside_column() && !self.has_reached_end => (end.qualifier, end.timestamp + 1),
            _ => return Ok(None),
        };
        self.has_reached_end = lowest > 0;
        self.column.qualifier = qualifier;
        self.column.is_first = resumed.is_none();
        self.column.is_last = !self.has_reached_end;
        if self.column.is_first {
            (self.rank.kept, self.rank.skipped) = (0, 0);
            self.rank.by_cutoff.clear();
        }
        self.merge_versions(lowest)?;
        self.apply_limits();
        Ok(Some(&mut self.column))
    }

    /// Merges the inputs' versions of the current column, down to the timestamp `lowest`.
    #[inline]
    fn merge_versions(&mut self, lowest: u64) -> Result<(), Malformed> {
        let Column { qualifier, floor, versions, is_first, is_last, .. } = &mut self.column;
        *floor = Floor::NONE;
        versions.clear();
        if !self.rules.cutoffs.is_empty() {
            self.rank.by_cutoff.resize(self.rules.cutoffs.len(), 0);
        }
        let mut cutoffs = self.rules.cutoffs.iter().zip(&mut self.rank.by_cutoff).peekable();
        // A whole column of a single input is the one that its cursor rests in, which saves comparing qualifiers.
        let is_only = self.inputs.len() == 1 && *is_first && *is_last;
        // From oldest to newest. Each cutoff's old limits apply to the versions that were written before it.
        for FoldInput { cursor, generation } in self.inputs.iter_mut().rev() {
            while let Some((cutoff, kept)) = cutoffs.next_if(|(cutoff, _)| cutoff.generation <= *generation) {
                cutoff.retention.prune(versions, kept, cutoff.at_ms);
            }
            let head = cursor.head.filter(|head| is_only || head.qualifier == *qualifier);
            let hidden = head.map_or(Floor::NONE, |head| head.floor).max(cursor.piece.floor);
            while versions.pop_if(|version| hidden.hides(version.timestamp)).is_some() {}
            let Some(head) = head else { continue };
            *floor = head.floor.max(*floor);
            let older = versions.len();
            while let Some(version) = cursor.next_version(lowest)? {
                versions.push(version);
            }
            if older > 0 {
                // The sort is stable, so among equal timestamps the later write survives.
                versions.rotate_left(older);
                versions.sort_by_key(|version| std::cmp::Reverse(version.timestamp));
                versions.dedup_by_key(|version| version.timestamp);
            }
            if *is_last {
                cursor.next_column()?;
            }
        }
        for (cutoff, kept) in cutoffs {
            cutoff.retention.prune(versions, kept, cutoff.at_ms);
        }
        Ok(())
    }

    #[inline]
    fn apply_limits(&mut self) {
        let (Column { versions, is_at_limit, undecided, .. }, rank) = (&mut self.column, &mut self.rank);
        let FoldRules { retention, now_ms, .. } = self.rules;
        let (newer, merged) = (rank.kept, versions.len());
        retention.prune(versions, &mut rank.kept, now_ms);
        *is_at_limit = versions.len() < merged || rank.kept >= retention.versions.into();
        *undecided = None;
        if rank.skipped > 0 {
            let certain = retention.count_kept(versions, newer.saturating_add(rank.skipped), now_ms);
            *undecided = versions.get(certain).map(|version| version.timestamp);
            versions.truncate(certain);
        }
    }
}
