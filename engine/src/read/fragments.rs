//! The fragments of one row.

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{FamilyId, Result};
use terrace_env::cpu;
use terrace_store::sst::Position;

use crate::fragment::{Floor, Fold, FoldRules, Piece, PieceCursor, Progress};
use crate::hash::hash_row;
use crate::memtable::MemRow;
use crate::sst::{BlockLoader, FoundPiece, Sst};
use crate::tree::RunFile;

/// About what it takes to find and unpack a piece.
const PIECE_NS: u64 = 20_000;

/// One fragment of a row, with one of its pieces loaded.
#[derive(Debug)]
pub(crate) struct Fragment<'a> {
    pub origin: Origin<'a>,
    pub generation: u64,
    pub piece: Bytes,
    /// A position from which the piece is known to apply.
    pub start: Position<Bytes>,
}

/// Where a fragment's other pieces are.
#[derive(Debug)]
pub(crate) enum Origin<'a> {
    Memory(MemRow, FamilyId),
    File(&'a Sst, BlockLoader<'a>),
    /// The fragment has only one piece.
    Cache,
}

impl<'a> Fragment<'a> {
    pub fn in_file(file: &'a RunFile, FoundPiece { piece, start, .. }: FoundPiece, loader: BlockLoader<'a>) -> Self {
        Self { origin: Origin::File(&file.sst, loader), generation: file.generation, piece, start }
    }

    /// A fragment of one piece, in memory.
    pub fn whole(piece: Bytes, generation: u64) -> Self {
        Self { origin: Origin::Cache, generation, piece, start: Position::default() }
    }

    pub fn sst(&self) -> Option<&'a Sst> {
        if let Origin::File(sst, _) = self.origin { Some(sst) } else { None }
    }

    pub fn is_complete(&self) -> bool {
        Piece::parse(&self.piece).is_ok_and(|piece| piece.floor == Floor::COMPLETE)
    }

    /// Whether the piece is the fragment's only one.
    pub fn is_whole(&self) -> bool {
        self.start.is_start() && Piece::parse(&self.piece).is_ok_and(|piece| piece.end.is_none())
    }

    /// How many versions of the column of `position`, which the piece must cover, come before that in the fragment.
    pub(super) fn newer_versions(&self, position: Position<&[u8]>) -> Result<u64, Malformed> {
        let piece = Piece::parse(&self.piece)?;
        let in_earlier_pieces = match &self.origin {
            Origin::Memory(row, family) => row.newer_versions(*family, position)?,
            _ if self.start.qualifier == position.qualifier => piece.newer_versions,
            _ => 0,
        };
        Ok(in_earlier_pieces.saturating_add(PieceCursor::new(piece)?.skip_to(position)?))
    }

    fn covers(&self, position: Position<&[u8]>) -> Result<bool, Malformed> {
        Ok(self.start.borrowed().is_at_most(position) && Piece::parse(&self.piece)?.reaches(position))
    }

    async fn load(&mut self, row: &[u8], position: &Position<Bytes>) -> Result<()> {
        let found = match &mut self.origin {
            Origin::Memory(row, family) => {
                row.piece(*family, position.borrowed()).map(|piece| (piece.clone(), position.clone()))
            }
            Origin::File(sst, loader) => sst
                .find((row, position.borrowed()), hash_row(row), loader)
                .await?
                .map(|found| (found.piece, found.start)),
            Origin::Cache => None,
        };
        (self.piece, self.start) = found.ok_or(Malformed)?;
        Ok(())
    }
}

/// The fragments of one family of a row: newest first, and nothing after a complete one.
#[derive(Debug, Default)]
pub(super) struct FamilyFragments<'a>(Vec<Fragment<'a>>);

impl<'a> FamilyFragments<'a> {
    pub fn as_slice(&self) -> &[Fragment<'a>] {
        &self.0
    }

