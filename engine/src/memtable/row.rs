//! One row of a memtable.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::FamilyId;
use terrace_common::codec::Malformed;
use terrace_store::manifest::Retention;
use terrace_store::sst::Position;

use crate::fragment::{Floor, Fold, FoldRules, Piece, PieceCursor, PieceWriter};

/// What the row and the allocator spend on a piece, beyond its bytes.
const PIECE_OVERHEAD: usize = 80;

/// One write's piece for one family, with that family's limits.
pub(crate) type FamilyDelta<'a> = (FamilyId, Retention, &'a [u8]);

/// The pieces of one row, sorted by family and then by position. A clone is not affected by later writes.
#[derive(Debug, Clone, Default)]
pub(crate) struct MemRow(Pieces);

#[derive(Debug, Clone, Default)]
enum Pieces {
    #[default]
    None,
    /// Most rows have one piece, which is then their only allocation.
    One((FamilyId, Bytes)),
    Many(Arc<Vec<(FamilyId, Bytes)>>),
}

/// The new pieces of a write. `earlier` is empty unless there are several.
#[derive(Default)]
struct Folded {
    earlier: Vec<Bytes>,
    last: Bytes,
}

impl Folded {
    fn push(&mut self, piece: Vec<u8>) -> Result<(), Malformed> {
        let previous = std::mem::replace(&mut self.last, piece.into());
        self.earlier.extend((!previous.is_empty()).then_some(previous));
        Ok(())
    }

    /// Adds what lies ahead of the cursors, which are newest first. Returns the fold at its end.
    fn write<'a, const N: usize>(
        &mut self,
        cursors: [PieceCursor<'a>; N],
        retention: Retention,
        writer: &mut PieceWriter,
    ) -> Result<Fold<'a>, Malformed> {
        // Fold at time 0, when nothing has expired, so that the result does not depend on this replica's clock.
        let rules = FoldRules { retention, cutoffs: &[], now_ms: 0 };
        let mut fold = Fold::of_cursors(cursors.map(|cursor| Ok((cursor, 0))), rules)?;
        while let Some(column) = fold.next()? {
            writer.push(column, &mut |_: Position<&[u8]>, piece| self.push(piece))?;
        }
        Ok(fold)
    }

    fn finish(&mut self, end: Option<Position<&[u8]>>, writer: &mut PieceWriter) -> Result<(), Malformed> {
        writer.finish(end, &mut |_: Position<&[u8]>, piece| self.push(piece))
    }
}

impl MemRow {
    pub(super) fn pieces(&self) -> &[(FamilyId, Bytes)] {
        match &self.0 {
            Pieces::None => &[],
            Pieces::One(piece) => std::slice::from_ref(piece),
            Pieces::Many(pieces) => pieces,
        }
    }

    /// The piece of `family` that covers `position`.
    pub fn piece(&self, family: FamilyId, position: Position<&[u8]>) -> Option<&Bytes> {
        let (found, piece) = self.pieces().get(self.locate(family, position))?;
        (*found == family).then_some(piece)
    }

    /// How many versions of the column of `position` lie in the pieces before the one that covers it.
    pub fn newer_versions(&self, family: FamilyId, position: Position<&[u8]>) -> Result<u64, Malformed> {
        let earlier = self.locate(family, Position::column(position.qualifier))..self.locate(family, position);
        let count =
            |(_, piece): &(_, Bytes)| PieceCursor::new(Piece::parse(piece)?)?.count_versions(position.qualifier);
        self.pieces()[earlier].iter().map(count).sum()
    }

