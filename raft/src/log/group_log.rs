//! One replica's part of the log.

use std::ops::Range;
use std::sync::Arc;

use terrace_common::codec::Reader;
use terrace_common::{Error, ReplicaId, Result};
use terrace_env::task::blocking;

use super::index::{GroupState, Location};
use super::record::Record;
use super::segment::Segment;
use super::shared::{QueuedBytes, Shared, SharedGroup, SyncCallback, closed, sync_channel};
use crate::GroupId;
use crate::consensus::{Entry, LogId, StoredSnapshot, Vote};

/// Once the node's queue is longer than this, an append waits for its sync. That bounds the memory and the size of a
/// frame when the disk is slow, and is otherwise too high to stop appends from overlapping with a sync.
const MAX_QUEUE_BYTES: u64 = 64 << 20;
/// The *tail* is the entries that a group keeps although its snapshot covers them. It spares a slightly slow follower
/// from installing the snapshot, and costs log space: this much at most, or a sixteenth of the log's budget.
const MAX_TAIL_BYTES: u64 = 8 << 20;
/// Entries that lie closer than this are fetched with one read, which trades reading other groups' bytes for fewer
/// reads.
const MAX_READ_GAP_BYTES: u64 = 16 << 10;

/// Once the replica is removed, this reads as empty and refuses to write.
#[derive(Clone)]
pub struct GroupLog {
    pub(super) shared: Arc<Shared>,
    pub(super) index: Arc<SharedGroup>,
    pub group: GroupId,
    pub replica: ReplicaId,
}

/// An entry that is on disk only.
pub(super) struct UncachedEntry {
    pub id: LogId,
    pub segment: Arc<Segment>,
    pub location: Location,
}

impl GroupLog {
    fn owns(&self, state: &GroupState) -> bool {
        state.replica() == Some(self.replica)
    }

    fn inspect<T>(&self, read: impl FnOnce(&GroupState) -> Option<T>) -> Option<T> {
        let state = self.index.state.lock();
        if self.owns(&state) { read(&state) } else { None }
    }

    pub fn exists(&self) -> bool {
        self.inspect(|_| Some(())).is_some()
    }

    /// The latest vote, which may not be durable yet. A vote shows here before any other replica learns of it.
    pub fn vote(&self) -> Option<Vote> {
        self.inspect(|group| group.vote)
    }

    pub fn last(&self) -> Option<LogId> {
        self.inspect(GroupState::last)
    }

    pub fn purged(&self) -> Option<LogId> {
        self.inspect(|group| group.purged)
    }

    pub fn snapshot(&self) -> Option<StoredSnapshot> {
        self.inspect(|group| Some(group.snapshot.as_ref()?.1.clone()))
    }

    /// The index of the last entry before the tail of a snapshot at `index`, which is how far a routine purge goes.
    pub fn last_before_tail(&self, index: u64) -> Option<u64> {
        let limit = MAX_TAIL_BYTES.min(self.shared.budget() / 16);
        self.inspect(|group| {
            let mut kept = 0;
            let past_limit = group.slots.range(..group.slots_before(index + 1)).rfind(|slot| {
                kept += slot.charge;
                kept > limit
            });
            past_limit.map(|slot| slot.id.index)
        })
    }

    /// The caller then wakes the writer.
    fn push(&self, records: impl IntoIterator<Item = Record>, durable: Option<SyncCallback>) -> Result<QueuedBytes> {
        let records = records.into_iter().collect();
        let mut state = self.index.state.lock();
        if !self.owns(&state) {
            return Err(Error::unavailable(format!("this replica of group {} has been removed", self.group)));
        }
        self.shared.push(&self.index, &mut state, records, durable)
    }

    /// Makes the entries readable at once, and calls `durable` once they are synced.
    pub async fn append(&self, entries: impl IntoIterator<Item = Entry>, durable: SyncCallback) -> Result<()> {
        let queued = self.push(entries.into_iter().map(Record::Entry), Some(durable))?;
        self.shared.wake_for_append();
        if queued > MAX_QUEUE_BYTES { self.shared.synced().await } else { Ok(()) }
    }

    /// Resolves once all records that have been queued so far, of any group, are durable.
    pub async fn synced(&self) -> Result<()> {
        self.shared.synced().await
    }

    async fn write(&self, records: impl IntoIterator<Item = Record>) -> Result<()> {
        let (durable, synced) = sync_channel();
        self.push(records, Some(durable))?;
        self.shared.wake_writer.notify_one();
        synced.await
    }

