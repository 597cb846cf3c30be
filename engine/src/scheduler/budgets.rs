//! Chooses the regions that should flush, demote or evict so that the node stays within its budgets. Pure.

use crate::Usage;
use crate::scheduler::signals::Feedback;

/// A demotion or an eviction moves one file and not the whole region, so a region is expected to free only one part in
/// this many. A larger divisor asks more regions at once.
const SPACE_JOB_DIVISOR: u64 = 8;

/// What to ask of each region. The largest regions are asked first, and only as many as are needed.
pub(super) fn plan(usages: &[Usage], max_active_bytes: u64, fast_excess: u64, pressure: f64) -> Vec<Feedback> {
    let request = |usage: &Usage| Feedback {
        pressure: if has_unflushed_writes(usage) { pressure as f32 } else { 0.0 },
        wants_seal: usage.is_tombstone_dense,
        ..Feedback::default()
    };
    let mut requests: Vec<_> = usages.iter().map(request).collect();
    let active_excess = usages.iter().map(|usage| usage.active_bytes).sum::<u64>().saturating_sub(max_active_bytes);
    for index in largest(usages, active_excess, |usage| usage.active_bytes, 1) {
        requests[index].wants_seal = true;
    }
    for index in largest(usages, fast_excess, |usage| usage.demotable_bytes, SPACE_JOB_DIVISOR) {
        requests[index].wants_demotion = true;
    }
    let excess_after_demotion = fast_excess.saturating_sub(usages.iter().map(|usage| usage.demotable_bytes).sum());
    for index in largest(usages, excess_after_demotion, |usage| usage.hot_bytes, SPACE_JOB_DIVISOR) {
        requests[index].wants_eviction = true;
    }
    requests
}

pub(super) fn has_unflushed_writes(usage: &Usage) -> bool {
    usage.active_bytes > 0 || usage.sealed_memtables > 0
}

/// The indexes of the largest regions by `size` that together free `excess`, if each frees its size divided by
/// `divisor`.
fn largest(usages: &[Usage], mut excess: u64, size: fn(&Usage) -> u64, divisor: u64) -> Vec<usize> {
    let mut indexes: Vec<_> = (0..usages.len()).filter(|&index| excess > 0 && size(&usages[index]) > 0).collect();
    indexes.sort_by_key(|&index| std::cmp::Reverse(size(&usages[index])));
    indexes.retain(|&index| {
        let is_needed = excess > 0;
        excess = excess.saturating_sub(size(&usages[index]) / divisor);
        is_needed
    });
    indexes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_regions_are_asked_and_only_as_many_as_it_takes() {
        let usage = |(active_bytes, demotable_bytes)| Usage { active_bytes, demotable_bytes, ..Usage::default() };
        let usages = [(10, 800), (50, 0), (0, 80), (40, 1600)].map(usage);
        let asked = |max_active_bytes, fast_excess| {
            let requests = plan(&usages, max_active_bytes, fast_excess, 0.0);
            requests.iter().map(|request| (request.wants_seal, request.wants_demotion)).unzip::<_, _, Vec<_>, Vec<_>>()
        };
        assert_eq!(asked(100, 0), (vec![false; 4], vec![false; 4]));
        assert_eq!(asked(99, 1), (vec![false, true, false, false], vec![false, false, false, true]));
        assert_eq!(asked(20, 250), (vec![false, true, false, true], vec![true, false, false, true]));
    }

    #[test]
    fn hot_rows_are_evicted_only_if_demotion_cannot_free_enough() {
        let usages = [Usage { hot_bytes: 900, ..Usage::default() }, Usage { demotable_bytes: 80, ..Usage::default() }];
        assert_eq!([80, 81].map(|excess| plan(&usages, 0, excess, 0.0)[0].wants_eviction), [false, true]);
    }
}
