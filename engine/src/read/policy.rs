//! What a get changes once it has found a row: the row's heat, its promotion to the hot levels, and its admission to
//! the row or pointer cache.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use terrace_common::Result;

use super::context::ReadContext;
use super::fragments::Fragment;
use super::trace::{Depth, SstTrace, Trace};
use crate::cache::{Pointers, RowAccess, RowAdmission};
use crate::hash::one_in;
use crate::heat::TrackedGet;
use crate::stats::Layer;
use crate::tree::Tree;

/// Recording a hit in the row cache would cost nearly as much as the hit. So one in this many is recorded, with this
/// weight.
const ROW_CACHE_SAMPLE_RATE: u8 = 8;

/// The policy for one family of one row.
pub(super) struct ReadPolicy<'a> {
    pub context: &'a ReadContext,
    pub tree: &'a Tree,
    pub key: &'a [u8],
    pub hash: u64,
}

impl ReadPolicy<'_> {
    /// Whether this get makes the row hot.
    pub fn is_promotion_due(&self) -> bool {
        self.tree.promotes && self.context.tracker.is_promotion_due(self.tree.id.key_hash(self.hash))
    }

    /// `fragments` are all that the lookup found for the family, including those from memtables.
    #[inline]
    pub fn apply(&self, trace: Trace, fragments: &[Fragment]) -> Result<()> {
        match trace {
            Trace::RowCache { bytes } => {
                if self.is_tracked() && one_in(ROW_CACHE_SAMPLE_RATE) {
                    self.record_heat(bytes, ROW_CACHE_SAMPLE_RATE, true);
                }
                Ok(())
            }
            Trace::Ssts(trace) => self.apply_sst_trace(trace, fragments),
        }
    }

    fn apply_sst_trace(&self, trace: SstTrace, fragments: &[Fragment]) -> Result<()> {
        let flushed = &fragments[trace.first_flushed..];
        let has_read_slow_sst = trace.layer >= Layer::BucketCache;
        // A missing row matters only if finding that out was slow. Wide rows are neither promoted nor cached as rows.
        let is_worth_tracking = !flushed.is_empty() || trace.depth != Depth::FastLevels && has_read_slow_sst;
        if !is_worth_tracking || !flushed.iter().all(Fragment::is_whole) {
            return Ok(());
        }
        let bytes = flushed.iter().map(|fragment| fragment.piece.len()).max().unwrap_or(0);
        if self.is_tracked() {
            self.record_heat(bytes, 1, trace.depth == Depth::HotCopy);
        }
        if !trace.is_exhaustive {
            return Ok(());
        }
        if let Depth::SlowLevels { first, is_promotion_due } = trace.depth {
            let slow = &fragments[first..];
            if is_promotion_due && (!slow.is_empty() || has_read_slow_sst) {
                self.promote(slow)?;
            } else if !slow.is_empty() && self.next_get_would_promote() {
                // Keep the row out of the row cache. From there, no get would reach the slow levels and promote it, and
                // a restart or a failover would lose it.
                return Ok(());
            }
        }
        if self.context.cache.has_rows_or_pointers() && !flushed.is_empty() && (trace.has_hot_record || trace.reads > 0)
        {
            self.offer_to_cache(trace, bytes, flushed)?;
        }
        Ok(())
    }

    /// While all data fits on local disk, gets are not tracked, and so pay nothing for it.
    fn is_tracked(&self) -> bool {
        self.tree.promotes && (self.tree.has_slow_files || self.context.budget.is_tight())
    }

    fn record_heat(&self, bytes: usize, weight: u8, is_repeat: bool) {
        let tree_id = self.tree.id;
        let get =
            TrackedGet { tree_id, row: self.key, key_hash: tree_id.key_hash(self.hash), bytes, weight, is_repeat };
        if !self.context.tracker.record(get) {
            self.context.counters.untracked_gets.fetch_add(1, Relaxed);
        }
    }

    fn next_get_would_promote(&self) -> bool {
        self.tree.promotes && self.context.tracker.two_gets_suffice() && !self.context.budget.is_hot_full()
    }

    /// `slow` is all that the slow levels hold of the row. If that is nothing, an empty copy saves the next get the
    /// search.
    fn promote(&self, slow: &[Fragment]) -> Result<()> {
        if let Some(piece) = self.fold(slow)? {
            self.tree.promotions.insert(&self.context.promotion_quota, self.key, piece);
        }
        Ok(())
    }

    /// `flushed` is all that the SSTs hold of the row.
    fn offer_to_cache(&self, trace: SstTrace, bytes: usize, flushed: &[Fragment]) -> Result<()> {
        let SstTrace { cache_key, blocks, reads, index_reads, has_hot_record, had_pointers, .. } = trace;
        let cache = &self.context.cache;
        let access = RowAccess { bytes, reads, index_reads, is_hot: has_hot_record, had_pointers };
        match cache.decide_admission(&cache_key, access) {
            RowAdmission::Row => {
                if let Some(piece) = self.fold(flushed)? {
                    // In these two cases the blocks were cached for this row's sake. Otherwise it may have been for a
                    // neighbour's.
                    if has_hot_record || had_pointers {
                        blocks.iter().for_each(|&(serial, handle)| cache.deprioritize((serial, handle.offset)));
                    }
                    cache.insert_row(&cache_key, &piece);
                }
            }
            // A row with a hot copy gets no pointers. A newer copy can be added while the old copy's SST stays in the
            // tree, so a stale pointer would go undetected.
            RowAdmission::Pointers if blocks.len() == flushed.len() => {
                cache.insert_pointers(&cache_key, &Pointers::new(blocks))
            }
            RowAdmission::Pointers | RowAdmission::Nothing => {}
        }
        Ok(())
    }

    fn fold(&self, fragments: &[Fragment]) -> Result<Option<Bytes>> {
        Ok(self.tree.fold_row(fragments.iter().map(|fragment| (&fragment.piece[..], fragment.generation)))?)
    }
}
