//! A write call on the leader.
//!
//! A *blind* mutation can be encoded without reading its row. Any other, such as an increment or a conditional put, is
//! *evaluated* against the row under an exclusive latch, and the result is replicated.
//!
//! A call's mutations are committed in order, in as few batches as the latches allow, and each batch only after the
//! one before. So whatever a failed call has applied is a prefix, and a retry keeps the order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use terrace_common::{ClusterVersion, Epoch, Error, ErrorKind, Mutation, Op, Result, Select, limits};
use terrace_engine::scheduler::RegionScheduler;
use terrace_env::is_planted;
use terrace_proto::cluster::RememberedResult;
use terrace_proto::cluster::region_command::Part;
use terrace_proto::v1::write_reply;
use terrace_proto::{MAX_WRITE_PARTS, v1};

use super::barrier::WriteBarrier;
use super::latches::{Access, Latches};
use super::peer::{CallResult, Peer, check_enabled};
use super::sequencer::{Batch, ENTRY_BYTES, PendingPart, Sequencer, one_off_write_id};
use super::traffic::Traffic;
use crate::machine::{WriteId, fingerprint};

/// A longer result is remembered without its values, since remembered results stay in memory and in snapshots. A retry
/// then reads the values again.
const MAX_REMEMBERED_BYTES: usize = 1024;
/// Once a call has this much to return, its further evaluated mutations are rejected. A small request can have a huge
/// reply, since an append of one byte returns the whole value.
const MAX_RESULT_BYTES: usize = limits::MUTATION_BYTES;

pub(crate) struct WritePath {
    peer: Arc<Peer>,
    scheduler: Arc<RegionScheduler<Peer>>,
    barrier: WriteBarrier,
    latches: Arc<Latches>,
    sequencer: Arc<Sequencer>,
    traffic: Arc<Traffic>,
}

impl WritePath {
    pub(super) fn new(
        peer: Arc<Peer>,
        scheduler: Arc<RegionScheduler<Peer>>,
        barrier: WriteBarrier,
        sequencer: Arc<Sequencer>,
        traffic: Arc<Traffic>,
    ) -> Self {
        Self { peer, scheduler, barrier, latches: Arc::default(), sequencer, traffic }
    }

    /// `bytes` is the size of the encoded call.
    pub async fn write(
        &self,
        epoch: Epoch,
        mut write: v1::Write,
        bytes: usize,
        call_timeout: Duration,
    ) -> CallResult<v1::WriteReply> {
        if is_planted("repeated-write") {
            write.id = Some(one_off_write_id());
        }
        let id = WriteId::new(write.id.as_ref())?;
        check_parts(&write.mutations)?;
        let peer = &self.peer;
        // A follower redirects the client before any wait.
        peer.preconditions()?;
        self.scheduler.admit_write(bytes, call_timeout).await?;
        let permit = Arc::new(self.barrier.enter().await);
        // While the permit is held, this leader proposes no change of the range, the schema or the clock.
        let (preconditions, view) = (peer.preconditions()?, peer.view());
        let inside = |mutation: &v1::Mutation| mutation.row.is_empty() || view.range().contains(&mutation.row);
        peer.check_route(epoch, write.mutations.iter().all(inside))?;
        check_enabled(&view)?;
        if peer.machine.meta().is_resetting_clock() {
            return Err(Error::unavailable(format!("region {} is having its clock reset", peer.id())).into());
        }
        drop(view);

        let wire_id = write.id.unwrap_or_default();
        let batch = Batch { id: wire_id, preconditions, parts: Vec::new(), bytes: 0, latches: Vec::new(), permit };
        let mut call =
            WriteCall { path: self, id, batch, expiring: HashMap::new(), has_committed: false, result_bytes: 0 };
        match call.run(write.mutations).await {
            Ok(results) => Ok(v1::WriteReply { results }),
            Err(error) if call.has_committed => {
                Err(peer.with_redirect(Error::new(ErrorKind::OutcomeUnknown, error.message())))
            }
            Err(error) => Err(peer.with_redirect(error)),
        }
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

/// The state of one call.
struct WriteCall<'a> {
    path: &'a WritePath,
    id: WriteId,
    /// What has been latched and not yet committed.
    batch: Batch,
    /// The rows that `batch` has latched exclusively for blind puts with both a time to live and timestamps of the
    /// client's choice, each with the highest of those timestamps.
    expiring: HashMap<Bytes, u64>,
    /// Whether any batch has been applied.
    has_committed: bool,
    result_bytes: usize,
}

impl WriteCall<'_> {
    async fn run(&mut self, mutations: Vec<v1::Mutation>) -> Result<Vec<write_reply::Result>> {
        let (path, peer) = (self.path, &self.path.peer);
        let earlier = peer.machine.lookup_write(self.id)?;
        // Replicas of cluster version 1 would drop fingerprints, and so come to differ from the others.
        let keeps_fingerprints = peer.server.node.cluster_version() >= ClusterVersion::V2;
        let fingerprint_of =
            if keeps_fingerprints { fingerprint::of_mutation } else { |_: &v1::Mutation| fingerprint::NONE };
        // All mutations are checked against an earlier attempt first, so that a call with a reused id changes nothing.
        if !earlier.is_empty() {
            mutations.iter().try_for_each(|mutation| earlier.check_part(mutation.part, fingerprint_of(mutation)))?;
        }
        let mut results = Vec::with_capacity(mutations.len());
        for mutation in mutations {
            let part = mutation.part;
            if let Some(remembered) = earlier.result(part) {
                results.push(self.result_for_retry(&mutation.row, remembered).await?);
                continue;
            }
            let (fingerprint, now_ms) = (fingerprint_of(&mutation), peer.time.for_write()?);
            let check =
                |mutation: Mutation| Ok((peer.view().write_evaluator().needs_read(&mutation, now_ms)?, mutation));
            let (needs_read, mutation) = match Mutation::try_from(mutation).and_then(check) {
                Ok(checked) => checked,
                Err(error) => {
                    results.push(Err(error).into());
                    continue;
                }
            };
            path.traffic.record(&mutation.row);
            if needs_read || !self.latch_blind(&mutation, now_ms).await? {
                self.latch(&mutation.row, Access::EXCLUSIVE).await?;
                results.push(Box::pin(self.evaluate(part, fingerprint, &mutation)).await?);
            } else {
                self.batch.bytes += mutation.size();
                self.batch.parts.push(PendingPart::Blind { part, fingerprint, mutation });
                results.push(write_reply::Result::default());
            }
            if self.batch.bytes >= ENTRY_BYTES {
                self.commit().await?;
            }
        }
        self.commit().await.map(|()| results)
    }

