//! The places that an SST's blocks can come from.

use std::sync::Arc;

use terrace_store::Store;

use super::prefetch_quota::PrefetchQuota;
use crate::cache::{BucketCache, IndexCache, MemoryCache};
use crate::disk::{LocalFiles, LocalReads};
use crate::stats::Counters;

/// The caches, local disk and store that all SSTs of a node are read through.
#[derive(Debug)]
pub(crate) struct SstIo {
    /// The handle for gets and scans. Other work passes a handle of its own.
    pub store: Store,
    pub local_files: Arc<LocalFiles>,
    pub reads: LocalReads,
    /// Whether local copies are memory-mapped.
    pub is_mapped: bool,
    pub cache: Arc<MemoryCache>,
    pub buckets: Arc<BucketCache>,
    pub indexes: IndexCache,
    pub prefetch_quota: Arc<PrefetchQuota>,
    pub counters: Arc<Counters>,
}
