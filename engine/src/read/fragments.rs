//! The fragments of one row, and the walk over their folded columns.

use std::ops::ControlFlow;
use std::task::Poll;

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{FamilyId, KeyRange, Result};
use terrace_env::cpu;

use crate::fragment::{Column, Floor, Fold, FoldRules, Piece};
use crate::hash::hash_row;
use crate::memtable::MemRow;
use crate::sst::{BlockLoader, FoundPiece, Sst};
use crate::tree::RunFile;

/// About what it takes to fold a column and make its cell, and to find and unpack a piece.
const COLUMN_NS: u64 = 100;
const PIECE_NS: u64 = 20_000;

/// One fragment of a row, with one of its pieces loaded.
#[derive(Debug)]
pub(crate) struct Fragment<'a> {
    pub origin: Origin<'a>,
    pub generation: u64,
    pub piece: Bytes,
    /// A qualifier from which the piece is known to apply.
    pub start: Bytes,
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
        Self { origin: Origin::Cache, generation, piece, start: Bytes::new() }
    }

    pub fn sst(&self) -> Option<&'a Sst> {
        if let Origin::File(sst, _) = self.origin { Some(sst) } else { None }
    }

    pub fn is_complete(&self) -> bool {
        Piece::parse(&self.piece).is_ok_and(|piece| piece.floor == Floor::COMPLETE)
    }

    /// Whether the piece is the fragment's only one.
    pub fn is_whole(&self) -> bool {
        self.start.is_empty() && Piece::parse(&self.piece).is_ok_and(|piece| piece.end.is_empty())
    }

    fn covers(&self, qualifier: &[u8]) -> Result<bool, Malformed> {
        Ok(is_at_most(&self.start, qualifier) && Piece::parse(&self.piece)?.reaches(qualifier))
    }

    async fn load(&mut self, row: &[u8], qualifier: &Bytes) -> Result<()> {
        let found = match &mut self.origin {
            Origin::Memory(row, family) => {
                row.piece(*family, qualifier).map(|piece| (piece.clone(), qualifier.clone()))
            }
            Origin::File(sst, loader) => {
                sst.find((row, qualifier), hash_row(row), loader).await?.map(|found| (found.piece, found.start))
            }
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

    /// Loads the piece that covers `qualifier` in each fragment.
    pub async fn seek(&mut self, row: &[u8], qualifier: &Bytes) -> Result<()> {
        for fragment in &mut self.0 {
            if !fragment.covers(qualifier)? {
                Box::pin(fragment.load(row, qualifier)).await?;
                // Yield now and then: a very wide row takes long, even from memory.
                tokio::task::coop::consume_budget().await;
                cpu::spend(PIECE_NS);
                cpu::checkpoint().await;
            }
        }
        Ok(())
    }

    /// Folds the loaded pieces, which must cover `from`.
    pub fn fold<'b>(&'b self, from: &[u8], rules: FoldRules<'b>) -> Result<Fold<'b>, Malformed> {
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
        let newest = self.families[family].0.first().filter(|fragment| fragment.start.is_empty());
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
    pub(super) fn push_memory(&mut self, family: usize, id: FamilyId, row: &MemRow, generation: u64, from: &Bytes) {
        if let Some(piece) = row.piece(id, from).cloned() {
            self.push(
                family,
                Fragment { origin: Origin::Memory(row.clone(), id), generation, piece, start: from.clone() },
            );
        }
    }

    /// Loads the piece that covers `qualifier` in each fragment.
    pub fn seek(&mut self, family: usize, qualifier: &Bytes) -> impl Future<Output = Result<()>> {
        self.families[family].seek(&self.key, qualifier)
    }

    /// Folds the loaded pieces, which must cover `from`.
    pub fn fold<'b>(&'b self, family: usize, from: &[u8], rules: FoldRules<'b>) -> Result<Fold<'b>, Malformed> {
        self.families[family].fold(from, rules)
    }

    /// Passes `visitor` each column from `from` on that lies in `ranges`, until it returns `Break`. The pieces between
    /// the ranges are not read. A visitor that returns `Pending` gets the same column again, after a
    /// [checkpoint](cpu::checkpoint).
    pub async fn visit<B, F: Into<Poll<ControlFlow<B>>>>(
        &mut self,
        family: usize,
        rules: FoldRules<'_>,
        mut ranges: &[KeyRange],
        mut from: Bytes,
        mut visitor: impl FnMut(&Column, PieceBuffers) -> F,
    ) -> Result<Option<B>> {
        while !self.is_empty(family) {
            ranges = &ranges[ranges.partition_point(|range| !range.ends_after(&from))..];
            let Some(range) = ranges.first() else { break };
            if !is_at_most(&range.start, &from) {
                from = range.start.clone();
            }
            self.seek(family, &from).await?;
            let mut fold = self.fold(family, &from, rules)?;
            while let Some(column) = fold.next()? {
                while ranges.first().is_some_and(|range| !range.ends_after(column.qualifier)) {
                    ranges = &ranges[1..];
                }
                let Some(range) = ranges.first() else { return Ok(None) };
                cpu::spend(COLUMN_NS);
                cpu::checkpoint().await;
                while is_at_most(&range.start, column.qualifier) {
                    let Poll::Ready(flow) = visitor(column, PieceBuffers(self.fragments(family))).into() else {
                        cpu::checkpoint().await;
                        continue;
                    };
                    match flow {
                        ControlFlow::Break(value) => return Ok(Some(value)),
                        ControlFlow::Continue(()) => break,
                    }
                }
            }
            if fold.end().is_empty() {
                break;
            }
            from = Bytes::copy_from_slice(fold.end());
        }
        Ok(None)
    }
}

/// `start` is nearly always empty. Its pointer then dangles, which makes the C library's vectorised `memcmp` slow.
fn is_at_most(start: &[u8], qualifier: &[u8]) -> bool {
    start.is_empty() || start <= qualifier
}

/// The pieces that a visited column borrows from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PieceBuffers<'a>(&'a [Fragment<'a>]);

impl PieceBuffers<'_> {
    /// Turns a qualifier or a value of the column into `Bytes` without copying it.
    pub fn share(self, part: &[u8]) -> Bytes {
        let owner = self.0.iter().find(|fragment| fragment.piece.as_ptr_range().contains(&part.as_ptr()));
        owner.map_or_else(|| Bytes::copy_from_slice(part), |fragment| fragment.piece.slice_ref(part))
    }
}
