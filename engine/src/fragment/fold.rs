//! Merges the pieces of one row in one family. Reads, memtable writes and compactions all use this fold.

use terrace_common::Result;
use terrace_common::codec::Malformed;

use super::piece::{ColumnHead, Floor, Piece};
use super::retention::{FoldRules, Prune};
use super::version::CellVersion;

/// One column, merged over all inputs of a fold.
#[derive(Debug, Default)]
pub(crate) struct Column<'a> {
    pub qualifier: &'a [u8],
    /// What the column hides in still older fragments, beyond the fragment's own floor.
    pub floor: Floor,
    /// Newest first, within the family's limits. May be empty, and may hold expired versions.
    pub versions: Vec<CellVersion<&'a [u8]>>,
}

impl Column<'_> {
    /// Drops the values of expired versions. If nothing older can exist, it also drops the expired versions at the old
    /// end, which no longer matter to the version limit.
    pub fn drop_expired(&mut self, complete: bool, now_ms: u64) {
        for version in self.versions.iter_mut().filter(|version| !version.is_live(now_ms)) {
            // Mark it as expired at any time, since a reader's clock may be behind this one.
            (version.expires_ms, version.value) = (0, &[]);
        }
        if complete || self.floor == Floor::COMPLETE {
            while self.versions.pop_if(|version| !version.is_live(now_ms)).is_some() {}
        }
    }
}

struct FoldInput<'a> {
    piece: Piece<'a>,
    head: Option<ColumnHead<'a>>,
    generation: u64,
}

/// Yields the columns from a qualifier up to the point where the first of the pieces ends.
pub(crate) struct Fold<'a> {
    /// Newest first.
    inputs: Vec<FoldInput<'a>>,
    rules: FoldRules<'a>,
    floor: Floor,
    end: &'a [u8],
    column: Column<'a>,
}

impl<'a> Fold<'a> {
    /// `pieces` are newest first, each with its schema generation, and each covers `from`.
    pub fn new(
        pieces: impl IntoIterator<Item = Result<(Piece<'a>, u64), Malformed>>,
        from: &[u8],
        rules: FoldRules<'a>,
    ) -> Result<Self, Malformed> {
        let mut fold = Self { inputs: Vec::new(), rules, floor: Floor::NONE, end: &[], column: Column::default() };
        for piece in pieces {
            let (mut piece, generation) = piece?;
            if !piece.reaches(from) {
                return Err(Malformed);
            }
            if !from.is_empty() {
                piece.skip_to(from)?;
            }
            if fold.end.is_empty() || !piece.reaches(fold.end) {
                fold.end = piece.end;
            }
            fold.floor = fold.floor.max(piece.floor);
            fold.inputs.push(FoldInput { head: piece.head()?, piece, generation });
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

    /// The qualifier at which the row continues in other pieces, or empty if it ends here.
    pub fn end(&self) -> &'a [u8] {
        self.end
    }

    pub fn next(&mut self) -> Result<Option<&mut Column<'a>>, Malformed> {
        let first = self.inputs.iter().filter_map(|input| Some(input.head?.qualifier)).min();
        let Some(qualifier) = first.filter(|&first| self.end.is_empty() || first < self.end) else {
            return Ok(None);
        };
        let Column { floor, versions, .. } = &mut self.column;
        *floor = Floor::NONE;
        versions.clear();
        let mut cutoffs = self.rules.cutoffs;
        let only = self.inputs.len() == 1;
        // From oldest to newest. Each cutoff's old limits apply to the versions that were written before it.
        for input in self.inputs.iter_mut().rev() {
            while let [cutoff, later @ ..] = cutoffs
                && cutoff.generation <= input.generation
            {
                cutoff.retention.prune(versions, cutoff.at_ms);
                cutoffs = later;
            }
            let head = input.head.filter(|head| only || head.qualifier == qualifier);
            let hidden = head.map_or(Floor::NONE, |head| head.floor).max(input.piece.floor);
            while versions.pop_if(|version| hidden.hides(version.timestamp)).is_some() {}
            let Some(head) = head else { continue };
            *floor = head.floor.max(*floor);
            let older = versions.len();
            for _ in 0..head.count {
                versions.push(input.piece.version()?);
            }
            if older > 0 {
                // The sort is stable, so among equal timestamps the later write survives.
                versions.rotate_left(older);
                versions.sort_by_key(|version| std::cmp::Reverse(version.timestamp));
                versions.dedup_by_key(|version| version.timestamp);
            }
            input.head = input.piece.head()?;
        }
        for cutoff in cutoffs {
            cutoff.retention.prune(versions, cutoff.at_ms);
        }
        self.rules.retention.prune(versions, self.rules.now_ms);
        self.column.qualifier = qualifier;
        Ok(Some(&mut self.column))
    }
}
