use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_common::env::File;
use terrace_common::{Error, Result};
use tokio::sync::OnceCell;

use super::block::Key;
use super::{Block, FOOTER_BYTES, FileId, Handle, Loader, bloom, decode_footer, envelope};
use crate::tier::Shelf;

/// A table file that this node may read, from its local copy if it has one and else from the store.
/// Nothing is read until it is first used.
#[derive(Debug)]
pub(crate) struct Table {
    pub id: FileId,
    pub size: u64,
    /// Stands for `id` in the cache's keys.
    pub serial: u64,
    /// How many [pins](crate::tier::Pin) ask for a local copy.
    pub pins: AtomicUsize,
    pub local: Mutex<Option<Arc<dyn File>>>,
    pub shelf: Arc<Shelf>,
    top: OnceCell<Block>,
}

impl Table {
    pub fn new(id: FileId, size: u64, shelf: Arc<Shelf>) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let (pins, local, top) = Default::default();
        Self { id, size, serial: SERIAL.fetch_add(1, Relaxed), pins, local, shelf, top }
    }

    /// The piece of `row` that covers `qualifier`, and the qualifier at which it starts.
    pub async fn find(&self, key: Key<'_>, hash: u64, loader: &mut Loader) -> Result<Option<(Bytes, Bytes)>> {
        let child = |index: &Block| match index.floor(key)? {
            Some(at) => Handle::parse(index.record(at)?.body).map(Some),
            None => Ok(None),
        };
        let Some(handle) = child(self.top().await?)? else { return Ok(None) };
        let partition = self.partition(handle).await?;
        if !bloom::may_contain(partition.extra()?, hash) {
            return Ok(None);
        }
        let Some(handle) = child(&partition)? else { return Ok(None) };
        let block = loader.data(self, handle).await?;
        let Some(at) = block.floor(key)? else { return Ok(None) };
        let record = block.record(at)?;
        Ok((record.row == key.0).then(|| (block.share(record.body), block.share(record.qualifier))))
    }

    /// Row keys that cut the file into stretches of about equal size: at least `wanted`, if it has so many
    /// blocks.
    pub async fn sample_keys(&self, wanted: usize) -> Result<Vec<Bytes>> {
        let top = self.top().await?;
        let mut indexes = vec![top.clone()];
        if top.len() < wanted {
            indexes.clear();
            for at in 0..top.len() {
                indexes.push(self.partition(Handle::parse(top.record(at)?.body)?).await?);
            }
        }
        let keys = indexes.iter().flat_map(|index| (0..index.len()).map(|at| Ok(index.share(index.record(at)?.row))));
        keys.collect()
    }

    pub(super) async fn top(&self) -> Result<&Block> {
        if let Some(top) = self.top.get() {
            return Ok(top);
        }
        Box::pin(self.top.get_or_try_init(|| async {
            let handle =
                self.read(self.size.saturating_sub(FOOTER_BYTES)..self.size, |bytes| decode_footer(&bytes)).await?;
            let top = self.read_block(handle).await?;
            self.shelf.cache.reserve(top.bytes());
            Ok(top)
        }))
        .await
    }

    pub(super) async fn partition(&self, handle: Handle) -> Result<Block> {
        if let Some(block) = self.cached(handle) {
            return Ok(block);
        }
        let block = Box::pin(self.read_block(handle)).await?;
        self.shelf.counters.read_bytes.fetch_add(handle.len, Relaxed);
        self.cache(handle, &block);
        Ok(block)
    }

    pub(super) fn cached(&self, handle: Handle) -> Option<Block> {
        self.shelf.cache.get((self.serial, handle.offset))
    }

    pub(super) fn cache(&self, handle: Handle, block: &Block) {
        self.shelf.cache.insert((self.serial, handle.offset), block.clone());
    }

    async fn read_block(&self, handle: Handle) -> Result<Block> {
        self.read(handle.offset..handle.end(), |bytes| decode_block(&bytes, handle)).await
    }

    /// Reads a range and hands it to `check`. A local copy that fails is given up for the store's.
    pub(super) async fn read<T>(&self, range: Range<u64>, check: impl Fn(Bytes) -> Result<T>) -> Result<T> {
        let context = |error: Error| error.context(format_args!("table file {}", self.id));
        if range.end > self.size {
            return Err(context(Error::corrupt("a block lies past its end")));
        }
        let local = self.local.lock().clone();
        if let Some(file) = local {
            let (offset, len) = (range.start, (range.end - range.start) as usize);
            let read = crate::blocking(move || Ok(file.read_at(offset, len))).await?;
            match read.map_err(|cause| Error::corrupt(cause.to_string())).and_then(&check) {
                Ok(checked) => return Ok(checked),
                Err(error) => {
                    tracing::warn!("the local copy of {}; it will be fetched again", context(error));
                    self.shelf.discard_copy(self);
                }
            }
        }
        self.shelf.counters.store_reads.fetch_add(1, Relaxed);
        self.shelf.store.read(self.id, range).await.and_then(check).map_err(context)
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if let Some(top) = self.top.get() {
            self.shelf.cache.release(top.bytes());
        }
    }
}

pub(super) fn decode_block(envelope: &[u8], handle: Handle) -> Result<Block> {
    Ok(Block::parse(envelope::open(envelope, handle.offset)?)?)
}
