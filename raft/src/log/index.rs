//! What the log holds, in memory: the fold of all its records, those still to be written included.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use terrace_common::ReplicaId;
use terrace_common::codec::Malformed;

use super::record::{self, Record};
use super::segment::Segment;
use crate::GroupId;
use crate::consensus::{Image, LogId, Payload, Vote};
use crate::encoding::ensure;

/// Where a record is on disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub segment: u64,
    pub offset: u64,
    pub bytes: u32,
}

/// One entry. It has a payload, a place, or both.
pub struct Slot {
    pub id: LogId,
    pub weight: u64,
    pub payload: Option<Box<Payload>>,
    pub place: Option<Place>,
}

#[derive(Default)]
pub struct GroupState {
    /// Present in every live replica, from the moment it is seeded.
    pub snapshot: Option<(ReplicaId, Image)>,
    pub removed: Option<ReplicaId>,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    /// Consecutive by index, and so in order of place.
    pub slots: VecDeque<Slot>,
    /// No record that [`Self::standing_records`] would repeat is in a segment before this one.
    home: u64,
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

    pub fn slot(&mut self, id: LogId) -> Option<&mut Slot> {
        let position = self.slots_before(id.index);
        self.slots.get_mut(position).filter(|slot| slot.id == id)
    }

    /// The records that restate all but the entries.
    fn standing_records(&self) -> impl Iterator<Item = Record> {
        let snapshot = self.snapshot.clone().map(|(replica, image)| Record::Snapshot(replica, image));
        let rest = [self.removed.map(Record::Remove), self.vote.map(Record::Vote), self.purged.map(Record::Purge)];
        snapshot.into_iter().chain(rest.into_iter().flatten())
    }
}

#[derive(Default)]
pub struct Index {
    pub groups: BTreeMap<GroupId, GroupState>,
    /// By number, with the bytes that each has in use. The last is the one being written.
    pub segments: BTreeMap<u64, (Arc<Segment>, u64)>,
    /// The written entries whose payloads are kept, oldest first, with their weights.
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

    /// Folds in a record that is in the newest segment at `place`, or is still to be written.
    pub fn apply(&mut self, group: GroupId, record: Record, place: Option<Place>) -> Result<(), Malformed> {
        let home = self.newest();
        let state = self.groups.entry(group).or_insert_with(|| GroupState { home, ..GroupState::default() });
        match record {
            Record::Entry(entry) => {
                ensure(state.slots.back().is_none_or(|last| last.id.index + 1 == entry.log_id.index))?;
                let weight = record::weight(&entry.payload);
                let payload = place.is_none().then(|| Box::new(entry.payload));
                state.slots.push_back(Slot { id: entry.log_id, weight, payload, place });
            }
            Record::Vote(vote) => state.vote = Some(vote),
            Record::Truncate(from) => state.slots.truncate(state.slots_before(from)),
            Record::Purge(id) => {
                state.slots.drain(..state.slots_before(id.index + 1));
                state.slots.shrink_to(state.slots.len() * 2);
                state.purged = state.purged.max(Some(id));
            }
            Record::Snapshot(replica, image) => {
                state.snapshot = Some((replica, image));
                state.removed = None;
            }
            Record::Remove(replica) => *state = GroupState { removed: Some(replica), home, ..GroupState::default() },
        }
        Ok(())
    }

    /// Notes where an entry was written, and forgets the oldest payloads that are past `cache_bytes`.
    pub fn written(&mut self, group: GroupId, id: LogId, place: Place, cache_bytes: u64) {
        let Some(slot) = self.groups.get_mut(&group).and_then(|state| state.slot(id)) else { return };
        slot.place = Some(place);
        self.cached_bytes += slot.weight;
        self.cached.push_back((group, id, slot.weight));
        // An entry goes once the later ones fill the cache, so that even the largest is not read straight back.
        while let Some((group, id, weight)) = self.cached.pop_front_if(|it| self.cached_bytes - it.2 > cache_bytes) {
            self.cached_bytes -= weight;
            let slot = self.groups.get_mut(&group).and_then(|state| state.slot(id));
            if let Some(slot) = slot.filter(|slot| slot.place.is_some()) {
                slot.payload = None;
            }
        }
    }

    /// Lets go of the oldest segments that hold no live entry. Returns them, and the records that must be
    /// durable in the newest segment before they are deleted.
    pub fn collect(&mut self) -> (Vec<Arc<Segment>>, Vec<(GroupId, Record)>) {
        let newest = self.newest();
        let first_places = self.groups.values().filter_map(|state| state.slots.front()?.place);
        let keep = first_places.map(|place| place.segment).min().unwrap_or(newest);
        let freed: u64 = self.segments.range(..keep).map(|(_, (_, bytes))| bytes).sum();
        let moving = self.groups.iter().filter(|(_, state)| state.home < keep);
        let records: Vec<_> = moving.flat_map(|(id, state)| state.standing_records().map(|it| (*id, it))).collect();
        // Or a log that is mostly snapshots would do nothing but copy them forward.
        if freed < 2 * records.iter().map(|(_, record)| record.weight()).sum::<u64>() {
            return Default::default();
        }
        self.groups.values_mut().filter(|state| state.home < keep).for_each(|state| state.home = newest);
        let kept = self.segments.split_off(&keep);
        let dropped = std::mem::replace(&mut self.segments, kept);
        (dropped.into_values().map(|(segment, _)| segment).collect(), records)
    }

    /// The groups that keep the log above `budget` bytes, each with the last entry that it should let go of.
    pub fn over_budget(&self, budget: u64) -> Vec<(GroupId, u64)> {
        let mut total = 0;
        let excess = self.segments.iter().rev().find(|(_, (_, bytes))| {
            total += bytes;
            total > budget
        });
        let Some((&last_excess, _)) = excess else { return Vec::new() };
        let in_excess = |slot: &Slot| slot.place.is_some_and(|place| place.segment <= last_excess);
        let last_held = |state: &GroupState| {
            let count = state.slots.partition_point(in_excess);
            Some(state.slots[count.checked_sub(1)?].id.index)
        };
        self.groups.iter().filter_map(|(id, state)| Some((*id, last_held(state)?))).collect()
    }
}
