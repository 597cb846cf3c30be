//! What flushes and compactions need from the node.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{ClusterVersion, SharedClusterVersion};
use terrace_store::Store;

use super::uploads::UploadLane;
use crate::disk::{DiskBudget, Pacer};
use crate::heat::HeatTracker;
use crate::memtable::MemtableQuota;
use crate::options::Tuning;
use crate::placement::FastTier;
use crate::sst::TableCache;
use crate::stats::Counters;

/// One part in this many of the time within which deleted data must leave the store is set aside for packs, where it can
/// outlive its SST. With a smaller part, long-lived SSTs would be copied to new packs more often.
const PACK_GRACE_DIVISOR: u32 = 8;

#[derive(Debug)]
pub(crate) struct CompactionContext {
    /// As the engine was opened. What [`Tuning::with_limits`] changes is read from [`Self::current_tuning`].
    pub tuning: Tuning,
    pub resized_tuning: Mutex<Tuning>,
    pub cluster_version: SharedClusterVersion,
    /// Each job derives a handle with its own purpose from this one.
    pub store: Store,
    pub table_cache: Arc<TableCache>,
    pub fast_tier: Arc<FastTier>,
    pub budget: Arc<DiskBudget>,
    pub tracker: Arc<HeatTracker>,
    pub memtable_quota: Arc<MemtableQuota>,
    pub counters: Arc<Counters>,
    /// Limits the rate at which all compactions together write.
    pub pacer: Pacer,
    /// Flushes have a budget of their own, so that they never wait for the uploads of other jobs.
    pub flush_uploads: Arc<UploadLane>,
    pub compaction_uploads: Arc<UploadLane>,
    /// See [`Options::packs`](crate::Options::packs).
    pub packs: bool,
    /// As of the scheduler's last look at the packs.
    pub dead_pack_bytes: AtomicU64,
}

impl CompactionContext {
    /// Its `purge_within` is the time that is left for SSTs, without [`Self::pack_grace`].
    pub fn current_tuning(&self) -> Tuning {
        let tuning = *self.resized_tuning.lock();
        Tuning { purge_within: tuning.purge_within - self.grace_within(tuning.purge_within), ..tuning }
    }

    /// How long after it was written a pack may keep any dead bytes in the store.
    pub fn pack_grace(&self) -> Duration {
        self.grace_within(self.resized_tuning.lock().purge_within)
    }

    fn grace_within(&self, purge_within: Duration) -> Duration {
        if self.packs { purge_within / PACK_GRACE_DIVISOR } else { Duration::ZERO }
    }

    /// Whether jobs put small SSTs into packs at this cluster version.
    pub fn packs_at(&self, version: ClusterVersion) -> bool {
        self.packs && version >= ClusterVersion::V2
    }
}
