//! The state that the log's users share with its writer thread: the index, and the queue of records to be written.
//!
//! A thread that holds a group's lock may take one of the node's, and never the other way round. Among the node's,
//! `intake` comes first: the writer takes `segments` and `failure` while it holds `intake`, and [`Shared::fail`] takes
//! `failure`. So a thread that holds either of those must not take `intake`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::task::BatchYield;
use terrace_env::thread::Condvar;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

use super::index::{GroupState, Index, Segments};
use super::record::Record;
use crate::GroupId;
use crate::metrics::LogMetrics;

/// A write passes through about this many tasks between the network and the log, and each yield lets one of them run.
const HOLD_YIELDS: usize = 3;

/// A position in the log. The log's end never moves back, unless the log is replaced by an older copy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    pub segment: u64,
    pub offset: u64,
}

pub struct Shared {
    /// Every group that has a replica or a tombstone here. Replicas keep a handle, so their calls do not lock this.
    groups: Mutex<BTreeMap<GroupId, Arc<SharedGroup>>>,
    pub segments: Mutex<Segments>,
    pub intake: Mutex<Intake>,
    pub wake_writer: Condvar,
    pub failure: watch::Sender<Option<Error>>,
    /// The end of the last durable frame that has records.
    pub durable_end: watch::Sender<LogPosition>,
    /// The size in bytes above which groups are asked to purge entries.
    pub budget: AtomicU64,
    pub metrics: LogMetrics,
    /// Counts down while the writer works on a frame, and stops at 1, which means that the disk hangs. It is 0 when
    /// idle.
    pub ticks_until_hung: AtomicU64,
    /// Whether every frame of the last few seconds has been slow.
    pub is_slow: AtomicBool,
}

/// One group's part of the index.
pub struct SharedGroup {
    pub id: GroupId,
    pub state: Mutex<GroupState>,
}

/// Where records wait for the writer.
pub struct Intake {
    pub queue: Queue,
    /// Once set, further records are refused with this error.
    pub closed: Option<Error>,
    /// Whether recent frames have each served several appends. The writer sets it: see [`Shared::wake_for_append`].
    pub is_crowded: bool,
}

/// Called with the outcome of a sync, on the writer thread or in a task.
pub type SyncCallback = Box<dyn FnOnce(Result<()>) + Send>;

/// The length of the queue after an addition.
pub type QueuedBytes = u64;

#[derive(Default)]
pub struct Queue {
    pub records: Vec<(Arc<SharedGroup>, Record)>,
    pub bytes: u64,
    /// Called once all the records are durable.
    pub callbacks: Vec<SyncCallback>,
    /// Whether a segment may have lost its last live entry.
    pub has_garbage: bool,
    /// Whether to write to the disk even if there are no records, to see whether it hangs.
    pub probe: bool,
    /// The groups whose entries the writer should [rewrite](super::rewrite).
    pub stuck: Vec<GroupId>,
    /// While this is set, the writer leaves the queue to grow.
    pub is_held: bool,
    /// The runtime that has held this queue, and is to run its callbacks.
    pub runtime: Option<Handle>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
            && self.callbacks.is_empty()
            && self.stuck.is_empty()
            && !self.has_garbage
            && !self.probe
    }
}

impl Shared {
    /// `index` is the result of replaying the log.
    pub fn new(Index { groups, segments }: Index, budget: u64) -> Self {
        let end = segments.last_key_value().map(|(&segment, &(_, offset))| LogPosition { segment, offset });
        let share = |(id, state)| (id, Arc::new(SharedGroup { id, state: Mutex::new(state) }));
        Self {
            groups: Mutex::new(groups.into_iter().map(share).collect()),
            segments: Mutex::new(segments),
            intake: Mutex::new(Intake {
                queue: Queue { has_garbage: true, ..Queue::default() },
                closed: None,
                is_crowded: false,
            }),
            wake_writer: Condvar::default(),
            failure: watch::Sender::new(None),
            durable_end: watch::Sender::new(end.unwrap_or_default()),
            budget: budget.into(),
            metrics: LogMetrics::default(),
            ticks_until_hung: AtomicU64::new(0),
            is_slow: AtomicBool::new(false),
        }
    }

    pub fn budget(&self) -> u64 {
        self.budget.load(Relaxed)
    }

    pub fn group(&self, id: GroupId) -> Option<Arc<SharedGroup>> {
        self.groups.lock().get(&id).cloned()
    }

    /// A group that is new has neither a replica nor a tombstone.
    pub fn group_or_new(&self, id: GroupId) -> Arc<SharedGroup> {
        let state = Mutex::new(GroupState::new(self.newest_segment()));
        self.groups.lock().entry(id).or_insert_with(|| Arc::new(SharedGroup { id, state })).clone()
    }

