use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{KeyRange, Result};

use super::block::Record;
use super::{Block, Handle, Loader, Purpose, ReadAhead, Table};
use crate::fragment::Piece;

/// The top index, a partition and a data block.
const DEPTH: usize = 3;

/// Walks the rows of one file in either direction. It always rests on a row's first piece.
#[derive(Debug)]
pub(crate) struct TableCursor<'a> {
    table: Arc<Table>,
    loader: Loader<'a>,
    /// A block and a position in it for each level. Empty once the cursor has left the file.
    path: Vec<(Block, usize)>,
}

impl<'a> TableCursor<'a> {
    /// `stride_bytes` is about how much of the file a scan passes for each row that it returns, or 0.
    pub fn new(table: Arc<Table>, purpose: Purpose<'a>, stride_bytes: u64) -> Self {
        let mut loader = Loader::new(purpose);
        loader.expect(stride_bytes);
        Self { table, loader, path: Vec::with_capacity(DEPTH) }
    }

    /// Where its blocks come from if it is one of a compaction's inputs.
    pub fn ahead(&mut self) -> &mut Option<Box<ReadAhead>> {
        &mut self.loader.ahead
    }

    /// The current row and its first piece.
    pub fn current(&self) -> Result<Option<(Bytes, Bytes)>> {
        let Some(((block, _), record)) = self.path.last().zip(self.record()?) else { return Ok(None) };
        Ok(Some((block.share(record.row), block.share(record.body))))
    }

    /// Moves to the first row of `range`, which has an end, or in reverse to its last. May land outside it,
    /// and leaves the file if its filters rule the range out.
    pub async fn seek(&mut self, range: &KeyRange, reverse: bool) -> Result<()> {
        self.loader.is_reverse = reverse;
        if !self.table.may_hold_prefix(range, &mut self.loader).await? {
            self.path.clear();
            return Ok(());
        }
        if !reverse {
            return self.seek_at_least(&range.start).await;
        }
        self.descend(&range.end).await?;
        while self.record()?.is_some_and(|record| !range.ends_after(record.row)) {
            self.step(true).await?;
        }
        self.rewind_row().await
    }

    pub async fn next_row(&mut self, reverse: bool) -> Result<()> {
        if reverse {
            self.step(true).await?;
            return self.rewind_row().await;
        }
        match self.record()? {
            Some(record) if !Piece::parse(record.body)?.end.is_empty() => {
                Box::pin(self.seek_at_least(&KeyRange::successor(record.row))).await
            }
            _ => self.step(false).await,
        }
    }

    fn record(&self) -> Result<Option<Record<'_>>> {
        Ok(self.path.last().map(|(block, at)| block.record(*at)).transpose()?)
    }

    async fn rewind_row(&mut self) -> Result<()> {
        match self.record()? {
            Some(record) if !record.qualifier.is_empty() => {
                Box::pin(self.descend(&Bytes::copy_from_slice(record.row))).await
            }
            _ => Ok(()),
        }
    }

    async fn seek_at_least(&mut self, row: &[u8]) -> Result<()> {
        self.descend(row).await?;
        if self.record()?.is_some_and(|record| record.row < row) {
            self.step(false).await?;
        }
        Ok(())
    }

    /// Moves to the last record at or before the start of `row` in the block that would hold it, or to
    /// that block's first record if there is none.
    async fn descend(&mut self, row: &[u8]) -> Result<()> {
        self.path.clear();
        while self.path.len() < DEPTH {
            let block = self.child().await?;
            let at = block.floor((row, &[]))?.unwrap_or(0);
            self.path.push((block, at));
        }
        Ok(())
    }

    async fn step(&mut self, reverse: bool) -> Result<()> {
        loop {
            let Some((block, at)) = self.path.last_mut() else { return Ok(()) };
            match if reverse { at.checked_sub(1) } else { Some(*at + 1).filter(|&next| next < block.len()) } {
                Some(next) => break *at = next,
                None => self.path.pop(),
            };
        }
        while self.path.len() < DEPTH {
            let block = self.child().await?;
            let at = if reverse { block.len() - 1 } else { 0 };
            self.path.push((block, at));
        }
        Ok(())
    }

    /// The block that the end of the path points to.
    async fn child(&mut self) -> Result<Block> {
        let Some(record) = self.record()? else { return self.table.top().await.cloned() };
        let handle = Handle::parse(record.body)?;
        if self.path.len() == 1 {
            self.loader.partition(&self.table, handle).await
        } else {
            Ok(self.loader.data(&self.table, handle).await?.0)
        }
    }
}
