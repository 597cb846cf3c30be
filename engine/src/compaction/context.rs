//! What flushes and compactions need from the node.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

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

#[derive(Debug)]
pub(crate) struct CompactionContext {
    pub tuning: Tuning,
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
    /// How long after it was written a pack may keep any dead bytes in the store.
    pub pack_grace: Duration,
    /// As of the scheduler's last look at the packs.
    pub dead_pack_bytes: AtomicU64,
}

impl CompactionContext {
    /// Whether jobs put small SSTs into packs at this cluster version.
    pub fn packs_at(&self, version: ClusterVersion) -> bool {
        self.packs && version >= ClusterVersion::V2
    }
}
