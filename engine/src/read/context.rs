//! What reads need from the node and from the region.

use std::sync::Arc;

use terrace_common::{ErrorKind, Result, SharedClusterVersion};
use tokio::sync::{Notify, Semaphore};

use super::filter::PatternCache;
use crate::cache::MemoryCache;
use crate::disk::DiskBudget;
use crate::heat::{HeatTracker, PromotionQuota};
use crate::sst::WindowPool;
use crate::stats::Counters;
use crate::tree::{BufferedRuns, CompactionBuffer, RegionVersion};

/// The node-wide parts that reads use.
#[derive(Debug)]
pub(crate) struct ReadContext {
    pub page_bytes: usize,
    pub cluster_version: SharedClusterVersion,
    /// Has one permit, for a mutation that reads much of its row. So the memory for those does not grow with their number.
    pub large_evaluations: Arc<Semaphore>,
    pub cache: Arc<MemoryCache>,
    pub patterns: PatternCache,
    pub windows: Arc<WindowPool>,
    pub tracker: Arc<HeatTracker>,
    pub promotion_quota: Arc<PromotionQuota>,
    pub budget: Arc<DiskBudget>,
    pub counters: Arc<Counters>,
    /// Wakes the scheduler when reads have made compaction work.
    pub work_available: Arc<Notify>,
}

/// One version of a region, with what is needed to read it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ReadScope<'a> {
    pub context: &'a ReadContext,
    pub version: &'a RegionVersion,
    pub buffer: &'a CompactionBuffer,
}

impl ReadScope<'_> {
    /// If a read through the compaction buffer has found an SST damaged or missing, empties the buffer and returns
    /// true. The read should then be repeated without it. The collector asks only leaders which SSTs they use, so it
    /// may have deleted one that is in a follower's buffer.
    pub(super) fn drop_buffer_if_corrupt<T>(self, buffered: Option<&BufferedRuns>, outcome: &Result<T>) -> bool {
        let is_corrupt = buffered.is_some() && outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt);
        if is_corrupt {
            self.buffer.release(|_, _| true);
        }
        is_corrupt
    }
}
