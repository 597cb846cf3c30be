use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_common::Result;
use tokio::task::JoinHandle;

use crate::cache::BlockCache;
use crate::memtable::Memtable;
use crate::tier::{Shelf, keep};
use crate::{Budgets, Options, Stats, Store, Tuning, blocking};

/// What a node's regions share: the budgets, the cache and the files. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Engine(pub(crate) Arc<Shared>);

#[derive(Debug)]
pub(crate) struct Shared {
    pub shelf: Arc<Shelf>,
    pub tuning: Tuning,
    pub fast_bytes: AtomicU64,
    budgets: Budgets,
    memtable_bytes: Arc<AtomicU64>,
    keeper: JoinHandle<()>,
}

impl Engine {
    pub async fn open(options: Options) -> Result<Self> {
        let Options { disk, dir, store, budgets, tuning } = options;
        let cache = BlockCache::new(budgets.cache);
        let shelf = Arc::new(blocking(move || Shelf::open(disk, dir, store, cache, budgets.fast)).await?);
        let keeper = tokio::spawn(keep(shelf.clone()));
        let (fast_bytes, memtable_bytes) = Default::default();
        Ok(Self(Arc::new(Shared { shelf, tuning, fast_bytes, budgets, memtable_bytes, keeper })))
    }

    /// Leaves the local files as they are from now on, so that they outlast the closing of their regions.
    pub fn close(&self) {
        self.0.keeper.abort();
    }

    pub fn store(&self) -> &Store {
        &self.0.shelf.store
    }

    pub fn budgets(&self) -> Budgets {
        self.0.budgets
    }

    /// The share of the memtable budget that is in use. Followers can take it past 1.
    pub fn memtable_load(&self) -> f64 {
        self.0.memtable_bytes.load(Relaxed) as f64 / self.0.budgets.memtables as f64
    }

    /// The bytes by which the fast levels should shrink.
    pub fn fast_excess(&self) -> u64 {
        self.0.fast_bytes.load(Relaxed).saturating_sub(self.fast_target())
    }

    /// The bytes by which the fast levels may grow.
    pub(crate) fn fast_room(&self) -> u64 {
        self.fast_target().saturating_sub(self.0.fast_bytes.load(Relaxed))
    }

    /// The rest of the budget is working room for flushes and compactions.
    fn fast_target(&self) -> u64 {
        self.0.budgets.fast - self.0.budgets.fast / 8
    }

    pub(crate) fn new_memtable(&self) -> Arc<Memtable> {
        Arc::new(Memtable::new(self.0.tuning.piece_bytes / 8, self.0.memtable_bytes.clone()))
    }

    pub fn stats(&self) -> Stats {
        let Shared { shelf, fast_bytes, memtable_bytes, .. } = &*self.0;
        let (cache_hits, cache_misses, cache_bytes) = shelf.cache.totals();
        Stats {
            cache_hits,
            cache_misses,
            read_bytes: shelf.counters.read_bytes.load(Relaxed),
            store_reads: shelf.counters.store_reads.load(Relaxed),
            flushed_bytes: shelf.counters.flushed_bytes.load(Relaxed),
            compacted_bytes: shelf.counters.compacted_bytes.load(Relaxed),
            cache_bytes,
            memtable_bytes: memtable_bytes.load(Relaxed),
            fast_bytes: fast_bytes.load(Relaxed),
            local_bytes: shelf.local_bytes(),
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}