    /// Brings the start of each row into the CPU's cache. These loads overlap, whereas reading the rows in turn waits for
    /// memory at each.
    pub fn warm<'a>(rows: impl Iterator<Item = &'a Self>) {
        let first_bytes = rows.filter_map(|row| row.pieces().first()?.1.first());
        std::hint::black_box(first_bytes.fold(0, |sum, byte| sum ^ byte));
    }

    /// Folds a write into the row, and returns by how many bytes the row grew.
    pub fn apply<'a>(
        &mut self,
        deltas: impl Iterator<Item = Result<FamilyDelta<'a>, Malformed>>,
        writer: &mut PieceWriter,
    ) -> Result<i64, Malformed> {
        let mut grown = 0;
        for delta in deltas {
            grown += self.merge(delta?, writer)?;
        }
        writer.trim();
        Ok(grown)
    }

    fn merge(&mut self, (family, retention, whole): FamilyDelta, writer: &mut PieceWriter) -> Result<i64, Malformed> {
        let delta = Piece::parse(whole)?;
        let mut at = self.locate(family, Position::START);
        let count = self.pieces()[at..].partition_point(|(id, _)| *id == family);
        if count == 0 || delta.floor == Floor::COMPLETE {
            let mut folded = Folded::default();
            if whole.len() <= writer.piece_bytes {
                folded.last = Bytes::copy_from_slice(whole);
            } else {
                writer.start(delta.floor);
                folded.write([PieceCursor::new(delta)?], retention, writer)?;
                folded.finish(None, writer)?;
            }
            return Ok(self.replace(at..at + count, family, folded));
        }
        let (mut cursor, mut grown) = (PieceCursor::new(delta)?, 0);
        loop {
            // A delta with a floor affects every piece. Any other affects only the pieces that it has cells for.
            if delta.floor == Floor::NONE {
                let Some(position) = cursor.next_change()? else { return Ok(grown) };
                at = at.max(self.locate(family, position));
            }
            let (first, mut folded) = (at, Folded::default());
            writer.start(delta.floor.max(Piece::parse(&self.pieces()[at].1)?.floor));
            let is_last = loop {
                let old = Piece::parse(&self.pieces()[at].1)?;
                let bookmark = folded.write([cursor, PieceCursor::new(old)?], retention, writer)?.newest_bookmark();
                at += 1;
                if let Some(bookmark) = bookmark.filter(|_| old.end.is_some()) {
                    cursor = PieceCursor::at_bookmark(delta, bookmark)?;
                }
                // The pieces that a delete empties are joined, so that the next delete need not visit them again.
                if !old.end.is_some_and(|end| end.is_inside_column() && cursor.hides(end)) {
                    folded.finish(old.end, writer)?;
                    break old.end.is_none();
                }
            };
            let next = first + folded.earlier.len() + 1;
            grown += self.replace(first..at, family, folded);
            if is_last {
                return Ok(grown);
            }
            at = next;
        }
    }

    /// Where the piece of `family` that covers `position` is, or would be.
    fn locate(&self, family: FamilyId, position: Position<&[u8]>) -> usize {
        self.pieces().partition_point(|(id, piece)| {
            *id < family || *id == family && Piece::parse(piece).is_ok_and(|piece| !piece.reaches(position))
        })
    }

    /// Returns by how many bytes the row grew.
    fn replace(&mut self, old: Range<usize>, family: FamilyId, Folded { earlier, last }: Folded) -> i64 {
        let cost = |piece: &Bytes| (piece.len() + PIECE_OVERHEAD) as i64;
        let removed: i64 = self.pieces()[old.clone()].iter().map(|(_, piece)| cost(piece)).sum();
        let grown = earlier.iter().map(cost).sum::<i64>() + cost(&last) - removed;
        if earlier.is_empty() && old.len() == self.pieces().len() {
            self.0 = Pieces::One((family, last));
            return grown;
        }
        let mut pieces = match std::mem::take(&mut self.0) {
            Pieces::None => Arc::default(),
            Pieces::One(piece) => Arc::new(vec![piece]),
            Pieces::Many(pieces) => pieces,
        };
        Arc::make_mut(&mut pieces).splice(old, earlier.into_iter().chain([last]).map(|piece| (family, piece)));
        self.0 = Pieces::Many(pieces);
        grown
    }
}
