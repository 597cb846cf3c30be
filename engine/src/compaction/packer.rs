//! A group commit of uploads: small SSTs that a node's jobs write for one table at about the same time share an object,
//! called a *pack*.
//!
//! Each table has at most one open pack. A job holds a [`Ticket`] while it may still add to it. The pack is sent:
//!
//! | When | So that |
//! | --- | --- |
//! | It is full, or has been open for the longest wait | Memory and delays are bounded |
//! | No job holds a ticket, and the spacing since the last pack is over | A lone job does not wait at all |
//! | Shortly after a job that is in a hurry has written its SSTs | A client that waits for a flush hardly notices packs |
//!
//! The spacing applies only while jobs overlap. It limits the requests of a table whose jobs are short and frequent.
//!
//! Before a pack is sent, every job in it lists the pack among its pending files. So the collector keeps the pack for
//! as long as any of them may commit, whatever becomes of the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use terrace_common::{Error, IdMap, Result, TableId};
use terrace_env::time::{Instant, timeout};
use terrace_store::{FileId, MAX_PACK_BYTES, ObjectId, Store};
use tokio::sync::{Notify, oneshot};

use crate::stats::Counters;
use crate::tree::PendingFiles;

/// A larger SST gets an object of its own. On S3 a PUT costs as much as storing this much for a week, so packing it would
/// save less than its dead bytes might cost.
const MAX_SST_BYTES: u64 = 1 << 20;
/// The least that an SST counts as in memory. It covers the task that waits for the SST, and bounds how many do.
const MIN_CHARGE_BYTES: u64 = 4 << 10;
/// How long a job in a hurry waits for others. It is less than a request to S3 takes, and still lets the regions of a
/// table that is flushed as a whole share packs.
const HURRIED_WAIT: Duration = Duration::from_millis(20);

/// How long a packer lets packs fill.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PackTiming {
    pub max_wait: Duration,
    pub spacing: Duration,
}

impl PackTiming {
    /// A waiting flush holds its memtable, so it waits only for flushes that are already under way. The budget loop
    /// starts many together.
    pub const FLUSHES: Self = Self { max_wait: Duration::from_millis(200), spacing: Duration::ZERO };
    /// Longer times would save requests, but need more compactions under way to keep up with writes.
    pub const COMPACTIONS: Self = Self { max_wait: Duration::from_millis(400), spacing: Duration::from_millis(400) };
}

#[derive(Debug)]
pub(crate) struct Packer {
    store: Store,
    timing: PackTiming,
    max_pack_bytes: AtomicU64,
    counters: Arc<Counters>,
    tables: Mutex<IdMap<TableId, TableState>>,
}

#[derive(Debug, Default)]
struct TableState {
    tickets: usize,
    open: Option<OpenPack>,
    /// How many packs are on their way to the store.
    uploading: usize,
    last_sent: Option<Instant>,
    /// Whether the last pack held SSTs of several jobs.
    was_shared: bool,
}

#[derive(Debug)]
struct OpenPack {
    members: Vec<Member>,
    charged_bytes: u64,
    /// When the pack is sent if no job holds a ticket.
    earliest: Instant,
    /// When it is sent in any case.
    latest: Instant,
    /// Wakes the pack's timer.
    changed: Arc<Notify>,
}

#[derive(Debug)]
struct Member {
    id: FileId,
    contents: Bytes,
    /// The pending files of the SST's job, which also identify that job.
    job: Arc<PendingFiles>,
    reply: oneshot::Sender<Result<StoredSst>>,
}

/// A small SST that is durable in the store.
#[derive(Debug)]
pub(super) struct StoredSst {
    /// An SST that found no others to share a pack with keeps its id, and is an object of its own.
    pub id: FileId,
    /// The size of its pack, or 0 without one.
    pub pack_bytes: u32,
    pub contents: Bytes,
}

/// Says that a job may soon add SSTs to a table's open pack.
#[derive(Debug)]
pub(crate) struct Ticket {
    packer: Arc<Packer>,
    table: TableId,
}

impl Packer {
    /// `budget_bytes` is the most that its jobs may hold in memory. A pack gets at most half of it, so that the next
    /// pack can fill while one is being uploaded.
    pub fn new(store: Store, timing: PackTiming, budget_bytes: u64, counters: Arc<Counters>) -> Self {
        let packer = Self { store, timing, max_pack_bytes: AtomicU64::new(0), counters, tables: Mutex::default() };
        packer.resize(budget_bytes);
        packer
    }

    pub fn resize(&self, budget_bytes: u64) {
        self.max_pack_bytes.store((budget_bytes / 2).min(MAX_PACK_BYTES), Relaxed);
    }

    /// The largest SST that is worth packing.
    pub fn max_sst_bytes(&self) -> u64 {
        MAX_SST_BYTES.min(self.max_pack_bytes.load(Relaxed) / 2)
    }

