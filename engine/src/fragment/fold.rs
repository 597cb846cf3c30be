//! Merges the pieces of one row in one family. Reads, memtable writes and compactions all use this.

use terrace_common::codec::Malformed;

use super::{ColumnHead, Floor, Piece, Rules, Version};
use crate::fragment::Prune;

/// The fold of a column over all layers.
#[derive(Debug, Default)]
pub(crate) struct Column<'a> {
    pub qualifier: &'a [u8],
    /// What it hides of still older fragments, beyond the fragment's own floor.
    pub floor: Floor,
    /// Newest first, within the family's limits. May be empty, and may hold expired versions.
    pub versions: Vec<Version<&'a [u8]>>,
}

impl Column<'_> {
    /// Forgets the values of expired versions, and those versions too where they hold no place any more.
    pub fn shed_expired(&mut self, complete: bool, now_ms: u64) {
        for version in self.versions.iter_mut().filter(|version| !version.is_live(now_ms)) {
            // Expired on every clock, since a reader's may be behind this one.
            (version.expires_ms, version.value) = (0, &[]);
        }
        if complete || self.floor == Floor::COMPLETE {
            while self.versions.pop_if(|version| !version.is_live(now_ms)).is_some() {}
        }
    }
}

struct Layer<'a> {
    piece: Piece<'a>,
    head: Option<ColumnHead<'a>>,
    generation: u64,
}

/// Yields the columns from a qualifier up to the point where the first of the pieces ends.
pub(crate) struct Fold<'a> {
    /// Newest first.
    layers: Vec<Layer<'a>>,
    rules: Rules<'a>,
    floor: Floor,
    end: &'a [u8],
    column: Column<'a>,
}

impl<'a> Fold<'a> {
    /// `pieces` are newest first, each with its schema generation, and each covers `from`.
    pub fn new(
        pieces: impl IntoIterator<Item = Result<(Piece<'a>, u64), Malformed>>,
        from: &[u8],
        rules: Rules<'a>,
    ) -> Result<Self, Malformed> {
        let mut fold = Self { layers: Vec::new(), rules, floor: Floor::NONE, end: &[], column: Column::default() };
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
            fold.layers.push(Layer { head: piece.head()?, piece, generation });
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

    /// The qualifier at which the row goes on in other pieces, or empty if it ends here.
    pub fn end(&self) -> &'a [u8] {
        self.end
    }

    pub fn next(&mut self) -> Result<Option<&mut Column<'a>>, Malformed> {
        let first = self.layers.iter().filter_map(|layer| Some(layer.head?.qualifier)).min();
        let Some(qualifier) = first.filter(|&first| self.end.is_empty() || first < self.end) else {
            return Ok(None);
        };
        let Column { floor, versions, .. } = &mut self.column;
        *floor = Floor::NONE;
        versions.clear();
        let mut cutoffs = self.rules.cutoffs;
        let only = self.layers.len() == 1;
        for layer in self.layers.iter_mut().rev() {
            while let [cutoff, later @ ..] = cutoffs
                && cutoff.generation <= layer.generation
            {
                cutoff.retention.prune(versions, cutoff.at_ms);
                cutoffs = later;
            }
            let head = layer.head.filter(|head| only || head.qualifier == qualifier);
            let hidden = head.map_or(Floor::NONE, |head| head.floor).max(layer.piece.floor);
            while versions.pop_if(|version| hidden.hides(version.timestamp)).is_some() {}
            let Some(head) = head else { continue };
            *floor = head.floor.max(*floor);
            let older = versions.len();
            for _ in 0..head.count {
                versions.push(layer.piece.version()?);
            }
            if older > 0 {
                // The sort is stable, so between equal timestamps the later write stays.
                versions.rotate_left(older);
                versions.sort_by_key(|version| std::cmp::Reverse(version.timestamp));
                versions.dedup_by_key(|version| version.timestamp);
            }
            layer.head = layer.piece.head()?;
        }
        for cutoff in cutoffs {
            cutoff.retention.prune(versions, cutoff.at_ms);
        }
        self.rules.retention.prune(versions, self.rules.now_ms);
        self.column.qualifier = qualifier;
        Ok(Some(&mut self.column))
    }
}
