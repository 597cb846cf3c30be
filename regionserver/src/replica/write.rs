//! A write call on the leader.
//!
//! A *blind* mutation can be encoded without reading its row. Any other, such as an increment or a conditional put, is
//! *evaluated* against the row under an exclusive latch, and the result is replicated.
//!
//! A call's mutations are committed in order, in as few batches as the latches allow, and each batch only after the
//! one before. So whatever a failed call has applied is a prefix, and a retry keeps the order.
//!
//! A call reads the rows of its next evaluated mutations concurrently, if their latches are free. Several evaluated
//! mutations of one row share a latch and a batch. Where a call has to wait for a row, it may share a log entry with
//! the others that do: see [`HotRows`]. A call never waits for a latch while it holds one.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{ClusterVersion, Epoch, Error, ErrorKind, KeyRange, Mutation, Op, Result};
use terrace_engine::scheduler::RegionScheduler;
use terrace_engine::{PendingRow, RowRead};
use terrace_env::cpu;
use terrace_proto::cluster::RememberedResult;
use terrace_proto::v1::write_reply;
use terrace_proto::{MAX_WRITE_PARTS, v1};
use tokio::sync::oneshot;

use super::barrier::WriteBarrier;
use super::changes::Changes;
use super::evaluation::{CallEvaluator, NewPart};
use super::groups::Groups;
use super::hot_rows::HotRows;
use super::latches::{Access, Latch, Latches};
use super::peer::{CallResult, Peer, Preconditions, check_enabled, check_not_standby};
use super::sequencer::{Batch, ENTRY_BYTES, PendingPart, Sequencer};
use super::traffic::Traffic;
use crate::machine::{WriteId, fingerprint};

/// How many rows one call reads at once. More would speed up a batch of cold rows, but this is already a quarter of the
/// requests to the store that a server allows its users' reads.
pub(super) const MAX_CONCURRENT_READS: usize = 32;
/// How many of its next mutations a call examines, for rows to read or for more on one row. It bounds the work that is
/// wasted when they cannot be used.
const MAX_LOOKAHEAD: usize = 128;
/// While other tables have small calls, a large call is committed in entries of this size, each in a turn of the CPU
/// budget. All tables share the node's log and its connections, so a small write waits for the entries ahead of it.
const SHARED_ENTRY_BYTES: usize = 32 << 10;
/// What a byte of such an entry is charged: about the time that three replicas take to log, apply and flush it.
const ENTRY_BYTE_NS: u64 = 40;
/// About what it takes to check and latch a mutation.
pub(super) const MUTATION_NS: u64 = 1000;

pub(crate) struct WritePath {
    peer: Arc<Peer>,
    groups: Option<Arc<Groups>>,
    scheduler: Arc<RegionScheduler<Peer>>,
    barrier: WriteBarrier,
    latches: Arc<Latches>,
    sequencer: Arc<Sequencer>,
    hot_rows: Arc<HotRows>,
    changes: Arc<Changes>,
    traffic: Arc<Traffic>,
}

impl WritePath {
    pub(super) fn new(
        peer: Arc<Peer>,
        groups: Option<Arc<Groups>>,
        scheduler: Arc<RegionScheduler<Peer>>,
        barrier: WriteBarrier,
        sequencer: Arc<Sequencer>,
        changes: Arc<Changes>,
        traffic: Arc<Traffic>,
    ) -> Self {
        let latches = Arc::<Latches>::default();
        let hot_rows = Arc::new(HotRows::new(peer.clone(), latches.clone(), sequencer.clone()));
        Self { peer, groups, scheduler, barrier, latches, sequencer, hot_rows, changes, traffic }
    }