    /// How much memory an SST of this size counts as.
    pub(super) fn charge(size: u64) -> u64 {
        size.max(MIN_CHARGE_BYTES)
    }

    pub fn ticket(self: &Arc<Self>, table: TableId) -> Ticket {
        self.tables.lock().entry(table).or_default().tickets += 1;
        Ticket { packer: self.clone(), table }
    }

    /// Adds an SST to its table's open pack at once. Dropping the future withdraws the SST, unless the pack has been sent.
    pub(super) fn add(
        self: &Arc<Self>,
        id: FileId,
        contents: Bytes,
        job: Arc<PendingFiles>,
    ) -> impl Future<Output = Result<StoredSst>> + use<> {
        let (reply, stored) = oneshot::channel();
        let charge = Self::charge(contents.len() as u64);
        let mut tables = self.tables.lock();
        let state = tables.entry(id.table).or_default();
        if state.open.as_ref().is_some_and(|open| open.charged_bytes + charge > self.max_pack_bytes.load(Relaxed)) {
            self.send(id.table, state);
        }
        let mut open = state.open.take().unwrap_or_else(|| self.open_pack(id.table, state));
        open.charged_bytes += charge;
        open.members.push(Member { id, contents, job, reply });
        state.open = Some(open);
        async { stored.await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down"))) }
    }

    /// Sends the open pack very soon, if it holds an SST of `job`.
    pub(super) fn hurry(&self, table: TableId, job: &Arc<PendingFiles>) {
        let mut tables = self.tables.lock();
        let Some(open) = tables.get_mut(&table).and_then(|state| state.open.as_mut()) else { return };
        if open.members.iter().any(|member| Arc::ptr_eq(&member.job, job)) {
            open.earliest = Instant::now();
            open.latest = open.latest.min(open.earliest + HURRIED_WAIT);
            open.changed.notify_one();
        }
    }

    fn open_pack(self: &Arc<Self>, table: TableId, state: &TableState) -> OpenPack {
        let (now, changed) = (Instant::now(), Arc::new(Notify::new()));
        tokio::spawn(self.clone().send_when_due(table, changed.clone()));
        let jobs_overlap = state.was_shared || state.uploading > 0;
        let earliest = state.last_sent.filter(|_| jobs_overlap).map_or(now, |sent| sent + self.timing.spacing);
        OpenPack { members: Vec::new(), charged_bytes: 0, earliest, latest: now + self.timing.max_wait, changed }
    }

    /// The timer of the open pack that has `changed`.
    async fn send_when_due(self: Arc<Self>, table: TableId, changed: Arc<Notify>) {
        while let Some(wait) = self.send_if_due(table, &changed) {
            timeout(wait, changed.notified()).await.ok();
        }
    }

    /// Returns how long the pack that has `changed` may still wait, or `None` once it has been sent.
    fn send_if_due(self: &Arc<Self>, table: TableId, changed: &Arc<Notify>) -> Option<Duration> {
        let mut tables = self.tables.lock();
        let state = tables.get_mut(&table)?;
        let open = state.open.as_ref().filter(|open| Arc::ptr_eq(&open.changed, changed))?;
        let due = if state.tickets == 0 { open.earliest.min(open.latest) } else { open.latest };
        let now = Instant::now();
        if now < due {
            return Some(due - now);
        }
        self.send(table, state);
        None
    }

    /// Starts to upload the open pack.
    fn send(self: &Arc<Self>, table: TableId, state: &mut TableState) {
        let Some(OpenPack { members, changed, .. }) = state.open.take() else { return };
        changed.notify_one();
        state.uploading += 1;
        state.last_sent = Some(Instant::now());
        state.was_shared = members.windows(2).any(|pair| !Arc::ptr_eq(&pair[0].job, &pair[1].job));
        let packer = self.clone();
        tokio::spawn(async move {
            let (replies, outcome) = packer.upload(table, members).await;
            // Before the replies, so that a job's next SST does not seem to overlap with its last.
            packer.finish_upload(table);
            for (reply, stored) in replies {
                reply.send(outcome.clone().map(|()| stored)).ok();
            }
        });
    }

    /// Gives up if all the jobs are cancelled. The replies are valid only if the upload has succeeded.
    async fn upload(&self, table: TableId, mut members: Vec<Member>) -> (Vec<Reply>, Result<()>) {
        members.retain(|member| !member.reply.is_closed());
        let (object, contents, mut replies) = match <[Member; 1]>::try_from(members) {
            Ok([Member { id, contents, job, reply }]) => {
                job.lock().push(id);
                (id.object(), contents.clone(), vec![(reply, StoredSst { id, pack_bytes: 0, contents })])
            }
            Err(members) => assemble(table, members),
        };
        let cancelled = join_all(replies.iter_mut().map(|(reply, _)| reply.closed()));
        let outcome = tokio::select! {
            biased;
            _ = cancelled => Err(Error::unavailable("the job was called off")),
            outcome = self.store.put_object(object, contents) => outcome,
        };
        if outcome.is_ok() && replies.len() > 1 {
            self.counters.packs.fetch_add(1, Relaxed);
            self.counters.packed_files.fetch_add(replies.len() as u64, Relaxed);
        }
        (replies, outcome)
    }

    fn finish_upload(&self, table: TableId) {
        let mut tables = self.tables.lock();
        tables.entry(table).and_modify(|state| state.uploading -= 1);
        tables.retain(|_, state| !state.is_idle(self.timing.spacing));
    }
}

type Reply = (oneshot::Sender<Result<StoredSst>>, StoredSst);

/// Names a pack, lays its SSTs end to end, and enters each among its job's pending files.
fn assemble(table: TableId, members: Vec<Member>) -> (ObjectId, Bytes, Vec<Reply>) {
    let pack = ObjectId::new_pack(table);
    let contents = Bytes::from(members.iter().map(|member| &member.contents[..]).collect::<Vec<_>>().concat());
    let (mut offset, mut replies) = (0, Vec::new());
    for member in members {
        let (id, end) = (pack.sst_at(offset as u32), offset + member.contents.len());
        member.job.lock().push(id);
        let stored = StoredSst { id, pack_bytes: contents.len() as u32, contents: contents.slice(offset..end) };
        replies.push((member.reply, stored));
        offset = end;
    }
    (pack, contents, replies)
}

impl TableState {
    fn is_idle(&self, spacing: Duration) -> bool {
        self.tickets == 0
            && self.open.is_none()
            && self.uploading == 0
            && self.last_sent.is_none_or(|sent| sent.elapsed() >= spacing)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut tables = self.packer.tables.lock();
        let Some(state) = tables.get_mut(&self.table) else { return };
        state.tickets -= 1;
        if let Some(open) = state.open.as_ref().filter(|_| state.tickets == 0) {
            open.changed.notify_one();
        } else if state.is_idle(self.packer.timing.spacing) {
            tables.remove(&self.table);
        }
    }
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;
    use terrace_env::time::sleep;

