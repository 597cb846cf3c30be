//! One row of a memtable.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::FamilyId;
use terrace_common::codec::Malformed;
use terrace_store::manifest::Retention;

use crate::fragment::{Floor, Fold, FoldRules, Piece, PieceWriter};

/// What the row and the allocator spend on a piece, beyond its bytes.
const PIECE_OVERHEAD: usize = 80;

/// One write's piece for one family, with that family's limits.
pub(crate) type FamilyDelta<'a> = (FamilyId, Retention, &'a [u8]);

/// The pieces of one row, sorted by family and then by qualifier. A clone is not affected by later writes.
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

/// The result of a fold. `earlier` is empty unless it had to be cut into pieces.
struct Folded {
    earlier: Vec<Bytes>,
    last: Bytes,
}

impl MemRow {
    pub(super) fn pieces(&self) -> &[(FamilyId, Bytes)] {
        match &self.0 {
            Pieces::None => &[],
            Pieces::One(piece) => std::slice::from_ref(piece),
            Pieces::Many(pieces) => pieces,
        }
    }

    /// The piece of `family` that covers `qualifier`.
    pub fn piece(&self, family: FamilyId, qualifier: &[u8]) -> Option<&Bytes> {
        let (found, piece) = self.pieces().get(self.locate(family, qualifier))?;
        (*found == family).then_some(piece)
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
        let mut delta = Piece::parse(whole)?;
        let mut at = self.locate(family, &[]);
        let count = self.pieces()[at..].partition_point(|(id, _)| *id == family);
        if count == 0 || delta.floor == Floor::COMPLETE {
            let folded = if whole.len() <= writer.piece_bytes {
                Folded { earlier: Vec::new(), last: Bytes::copy_from_slice(whole) }
            } else {
                fold(&[delta], retention, writer)?
            };
            return Ok(self.replace(at..at + count, family, folded));
        }
        let mut grown = 0;
        loop {
            // A delta with a floor affects every piece. Any other affects only the pieces that it has columns for.
            if delta.floor == Floor::NONE {
                let Some(qualifier) = delta.first_qualifier()? else { return Ok(grown) };
                at = self.locate(family, qualifier);
            }
            let old = Piece::parse(&self.pieces()[at].1)?;
            let folded = fold(&[delta, old], retention, writer)?;
            let is_last = old.end.is_empty();
            delta.skip_to(old.end)?;
            let next = at + folded.earlier.len() + 1;
            grown += self.replace(at..at + 1, family, folded);
            if is_last {
                return Ok(grown);
            }
            at = next;
        }
    }

    /// Where the piece of `family` that covers `qualifier` is, or would be.
    fn locate(&self, family: FamilyId, qualifier: &[u8]) -> usize {
        self.pieces().partition_point(|(id, piece)| {
            *id < family || *id == family && Piece::parse(piece).is_ok_and(|piece| !piece.reaches(qualifier))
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

/// `layers` are newest first.
fn fold(layers: &[Piece], retention: Retention, writer: &mut PieceWriter) -> Result<Folded, Malformed> {
    // Fold at time 0, when nothing has expired, so that the result does not depend on this replica's clock.
    let rules = FoldRules { retention, cutoffs: &[], now_ms: 0 };
    let mut fold = Fold::new(layers.iter().map(|piece| Ok((*piece, 0))), &[], rules)?;
    writer.start(fold.floor());
    let mut earlier = Vec::new();
    while let Some(column) = fold.next()? {
        earlier.extend(writer.push(column).map(Bytes::from));
    }
    Ok(Folded { earlier, last: writer.finish(fold.end()).into() })
}
