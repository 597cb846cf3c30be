//! Finds the segments that can be deleted, and the groups that keep others from being deleted.
//!
//! Both walks lock one group at a time, so appends go on meanwhile.

use std::sync::Arc;

use super::segment::Segment;
use super::shared::Shared;
use crate::GroupId;

/// Drops the oldest segments that hold no live entry from the index, and queues their metadata records again. The files
/// may be deleted once all that is queued when this returns is durable: every purge that this has seen was queued under
/// its group's lock, and so is among those records.
///
/// Only the writer calls this, between frames, so no entry gets a location and no segment is added meanwhile.
pub fn collect(shared: &Shared) -> Vec<Arc<Segment>> {
    let (oldest, newest) = (shared.oldest_segment(), shared.newest_segment());
    let groups = shared.all_groups();
    let first_locations = groups.iter().filter_map(|group| group.state.lock().slots.front()?.location);
    let keep = first_locations.map(|location| location.segment).min().unwrap_or(newest);
    if keep == oldest {
        return Vec::new();
    }

    // A group that is created after the walk has no record in an old segment.
    let mut moving = groups;
    moving.retain(|group| group.state.lock().metadata_segment < keep);
    let records = moving.iter().flat_map(|group| group.state.lock().metadata_records());
    let rewritten: u64 = records.map(|record| record.charge()).sum();
    let freed: u64 = shared.segments.lock().range(..keep).map(|(_, (_, bytes))| bytes).sum();
    // Free at least twice what is rewritten, or a log that is mostly snapshots would do nothing but copy them forward.
    if freed < 2 * rewritten {
        return Vec::new();
    }
    for group in moving {
        let mut state = group.state.lock();
        if shared.enqueue(&group, &Vec::from_iter(state.metadata_records()), None).is_err() {
            return Vec::new();
        }
        state.metadata_segment = newest;
    }
    let mut segments = shared.segments.lock();
    let kept = segments.split_off(&keep);
    std::mem::replace(&mut *segments, kept).into_values().map(|(segment, _)| segment).collect()
}

/// The groups that keep the log above its budget, each with the last entry that it should purge.
pub fn over_budget(shared: &Shared) -> Vec<(GroupId, u64)> {
    let mut total = 0;
    let last_excess = shared.segments.lock().iter().rev().find_map(|(number, (_, bytes))| {
        total += bytes;
        (total > shared.budget()).then_some(*number)
    });
    let Some(last_excess) = last_excess else { return Vec::new() };
    let groups = shared.all_groups();
    groups.iter().filter_map(|group| Some((group.id, group.state.lock().last_through_segment(last_excess)?))).collect()
}