    /// `bytes` is the size of the encoded call.
    pub async fn write(
        &self,
        epoch: Epoch,
        write: v1::Write,
        bytes: usize,
        call_timeout: Duration,
    ) -> CallResult<v1::WriteReply> {
        let id = WriteId::new(write.id.as_ref())?;
        check_parts(&write.mutations)?;
        let peer = &self.peer;
        // A follower redirects the client before any wait.
        peer.preconditions()?;
        self.scheduler.admit_write(bytes, call_timeout).await?;
        self.changes.admit_write(bytes, call_timeout / 2).await?;
        if bytes > SHARED_ENTRY_BYTES / 2 {
            charge_for_entry(bytes.min(SHARED_ENTRY_BYTES));
            cpu::checkpoint().await;
        }
        let mut permit = self.barrier.enter().await;
        let preconditions = check_writable(peer, epoch, |range| {
            write.mutations.iter().all(|mutation| mutation.row.is_empty() || range.contains(&mutation.row))
        })?;
        if let Some(groups) = &self.groups {
            let rows = write.mutations.iter().map(|mutation| &mutation.row[..]).collect();
            permit.group_latches = Box::pin(groups.share(rows)).await?;
        }

        let (steps, wire_id) = (self.check_mutations(id, write.mutations), write.id.unwrap_or_default());
        let steps = steps.map_err(|error| peer.with_redirect(error))?;
        let mut call = WriteCall {
            path: self,
            evaluator: CallEvaluator::new(id),
            results: Vec::with_capacity(steps.len()),
            steps,
            batch: Batch {
                id: wire_id,
                preconditions,
                parts: Vec::new(),
                bytes: 0,
                follows: false,
                is_transaction: false,
                latches: Vec::new(),
                permit: Arc::new(permit),
            },
            expiring: HashMap::new(),
            pending: HashMap::new(),
            read_ahead: HashMap::new(),
            has_committed: false,
        };
        match call.run().await {
            Ok(()) => Ok(v1::WriteReply { results: call.results }),
            Err(error) if call.has_committed => {
                terrace_env::rare_state("a call fails after some of its mutations were applied");
                Err(peer.with_redirect(Error::new(ErrorKind::OutcomeUnknown, error.message())))
            }
            Err(error) => Err(peer.with_redirect(error)),
        }
    }

    /// Fails if the write's id has been used for other mutations, before the call has changed anything.
    fn check_mutations(&self, id: WriteId, mutations: Vec<v1::Mutation>) -> Result<VecDeque<Step>> {
        let earlier = self.peer.machine.lookup_write(id)?;
        // Replicas of cluster version 1 would drop fingerprints, and so come to differ from the others.
        let keeps_fingerprints = self.is_version_2();
        let mut steps = VecDeque::with_capacity(mutations.len());
        for mutation in mutations {
            let part = mutation.part;
            let fingerprint = if keeps_fingerprints { fingerprint::of_mutation(&mutation) } else { fingerprint::NONE };
            earlier.check_part(part, fingerprint)?;
            steps.push_back(match earlier.result(part) {
                Some(remembered) => Step::Applied(mutation.row, Box::new(remembered)),
                None => match Mutation::try_from(mutation) {
                    Ok(mutation) if !keeps_fingerprints && mutation.conditions().any(|it| it.is_number) => {
                        let refusal = ClusterVersion::V1.require(ClusterVersion::V2, "a condition on a number");
                        Step::Invalid(refusal.expect_err("version 1 is older than version 2"))
                    }
                    Ok(mutation) => {
                        self.traffic.record(&mutation.row);
                        Step::New(NewPart { part, fingerprint, mutation })
                    }
                    Err(error) => Step::Invalid(error),
                },
            });
        }
        Ok(steps)
    }

    fn is_version_2(&self) -> bool {
        self.peer.server.node.cluster_version() >= ClusterVersion::V2
    }
}

/// Checks a write that holds a permit of the barrier. While it does, this leader proposes no change of the range, the
/// schema or the clock.
pub(super) fn check_writable(
    peer: &Peer,
    epoch: Epoch,
    has_keys: impl FnOnce(&KeyRange) -> bool,
) -> CallResult<Preconditions> {
    let (preconditions, view) = (peer.preconditions()?, peer.view());
    peer.check_route(epoch, has_keys(view.range()))?;
    check_enabled(&view)?;
    check_not_standby(&view)?;
    if peer.machine.meta().is_resetting_clock() {
        return Err(Error::unavailable(format!("region {} is having its clock reset", peer.id())).into());
    }
    Ok(preconditions)
}

