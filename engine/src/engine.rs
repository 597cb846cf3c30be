//! Assembles the layers that a node's regions share, and runs their background tasks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use terrace_common::Result;
use terrace_env::cpu::CpuBudget;
use terrace_env::task::blocking;
use terrace_store::{Purpose, Store};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::JoinHandle;

use crate::cache::{BucketCache, IndexCache, MemoryCache, bucket_writer_loop};
use crate::compaction::{CompactionContext, PackTiming, UploadLane};
use crate::disk::{DiskBudget, LocalDir, LocalFiles, LocalReads, Pacer};
use crate::heat::{HeatTracker, PromotionQuota, ScoreMerger};
use crate::memtable::MemtableQuota;
use crate::options::{Budgets, Limits, Options};
use crate::placement::{FastTier, indexer_loop, rebalance_loop, reconcile_loop};
use crate::read::{PatternCache, ReadContext};
use crate::resize::resize_loop;
use crate::sst::{PrefetchQuota, SstIo, TableCache, WindowPool};
use crate::stats::Stats;
use crate::tree::{
    CacheRefresh, CompactionBuffer, CompactionBuffers, FlushedMemtables, LiveFiles, VersionContext, absorb_loop,
    refresh_loop,
};
use crate::usage::Usage;

/// How many cache refreshes may wait. Further ones are dropped, which costs cache misses but bounds the SSTs held open.
const MAX_QUEUED_REFRESHES: usize = 64;

/// What a node's regions share: the budgets, the caches and the local disk. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Engine(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    store: Store,
    cpu: Arc<CpuBudget>,
    limits: watch::Sender<Limits>,
    versions: VersionContext,
    reads: ReadContext,
    compactions: Arc<CompactionContext>,
    buffers: Arc<CompactionBuffers>,
    refreshes: mpsc::Sender<CacheRefresh>,
    absorptions: mpsc::UnboundedSender<Arc<FlushedMemtables>>,
    /// Runs all the background loops.
    background: JoinHandle<()>,
}

