//! What the log holds, in memory: the result of applying all its records in order, including those still to be written.
//!
//! A group's *metadata* is all but its entries: its snapshot, vote, purge point and tombstone.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use terrace_common::ReplicaId;
use terrace_common::codec::Malformed;

use super::record::{self, Record};
use super::segment::Segment;
use crate::GroupId;
use crate::consensus::{LogId, Payload, StoredSnapshot, Vote};
use crate::encoding::ensure;

/// Where a record is on disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location {
    pub segment: u64,
    pub offset: u64,
    pub bytes: u32,
}

/// One entry. It has a payload in memory, a location on disk, or both.
pub struct EntrySlot {
    pub id: LogId,
    pub charge: u64,
    pub payload: Option<Box<Payload>>,
    pub location: Option<Location>,
}

#[derive(Default)]
pub struct GroupState {
    /// Present in every live replica, from the moment it is seeded.
    pub snapshot: Option<(ReplicaId, StoredSnapshot)>,
    /// The tombstone of the last replica that was removed, while the group has no new one here.
    pub removed: Option<ReplicaId>,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    /// Consecutive by index, and so in order of location.
    pub slots: VecDeque<EntrySlot>,
    /// The oldest segment that may hold a current metadata record of this group.
    metadata_segment: u64,
}

impl GroupState {
    pub fn replica(&self) -> Option<ReplicaId> {
        self.snapshot.as_ref().map(|(replica, _)| *replica)
    }

    pub fn last(&self) -> Option<LogId> {
        self.slots.back().map(|slot| slot.id).or(self.purged)
    }

    /// How many slots are before `index`.
    pub fn slots_before(&self, index: u64) -> usize {
        let first = self.slots.front().map_or(0, |slot| slot.id.index);
        index.saturating_sub(first).min(self.slots.len() as u64) as usize
    }

    pub fn slot(&mut self, id: LogId) -> Option<&mut EntrySlot> {
        let position = self.slots_before(id.index);
        self.slots.get_mut(position).filter(|slot| slot.id == id)
    }

    /// The records that write the group's metadata again.
    fn metadata_records(&self) -> impl Iterator<Item = Record> {
        let snapshot = self.snapshot.clone().map(|(replica, snapshot)| Record::Snapshot(replica, snapshot));
        let rest = [self.removed.map(Record::Remove), self.vote.map(Record::Vote), self.purged.map(Record::Purge)];
        snapshot.into_iter().chain(rest.into_iter().flatten())
    }
}

#[derive(Default)]
pub struct Index {
    pub groups: BTreeMap<GroupId, GroupState>,
    /// By number, with the bytes that each has in use. The last is the one being written.
    pub segments: BTreeMap<u64, (Arc<Segment>, u64)>,
    /// The written entries whose payloads are kept, oldest first, with their charges.
    cached: VecDeque<(GroupId, LogId, u64)>,
    cached_bytes: u64,
}

impl Index {
    pub fn oldest(&self) -> u64 {
        self.segments.first_key_value().map_or(0, |(number, _)| *number)
    }

    fn newest(&self) -> u64 {
        self.segments.last_key_value().map_or(0, |(number, _)| *number)
    }

    /// Applies a record that is in the newest segment at `location`, or is still to be written.
    pub fn apply(&mut self, group: GroupId, record: Record, location: Option<Location>) -> Result<(), Malformed> {
        let metadata_segment = self.newest();
        let state =
            self.groups.entry(group).or_insert_with(|| GroupState { metadata_segment, ..GroupState::default() });
        match record {
            Record::Entry(entry) => {
                ensure(state.slots.back().is_none_or(|last| last.id.index + 1 == entry.log_id.index))?;
                let charge = record::charge(&entry.payload);
                let payload = location.is_none().then(|| Box::new(entry.payload));
                state.slots.push_back(EntrySlot { id: entry.log_id, charge, payload, location });
            }
            Record::Vote(vote) => state.vote = Some(vote),
            Record::Truncate(from) => state.slots.truncate(state.slots_before(from)),
            Record::Purge(id) => {
                state.slots.drain(..state.slots_before(id.index + 1));
                state.slots.shrink_to(state.slots.len() * 2);
                state.purged = state.purged.max(Some(id));
            }
            Record::Snapshot(replica, snapshot) => {
                state.snapshot = Some((replica, snapshot));
                state.removed = None;
            }
            Record::Remove(replica) => {
                *state = GroupState { removed: Some(replica), metadata_segment, ..GroupState::default() }
            }
        }
        Ok(())
    }

    /// Records where an entry was written, and evicts the oldest payloads that exceed `cache_bytes`.
    pub fn mark_written(&mut self, group: GroupId, id: LogId, location: Location, cache_bytes: u64) {
        let Some(slot) = self.groups.get_mut(&group).and_then(|state| state.slot(id)) else { return };
        slot.location = Some(location);
        self.cached_bytes += slot.charge;
        self.cached.push_back((group, id, slot.charge));
        // An entry is evicted only once later entries fill the cache, so even a huge one is not read straight back from
        // disk.
        while let Some((group, id, charge)) = self.cached.pop_front_if(|it| self.cached_bytes - it.2 > cache_bytes) {
            self.cached_bytes -= charge;
            let slot = self.groups.get_mut(&group).and_then(|state| state.slot(id));
            if let Some(slot) = slot.filter(|slot| slot.location.is_some()) {
                slot.payload = None;
            }
        }
    }

    /// Drops the oldest segments that hold no live entry from the index. Returns them, and the metadata records that
    /// must be durable in the newest segment before their files are deleted.
    pub fn collect_garbage(&mut self) -> (Vec<Arc<Segment>>, Vec<(GroupId, Record)>) {
        let newest = self.newest();
        let first_locations = self.groups.values().filter_map(|state| state.slots.front()?.location);
        let keep = first_locations.map(|location| location.segment).min().unwrap_or(newest);
        let freed: u64 = self.segments.range(..keep).map(|(_, (_, bytes))| bytes).sum();
        let moving = self.groups.iter().filter(|(_, state)| state.metadata_segment < keep);
        let records: Vec<_> = moving.flat_map(|(id, state)| state.metadata_records().map(|it| (*id, it))).collect();
        // Free at least twice what is rewritten, or a log that is mostly snapshots would do nothing but copy them
        // forward.
        if freed < 2 * records.iter().map(|(_, record)| record.charge()).sum::<u64>() {
            return Default::default();
        }
        self.groups
            .values_mut()
            .filter(|state| state.metadata_segment < keep)
            .for_each(|state| state.metadata_segment = newest);
        let kept = self.segments.split_off(&keep);
        let dropped = std::mem::replace(&mut self.segments, kept);
        (dropped.into_values().map(|(segment, _)| segment).collect(), records)
    }

    /// The groups that keep the log above `budget` bytes, each with the last entry that it should purge.
    pub fn over_budget(&self, budget: u64) -> Vec<(GroupId, u64)> {
        let mut total = 0;
        let excess = self.segments.iter().rev().find(|(_, (_, bytes))| {
            total += bytes;
            total > budget
        });
        let Some((&last_excess, _)) = excess else { return Vec::new() };
        let in_excess = |slot: &EntrySlot| slot.location.is_some_and(|location| location.segment <= last_excess);
        let last_held = |state: &GroupState| {
            let count = state.slots.partition_point(in_excess);
            Some(state.slots[count.checked_sub(1)?].id.index)
        };
        self.groups.iter().filter_map(|(id, state)| Some((*id, last_held(state)?))).collect()
    }
}