/// Counts the work that an entry causes outside its call, if other tables are there to be delayed by it.
pub(super) fn charge_for_entry(bytes: usize) {
    if cpu::is_shared() {
        cpu::charge(Duration::from_nanos(ENTRY_BYTE_NS * bytes as u64));
    }
}

/// Refuses a repeated part number, which would pass for a retry and be acknowledged without being applied.
fn check_parts(mutations: &[v1::Mutation]) -> Result<()> {
    let mut seen = [0u64; MAX_WRITE_PARTS as usize / 64];
    for &v1::Mutation { part, .. } in mutations {
        let past = || Error::invalid(format!("part {part} is past the limit of {MAX_WRITE_PARTS} in one write"));
        let (word, bit) = (seen.get_mut(part as usize / 64).ok_or_else(past)?, 1 << (part % 64));
        if *word & bit != 0 {
            return Err(Error::invalid(format!("two mutations of one write have the part {part}: number them apart")));
        }
        *word |= bit;
    }
    Ok(())
}

/// The lowest and the highest timestamp of a mutation's puts, if the client has chosen them all.
fn chosen_timestamps(mutation: &Mutation) -> Option<(u64, u64)> {
    mutation.ops.iter().try_fold((u64::MAX, 0), |(lowest, highest), op| match op {
        Op::Put { timestamp, .. } => timestamp.map(|timestamp| (lowest.min(timestamp), highest.max(timestamp))),
        _ => Some((lowest, highest)),
    })
}

/// One mutation of a call.
enum Step {
    New(NewPart),
    /// By an earlier attempt, to this row.
    Applied(Bytes, Box<RememberedResult>),
    Invalid(Error),
}

impl Step {
    fn as_new(&self) -> Option<&NewPart> {
        if let Self::New(new) = self { Some(new) } else { None }
    }
}

/// The state of one call.
struct WriteCall<'a> {
    path: &'a WritePath,
    evaluator: CallEvaluator,
    /// What is left to do, and the results of the rest.
    steps: VecDeque<Step>,
    results: Vec<write_reply::Result>,
    /// What has been latched and not yet committed.
    batch: Batch,
    /// The rows that `batch` has latched exclusively for blind puts with both a time to live and timestamps of the
    /// client's choice, each with the highest of those timestamps.
    expiring: HashMap<Bytes, u64>,
    /// The rows that `batch` has latched for evaluated mutations.
    pending: HashMap<Bytes, PendingRow>,
    /// By part: the latches of later steps, and their rows unless those have to be read alone.
    read_ahead: HashMap<u32, (Latch, Option<RowRead>)>,
    /// Whether any batch has been applied.
    has_committed: bool,
}