impl Engine {
    pub async fn open(options: Options) -> Result<Self> {
        let Options { disk, dir, store, budgets, mapped, tuning, cluster_version, packs } = options;
        let (limits, changed_limits) = watch::channel(Limits::of(budgets, tuning));
        let budget = Arc::new(DiskBudget::new(budgets.fast, tuning.caching.buckets));
        let io = blocking({
            let (budget, store) = (budget.clone(), store.with_purpose(Purpose::UserRead));
            move || {
                let dir = Arc::new(LocalDir::open(disk, dir)?);
                Ok(SstIo {
                    store,
                    local_files: Arc::new(LocalFiles::open(dir.clone(), budget.clone())?),
                    reads: LocalReads::default(),
                    is_mapped: mapped,
                    cache: Arc::new(MemoryCache::new(budgets.cache, tuning.caching)),
                    buckets: Arc::new(BucketCache::new(dir.disk.clone(), dir.path.join("buckets"), budgets)),
                    indexes: IndexCache::open(dir, budget, tuning.caching.indexes),
                    prefetch_quota: Arc::new(PrefetchQuota::new(budgets.memtables)),
                    counters: Arc::default(),
                })
            }
        });
        let table_cache = Arc::new(TableCache::new(io.await?));
        let (cache, counters) = (table_cache.io.cache.clone(), table_cache.io.counters.clone());
        let fast_tier = Arc::new(FastTier::new(table_cache.clone(), budget.clone(), tuning.compaction_rate));
        let tracker = Arc::new(HeatTracker::new());
        let memtable_quota = Arc::new(MemtableQuota::new(budgets.memtables, tuning.flush_bytes));
        let work_available = Arc::new(Notify::new());
        let buffers = Arc::new(CompactionBuffers::new(budget.clone(), tuning.caching.buffer_percent));

        let versions =
            VersionContext { tuning, table_cache: table_cache.clone(), memtable_quota: memtable_quota.clone() };
        let cpu = Arc::new(CpuBudget::for_runtime());
        let reads = ReadContext {
            patterns: PatternCache::new(cpu.clone()),
            page_bytes: tuning.page_bytes,
            cluster_version: cluster_version.clone(),
            large_evaluations: Arc::new(tokio::sync::Semaphore::new(1)),
            windows: Arc::new(WindowPool::new(budgets.cache)),
            promotion_quota: Arc::new(PromotionQuota::new(cache.clone(), budget.clone(), work_available.clone())),
            cache: cache.clone(),
            tracker: tracker.clone(),
            budget: budget.clone(),
            counters: counters.clone(),
            work_available: work_available.clone(),
        };
        let upload_lane = |purpose, workers, timing| {
            Arc::new(UploadLane::new(store.with_purpose(purpose), budgets, workers, timing, counters.clone()))
        };
        let compactions = Arc::new(CompactionContext {
            tuning,
            resized_tuning: tuning.into(),
            cluster_version,
            store: store.clone(),
            table_cache: table_cache.clone(),
            fast_tier: fast_tier.clone(),
            budget: budget.clone(),
            tracker: tracker.clone(),
            memtable_quota,
            counters: counters.clone(),
            pacer: Pacer::new(tuning.compaction_rate),
            flush_uploads: upload_lane(Purpose::Flush, tuning.flush_workers, PackTiming::FLUSHES),
            compaction_uploads: upload_lane(Purpose::Compaction, tuning.compaction_workers, PackTiming::COMPACTIONS),
            packs,
            dead_pack_bytes: Default::default(),
        });
        let score_merger = ScoreMerger::new(
            tracker.clone(),
            table_cache.io.local_files.dir.clone(),
            budget.clone(),
            cache,
            counters,
            work_available.clone(),
        );

        let (refreshes, refresh_queue) = mpsc::channel(MAX_QUEUED_REFRESHES);
        let (absorptions, absorption_queue) = mpsc::unbounded_channel();
        let background = tokio::spawn({
            let (io, buffers) = (table_cache.io.clone(), buffers.clone());
            let (windows, compactions) = (reads.windows.clone(), compactions.clone());
            async move {
                tokio::join!(
                    reconcile_loop(fast_tier),
                    indexer_loop(table_cache),
                    bucket_writer_loop(&io.buckets, &io.local_files, &io.cache),
                    rebalance_loop(&budget, &io.buckets, &io.counters, || tracker.demand(), &work_available),
                    score_merger.run(tuning.score_merge_interval),
                    refresh_loop(&io, refresh_queue),
                    absorb_loop(&io.cache, absorption_queue),
                    io.cache.sweep_loop(),
                    windows.expiry_loop(),
                    resize_loop(changed_limits, &compactions, &work_available),
                    buffers.trim_loop(tuning.trim_every),
                );
            }
        });
        Ok(Self(Arc::new(Shared {
            store,
            cpu,
            limits,
            versions,
            reads,
            compactions,
            buffers,
            refreshes,
            absorptions,
            background,
        })))
    }

    /// Stops the background tasks. The local copies then stay on disk for the next start, even when their regions
    /// close.
    pub fn close(&self) {
        self.0.background.abort();
    }

    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn budgets(&self) -> Budgets {
        self.0.limits.borrow().budgets
    }

    /// Changes the limits. Smaller budgets are reached in the background, without refusing writes.
    pub fn set_limits(&self, limits: Limits) {
        if *self.0.limits.borrow() == limits {
            return;
        }
        let (jobs, budgets) = (&self.0.compactions, limits.budgets);
        let (tuning, io) = (jobs.tuning.with_limits(limits), &jobs.table_cache.io);
        *jobs.resized_tuning.lock() = tuning;
        jobs.memtable_quota.resize(budgets.memtables, tuning.flush_bytes);
        jobs.pacer.set_rate(limits.compaction_rate);
        jobs.fast_tier.set_compaction_rate(limits.compaction_rate);
        jobs.flush_uploads.resize(budgets, limits.flush_workers);
        jobs.compaction_uploads.resize(budgets, limits.compaction_workers);
        io.buckets.resize(budgets);
        io.prefetch_quota.resize(budgets.memtables);
        self.0.reads.windows.resize(budgets.cache);
        self.0.limits.send_replace(limits);
    }

    pub(crate) fn watch_limits(&self) -> watch::Receiver<Limits> {
        self.0.limits.subscribe()
    }

    /// The memory at which memtables count as full. It is above their budget for a while after that has been lowered.
    pub fn memtable_limit(&self) -> u64 {
        self.0.versions.memtable_quota.limit_bytes()
    }

    pub fn cpu(&self) -> &CpuBudget {
        &self.0.cpu
    }

    /// While the disk is full, the engine creates no file on it, and empties the bucket cache.
    pub fn set_disk_full(&self, is_full: bool) {
        self.local_dir().set_full(is_full);
    }

    /// The latest error, if SSTs keep failing to be written to the local disk.
    pub fn disk_failure(&self) -> Option<String> {
        self.local_dir().sst_writes.failure()
    }

