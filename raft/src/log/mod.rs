//! The one log that all of a node's groups share.
//!
//! A record takes effect in the index when it is queued, and records become durable in the order they were
//! queued. Those queued by one call are durable together or not at all.

mod directory;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod group_log;
mod index;
mod record;
mod replay;
mod salvage;
mod segment;
mod storage;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex, MutexGuard};
use terrace_common::{Error, NodeId, ReplicaId, Result};
use terrace_env::disk::Disk;
use tokio::sync::{oneshot, watch};

pub use self::directory::{LOG_DIRECTORY, LogFault, log_exists, set_log_aside};
pub use self::group_log::GroupLog;
use self::index::Index;
use self::record::Record;
use self::writer::Writer;
use crate::GroupId;
use crate::consensus::{Image, Vote};
use crate::metrics::LogMetrics;

const SNAPSHOT_BYTES: usize = 1 << 30;

/// A place in the log. It never falls, unless the data directory is replaced by an older copy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    pub segment: u64,
    pub offset: u64,
}

pub struct Log {
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<()>>>,
    disk: Arc<dyn Disk>,
    data_dir: PathBuf,
}

struct Shared {
    state: Mutex<State>,
    work: Condvar,
    failure: watch::Sender<Option<Error>>,
    /// The end of the last durable frame that has records.
    durable_end: watch::Sender<LogPosition>,
    budget: u64,
    metrics: LogMetrics,
    /// How many more ticks the writer may take over its work. It stays at 1 while the disk hangs, and is 0 at rest.
    ticks_left: AtomicU64,
}

struct State {
    index: Index,
    queue: Queue,
    /// Why no more records are taken.
    closed: Option<Error>,
}

type Waiter = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Default)]
struct Queue {
    records: Vec<(GroupId, Record)>,
    bytes: u64,
    /// Called once all the records are durable.
    waiters: Vec<Waiter>,
    /// Whether a segment may have lost its last live entry.
    may_collect: bool,
    /// Whether the disk should be tried even if there is nothing to write.
    probe: bool,
}

impl Queue {
    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.waiters.is_empty() && !self.may_collect && !self.probe
    }
}

impl State {
    fn push(&mut self, group: GroupId, record: Record) -> Result<()> {
        if let Some(error) = &self.closed {
            return Err(error.clone());
        }
        let applied = self.index.apply(group, record.clone(), None);
        applied.map_err(|_| Error::invalid(format!("an entry would leave a gap in the log of group {group}")))?;
        self.queue.may_collect |= matches!(record, Record::Truncate(_) | Record::Purge(_) | Record::Remove(_));
        self.queue.bytes += record.weight();
        self.queue.records.push((group, record));
        Ok(())
    }
}

impl Shared {
    /// Wakes the writer, which calls `waiter` once all that is queued is durable.
    fn flush(&self, mut state: MutexGuard<State>, waiter: Waiter) {
        if let Some(error) = state.closed.clone() {
            drop(state);
            return waiter(Err(error));
        }
        state.queue.waiters.push(waiter);
        drop(state);
        self.work.notify_one();
    }

    fn synced(&self, state: MutexGuard<State>) -> impl Future<Output = Result<()>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.flush(state, Box::new(|outcome| drop(sender.send(outcome))));
        async { receiver.await.unwrap_or_else(|_| Err(closed())) }
    }

    fn fail(&self, error: Error) {
        let mut state = self.state.lock();
        state.closed = Some(error.clone());
        let abandoned = std::mem::take(&mut state.queue);
        drop(state);
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error.clone()).is_none());
        abandoned.waiters.into_iter().for_each(|waiter| waiter(Err(error.clone())));
    }

    fn close(&self) {
        self.state.lock().closed.get_or_insert_with(closed);
        self.work.notify_one();
    }
}

fn closed() -> Error {
    Error::unavailable("the node is shutting down")
}

fn snapshot_record(replica: ReplicaId, image: Image) -> Result<Record> {
    match image.snapshot.len() {
        ..=SNAPSHOT_BYTES => Ok(Record::Snapshot(replica, image)),
        bytes => Err(Error::invalid(format!("a snapshot of {bytes} bytes is past the limit of {SNAPSHOT_BYTES}"))),
    }
}