impl WriteCall<'_> {
    async fn run(&mut self) -> Result<()> {
        while let Some(step) = self.steps.pop_front() {
            cpu::spend(MUTATION_NS);
            cpu::checkpoint().await;
            match step {
                Step::New(new) => self.add(new).await?,
                Step::Applied(row, remembered) => {
                    terrace_env::rare_state("a retry is answered from the session table");
                    if self.path.peer.machine.manifest_index() == 1 && self.batch.preconditions.epoch.0 > 1 {
                        terrace_env::rare_state("a retry is answered by the new child of a split");
                    }
                    self.results.push(self.evaluator.result_for_retry(&self.path.peer, &row, *remembered).await?);
                }
                Step::Invalid(error) => self.results.push(Err(error).into()),
            }
            let bytes = self.batch.bytes;
            if bytes >= SHARED_ENTRY_BYTES && (bytes >= ENTRY_BYTES || cpu::is_shared()) {
                self.commit().await?;
                charge_for_entry(bytes);
            }
        }
        self.commit().await
    }

    async fn add(&mut self, new: NewPart) -> Result<()> {
        let peer = &self.path.peer;
        let now_ms = peer.time.for_write()?;
        let needs_read = peer.view().write_evaluator().needs_read(&new.mutation, now_ms);
        // A row that was read ahead is latched by this call already, so a blind write would wait for its own latch.
        let is_blind = match needs_read {
            Ok(needs_read) => !needs_read && !self.read_ahead.contains_key(&new.part),
            Err(error) => {
                self.results.push(Err(error).into());
                return Ok(());
            }
        };
        if !is_blind || !self.latch_blind(&new.mutation, now_ms).await? {
            // Boxed so that the futures of blind writes stay small.
            return Box::pin(self.add_evaluated(new)).await;
        }
        let NewPart { part, fingerprint, mutation } = new;
        self.batch.bytes += mutation.size();
        self.batch.parts.push(PendingPart::Blind { part, fingerprint, mutation });
        self.results.push(write_reply::Result::default());
        Ok(())
    }

    /// Latches the row of a mutation that needed no read when it was checked. Returns false, without the latch, if
    /// a write that has been applied since then makes it need one.
    async fn latch_blind(&mut self, mutation: &Mutation, now_ms: u64) -> Result<bool> {
        // Expiring puts to one row in ascending order of time can share a latch and an entry, since none of them is
        // older than an expiring version before it.
        if let Some(highest) = self.expiring.get_mut(&mutation.row)
            && let Some((lowest, new_highest)) = chosen_timestamps(mutation)
            && lowest >= *highest
        {
            *highest = new_highest.max(*highest);
            return Ok(true);
        }
        let access = Access::blind(mutation);
        let latch = match self.path.latches.try_acquire(&mutation.row, access) {
            Ok(latch) => latch,
            Err(waiter) => self.wait_for(waiter).await?,
        };
        if self.path.peer.view().write_evaluator().rewrites_columns(mutation, now_ms) {
            return Ok(false);
        }
        self.batch.latches.push(latch);
        if access == Access::EXCLUSIVE
            && let Some((_, highest)) = chosen_timestamps(mutation)
        {
            self.expiring.insert(mutation.row.clone(), highest);
        }
        Ok(true)
    }

    async fn add_evaluated(&mut self, new: NewPart) -> Result<()> {
        let (row, mut read) = (&new.mutation.row, None);
        if let Some((latch, ahead)) = self.read_ahead.remove(&new.part) {
            self.batch.latches.push(latch);
            read = ahead;
        } else if !self.pending.contains_key(row) {
            let latch = match self.path.latches.try_acquire(row, Access::EXCLUSIVE) {
                Ok(latch) => latch,
                Err(waiter) if self.should_share_round(row) => {
                    drop(waiter);
                    return self.share_round(new).await;
                }
                Err(waiter) => self.wait_for(waiter).await?,
            };
            self.batch.latches.push(latch);
            read = self.read_with_next_rows(&new.mutation).await?;
        }
        let pending = self.pending.entry(row.clone()).or_default();
        self.results.push(self.evaluator.evaluate(&self.path.peer, &new, read, pending, &mut self.batch).await?);
        Ok(())
    }

    /// Latches the rows of the next evaluated mutations, up to the first that is not free, and reads them together with
    /// the latched row of `current`. Returns that row, unless it has to be read alone.
    async fn read_with_next_rows(&mut self, current: &Mutation) -> Result<Option<RowRead>> {
        if self.steps.is_empty() || !self.read_ahead.is_empty() {
            return Ok(None);
        }
        let peer = &self.path.peer;
        let (view, now_ms) = (peer.view(), peer.time.for_write()?);
        let (mut mutations, mut latches, mut rows) = (vec![current], Vec::new(), HashSet::from([&current.row]));
        for NewPart { part, mutation, .. } in self.steps.iter().take(MAX_LOOKAHEAD).filter_map(Step::as_new) {
            // Only the first mutation of a row sees the row as it is now.
            let is_first = rows.insert(&mutation.row) && !self.pending.contains_key(&mutation.row);
            if !is_first || view.write_evaluator().needs_read(mutation, now_ms) != Ok(true) {
                continue;
            }
            let Ok(latch) = self.path.latches.try_acquire(&mutation.row, Access::EXCLUSIVE) else { break };
            latches.push((*part, latch));
            mutations.push(mutation);
            if mutations.len() == MAX_CONCURRENT_READS {
                break;
            }
        }
        if latches.is_empty() {
            return Ok(None);
        }
        // The view and the time are taken again under the latches, so that they follow every earlier write of these rows.
        let (view, now_ms) = (peer.view(), peer.time.for_write()?);
        let mut reads = view.write_evaluator().read_concurrently(&mutations, now_ms).await.into_iter();
        let own = reads.next().flatten();
        self.read_ahead.extend(latches.into_iter().zip(reads).map(|((part, latch), read)| (part, (latch, read))));
        Ok(own)
    }

    /// Whether to join the row's shared round instead of waiting for its latch. That round commits only the call's
    /// mutations of `row`, so its other rows need an entry of their own. That is worth it only if other calls wait for the
    /// row too. The count of waiters includes this call.
    fn should_share_round(&self, row: &Bytes) -> bool {
        let has_other_rows =
            self.steps.iter().take(MAX_LOOKAHEAD).filter_map(Step::as_new).any(|next| next.mutation.row != *row);
        self.path.is_version_2() && (!has_other_rows || self.path.latches.waiters(row) > 1)
    }

    /// Commits `first`, and the evaluated mutations of its row that directly follow it, with those of other calls.
    async fn share_round(&mut self, first: NewPart) -> Result<()> {
        self.read_ahead.clear();
        self.commit().await?;
        let (row, now_ms) = (first.mutation.row.clone(), self.path.peer.time.for_write()?);
        let view = self.path.peer.view();
        let joins = |next: &&NewPart| {
            next.mutation.row == row && view.write_evaluator().needs_read(&next.mutation, now_ms) == Ok(true)
        };
        let mut parts = vec![first];
        parts.extend(self.steps.iter().take(MAX_LOOKAHEAD).map_while(Step::as_new).take_while(joins).cloned());
        drop(view);
        let batch = self.take_batch();
        let progress = self.path.hot_rows.commit(&row, parts, self.evaluator, batch).await?;
        self.has_committed = true;
        self.evaluator = progress.evaluator;
        self.steps.drain(..progress.results.len() - 1);
        self.results.extend(progress.results);
        Ok(())
    }

    /// Releases this call's latches, since waiting while holding any could deadlock, and then waits for another.
    async fn wait_for(&mut self, mut waiter: oneshot::Receiver<Latch>) -> Result<Latch> {
        self.commit().await?;
        // The latch is often one that the batch held. The rows that have been read ahead then remain of use.
        if let Ok(latch) = waiter.try_recv() {
            return Ok(latch);
        }
        self.read_ahead.clear();
        waiter.await.map_err(|_| Error::unavailable("the region is closing"))
    }

    /// Commits the batch so far, and releases its latches.
    async fn commit(&mut self) -> Result<()> {
        let batch = self.take_batch();
        if !batch.parts.is_empty() {
            self.path.sequencer.commit(batch).await?;
            self.has_committed = true;
        }
        Ok(())
    }

    /// Starts a new batch.
    fn take_batch(&mut self) -> Batch {
        self.expiring.clear();
        self.pending.clear();
        let Batch { id, preconditions, parts, bytes, latches, permit, .. } = &mut self.batch;
        Batch {
            id: id.clone(),
            preconditions: *preconditions,
            parts: std::mem::take(parts),
            bytes: std::mem::take(bytes),
            follows: false,
            is_transaction: false,
            latches: std::mem::take(latches),
            permit: permit.clone(),
        }
    }
}