    pub fn all_groups(&self) -> Vec<Arc<SharedGroup>> {
        self.groups.lock().values().cloned().collect()
    }

    pub fn oldest_segment(&self) -> u64 {
        self.segments.lock().first_key_value().map_or(0, |(number, _)| *number)
    }

    pub fn newest_segment(&self) -> u64 {
        self.segments.lock().last_key_value().map_or(0, |(number, _)| *number)
    }

    /// Queues records and applies them to `state`, which the caller has locked in `group`. The writer calls `durable`
    /// once they are synced. After an error, nothing has changed.
    pub fn push(
        &self,
        group: &Arc<SharedGroup>,
        state: &mut GroupState,
        records: Vec<Record>,
        durable: Option<SyncCallback>,
    ) -> Result<QueuedBytes> {
        let gap = |_| Error::invalid(format!("an entry would leave a gap in the log of group {}", group.id));
        state.check_consecutive(&records).map_err(gap)?;
        let queued = self.enqueue(group, &records, durable)?;
        records.into_iter().for_each(|record| state.apply(record, None));
        Ok(queued)
    }

    /// Adds records to the queue, all in one frame. The caller holds the group's lock, and then wakes the writer.
    pub fn enqueue(
        &self,
        group: &Arc<SharedGroup>,
        records: &[Record],
        durable: Option<SyncCallback>,
    ) -> Result<QueuedBytes> {
        let Intake { queue, closed, .. } = &mut *self.intake.lock();
        if let Some(error) = closed {
            return Err(error.clone());
        }
        for record in records {
            queue.has_garbage |= matches!(record, Record::Truncate(_) | Record::Purge(_) | Record::Remove(_));
            queue.bytes += record.charge();
            queue.records.push((group.clone(), record.clone()));
        }
        queue.callbacks.extend(durable);
        Ok(queue.bytes)
    }

    /// Wakes the writer for entries that have just been queued.
    ///
    /// A message or a sync sets many groups' tasks going at once, and the first to append would get a frame nearly to
    /// itself. So a crowded log holds each frame, once, until the tasks that are ready have run. That takes no timer.
    pub fn wake_for_append(self: &Arc<Self>) {
        let mut intake = self.intake.lock();
        if intake.queue.is_held {
            return;
        }
        let may_hold = intake.is_crowded && intake.queue.runtime.is_none() && !intake.queue.is_empty();
        let Some(runtime) = may_hold.then(Handle::try_current).and_then(Result::ok) else {
            drop(intake);
            self.wake_writer.notify_one();
            return;
        };
        intake.queue.is_held = true;
        intake.queue.runtime = Some(runtime.clone());
        drop(intake);
        let hold = Hold(self.clone());
        runtime.spawn(async move {
            for _ in 0..HOLD_YIELDS {
                BatchYield::wait().await;
            }
            drop(hold);
        });
    }

    /// Wakes the writer. The future resolves once all that is queued is durable.
    pub fn synced(&self) -> impl Future<Output = Result<()>> + use<> {
        let (durable, synced) = sync_channel();
        let mut intake = self.intake.lock();
        match &intake.closed {
            Some(error) => durable(Err(error.clone())),
            None => intake.queue.callbacks.push(durable),
        }
        drop(intake);
        self.wake_writer.notify_one();
        synced
    }

    /// Closes the log for good, and fails all that is queued. Only the first failure is published.
    pub fn fail(&self, error: Error) {
        let mut intake = self.intake.lock();
        intake.closed = Some(error.clone());
        let abandoned = std::mem::take(&mut intake.queue);
        // Under the lock, so that a writer which finds the queue emptied also finds the failure.
        self.failure.send_if_modified(|failure| failure.is_none() && failure.replace(error.clone()).is_none());
        drop(intake);
        abandoned.callbacks.into_iter().for_each(|callback| callback(Err(error.clone())));
    }

    pub fn close(&self) {
        self.intake.lock().closed.get_or_insert_with(closed);
        self.wake_writer.notify_one();
    }
}

/// Lets the writer take the queue when it is dropped, which a runtime that shuts down does too.
struct Hold(Arc<Shared>);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.intake.lock().queue.is_held = false;
        self.0.wake_writer.notify_one();
    }
}

/// A callback, and a future of the outcome that it is called with.
pub fn sync_channel() -> (SyncCallback, impl Future<Output = Result<()>>) {
    let (sender, receiver) = oneshot::channel();
    (Box::new(|outcome| drop(sender.send(outcome))), async { receiver.await.unwrap_or_else(|_| Err(closed())) })
}

pub fn closed() -> Error {
    Error::unavailable("the node is shutting down")
}
