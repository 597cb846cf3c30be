//! What a replica remembers between compactions.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use terrace_store::Manifest;
use terrace_store::manifest::{HOT_STACK, RunEntry, is_fast, is_hot};

use super::context::CompactionContext;
use super::pick::{Goal, Plan, Target};
use crate::heat::HeatTracker;
use crate::options::Tuning;
use crate::tree::RegionVersion;

/// After a demotion, automatic compactions may read this many times its input before the next demotion. If demotions
/// always went first, steady writes would starve the other levels, and under cluster version 1 let the first slow level
/// grow without bound. A higher factor would delay demotions, and so stall writers sooner.
const AUTOMATIC_BYTES_PER_DEMOTED_BYTE: u64 = 2;
/// A family counts as only growing while less than one in this many of its new rows replaces or deletes an older one. A
/// level 0 as large as its base level then hides at most a 16th of their bytes.
const ROWS_PER_OVERWRITE: u64 = 8;

/// One region's scheduling state on this node. It outlasts versions, and is not replicated.
#[derive(Debug, Default)]
pub(crate) struct CompactionState {
    /// The most runs in level 0 or in the hot stack of any family.
    stacked_runs: AtomicUsize,
    /// The tracker's clock when this node began to serve the region's reads, if the region had hot levels then.
    tracked_since: Mutex<Option<f64>>,
    /// The number of score merges at the last [`Self::take_hint`].
    seen_score_merges: AtomicU64,
    /// How many more bytes automatic compactions may read ahead of the next demotion.
    automatic_credit_bytes: AtomicU64,
    /// The ids of the families whose last merge of level 0 with a fast level removed hardly any rows.
    growing_families: Mutex<BTreeSet<u32>>,
}

impl CompactionState {
    pub fn stacked_runs(&self) -> usize {
        self.stacked_runs.load(Relaxed)
    }

    /// Must be called with the manifest of each new version.
    pub fn count_stacked_runs(&self, manifest: &Manifest) {
        let stacks = manifest.trees.iter().flat_map(|tree| [0, HOT_STACK].map(|level| tree.stack(level).len()));
        self.stacked_runs.store(stacks.max().unwrap_or(0), Relaxed);
    }

    /// See [`Region::take_compaction_hint`](crate::Region::take_compaction_hint).
    pub fn take_hint(&self, context: &CompactionContext, version: &RegionVersion) -> bool {
        let merges = context.counters.heat_reviews.load(Relaxed);
        let has_new_scores = self.seen_score_merges.swap(merges, Relaxed) != merges;
        version.has_skipped_rows.swap(false, Relaxed)
            || has_new_scores && version.has_hot_runs()
            || due_promotions(version, &context.tuning).next().is_some()
    }

    pub fn start_serving_reads(&self, tracker: &HeatTracker, version: &RegionVersion) {
        *self.tracked_since.lock() = version.has_hot_runs().then(|| tracker.clock());
    }

    /// See [`HeatTracker::cooling_cutoff_ms`].
    pub(super) fn cooling_cutoff_ms(&self, tracker: &HeatTracker) -> Option<u64> {
        tracker.cooling_cutoff_ms(*self.tracked_since.lock())
    }

    pub(super) fn has_automatic_credit(&self) -> bool {
        self.automatic_credit_bytes.load(Relaxed) > 0
    }

    pub(super) fn is_growing(&self, family: u32) -> bool {
        self.growing_families.lock().contains(&family)
    }

    /// Learns from a merge of level 0 with older fast runs whether the family's writes overwrite rows or add them.
    pub(super) fn record_merge(&self, family: u32, plan: &Plan, outputs: &[RunEntry]) {
        let (new, old) = plan.inputs.split_at(plan.inputs.partition_point(|run| run.level == 0));
        if new.is_empty() || old.is_empty() || !matches!(plan.target, Target::Level(level) if is_fast(level)) {
            return;
        }
        let rows = |runs: &[RunEntry]| runs.iter().flat_map(|run| &run.files).map(|file| file.rows).sum::<u64>();
        let (removed, mut growing) = (rows(&plan.inputs).saturating_sub(rows(outputs)), self.growing_families.lock());
        if removed < rows(new) / ROWS_PER_OVERWRITE {
            growing.insert(family);
        } else {
            growing.remove(&family);
        }
    }

    /// Records the start of a compaction that reads `bytes`, so that demotions and automatic compactions take turns.
    pub(super) fn record_compaction(&self, goal: Goal, bytes: u64) {
        let credit = &self.automatic_credit_bytes;
        match goal {
            Goal::Demote => credit.store(bytes.saturating_mul(AUTOMATIC_BYTES_PER_DEMOTED_BYTE), Relaxed),
            Goal::Automatic => credit.store(credit.load(Relaxed).saturating_sub(bytes), Relaxed),
            _ => {}
        }
    }
}

/// The positions of the families whose promotion buffers should be written to the hot levels now.
pub(super) fn due_promotions(version: &RegionVersion, tuning: &Tuning) -> impl Iterator<Item = usize> {
    (0..version.trees.len()).filter(|&position| {
        let hot_bytes = || version.manifest.trees[position].bytes(is_hot);
        version.trees[position].promotions.is_due(tuning.promote_after, hot_bytes)
    })
}
