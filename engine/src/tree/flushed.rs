//! Folds flushed memtables into the row cache, without holding up the region's writes.
//!
//! A cached row is the fold of all SSTs, so a flush outdates it if the memtable has that row. Applying the flush only
//! lists the memtable here. A background task then *absorbs* its rows: it updates their cached pieces and drops their
//! pointers. Until it has finished, a get absorbs its own row before it looks in the cache. Each entry says which
//! flushes it reflects, so absorbing a row twice changes nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::RwLock;
use terrace_common::FamilyId;
use terrace_env::task::blocking;
use terrace_store::manifest::Retention;
use terrace_store::sst::Position;
use tokio::sync::mpsc;

use super::family::{Tree, fold_complete};
use crate::cache::{CacheEpoch, MemoryCache};
use crate::fragment::FoldRules;
use crate::hash::hash_row;
use crate::memtable::{MemRow, Memtable};

/// The memtables of one cache epoch that have been flushed and not yet absorbed.
#[derive(Debug, Default)]
pub(crate) struct FlushedMemtables {
    /// Oldest first.
    list: RwLock<VecDeque<Arc<Flushed>>>,
    /// The length of `list`, so that a get seldom takes its lock.
    count: AtomicUsize,
}

#[derive(Debug)]
struct Flushed {
    memtable: Arc<Memtable>,
    epoch: Arc<CacheEpoch>,
    /// The epoch's count of flushes, including this one.
    flushes: u64,
    /// In the schema's order.
    families: Vec<(FamilyId, Retention)>,
}

/// The queue has one item for each listed memtable. Those count against the memtable budget, which bounds it.
pub(crate) async fn absorb_loop(cache: &Arc<MemoryCache>, mut queue: mpsc::UnboundedReceiver<Arc<FlushedMemtables>>) {
    while let Some(memtables) = queue.recv().await {
        let cache = cache.clone();
        let absorb = move || {
            memtables.absorb_oldest(&cache);
            Ok(())
        };
        // This fails only at shutdown. The memtable then stays listed, so gets remain correct.
        blocking(absorb).await.ok();
    }
}

impl FlushedMemtables {
    pub(super) fn push(&self, memtable: Arc<Memtable>, epoch: Arc<CacheEpoch>, flushes: u64, trees: &[Tree]) {
        let families = trees.iter().map(|tree| (tree.family, tree.retention)).collect();
        let mut list = self.list.write();
        list.push_back(Arc::new(Flushed { memtable, epoch, flushes, families }));
        self.count.store(list.len(), Release);
    }

    /// Brings the cache's entry for one family of a row up to date. `position` is the family's in the schema.
    #[inline]
    pub fn absorb_row(&self, cache: &MemoryCache, position: usize, key: &[u8], hash: u64) {
        if self.count.load(Acquire) == 0 {
            return;
        }
        for flushed in self.list.read().iter() {
            if let Some(row) = flushed.memtable.get(key) {
                flushed.absorb(cache, position, key, hash, &row);
            }
        }
    }

    /// Blocks.
    fn absorb_oldest(&self, cache: &MemoryCache) {
        let Some(oldest) = self.list.read().front().cloned() else { return };
        oldest.memtable.for_each(|key, row| {
            let hash = hash_row(key);
            (0..oldest.families.len()).for_each(|position| oldest.absorb(cache, position, key, hash, row));
        });
        // The lock is released before `oldest` is dropped, which frees the memtable.
        let mut list = self.list.write();
        list.pop_front();
        self.count.store(list.len(), Release);
    }
}

impl Flushed {
    fn absorb(&self, cache: &MemoryCache, position: usize, key: &[u8], hash: u64, row: &MemRow) {
        let (family, retention) = self.families[position];
        let Some(delta) = row.piece(family, Position::START) else { return };
        // Both pieces are of the current schema generation, so no cutoff applies to them.
        let rules = FoldRules { retention, cutoffs: &[], now_ms: 0 };
        let key = self.epoch.key(self.flushes, position, key, hash);
        cache.rewrite_row(&key, |old| fold_complete([(&delta[..], 0), (old, 0)], rules).ok()?);
    }
}
