//! Copies the entries of *stuck* groups to the end of the log, so that the segments that held them can be deleted.
//!
//! A group is stuck if it is asked to purge entries and does not, as when it has no leader to flush it. A *rewrite* is
//! one frame with, for each such group, a `Truncate` from its first entry and then all its entries again:
//!
//! ```text
//! before: | A5 B1 B2 | B3 A6 B4 | B5 purge B |
//! after:                        | B5 purge B | truncate A from 5, A5 A6 |
//! ```
//!
//! A frame is replayed whole or not at all, and this one leaves every group as it found it. So a crash at any point
//! changes nothing, and a binary that knows nothing of rewrites replays the log correctly.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::group_log::UncachedEntry;
use super::index::Location;
use super::shared::{Shared, SharedGroup};
use crate::GroupId;

/// A group is stuck once this many checks of the budget in a row, half a second apart, have found its first entry in the
/// way. Most flushes finish sooner, and waiting longer would let the log grow further past its budget.
const STUCK_CHECKS: u32 = 3;

/// The groups that keep the log over its budget, each with its last purged index and the number of checks that have found it.
#[derive(Default)]
pub struct StuckGroups(BTreeMap<GroupId, (u64, u32)>);

impl StuckGroups {
    /// Takes the groups that one check has found, with the last index that each has purged. Returns those that are stuck.
    pub fn update(&mut self, found: impl Iterator<Item = (GroupId, u64)>) -> Vec<GroupId> {
        let count = |(id, purged)| {
            let earlier = self.0.get(&id).filter(|(before, _)| *before == purged).map_or(0, |(_, checks)| *checks);
            (id, (purged, earlier.saturating_add(1)))
        };
        self.0 = found.map(count).collect();
        self.0.iter().filter(|(_, (_, checks))| *checks >= STUCK_CHECKS).map(|(id, _)| *id).collect()
    }
}

/// All entries of one group, at least one, with their present locations.
pub struct GroupRewrite {
    pub group: Arc<SharedGroup>,
    pub entries: Vec<UncachedEntry>,
}

impl GroupRewrite {
    /// `None` if the group has no entries, or has records in the queue. The index is then ahead of the disk, and a
    /// rewrite from it would make some of those records take effect before others that were queued earlier.
    fn of(shared: &Shared, group: &Arc<SharedGroup>) -> Option<Self> {
        let state = group.state.lock();
        let intake = shared.intake.lock();
        // A failure of the log empties the queue without writing it.
        if intake.closed.is_some() || intake.queue.records.iter().any(|(queued, _)| queued.id == group.id) {
            return None;
        }
        drop(intake);
        let segments = shared.segments.lock();
        let entries = state.slots.iter().map(|slot| {
            let location = slot.location?;
            Some(UncachedEntry { id: slot.id, segment: segments.get(&location.segment)?.0.clone(), location })
        });
        let entries = entries.collect::<Option<Vec<_>>>().filter(|entries| !entries.is_empty())?;
        Some(Self { group: group.clone(), entries })
    }

    /// The size of the entries that lie in segments before `segment`.
    pub fn bytes_before(&self, segment: u64) -> u64 {
        let earlier = self.entries.iter().take_while(|entry| entry.location.segment < segment);
        earlier.map(|entry| u64::from(entry.location.bytes)).sum()
    }

    /// Points the index at the durable copies, apart from entries that have been dropped or replaced meanwhile.
    pub fn publish(&self, copies: Vec<Location>) {
        terrace_env::rare_state("the entries of a stuck group are rewritten");
        let mut state = self.group.state.lock();
        for (entry, copy) in self.entries.iter().zip(copies) {
            if let Some(slot) = state.slot(entry.id).filter(|slot| slot.location == Some(entry.location)) {
                slot.location = Some(copy);
            }
        }
    }
}

/// What to rewrite of the `stuck` groups: nothing, unless that frees at least as many dead bytes as it writes. So
/// rewrites at most double the log's writes, and a log that is mostly live, as during an outage of the store, has none.
///
/// Only the writer calls this, between frames.
pub fn plan(shared: &Shared, stuck: &[GroupId]) -> Vec<GroupRewrite> {
    // The oldest segment that would still be needed afterwards.
    let mut keep = shared.newest_segment();
    let mut rewrites = Vec::new();
    for group in shared.all_groups() {
        if let Some(rewrite) = stuck.contains(&group.id).then(|| GroupRewrite::of(shared, &group)).flatten() {
            rewrites.push(rewrite);
        } else if let Some(location) = group.state.lock().slots.front().and_then(|slot| slot.location) {
            keep = keep.min(location.segment);
        }
    }
    rewrites.retain(|rewrite| rewrite.entries[0].location.segment < keep);
    let bytes_before = |segment| rewrites.iter().map(|rewrite| rewrite.bytes_before(segment)).sum::<u64>();
    let freed: u64 = shared.segments.lock().range(..keep).map(|(_, (_, bytes))| bytes).sum();
    if freed.saturating_sub(bytes_before(keep)) < bytes_before(u64::MAX) {
        rewrites.clear();
    }
    rewrites
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_is_stuck_only_while_it_purges_nothing() {
        let mut groups = StuckGroups::default();
        let mut check = |found: &[(u64, u64)]| groups.update(found.iter().map(|&(id, purged)| (GroupId(id), purged)));
        assert_eq!(check(&[(1, 5), (2, 5), (3, 5)]), []);
        assert_eq!(check(&[(1, 5), (2, 6)]), []);
        assert_eq!(check(&[(1, 5), (2, 7), (3, 5)]), [GroupId(1)]);
    }
}
