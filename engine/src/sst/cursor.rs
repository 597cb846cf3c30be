//! The iterator over one SST.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{KeyRange, Result};
use terrace_store::sst::block::Record;
use terrace_store::sst::{Block, BlockHandle, Position};

use super::loader::{BlockLoader, ReadMode};
use super::read_ahead::ReadAhead;
use super::reader::Sst;
use crate::fragment::Piece;

/// The levels of blocks in an SST: the top index, an index partition and a data block.
const DEPTH: usize = 3;

/// Walks the rows of one SST in either direction. It always rests on a row's first piece.
#[derive(Debug)]
pub(crate) struct SstCursor<'a> {
    sst: Arc<Sst>,
    loader: BlockLoader<'a>,
    /// A block and a record's position in it for each level. Empty once the cursor has moved past either end.
    path: Vec<(Block, usize)>,
}

impl<'a> SstCursor<'a> {
    /// `stride_bytes` estimates how many bytes of the SST a scan passes for each row that it returns. 0 means unknown.
    pub fn new(sst: Arc<Sst>, mode: ReadMode<'a>, stride_bytes: u64) -> Self {
        let mut loader = BlockLoader::new(mode);
        loader.set_stride(&sst, stride_bytes);
        Self { sst, loader, path: Vec::with_capacity(DEPTH) }
    }

    /// The prefetcher that supplies the blocks if the SST is a compaction's input.
    pub fn read_ahead(&mut self) -> &mut Option<Box<ReadAhead>> {
        &mut self.loader.read_ahead
    }

    /// The current row and its first piece.
    pub fn current(&self) -> Result<Option<(Bytes, Bytes)>> {
        let Some(((block, _), record)) = self.path.last().zip(self.record()?) else { return Ok(None) };
        Ok(Some((block.share(record.row), block.share(record.body))))
    }

    /// Moves to the first row of `range`, which must have an end, or in reverse to its last. The cursor may land
    /// outside the range. It is exhausted at once if the prefix filters rule the range out.
    pub async fn seek(&mut self, range: &KeyRange, reverse: bool) -> Result<()> {
        self.loader.is_reverse = reverse;
        if !self.sst.may_hold_prefix(range, &mut self.loader).await? {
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
            Some(record) if Piece::parse(record.body)?.end.is_some() => {
                Box::pin(self.seek_at_least(&KeyRange::successor(record.row))).await
            }
            _ => self.step(false).await,
        }
    }

    fn record(&self) -> Result<Option<Record<'_>>> {
        Ok(self.path.last().map(|(block, at)| block.record(*at)).transpose()?)
    }

    /// Moves back to the first piece of the current row.
    async fn rewind_row(&mut self) -> Result<()> {
        match self.record()? {
            Some(record) if !record.position.is_start() => {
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
            let at = block.seek_for_prev((row, Position::START))?.unwrap_or(0);
            self.path.push((block, at));
        }
        Ok(())
    }

    async fn step(&mut self, reverse: bool) -> Result<()> {
        loop {
            let Some((block, at)) = self.path.last_mut() else { return Ok(()) };
            let next = if reverse { at.checked_sub(1) } else { Some(*at + 1).filter(|&next| next < block.len()) };
            if let Some(next) = next {
                *at = next;
                break;
            }
            self.path.pop();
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
        let Some(record) = self.record()? else {
            return self.loader.top_index(&self.sst).await.map(Cow::into_owned);
        };
        let handle = BlockHandle::parse(record.body)?;
        if self.path.len() == 1 {
            self.loader.partition(&self.sst, handle).await
        } else {
            let (block, was_cached) = self.loader.data(&self.sst, handle).await?;
            if was_cached {
                block.warm();
            }
            Ok(block)
        }
    }
}
