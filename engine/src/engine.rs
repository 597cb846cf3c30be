use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_common::Result;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::cache::{Buffers, Refresh, keep_buckets, keep_refreshing};
use crate::heat::keep_reviewing;
use crate::memtable::Memtable;
use crate::tier::{Shelf, keep, keep_border};
use crate::{Budgets, Options, Stats, Store, Tuning, Usage, blocking};

/// How many compactions may wait to be refreshed. Further ones are not.
const QUEUED_REFRESHES: usize = 64;

/// What a node's regions share: the budgets, the cache and the files. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Engine(pub(crate) Arc<Shared>);

#[derive(Debug)]
pub(crate) struct Shared {
    pub shelf: Arc<Shelf>,
    pub tuning: Tuning,
    pub buffers: Arc<Buffers>,
    pub refreshes: mpsc::Sender<Refresh>,
    budgets: Budgets,
    memtable_bytes: Arc<AtomicU64>,
    /// Keeps the local files and the caches in order.
    keeper: JoinHandle<()>,
}

impl Engine {
    pub async fn open(options: Options) -> Result<Self> {
        let Options { budgets, tuning, .. } = options;
        let shelf = Arc::new(blocking(move || Shelf::open(options)).await?);
        let (buffers, memtable_bytes): (Arc<Buffers>, _) = Default::default();
        let (refreshes, queue) = mpsc::channel(QUEUED_REFRESHES);
        let keeper = tokio::spawn({
            let (shelf, buffers) = (shelf.clone(), buffers.clone());
            async move {
                tokio::join!(
                    keep(shelf.clone()),
                    keep_buckets(shelf.clone()),
                    keep_border(&shelf),
                    keep_reviewing(shelf.clone(), tuning.review_every),
                    keep_refreshing(&shelf, queue),
                    shelf.cache.keep_sweeping(),
                    buffers.keep_trimming(tuning.trim_every),
                );
            }
        });
        Ok(Self(Arc::new(Shared { shelf, tuning, buffers, refreshes, budgets, memtable_bytes, keeper })))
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

    /// While the disk is full, no file is begun on it.
    pub fn set_disk_full(&self, is_full: bool) {
        self.0.shelf.is_disk_full.store(is_full, Relaxed);
    }

    /// The share of the memtable budget that is in use. Followers can take it past 1.
    pub fn memtable_load(&self) -> f64 {
        self.0.memtable_bytes.load(Relaxed) as f64 / self.0.budgets.memtables as f64
    }

    /// The bytes by which the fast levels should shrink.
    pub fn fast_excess(&self) -> u64 {
        self.0.shelf.budget.excess()
    }

    /// How far demotion lags behind writes. At 1 it has used up the working room, or on a tiny disk as much as the
    /// memtables hold.
    pub fn demotion_debt(&self) -> f64 {
        let budget = &self.0.shelf.budget;
        budget.excess().min(budget.demotable_bytes()) as f64
            / (budget.capacity / 8).max(self.0.budgets.memtables) as f64
    }

    /// Tells it what the regions hold that other nodes lead, so that it can judge how much room is its own to fill
    /// with hot rows.
    pub fn set_followed(&self, regions: impl Iterator<Item = Usage>) {
        let add = |(data, hot), usage: Usage| (data + usage.fast_bytes + usage.slow_bytes, hot + usage.hot_bytes);
        let (data_bytes, hot_bytes) = regions.fold((0, 0), add);
        self.0.shelf.budget.set_followed(data_bytes, hot_bytes);
    }

    /// Returns when some region [has news](crate::View::has_news), or the room for the levels has changed. For one
    /// caller at a time.
    pub async fn wait_for_work(&self) {
        self.0.shelf.stirred.notified().await;
    }

    #[deprecated(note = "use wait_for_work")]
    pub async fn stirred(&self) {
        self.0.shelf.stirred.notified().await;
    }

    pub(crate) fn new_memtable(&self) -> Arc<Memtable> {
        Arc::new(Memtable::new(self.0.tuning.piece_bytes / 8, self.0.memtable_bytes.clone()))
    }

    pub fn stats(&self) -> Stats {
        let Shared { shelf, buffers, memtable_bytes, .. } = &*self.0;
        let mut stats = Stats {
            memtable_bytes: memtable_bytes.load(Relaxed),
            fast_bytes: shelf.budget.level_bytes.load(Relaxed),
            hot_bytes: shelf.budget.hot_bytes.load(Relaxed),
            hot_limit_bytes: shelf.budget.hot_limit(),
            promotion_bytes: shelf.promotions.bytes.load(Relaxed),
            tracker_disk_bytes: shelf.budget.heat_bytes.load(Relaxed),
            tracker_memory_bytes: shelf.tracker.memory_bytes.load(Relaxed),
            bucket_share_bytes: shelf.budget.bucket_share.load(Relaxed),
            local_bytes: shelf.local_bytes(),
            bucket_bytes: shelf.buckets.bytes(),
            buffer_bytes: buffers.bytes.load(Relaxed),
            ..shelf.counters.read()
        };
        shelf.cache.add_to(&mut stats);
        stats.cache_hits = stats.served_by_memtable + stats.served_by_row_cache + stats.served_by_block_cache;
        stats.cache_misses = stats.served_by_fast_files
            + stats.served_by_hot_level
            + stats.served_by_bucket_cache
            + stats.served_by_slow_tier;
        stats
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}