    /// Queues a record that need only become durable before later records do.
    fn write_without_waiting(&self, record: Record) -> Result<()> {
        self.push([record], None)?;
        self.shared.wake_writer.notify_one();
        Ok(())
    }

    pub async fn write_vote(&self, vote: Vote) -> Result<()> {
        self.write([Record::Vote(vote)]).await
    }

    pub fn truncate_from(&self, index: u64) -> Result<()> {
        self.write_without_waiting(Record::Truncate(index))
    }

    pub fn purge_through(&self, id: LogId) -> Result<()> {
        self.write_without_waiting(Record::Purge(id))
    }

    /// Stores a snapshot that this replica has taken.
    pub async fn write_snapshot(&self, snapshot: StoredSnapshot) -> Result<()> {
        self.write([Record::snapshot(self.replica, snapshot)?]).await
    }

    /// Stores a leader's snapshot. The entries that it covers are purged in the same frame, since they may conflict
    /// with it.
    pub async fn install_snapshot(&self, snapshot: StoredSnapshot) -> Result<()> {
        let purge = snapshot.meta.last_log_id.map(Record::Purge);
        self.write([Record::snapshot(self.replica, snapshot)?].into_iter().chain(purge)).await
    }

    /// Drops an entry's payload from memory, as soon as it is on disk.
    pub fn evict(&self, id: LogId) {
        if let Some(slot) = self.index.state.lock().slot(id) {
            slot.is_cacheable = false;
            slot.payload.take_if(|_| slot.location.is_some());
        }
    }

    /// How many entries have their payloads in memory.
    #[cfg(test)]
    pub fn cached_entries(&self) -> usize {
        self.index.state.lock().slots.iter().filter(|slot| slot.payload.is_some()).count()
    }

    /// The first of the entries in `range` that the log has: as many as fit in `max_bytes`, and at least one.
    pub async fn read(&self, range: Range<u64>, max_bytes: u64) -> Result<Vec<Entry>> {
        let (mut entries, uncached) = self.locate(range, max_bytes);
        if !uncached.is_empty() {
            // Only an error of the read itself fails the log, and not that of a runtime which is shutting down.
            let fetched = blocking(move || Ok(fetch(&uncached))).await.map_err(|_| closed())?;
            entries.extend(fetched.inspect_err(|error| self.shared.fail(error.clone()))?);
            entries.sort_by_key(|entry| entry.log_id.index);
        }
        Ok(entries)
    }

    fn locate(&self, range: Range<u64>, max_bytes: u64) -> (Vec<Entry>, Vec<UncachedEntry>) {
        let (mut cached, mut uncached) = (Vec::new(), Vec::new());
        let group = self.index.state.lock();
        if !self.owns(&group) {
            return (cached, uncached);
        }
        let mut bytes = 0;
        for slot in group.slots.range(group.slots_before(range.start)..).take_while(|it| it.id.index < range.end) {
            if bytes > 0 && bytes + slot.charge > max_bytes {
                break;
            }
            bytes += slot.charge;
            if let Some(payload) = &slot.payload {
                cached.push(Entry { log_id: slot.id, payload: (**payload).clone() });
            } else {
                let location = slot.location.expect("a payload is dropped only after it is written");
                uncached.push(UncachedEntry {
                    id: slot.id,
                    segment: self.shared.segments.lock()[&location.segment].0.clone(),
                    location,
                });
            }
        }
        (cached, uncached)
    }
}

/// Reads entries back from their segments, and checks them. Blocks.
pub(super) fn fetch(wanted: &[UncachedEntry]) -> Result<Vec<Entry>> {
    let end = |it: &UncachedEntry| it.location.offset + u64::from(it.location.bytes);
    let near = |a: &UncachedEntry, b: &UncachedEntry| {
        a.location.segment == b.location.segment && (end(a)..end(a) + MAX_READ_GAP_BYTES).contains(&b.location.offset)
    };
    let mut entries = Vec::with_capacity(wanted.len());
    for run in wanted.chunk_by(near) {
        let (segment, start) = (&run[0].segment, run[0].location.offset);
        let bytes = segment.file.read_at(start, (end(&run[run.len() - 1]) - start) as usize);
        let bytes = bytes.map_err(|cause| Error::io("read", &segment.path, cause))?;
        for UncachedEntry { id, location, .. } in run {
            let mut reader = Reader(&bytes[(location.offset - start) as usize..]);
            match segment.take_record(&mut reader, location.offset).and_then(Record::decode) {
                Ok((_, Record::Entry(entry))) if entry.log_id == *id => entries.push(entry),
                _ => return Err(segment.damaged(location.offset)),
            }
        }
    }
    Ok(entries)
}
