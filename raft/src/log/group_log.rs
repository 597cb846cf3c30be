//! One replica's part of the log.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;
use terrace_common::codec::Reader;
use terrace_common::{Error, ReplicaId, Result};

use super::index::{GroupState, Place};
use super::record::Record;
use super::segment::Segment;
use super::{Shared, State, Waiter, closed, snapshot_record};
use crate::GroupId;
use crate::consensus::{Entry, Image, LogId, Vote};

/// An append waits for its sync when the queue is longer than this.
const QUEUE_BYTES: u64 = 64 << 20;
/// The most that is kept behind a snapshot, for followers that are a little slow.
const TAIL_BYTES: u64 = 8 << 20;
/// Entries that lie closer than this are fetched with one read.
const READ_GAP_BYTES: u64 = 16 << 10;

/// Once the replica is removed, this reads as empty and refuses to write.
#[derive(Clone)]
pub struct GroupLog {
    pub(super) shared: Arc<Shared>,
    pub group: GroupId,
    pub replica: ReplicaId,
}

/// An entry that is on disk only.
struct Uncached {
    id: LogId,
    segment: Arc<Segment>,
    place: Place,
}

impl GroupLog {
    fn own<'a>(&self, state: &'a State) -> Option<&'a GroupState> {
        state.index.groups.get(&self.group).filter(|group| group.replica() == Some(self.replica))
    }

    fn inspect<T>(&self, look: impl FnOnce(&GroupState) -> Option<T>) -> Option<T> {
        self.own(&self.shared.state.lock()).and_then(look)
    }

    pub fn exists(&self) -> bool {
        self.inspect(|_| Some(())).is_some()
    }

    /// The latest vote. It is here before anyone is told of it.
    pub fn vote(&self) -> Option<Vote> {
        self.inspect(|group| group.vote)
    }

    pub fn last(&self) -> Option<LogId> {
        self.inspect(GroupState::last)
    }

    pub fn purged(&self) -> Option<LogId> {
        self.inspect(|group| group.purged)
    }

    pub fn snapshot(&self) -> Option<Image> {
        self.inspect(|group| Some(group.snapshot.as_ref()?.1.clone()))
    }

    /// The last entry that is further behind a snapshot at `index` than is worth keeping.
    pub fn last_before_tail(&self, index: u64) -> Option<u64> {
        let limit = TAIL_BYTES.min(self.shared.budget / 16);
        self.inspect(|group| {
            let mut kept = 0;
            let past_limit = group.slots.range(..group.slots_before(index + 1)).rfind(|slot| {
                kept += slot.weight;
                kept > limit
            });
            past_limit.map(|slot| slot.id.index)
        })
    }

    fn push(&self, records: impl IntoIterator<Item = Record>) -> Result<MutexGuard<'_, State>> {
        let mut state = self.shared.state.lock();
        if self.own(&state).is_none() {
            return Err(Error::unavailable(format!("this replica of group {} has been removed", self.group)));
        }
        records.into_iter().try_for_each(|record| state.push(self.group, record))?;
        Ok(state)
    }

    /// Makes the entries readable at once, and calls `durable` later.
    pub async fn append(&self, entries: impl IntoIterator<Item = Entry>, durable: Waiter) -> Result<()> {
        let congested = {
            let state = self.push(entries.into_iter().map(Record::Entry))?;
            let congested = state.queue.bytes > QUEUE_BYTES;
            self.shared.flush(state, durable);
            congested
        };
        if congested { self.write([]).await } else { Ok(()) }
    }

    async fn write(&self, records: impl IntoIterator<Item = Record>) -> Result<()> {
        let synced = self.shared.synced(self.push(records)?);
        synced.await
    }

    /// For records that need only be durable before later ones are.
    fn write_behind(&self, record: Record) -> Result<()> {
        drop(self.push([record])?);
        self.shared.work.notify_one();
        Ok(())
    }

    pub async fn write_vote(&self, vote: Vote) -> Result<()> {
        self.write([Record::Vote(vote)]).await
    }

    pub fn truncate_from(&self, index: u64) -> Result<()> {
        self.write_behind(Record::Truncate(index))
    }

    pub fn purge_through(&self, id: LogId) -> Result<()> {
        self.write_behind(Record::Purge(id))
    }

    /// Stores a snapshot of this replica's own.
    pub async fn write_snapshot(&self, image: Image) -> Result<()> {
        self.write([snapshot_record(self.replica, image)?]).await
    }

    /// Stores a leader's snapshot. The entries it covers go in the same frame, since they may contradict it.
    pub async fn install_snapshot(&self, image: Image) -> Result<()> {
        let purge = image.meta.last_log_id.map(Record::Purge);
        self.write([snapshot_record(self.replica, image)?].into_iter().chain(purge)).await
    }

    /// The first of the entries in `range` that the log has: as many as fit in `max_bytes`, and at least one.
    pub async fn read(&self, range: Range<u64>, max_bytes: u64) -> Result<Vec<Entry>> {
        let (mut entries, uncached) = self.locate(range, max_bytes);
        if !uncached.is_empty() {
            let fetched = tokio::task::spawn_blocking(move || fetch(&uncached)).await.map_err(|_| closed())?;
            entries.extend(fetched.inspect_err(|error| self.shared.fail(error.clone()))?);
            entries.sort_by_key(|entry| entry.log_id.index);
        }
        Ok(entries)
    }

    fn locate(&self, range: Range<u64>, max_bytes: u64) -> (Vec<Entry>, Vec<Uncached>) {
        let (mut cached, mut uncached) = (Vec::new(), Vec::new());
        let state = self.shared.state.lock();
        let Some(group) = self.own(&state) else { return (cached, uncached) };
        let mut bytes = 0;
        for slot in group.slots.range(group.slots_before(range.start)..).take_while(|it| it.id.index < range.end) {
            if bytes > 0 && bytes + slot.weight > max_bytes {
                break;
            }
            bytes += slot.weight;
            if let Some(payload) = &slot.payload {
                cached.push(Entry { log_id: slot.id, payload: (**payload).clone() });
            } else {
                let place = slot.place.expect("a payload is dropped only after it is written");
                uncached.push(Uncached { id: slot.id, segment: state.index.segments[&place.segment].0.clone(), place });
            }
        }
        (cached, uncached)
    }
}

fn fetch(wanted: &[Uncached]) -> Result<Vec<Entry>> {
    let end = |it: &Uncached| it.place.offset + u64::from(it.place.bytes);
    let near = |a: &Uncached, b: &Uncached| {
        a.place.segment == b.place.segment && (end(a)..end(a) + READ_GAP_BYTES).contains(&b.place.offset)
    };
    let mut entries = Vec::with_capacity(wanted.len());
    for run in wanted.chunk_by(near) {
        let (segment, start) = (&run[0].segment, run[0].place.offset);
        let bytes = segment.file.read_at(start, (end(&run[run.len() - 1]) - start) as usize);
        let bytes = bytes.map_err(|cause| Error::io("read", &segment.path, cause))?;
        for Uncached { id, place, .. } in run {
            let mut reader = Reader(&bytes[(place.offset - start) as usize..]);
            match segment.take_record(&mut reader, place.offset).and_then(Record::decode) {
                Ok((_, Record::Entry(entry))) if entry.log_id == *id => entries.push(entry),
                _ => return Err(segment.damaged(place.offset)),
            }
        }
    }
    Ok(entries)
}
