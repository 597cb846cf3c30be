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
    /// Whether the payload stays in the cache once it is on disk.
    pub is_cacheable: bool,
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
    pub metadata_segment: u64,
}

impl GroupState {
    /// The state of a group whose first record goes into `segment` or a later one.
    pub fn new(segment: u64) -> Self {
        Self { metadata_segment: segment, ..Self::default() }
    }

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
    pub fn metadata_records(&self) -> impl Iterator<Item = Record> + use<> {
        let snapshot = self.snapshot.clone().map(|(replica, snapshot)| Record::Snapshot(replica, snapshot));
        let rest = [self.removed.map(Record::Remove), self.vote.map(Record::Vote), self.purged.map(Record::Purge)];
        snapshot.into_iter().chain(rest.into_iter().flatten())
    }

    /// Checks that the entries among `records` follow the last one without a gap.
    pub fn check_consecutive(&self, records: &[Record]) -> Result<(), Malformed> {
        let mut last = self.slots.back().map(|slot| slot.id.index);
        for record in records {
            if let Record::Entry(entry) = record {
                ensure(last.replace(entry.log_id.index).is_none_or(|last| last + 1 == entry.log_id.index))?;
            }
        }
        Ok(())
    }

    /// Applies a record that has passed [`Self::check_consecutive`]. It is at `location`, or is still to be written.
    pub fn apply(&mut self, record: Record, location: Option<Location>) {
        match record {
            Record::Entry(entry) => {
                let charge = record::charge(&entry.payload);
                let payload = location.is_none().then(|| Box::new(entry.payload));
                self.slots.push_back(EntrySlot { id: entry.log_id, charge, payload, location, is_cacheable: true });
            }
            Record::Vote(vote) => self.vote = Some(vote),
            Record::Truncate(from) => self.slots.truncate(self.slots_before(from)),
            Record::Purge(id) => {
                self.slots.drain(..self.slots_before(id.index + 1));
                self.slots.shrink_to(self.slots.len() * 2);
                self.purged = self.purged.max(Some(id));
            }
            Record::Snapshot(replica, snapshot) => {
                self.snapshot = Some((replica, snapshot));
                self.removed = None;
            }
            Record::Remove(replica) => *self = Self { removed: Some(replica), ..Self::new(self.metadata_segment) },
        }
    }

    /// The index of the last entry that lies in `segment` or an earlier one.
    pub fn last_through_segment(&self, segment: u64) -> Option<u64> {
        let count = self.slots.partition_point(|slot| slot.location.is_some_and(|it| it.segment <= segment));
        Some(self.slots[count.checked_sub(1)?].id.index)
    }
}

/// By number, with the bytes that each has in use. The last is the one being written.
pub type Segments = BTreeMap<u64, (Arc<Segment>, u64)>;

/// The index as a replay builds it, before any other thread can see it.
#[derive(Default)]
pub struct Index {
    pub groups: BTreeMap<GroupId, GroupState>,
    pub segments: Segments,
}

impl Index {
    pub fn apply(&mut self, group: GroupId, record: Record, location: Location) -> Result<(), Malformed> {
        let state = self.groups.entry(group).or_insert_with(|| GroupState::new(location.segment));
        state.check_consecutive(std::slice::from_ref(&record))?;
        state.apply(record, Some(location));
        Ok(())
    }
}