    /// The fraction of the memtable budget that is in use. It can exceed 1, since followers cannot refuse writes.
    pub fn memtable_load(&self) -> f64 {
        self.0.versions.memtable_quota.load()
    }

    /// The bytes by which the fast and hot levels should shrink.
    pub fn fast_excess(&self) -> u64 {
        self.disk_budget().excess()
    }

    /// How far demotion lags behind writes. At 1 the excess has filled the working space, or on a tiny disk is as large
    /// as the memtable budget.
    pub fn demotion_debt(&self) -> f64 {
        self.disk_budget().demotion_debt(self.0.versions.memtable_quota.budget_bytes())
    }

    /// Reports the usage of the regions that other nodes lead. It decides how much of the space for hot levels is left
    /// for the regions that this node leads.
    pub fn set_followed(&self, regions: impl Iterator<Item = Usage>) {
        let add = |(data, hot), usage: Usage| (data + usage.fast_bytes + usage.slow_bytes, hot + usage.hot_bytes);
        let (data_bytes, hot_bytes) = regions.fold((0, 0), add);
        self.disk_budget().set_followed(data_bytes, hot_bytes);
    }

    /// Returns when some region may have a [compaction hint](crate::Region::take_compaction_hint), or the space for the
    /// levels has changed. Only one caller may wait at a time.
    pub async fn wait_for_work(&self) {
        self.0.reads.work_available.notified().await;
    }

    /// Waits until the indexer has built every index file that it can.
    pub async fn settle_indexes(&self) {
        self.versions().table_cache.io.indexes.settle().await;
    }

    pub fn stats(&self) -> Stats {
        let Shared { versions, reads, buffers, .. } = &*self.0;
        let (io, budget) = (&versions.table_cache.io, self.disk_budget());
        let mut stats = Stats {
            memtable_bytes: versions.memtable_quota.used_bytes(),
            fast_bytes: budget.level_bytes.load(Relaxed),
            hot_bytes: budget.hot_bytes.load(Relaxed),
            hot_limit_bytes: budget.hot_limit(),
            read_ahead_bytes: reads.windows.used_bytes(),
            promotion_bytes: reads.promotion_quota.used_bytes(),
            tracker_disk_bytes: budget.tracker_bytes.load(Relaxed),
            tracker_memory_bytes: reads.tracker.memory_bytes.load(Relaxed),
            bucket_share_bytes: budget.bucket_share.load(Relaxed),
            local_bytes: io.local_files.bytes(),
            bucket_bytes: io.buckets.bytes(),
            index_bytes: budget.index_bytes(),
            missing_indexes: io.indexes.missing.load(Relaxed),
            dead_pack_bytes: self.0.compactions.dead_pack_bytes.load(Relaxed),
            buffer_bytes: buffers.bytes.load(Relaxed),
            ..io.counters.read()
        };
        io.cache.add_to(&mut stats);
        stats.cache_hits = stats.served_by_memtable + stats.served_by_row_cache + stats.served_by_block_cache;
        stats.cache_misses = stats.served_by_fast_files
            + stats.served_by_hot_level
            + stats.served_by_bucket_cache
            + stats.served_by_slow_tier;
        stats
    }

    pub(crate) fn versions(&self) -> &VersionContext {
        &self.0.versions
    }

    pub(crate) fn reads(&self) -> &ReadContext {
        &self.0.reads
    }

    pub(crate) fn compactions(&self) -> &Arc<CompactionContext> {
        &self.0.compactions
    }

    pub(crate) fn disk_budget(&self) -> &DiskBudget {
        &self.0.compactions.budget
    }

    pub(crate) fn local_dir(&self) -> &Arc<LocalDir> {
        &self.0.versions.table_cache.io.local_files.dir
    }

    pub(crate) fn new_compaction_buffer(&self, live_files: Arc<LiveFiles>) -> Arc<CompactionBuffer> {
        Arc::new(CompactionBuffer::new(self.0.buffers.clone(), live_files))
    }

    /// Has the oldest of `memtables` folded into the row cache.
    pub(crate) fn queue_absorption(&self, memtables: Arc<FlushedMemtables>) {
        self.0.absorptions.send(memtables).ok();
    }

    /// Drops the refresh if too many are waiting.
    pub(crate) fn queue_refresh(&self, refresh: CacheRefresh) {
        self.0.refreshes.try_send(refresh).ok();
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.background.abort();
    }
}
