//! The fragments of one row, and the walk over their folded columns.

use std::ops::ControlFlow;

use bytes::Bytes;
use terrace_common::codec::Malformed;
use terrace_common::{FamilyId, KeyRange, Result};

use crate::fragment::{Column, Floor, Fold, Piece, Rules};
use crate::memtable::MemRow;
use crate::table::{Found, Loader, Table, hash_row};
use crate::tree::RunFile;

/// One fragment, with one of its pieces at hand.
#[derive(Debug)]
pub(crate) struct Source<'a> {
    pub origin: Origin<'a>,
    pub generation: u64,
    pub piece: Bytes,
    /// A qualifier from which the piece is known to hold.
    pub start: Bytes,
}

/// Where a fragment's other pieces are.
#[derive(Debug)]
pub(crate) enum Origin<'a> {
    Memory(MemRow, FamilyId),
    File(&'a Table, Loader<'a>),
    /// It has no others.
    Cache,
}

impl<'a> Source<'a> {
    pub fn in_file(file: &'a RunFile, Found { piece, start, .. }: Found, loader: Loader<'a>) -> Self {
        Self { origin: Origin::File(&file.table, loader), generation: file.generation, piece, start }
    }

    /// A fragment of one piece, in memory.
    pub fn whole(piece: Bytes, generation: u64) -> Self {
        Self { origin: Origin::Cache, generation, piece, start: Bytes::new() }
    }

    pub fn table(&self) -> Option<&'a Table> {
        if let Origin::File(table, _) = self.origin { Some(table) } else { None }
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
            Origin::File(table, loader) => {
                table.find((row, qualifier), hash_row(row), loader).await?.map(|found| (found.piece, found.start))
            }
            Origin::Cache => None,
        };
        (self.piece, self.start) = found.ok_or(Malformed)?;
        Ok(())
    }
}

#[derive(Debug)]
pub(crate) struct RowSources<'a> {
    pub key: Bytes,
    /// For each family, newest first, and nothing after a complete one.
    families: Vec<Vec<Source<'a>>>,
}

impl<'a> RowSources<'a> {
    pub fn new(families: usize) -> Self {
        Self { key: Bytes::new(), families: std::iter::repeat_with(Vec::new).take(families).collect() }
    }

    pub fn reset(&mut self, key: Bytes) {
        self.key = key;
        self.families.iter_mut().for_each(Vec::clear);
    }

    pub fn is_empty(&self, family: usize) -> bool {
        self.families[family].is_empty()
    }

    pub fn sources(&self, family: usize) -> &[Source<'a>] {
        &self.families[family]
    }

    pub fn is_complete(&self, family: usize) -> bool {
        self.families[family].last().is_some_and(Source::is_complete)
    }

    /// Whether its newest fragment holds nothing but deletes.
    pub fn is_marker(&self, family: usize) -> bool {
        let newest = self.families[family].first().filter(|source| source.start.is_empty());
        newest.is_some_and(|source| Piece::parse(&source.piece).is_ok_and(Piece::is_marker))
    }

    pub fn retain(&mut self, family: usize, keep: impl FnMut(&Source<'a>) -> bool) {
        self.families[family].retain(keep);
    }

    /// Adds a fragment that is older than those so far.
    pub fn push(&mut self, family: usize, source: Source<'a>) {
        if !self.is_complete(family) {
            self.families[family].push(source);
        }
    }

    /// Adds what a memtable's row knows of a family, starting at the piece that covers `from`.
    pub(super) fn push_memory(&mut self, family: usize, id: FamilyId, row: &MemRow, generation: u64, from: &Bytes) {
        if let Some(piece) = row.piece(id, from).cloned() {
            self.push(
                family,
                Source { origin: Origin::Memory(row.clone(), id), generation, piece, start: from.clone() },
            );
        }
    }

    /// Brings the pieces that cover `qualifier` to hand.
    pub async fn seek(&mut self, family: usize, qualifier: &Bytes) -> Result<()> {
        for source in &mut self.families[family] {
            if !source.covers(qualifier)? {
                Box::pin(source.load(&self.key, qualifier)).await?;
                // A very wide row is long work, even from memory.
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(())
    }

    /// Folds the pieces at hand, which must cover `from`.
    pub fn fold<'b>(&'b self, family: usize, from: &[u8], rules: Rules<'b>) -> Result<Fold<'b>, Malformed> {
        let pieces = self.families[family].iter().map(|source| Ok((Piece::parse(&source.piece)?, source.generation)));
        Fold::new(pieces, from, rules)
    }

    /// Shows `visitor` each column from `from` on that lies in `ranges`, until it breaks off. The pieces
    /// between the ranges are not read.
    pub async fn visit<B>(
        &mut self,
        family: usize,
        rules: Rules<'_>,
        mut ranges: &[KeyRange],
        mut from: Bytes,
        mut visitor: impl FnMut(&Column, Owner) -> ControlFlow<B>,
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
                if is_at_most(&range.start, column.qualifier)
                    && let ControlFlow::Break(value) = visitor(column, Owner(&self.families[family]))
                {
                    return Ok(Some(value));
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

/// `start` is nearly always empty. It then points at nothing, which makes the C library's vector comparison slow.
fn is_at_most(start: &[u8], qualifier: &[u8]) -> bool {
    start.is_empty() || start <= qualifier
}

/// Holds the pieces that a visited column borrows from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Owner<'a>(&'a [Source<'a>]);

impl Owner<'_> {
    /// Keeps a qualifier or a value of the column without copying it.
    pub fn share(self, part: &[u8]) -> Bytes {
        let owner = self.0.iter().find(|source| source.piece.as_ptr_range().contains(&part.as_ptr()));
        owner.map_or_else(|| Bytes::copy_from_slice(part), |source| source.piece.slice_ref(part))
    }
}
