//! The table cache: one shared reader for each SST that is in use.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use dashmap::DashMap;
use terrace_common::{IdHasher, Result};
use terrace_store::{FileId, Store};

use super::io::SstIo;
use super::reader::Sst;

/// Unlike RocksDB's table cache it evicts nothing: a reader lives for as long as a tree or a job refers to it. A
/// server bounds the descriptors beneath it, in the disk that it gives the engine.
#[derive(Debug)]
pub(crate) struct TableCache {
    pub io: Arc<SstIo>,
    ssts: DashMap<FileId, Weak<Sst>, IdHasher>,
}

impl TableCache {
    pub fn new(io: SstIo) -> Self {
        Self {
            io: Arc::new(io),
            ssts: DashMap::with_hasher_and_shard_amount(IdHasher::default(), terrace_env::task::shard_count()),
        }
    }

    /// The one reader of an SST, shared by all regions that use it. Reads nothing.
    pub fn get(&self, id: FileId, size: u64) -> Arc<Sst> {
        let mut entry = self.ssts.entry(id).or_default();
        if let Some(sst) = entry.upgrade() {
            return sst;
        }
        let sst = Arc::new(Sst::new(id, size, self.io.clone()));
        *entry = Arc::downgrade(&sst);
        sst
    }

    /// About how many readers are alive.
    pub fn len(&self) -> usize {
        self.ssts.len()
    }

    /// Returns every reader that is alive throughout the call, and removes the entries of dropped ones.
    pub fn open_ssts(&self) -> HashMap<FileId, Arc<Sst>> {
        let mut open = HashMap::new();
        self.ssts.retain(|id, sst| sst.upgrade().map(|sst| open.insert(*id, sst)).is_some());
        open
    }

    /// Checks that the store has an SST of this size with a readable top index. The reader is not entered in the cache,
    /// because `size` may be wrong.
    pub async fn check_stored_index(&self, id: FileId, size: u64, store: &Store) -> Result<()> {
        Sst::new(id, size, self.io.clone()).sample_keys(0, store).await.map(drop)
    }
}
