//! Deduplicates concurrent reads of the same block.

use std::sync::Arc;

use dashmap::DashMap;
use terrace_common::{IdHasher, Result};
use terrace_store::sst::Block;
use tokio::sync::OnceCell;

use super::blocks::BlockKey;

/// The blocks that are being read, so that all readers who miss one block wait for a single read.
#[derive(Debug, Default)]
pub(crate) struct InFlightReads(DashMap<BlockKey, InFlightRead, IdHasher>);

#[derive(Debug, Default)]
struct InFlightRead {
    block: Arc<OnceCell<Block>>,
    readers: usize,
}

/// Counts as one reader until it is dropped. The last reader removes the entry.
struct ReaderGuard<'a> {
    reads: &'a InFlightReads,
    key: BlockKey,
}

impl InFlightReads {
    /// Runs `read`, unless another caller's read yields the block. If that one fails or is dropped, the next caller's
    /// runs.
    pub async fn share(&self, key: BlockKey, read: impl Future<Output = Result<Block>>) -> Result<Block> {
        let (block, _guard) = self.join(key);
        block.get_or_try_init(|| read).await.cloned()
    }

    fn join(&self, key: BlockKey) -> (Arc<OnceCell<Block>>, ReaderGuard<'_>) {
        let mut read = self.0.entry(key).or_default();
        read.readers += 1;
        (read.block.clone(), ReaderGuard { reads: self, key })
    }
}

impl Drop for ReaderGuard<'_> {
    fn drop(&mut self) {
        self.reads.0.remove_if_mut(&self.key, |_, read| {
            read.readers -= 1;
            read.readers == 0
        });
    }
}