    pub fn is_complete(&self) -> bool {
        self.0.last().is_some_and(Fragment::is_complete)
    }

    /// Adds a fragment that is older than those so far.
    pub fn push(&mut self, fragment: Fragment<'a>) {
        if !self.is_complete() {
            self.0.push(fragment);
        }
    }

    /// Loads the piece that covers `position` in each fragment.
    pub async fn seek(&mut self, row: &[u8], position: &Position<Bytes>) -> Result<()> {
        for fragment in &mut self.0 {
            if !fragment.covers(position.borrowed())? {
                Box::pin(fragment.load(row, position)).await?;
                // Yield now and then: a very wide row takes long, even from memory.
                tokio::task::coop::consume_budget().await;
                cpu::spend(PIECE_NS);
                cpu::checkpoint().await;
            }
        }
        Ok(())
    }

    /// Folds the loaded pieces, which must cover `from`.
    pub fn fold<'b>(&'b self, from: &'b Progress, rules: FoldRules<'b>) -> Result<Fold<'b>, Malformed> {
        let pieces = self.0.iter().map(|fragment| Ok((Piece::parse(&fragment.piece)?, fragment.generation)));
        Fold::new(pieces, from, rules)
    }
}

/// The fragments of one row, for each family of the region.
#[derive(Debug)]
pub(crate) struct RowFragments<'a> {
    pub key: Bytes,
    families: Vec<FamilyFragments<'a>>,
}

impl<'a> RowFragments<'a> {
    pub fn new(families: usize) -> Self {
        Self { key: Bytes::new(), families: std::iter::repeat_with(FamilyFragments::default).take(families).collect() }
    }

    pub fn reset(&mut self, key: Bytes) {
        self.key = key;
        self.families.iter_mut().for_each(|family| family.0.clear());
    }

    /// In the schema's order.
    pub(super) fn families_mut(&mut self) -> &mut [FamilyFragments<'a>] {
        &mut self.families
    }

    pub fn is_empty(&self, family: usize) -> bool {
        self.families[family].0.is_empty()
    }

    pub fn fragments(&self, family: usize) -> &[Fragment<'a>] {
        &self.families[family].0
    }

    pub fn is_complete(&self, family: usize) -> bool {
        self.families[family].is_complete()
    }

    /// Whether the family's newest fragment holds nothing but deletes.
    pub fn is_tombstone(&self, family: usize) -> bool {
        let newest = self.families[family].0.first().filter(|fragment| fragment.start.is_start());
        newest.is_some_and(|fragment| Piece::parse(&fragment.piece).is_ok_and(Piece::is_tombstone))
    }

    pub fn retain(&mut self, family: usize, keep: impl FnMut(&Fragment<'a>) -> bool) {
        self.families[family].0.retain(keep);
    }

    /// Adds a fragment that is older than those so far.
    pub fn push(&mut self, family: usize, fragment: Fragment<'a>) {
        self.families[family].push(fragment);
    }

    /// Adds what a memtable's row knows of a family, starting at the piece that covers `from`.
    pub(super) fn push_memory(
        &mut self,
        family: usize,
        id: FamilyId,
        row: &MemRow,
        generation: u64,
        from: &Position<Bytes>,
    ) {
        if let Some(piece) = row.piece(id, from.borrowed()).cloned() {
            self.push(
                family,
                Fragment { origin: Origin::Memory(row.clone(), id), generation, piece, start: from.clone() },
            );
        }
    }

    /// Loads the piece that covers `position` in each fragment.
    pub fn seek(&mut self, family: usize, position: &Position<Bytes>) -> impl Future<Output = Result<()>> {
        self.families[family].seek(&self.key, position)
    }

    /// Folds the loaded pieces, which must cover `from`.
    pub fn fold<'b>(&'b self, family: usize, from: &'b Progress, rules: FoldRules<'b>) -> Result<Fold<'b>, Malformed> {
        self.families[family].fold(from, rules)
    }
}
