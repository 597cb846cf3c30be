//! Chooses many small memtables to flush together, as a *wave*, so that their SSTs fill a pack. Pure.

use std::cmp::Reverse;

use terrace_store::MAX_PACK_BYTES;

use crate::Usage;

/// A wave takes one part in this many of the active memtables. A larger wave would need fewer requests, but flush more
/// memtables before they have grown. With a third, the average flush is a sixth smaller than without waves.
const WAVE_DIVISOR: u64 = 3;
/// A full pack for each of the three leaders that a node's regions typically have. More would save no request.
const MAX_WAVE_BYTES: u64 = 3 * MAX_PACK_BYTES;

/// The indexes of the regions to flush, largest first. There are none unless the active memtables are over their limit
/// and even the largest would go into a pack.
pub(super) fn plan_wave(usages: &[Usage], max_active_bytes: u64, max_sst_bytes: u64) -> Vec<usize> {
    let sizes = || usages.iter().map(|usage| usage.active_bytes);
    if sizes().sum::<u64>() <= max_active_bytes || sizes().any(|size| size > max_sst_bytes) {
        return Vec::new();
    }
    let mut indexes: Vec<_> = (0..usages.len()).collect();
    indexes.sort_by_key(|&index| Reverse(usages[index].active_bytes));
    let mut missing = (max_active_bytes / WAVE_DIVISOR).min(MAX_WAVE_BYTES);
    indexes.retain(|&index| {
        let is_needed = missing > 0;
        missing = missing.saturating_sub(usages[index].active_bytes);
        is_needed
    });
    indexes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wave_takes_a_third_of_the_memtables_if_they_are_over_their_limit_and_all_small() {
        let usages = [10, 14, 11, 13, 12, 15, 9, 8, 7].map(|active_bytes| Usage { active_bytes, ..Usage::default() });
        assert_eq!(plan_wave(&usages, 98, 15), [5, 1, 3]);
        assert!(plan_wave(&usages, 99, 15).is_empty() && plan_wave(&usages, 98, 14).is_empty());
    }
}
