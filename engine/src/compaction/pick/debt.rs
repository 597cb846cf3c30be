//! Estimates of outstanding compaction work and of dead data, for metrics. They read only the manifest.

use std::collections::HashMap;

use terrace_common::Placement;
use terrace_store::manifest::{FAST_LEVELS, HOT_LEVELS, HOT_STACK, SLOW_LEVELS, TreeManifest, is_fast};

use super::picker::Picker;

impl Picker<'_> {
    /// About how many bytes compactions must rewrite to bring every level within its target size. It is worked out like
    /// RocksDB's pending compaction bytes: each level's excess is merged into the next level, which may then overflow.
    pub fn debt_bytes(&self) -> u64 {
        if !self.tree.cutoffs.is_empty() {
            return self.tree.bytes(|_| true);
        }
        let is_slow_family = self.family.placement == Placement::Slow;
        let mut debt = if is_slow_family { self.tree.bytes(|level| level > 0 && is_fast(level)) } else { 0 };
        let (fast_stack, slow_stack) = if is_slow_family { (None, Some(0)) } else { (Some(0), None) };
        if self.is_tiered {
            debt += self.slow_merges().iter().map(|(_, plan)| plan.input_bytes()).sum::<u64>();
        }
        for (stack, tier) in [(fast_stack, FAST_LEVELS), (Some(HOT_STACK), HOT_LEVELS), (slow_stack, SLOW_LEVELS)] {
            let (base, last) = (self.base_level(tier.clone()), *tier.end());
            let mut incoming = 0;
            if let Some((stack, (_, plan))) = stack.and_then(|stack| Some((stack, self.stack_plan(stack)?))) {
                incoming = if plan.is_in_stack { 0 } else { self.bytes(stack) };
                debt += if plan.is_in_stack { plan.input_bytes() } else { incoming + self.bytes(base) };
            }
            if self.is_tiered && tier == SLOW_LEVELS {
                continue;
            }
            for level in base..last {
                let bytes = self.bytes(level) + incoming;
                incoming = bytes.saturating_sub(self.target_bytes(level, last));
                debt += incoming + scale(self.bytes(level + 1), incoming, bytes);
            }
        }
        debt
    }
}

/// About how many bytes of a tree's SSTs it can no longer read: the parts outside the ranges that the SSTs are clipped
/// to, and one row of average size for each tombstone. After a split, each half counts the other's part of their SSTs.
pub(crate) fn garbage_bytes(tree: &TreeManifest) -> u64 {
    // A range delete can leave several entries for one SST.
    let mut clipped = HashMap::new();
    for file in tree.files().filter(|file| file.is_clipped()) {
        let unused = clipped.entry(file.id()).or_insert(file.size);
        *unused = unused.saturating_sub(file.live_bytes);
    }
    let (mut bytes, mut rows, mut tombstones) = (0, 0u64, 0);
    for file in tree.runs.iter().filter(|run| !run.is_hot()).flat_map(|run| &run.files) {
        bytes += file.live_bytes;
        rows += file.share_of(file.rows);
        tombstones += file.share_of(file.tombstones);
    }
    clipped.values().sum::<u64>() + scale(bytes, tombstones, rows.saturating_sub(tombstones)).min(bytes)
}

/// `bytes * part / whole`, without overflow.
fn scale(bytes: u64, part: u64, whole: u64) -> u64 {
    (u128::from(bytes) * u128::from(part) / u128::from(whole.max(1))).try_into().unwrap_or(u64::MAX)
}