    async fn latch(&mut self, row: &[u8], access: Access) -> Result<()> {
        let latch = match self.path.latches.try_acquire(row, access) {
            Ok(latch) => latch,
            Err(waiter) => {
                // Committing releases this call's latches. Waiting while holding them could deadlock.
                self.commit().await?;
                waiter.await.map_err(|_| Error::unavailable("the region is closing"))?
            }
        };
        self.batch.latches.push(latch);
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
        self.latch(&mutation.row, access).await?;
        if self.path.peer.view().write_evaluator().rewrites_columns(mutation, now_ms) {
            self.batch.latches.pop();
            return Ok(false);
        }
        if access == Access::EXCLUSIVE
            && let Some((_, highest)) = chosen_timestamps(mutation)
        {
            self.expiring.insert(mutation.row.clone(), highest);
        }
        Ok(true)
    }

    /// Evaluates a mutation whose row is latched exclusively. Every outcome goes through the log, even a failed
    /// condition. That proves that this replica still led when it read, and keeps a delayed copy of the call from
    /// succeeding later.
    async fn evaluate(&mut self, part: u32, fingerprint: u32, mutation: &Mutation) -> Result<write_reply::Result> {
        let machine = &self.path.peer.machine;
        // Another attempt of the same write may have held the latch just before, and applied this part.
        let earlier = machine.lookup_write(self.id)?;
        earlier.check_part(part, fingerprint)?;
        if let Some(remembered) = earlier.result(part) {
            return self.result_for_retry(&mutation.row, remembered).await;
        }
        let evaluated = match limits::check_size("the reply to this batch", self.result_bytes, MAX_RESULT_BYTES) {
            Ok(()) => {
                self.path.peer.view().write_evaluator().evaluate(mutation, self.path.peer.time.for_write()?).await
            }
            Err(error) => Err(error),
        };
        let (delta, outcome) = match evaluated {
            Ok((delta, outcome)) => (delta.map(|delta| delta.0).unwrap_or_default(), Ok(outcome)),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) => (Bytes::new(), Err(error)),
        };
        let result = write_reply::Result::from(outcome);
        let mut kept = result.clone();
        let bytes = kept.encoded_len();
        self.result_bytes += bytes;
        let without_values = bytes > MAX_REMEMBERED_BYTES;
        if without_values {
            kept.families.iter_mut().flat_map(|family| &mut family.cells).for_each(|cell| cell.value.clear());
        }
        let remembered =
            (kept != Default::default()).then_some(RememberedResult { result: Some(kept), without_values });
        self.batch.bytes += delta.len() + remembered.as_ref().map_or(0, Message::encoded_len);
        self.batch.parts.push(PendingPart::Evaluated(Part { part, fingerprint, delta, result: remembered }));
        Ok(result)
    }

    /// The result of a part that an earlier attempt has applied. Values that were too long to remember are read as they
    /// are now.
    async fn result_for_retry(&mut self, row: &Bytes, remembered: RememberedResult) -> Result<write_reply::Result> {
        let mut result = remembered.result.unwrap_or_default();
        for family in result.families.iter_mut().filter(|_| remembered.without_values) {
            for cell in &mut family.cells {
                let select = Select::new().column(&String::from_utf8_lossy(&family.name), &cell.qualifier);
                let (view, now_ms) = (self.path.peer.view(), self.path.peer.time.for_read()?);
                let newest = Box::pin(view.reader(&select, now_ms)?.get(row)).await?.pop();
                cell.value = newest.map(|newest| newest.value).unwrap_or_default();
            }
        }
        self.result_bytes += result.encoded_len();
        Ok(result)
    }

    /// Commits the batch so far, and releases its latches.
    async fn commit(&mut self) -> Result<()> {
        self.expiring.clear();
        let Batch { id, preconditions, parts, bytes, latches, permit } = &mut self.batch;
        let (parts, latches, bytes) = (std::mem::take(parts), std::mem::take(latches), std::mem::take(bytes));
        if !parts.is_empty() {
            let batch =
                Batch { id: id.clone(), preconditions: *preconditions, parts, bytes, latches, permit: permit.clone() };
            self.path.sequencer.commit(batch).await?;
            self.has_committed = true;
        }
        Ok(())
    }
}