impl Log {
    /// Replays the log, and so blocks.
    pub fn open(disk: Arc<dyn Disk>, data_dir: &Path, node: NodeId, budget: u64) -> Result<Self> {
        let dir = data_dir.join(LOG_DIRECTORY);
        let index = replay::replay(&*disk, &dir, node)?;
        let end = index.segments.last_key_value().map(|(&segment, &(_, offset))| LogPosition { segment, offset });
        let durable_end = watch::Sender::new(end.unwrap_or_default());
        let state = Mutex::new(State { index, queue: Queue { may_collect: true, ..Queue::default() }, closed: None });
        let (work, failure, ticks_left) = Default::default();
        let shared =
            Arc::new(Shared { state, work, failure, durable_end, budget, ticks_left, metrics: LogMetrics::default() });
        let writer = Writer::new(shared.clone(), disk.clone(), dir.clone(), node);
        let thread = thread::Builder::new().name("raft-log".into()).spawn(|| writer.run());
        let thread = thread.map_err(|cause| Error::io("start the writer of", &dir, cause))?;
        Ok(Self { shared, writer: Mutex::new(Some(thread)), disk, data_dir: data_dir.to_owned() })
    }

    pub fn groups(&self) -> Vec<GroupId> {
        let state = self.shared.state.lock();
        state.index.groups.iter().filter(|(_, group)| group.snapshot.is_some()).map(|(id, _)| *id).collect()
    }

    pub fn group(&self, id: GroupId) -> Option<GroupLog> {
        let replica = self.shared.state.lock().index.groups.get(&id)?.replica()?;
        Some(GroupLog { shared: self.shared.clone(), group: id, replica })
    }

    /// Creates a replica, unless the group has one here, or had this one or a later one.
    pub async fn seed(&self, id: GroupId, replica: ReplicaId, image: Image, vote: Option<Vote>) -> Result<bool> {
        let purge = image.meta.last_log_id.map(Record::Purge);
        let records = [Some(snapshot_record(replica, image)?), vote.map(Record::Vote), purge];
        let (vacant, synced) = {
            let mut state = self.shared.state.lock();
            let group = state.index.groups.get(&id);
            let vacant = group.is_none_or(|group| group.removed.is_some_and(|removed| removed < replica));
            if vacant {
                records.into_iter().flatten().try_for_each(|record| state.push(id, record))?;
            }
            // A refusal waits too: the state that caused it may not be durable yet.
            (vacant, self.shared.synced(state))
        };
        synced.await.map(|()| vacant)
    }

    /// Removes the group's replica at once. The future says when that is durable.
    pub fn remove(&self, id: GroupId) -> Result<impl Future<Output = Result<()>> + use<>> {
        let mut state = self.shared.state.lock();
        if let Some(replica) = state.index.groups.get(&id).and_then(|group| group.replica()) {
            state.push(id, Record::Remove(replica))?;
        }
        Ok(self.shared.synced(state))
    }

    /// The groups that keep the log over its budget, each with the last entry that it should let go of.
    pub fn over_budget(&self) -> Vec<(GroupId, u64)> {
        self.shared.state.lock().index.over_budget(self.shared.budget)
    }

    /// Has the writer try the disk, which may hang with nobody noticing while all groups are idle.
    pub fn probe(&self) {
        self.shared.state.lock().queue.probe = true;
        self.shared.work.notify_one();
    }

    /// Counts time for [`Self::is_hung`]. It goes by ticks, so that a process that was stalled does not blame its disk.
    pub fn tick(&self) {
        self.shared.ticks_left.fetch_update(Relaxed, Relaxed, |left| (left > 1).then(|| left - 1)).ok();
    }

    /// Whether a write has been waiting for the disk, or for space on it, for too long.
    pub fn is_hung(&self) -> bool {
        self.shared.ticks_left.load(Relaxed) == 1
    }

    /// The bytes in use in all segments, which is what the budget limits.
    pub fn size(&self) -> u64 {
        self.shared.state.lock().index.segments.values().map(|(_, bytes)| bytes).sum()
    }

    pub fn metrics(&self) -> &LogMetrics {
        &self.shared.metrics
    }

    pub fn durable_end(&self) -> watch::Receiver<LogPosition> {
        self.shared.durable_end.subscribe()
    }

    pub fn failure(&self) -> watch::Receiver<Option<Error>> {
        self.shared.failure.subscribe()
    }

    /// Writes what is queued, and takes no more.
    pub async fn close(&self) {
        self.shared.close();
        let writer = self.writer.lock().take();
        if let Some(writer) = writer {
            let _ = tokio::task::spawn_blocking(|| writer.join()).await;
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.shared.close();
    }
}
