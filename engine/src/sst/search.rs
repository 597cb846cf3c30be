//! Finds rows in an SST through its indexes and Bloom filters.

use bytes::Bytes;
use terrace_common::codec::Reader;
use terrace_common::{KeyRange, Result};
use terrace_store::Store;
use terrace_store::sst::block::Key;
use terrace_store::sst::{Block, BlockHandle, Position};

use super::bloom;
use super::loader::{BlockLoader, ReadMode};
use super::reader::Sst;

/// A piece of a row.
#[derive(Debug)]
pub(crate) struct FoundPiece {
    pub piece: Bytes,
    /// Where the piece starts.
    pub start: Position<Bytes>,
    /// Whether the block cache reports that this record gets enough reads to deserve a place in the row cache.
    pub is_hot: bool,
}

/// The index searches. They live apart from the reader because they need the [`BlockLoader`], which uses the reader.
impl Sst {
    /// The piece of a row that covers a position.
    pub async fn find(&self, key: Key<'_>, hash: u64, loader: &mut BlockLoader<'_>) -> Result<Option<FoundPiece>> {
        match self.locate(key, hash, loader).await? {
            Some(handle) => self.find_in(handle, key, loader).await,
            None => Ok(None),
        }
    }

    /// The data block that would hold the piece for `key`, unless the Bloom filter rules the row out.
    pub async fn locate(&self, key: Key<'_>, hash: u64, loader: &mut BlockLoader<'_>) -> Result<Option<BlockHandle>> {
        let Some(handle) = child(&*self.top_index(loader.store(self)).await?, key)? else { return Ok(None) };
        let partition = loader.partition(self, handle).await?;
        Ok(if bloom::may_contain(partition.extra()?, hash) { child(&partition, key)? } else { None })
    }

    /// Searches one data block for the last piece of a row that starts at or before a position.
    pub async fn find_in(
        &self,
        handle: BlockHandle,
        key: Key<'_>,
        loader: &mut BlockLoader<'_>,
    ) -> Result<Option<FoundPiece>> {
        let (block, was_cached) = loader.data(self, handle).await?;
        let Some(at) = block.seek_for_prev(key)? else { return Ok(None) };
        let record = block.record(at)?;
        Ok((record.row == key.0).then(|| FoundPiece {
            piece: block.share(record.body),
            start: record.position.map(|qualifier| block.share(qualifier)),
            is_hot: was_cached && loader.is_for_get() && self.io.cache.count_get(self.key(handle), at),
        }))
    }

    /// Returns false if all keys in `rows`, which must have an end, share a prefix that the Bloom filters rule out.
    pub(super) async fn may_hold_prefix(&self, rows: &KeyRange, loader: &mut BlockLoader<'_>) -> Result<bool> {
        let top = loader.top_index(self).await?;
        let prefix = rows.start.get(..Reader(top.extra()?).varint()? as usize).filter(|prefix| !prefix.is_empty());
        let is_shared = |prefix: &&[u8]| rows.end.starts_with(prefix) || rows.end == KeyRange::prefix(prefix).end;
        let Some(hash) = prefix.filter(is_shared).map(bloom::hash_prefix) else { return Ok(true) };
        for partition in children(&top, rows)? {
            if bloom::may_contain(loader.partition(self, partition).await?.extra()?, hash) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Estimates from the indexes how many bytes `rows`, which must have an end, take. The blocks at its ends count
    /// half.
    pub async fn bytes_in(&self, rows: &KeyRange, loader: &mut BlockLoader<'_>) -> Result<u64> {
        let (top, mut middles) = (self.top_index(loader.store(self)).await?, [0; 2]);
        for (row, middle) in [&rows.start, &rows.end].into_iter().zip(&mut middles) {
            let Some(partition) = child(&top, (row, Position::START))? else { continue };
            let block = child(&loader.partition(self, partition).await?, (row, Position::START))?;
            *middle = block.map_or(0, |block| block.offset + block.len / 2);
        }
        Ok(middles[1].saturating_sub(middles[0]))
    }

    /// The data blocks that may hold any of `rows`.
    pub async fn blocks_for(&self, rows: &KeyRange, loader: &mut BlockLoader<'_>) -> Result<Vec<BlockHandle>> {
        let mut blocks = Vec::new();
        for partition in children(&*self.top_index(loader.store(self)).await?, rows)? {
            blocks.extend(children(&loader.partition(self, partition).await?, rows)?);
        }
        Ok(blocks)
    }

    /// Row keys that divide the SST into parts of about equal size. There are at least `wanted`, if the SST has that
    /// many data blocks.
    pub async fn sample_keys(&self, wanted: usize, store: &Store) -> Result<Vec<Bytes>> {
        let top = self.top_index(store).await?;
        let mut indexes = vec![Block::clone(&top)];
        if top.len() < wanted {
            indexes.clear();
            for handle in children(&top, &KeyRange::all())? {
                indexes.push(BlockLoader::new(ReadMode::Background(store)).partition(self, handle).await?);
            }
        }
        let keys = indexes.iter().flat_map(|index| (0..index.len()).map(|at| Ok(index.share(index.record(at)?.row))));
        keys.collect()
    }
}

/// The block that an index points to for `key`.
fn child(index: &Block, key: Key) -> Result<Option<BlockHandle>> {
    Ok(index.seek_for_prev(key)?.map(|at| BlockHandle::parse(index.record(at)?.body)).transpose()?)
}

/// The blocks that an index points to for any of `rows`.
fn children(index: &Block, rows: &KeyRange) -> Result<Vec<BlockHandle>> {
    let mut handles = Vec::new();
    for at in index.seek_for_prev((&rows.start, Position::START))?.unwrap_or(0)..index.len() {
        let record = index.record(at)?;
        if !rows.ends_after(record.row) {
            break;
        }
        handles.push(BlockHandle::parse(record.body)?);
    }
    Ok(handles)
}