    use super::*;

    const TABLE: TableId = TableId(1);

    fn packer() -> Arc<Packer> {
        let store = Store::over(Arc::new(InMemory::new()));
        Arc::new(Packer::new(store, PackTiming::COMPACTIONS, 64 << 10, Arc::default()))
    }

    /// Adds the only SST of a job.
    fn add(packer: &Arc<Packer>, bytes: usize) -> impl Future<Output = Result<StoredSst>> + use<> {
        packer.add(FileId::new(TABLE), vec![7; bytes].into(), Arc::default())
    }

    /// By the paused clock.
    async fn wait_of(stored: impl Future<Output = Result<StoredSst>>) -> Duration {
        let started = Instant::now();
        stored.await.unwrap();
        started.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_job_waits_only_for_others_and_only_briefly_if_it_is_in_a_hurry() {
        let packer = packer();
        for _ in 0..3 {
            assert_eq!(wait_of(add(&packer, 10)).await, Duration::ZERO);
        }
        let _endless_job = packer.ticket(TABLE);
        assert_eq!(wait_of(add(&packer, 10)).await, PackTiming::COMPACTIONS.max_wait);

        let job = Arc::default();
        let stored = packer.add(FileId::new(TABLE), "sst".into(), Arc::clone(&job));
        packer.hurry(TABLE, &job);
        assert_eq!(wait_of(stored).await, HURRIED_WAIT);
    }

    #[tokio::test(start_paused = true)]
    async fn packs_are_spaced_while_jobs_overlap() {
        let packer = packer();
        futures::try_join!(add(&packer, 10), add(&packer, 10)).unwrap();
        let mut stored = Vec::new();
        for _ in 0..5 {
            stored.push(add(&packer, 10));
            sleep(PackTiming::COMPACTIONS.spacing / 6).await;
        }
        assert!(join_all(stored).await.into_iter().all(|stored| stored.unwrap().pack_bytes == 50));
    }

    #[tokio::test(start_paused = true)]
    async fn a_pack_holds_one_table_up_to_its_size_and_nothing_of_a_cancelled_job() {
        let packer = packer();
        let other_table = packer.add(FileId::new(TableId(2)), "sst".into(), Arc::default());
        drop(add(&packer, 1));
        let stored = join_all((0..4).map(|_| add(&packer, 12_000))).await;
        assert!(stored.into_iter().all(|stored| stored.unwrap().pack_bytes == 24_000));
        assert_eq!(other_table.await.unwrap().id.pack_offset, None);
        assert_eq!(packer.store.list_files().await.unwrap().len(), 3);
    }
}
