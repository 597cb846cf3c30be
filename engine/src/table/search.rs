//! Finding rows in a table through its indexes.

use bytes::Bytes;
use terrace_common::codec::Reader;
use terrace_common::{KeyRange, Result};

use super::block::Key;
use super::{Block, Handle, Loader, Purpose, Table, bloom};

/// A piece of a row.
#[derive(Debug)]
pub(crate) struct Found {
    pub piece: Bytes,
    /// The qualifier at which it starts.
    pub start: Bytes,
    /// Whether gets ask for it much more than for the rest of its block.
    pub is_hot: bool,
}

impl Table {
    /// The piece of a row that covers a qualifier.
    pub async fn find(&self, key: Key<'_>, hash: u64, loader: &mut Loader<'_>) -> Result<Option<Found>> {
        match self.locate(key, hash, loader).await? {
            Some(handle) => self.find_in(handle, key, loader).await,
            None => Ok(None),
        }
    }

    /// The block that holds that piece, unless the filter rules the row out.
    pub async fn locate(&self, key: Key<'_>, hash: u64, loader: &mut Loader<'_>) -> Result<Option<Handle>> {
        let Some(handle) = child(self.top().await?, key)? else { return Ok(None) };
        let partition = loader.partition(self, handle).await?;
        Ok(if bloom::may_contain(partition.extra()?, hash) { child(&partition, key)? } else { None })
    }

    /// The last piece of a row in one block that starts at or before a qualifier.
    pub async fn find_in(&self, handle: Handle, key: Key<'_>, loader: &mut Loader<'_>) -> Result<Option<Found>> {
        let (block, was_cached) = loader.data(self, handle).await?;
        let Some(at) = block.floor(key)? else { return Ok(None) };
        let record = block.record(at)?;
        Ok((record.row == key.0).then(|| Found {
            piece: block.share(record.body),
            start: block.share(record.qualifier),
            is_hot: was_cached && loader.is_for_get() && self.shelf.cache.count_get(self.key(handle), at),
        }))
    }

    /// False if all keys of a range with an end share a prefix that the filters rule out.
    pub(super) async fn may_hold_prefix(&self, rows: &KeyRange, loader: &mut Loader<'_>) -> Result<bool> {
        let top = self.top().await?;
        let prefix = rows.start.get(..Reader(top.extra()?).varint()? as usize).filter(|prefix| !prefix.is_empty());
        let is_shared = |prefix: &&[u8]| rows.end.starts_with(prefix) || rows.end == KeyRange::prefix(prefix).end;
        let Some(hash) = prefix.filter(is_shared).map(bloom::hash_prefix) else { return Ok(true) };
        for partition in children(top, rows)? {
            if bloom::may_contain(loader.partition(self, partition).await?.extra()?, hash) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// About how many bytes a range with an end takes, from the indexes alone. A block at either end counts half.
    pub async fn bytes_in(&self, rows: &KeyRange, loader: &mut Loader<'_>) -> Result<u64> {
        let (top, mut middles) = (self.top().await?, [0; 2]);
        for (row, middle) in [&rows.start, &rows.end].into_iter().zip(&mut middles) {
            let Some(partition) = child(top, (row, &[]))? else { continue };
            let block = child(&loader.partition(self, partition).await?, (row, &[]))?;
            *middle = block.map_or(0, |block| block.offset + block.len / 2);
        }
        Ok(middles[1].saturating_sub(middles[0]))
    }

    /// The data blocks that may hold any of `rows`.
    pub async fn blocks_for(&self, rows: &KeyRange, loader: &mut Loader<'_>) -> Result<Vec<Handle>> {
        let mut blocks = Vec::new();
        for partition in children(self.top().await?, rows)? {
            blocks.extend(children(&loader.partition(self, partition).await?, rows)?);
        }
        Ok(blocks)
    }

    /// Row keys that cut the file into stretches of about equal size: at least `wanted`, if it has so many
    /// blocks.
    pub async fn sample_keys(&self, wanted: usize) -> Result<Vec<Bytes>> {
        let top = self.top().await?;
        let mut indexes = vec![top.clone()];
        if top.len() < wanted {
            indexes.clear();
            for handle in children(top, &KeyRange::all())? {
                indexes.push(Loader::new(Purpose::Background).partition(self, handle).await?);
            }
        }
        let keys = indexes.iter().flat_map(|index| (0..index.len()).map(|at| Ok(index.share(index.record(at)?.row))));
        keys.collect()
    }
}

fn child(index: &Block, key: Key) -> Result<Option<Handle>> {
    Ok(index.floor(key)?.map(|at| Handle::parse(index.record(at)?.body)).transpose()?)
}

fn children(index: &Block, rows: &KeyRange) -> Result<Vec<Handle>> {
    let mut handles = Vec::new();
    for at in index.floor((&rows.start, &[]))?.unwrap_or(0)..index.len() {
        let record = index.record(at)?;
        if !rows.ends_after(record.row) {
            break;
        }
        handles.push(Handle::parse(record.body)?);
    }
    Ok(handles)
}
