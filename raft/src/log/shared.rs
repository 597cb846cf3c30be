//! The state that the log's users share with its writer thread: the index, and the queue of records to be written.

use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex, MutexGuard};
use terrace_common::{Error, Result};
use tokio::sync::{oneshot, watch};

use super::index::Index;
use super::record::Record;
use crate::GroupId;
use crate::metrics::LogMetrics;

/// A position in the log. The log's end never moves back, unless the log is replaced by an older copy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    pub segment: u64,
    pub offset: u64,
}

pub struct Shared {
    /// One lock covers all groups, so that the index and the queue always agree on the order of records.
    pub state: Mutex<State>,
    pub wake_writer: Condvar,
    pub failure: watch::Sender<Option<Error>>,
    /// The end of the last durable frame that has records.
    pub durable_end: watch::Sender<LogPosition>,
    /// The size in bytes above which groups are asked to purge entries.
    pub budget: u64,
    pub metrics: LogMetrics,
    /// Counts down while the writer works on a frame, and stops at 1, which means that the disk hangs. It is 0 when
    /// idle.
    pub ticks_until_hung: AtomicU64,
}

pub struct State {
    pub index: Index,
    pub queue: Queue,
    /// Once set, further records are refused with this error.
    pub closed: Option<Error>,
}

/// Called on the writer thread with the outcome of a sync.
pub type SyncCallback = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Default)]
pub struct Queue {
    pub records: Vec<(GroupId, Record)>,
    pub bytes: u64,
    /// Called once all the records are durable.
    pub callbacks: Vec<SyncCallback>,
    /// Whether a segment may have lost its last live entry.
    pub has_garbage: bool,
    /// Whether to write to the disk even if there are no records, to see whether it hangs.
    pub probe: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.callbacks.is_empty() && !self.has_garbage && !self.probe
    }
}

impl State {
    /// Applies a record to the index, and queues it for the writer.
    pub fn push(&mut self, group: GroupId, record: Record) -> Result<()> {
        if let Some(error) = &self.closed {
            return Err(error.clone());
        }
        let applied = self.index.apply(group, record.clone(), None);
        applied.map_err(|_| Error::invalid(format!("an entry would leave a gap in the log of group {group}")))?;
        self.queue.has_garbage |= matches!(record, Record::Truncate(_) | Record::Purge(_) | Record::Remove(_));
        self.queue.bytes += record.charge();
        self.queue.records.push((group, record));
        Ok(())
    }
}

impl Shared {
    /// `index` is the result of replaying the log.
    pub fn new(index: Index, budget: u64) -> Self {
        let end = index.segments.last_key_value().map(|(&segment, &(_, offset))| LogPosition { segment, offset });
        Self {
            state: Mutex::new(State { index, queue: Queue { has_garbage: true, ..Queue::default() }, closed: None }),
            wake_writer: Condvar::new(),
            failure: watch::Sender::new(None),
            durable_end: watch::Sender::new(end.unwrap_or_default()),
            budget,
            metrics: LogMetrics::default(),
            ticks_until_hung: AtomicU64::new(0),
        }
    }

    /// Wakes the writer, which calls `callback` once all that is queued is durable.
    pub fn flush(&self, mut state: MutexGuard<State>, callback: SyncCallback) {
        if let Some(error) = state.closed.clone() {
            drop(state);
            return callback(Err(error));
        }
        state.queue.callbacks.push(callback);
        drop(state);
        self.wake_writer.notify_one();
    }

    /// Wakes the writer. The future resolves once all that is queued is durable.
    pub fn synced(&self, state: MutexGuard<State>) -> impl Future<Output = Result<()>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.flush(state, Box::new(|outcome| drop(sender.send(outcome))));
        async { receiver.await.unwrap_or_else(|_| Err(closed())) }
    }

    /// Closes the log for good, and fails all that is queued. Only the first failure is published.
    pub fn fail(&self, error: Error) {
        let mut state = self.state.lock();
        state.closed = Some(error.clone());
        let abandoned = std::mem::take(&mut state.queue);
        drop(state);
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error.clone()).is_none());
        abandoned.callbacks.into_iter().for_each(|callback| callback(Err(error.clone())));
    }

    pub fn close(&self) {
        self.state.lock().closed.get_or_insert_with(closed);
        self.wake_writer.notify_one();
    }
}

pub fn closed() -> Error {
    Error::unavailable("the node is shutting down")
}
