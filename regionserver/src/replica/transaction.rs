//! Commits a transaction on the leader.
//!
//! ```text
//! client                   leader                                          log
//!   │ gets, scans ───────▶ (keeps nothing)
//!   │ Commit ────────────▶ takes the group's latch alone
//!   │                      answers a retry from the session table
//!   │                      repeats the reads, and evaluates the mutations
//!   │                      proposes one Write ───────────────────────────▶ applied whole, or skipped whole
//!   │ ◀─────────────────── releases the latch, and replies
//! ```
//!
//! Nothing else changes the group between the check and the entry's application: the latch keeps writes out, the write
//! barrier keeps range deletes and bulk loads out, and the entry enters the log only in the term of the check.
//!
//! Every outcome goes through the log. That proves that this replica still led when it read, and keeps a delayed copy of
//! the call from succeeding after its caller has been told otherwise. A region applies only the first outcome of an id,
//! and its session table remembers that as follows, for a transaction of `n` mutations:
//!
//! | Outcome | Parts |
//! | --- | --- |
//! | Applied | 0 to `n - 1`, with their results |
//! | Mutation `i` has failed, or its condition has | Only `i`, with its result and no delta |
//! | Conflict | Only `n`, with no delta |

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use terrace_common::{ClusterVersion, Epoch, Error, Mutation, Result, RowGroups, limits, text};
use terrace_engine::scheduler::RegionScheduler;
use terrace_engine::{PendingRow, View};
use terrace_env::cpu;
use terrace_proto::cluster::region_command::Part;
use terrace_proto::v1::write_reply;
use terrace_proto::{TransactionSize, v1};

use super::barrier::WriteBarrier;
use super::changes::Changes;
use super::evaluation::{CallEvaluator, remember};
use super::groups::Groups;
use super::peer::{CallResult, Peer};
use super::read::confirm_corruption;
use super::read_set::{self, Keys, Read};
use super::sequencer::{Batch, PendingPart, Sequencer};
use super::traffic::Traffic;
use super::write::{MAX_CONCURRENT_READS, MUTATION_NS, charge_for_entry, check_writable};
use crate::machine::{WriteId, fingerprint};
use crate::row_quota::RowQuota;

/// The limit on a transaction's deltas and results, which keeps its entry within Raft's limit. They can be far larger than
/// its mutations, since an append rewrites and returns the whole value.
const MAX_EVALUATED_BYTES: usize = limits::MUTATION_BYTES;

/// A commit that is well formed, within the limits, and within one group.
struct Transaction {
    mutations: Vec<Mutation>,
    reads: Vec<Read>,
    group: Bytes,
    /// Of the whole transaction. Each of its parts has it.
    fingerprint: u32,
}

impl Transaction {
    fn decode(commit: v1::Commit, rule: RowGroups) -> Result<Self> {
        let (fingerprint, mut size) = (fingerprint::of_commit(&commit), TransactionSize::default());
        let mut group: Option<Bytes> = None;
        let mut join = |other: &[u8]| match &group {
            None => {
                group = Some(Bytes::copy_from_slice(other));
                Ok(())
            }
            Some(group) if group == other => Ok(()),
            Some(group) => {
                Err(crosses(format!("it uses both {} and {}", text::quote(group), text::quote(other)), rule))
            }
        };
        let (mut mutations, mut reads) = (Vec::new(), Vec::new());
        for mutation in commit.mutations {
            let mutation = terrace_proto::decode_mutation(mutation)?;
            mutation.validate_in_transaction()?;
            size.add_mutation(&mutation)?;
            join(rule.group_of(&mutation.row))?;
            mutations.push(mutation);
        }
        for read in commit.reads {
            let read = Read::decode(read)?;
            size.add_read(read.bytes)?;
            join(match &read.keys {
                Keys::Row(row) => rule.group_of(row),
                Keys::Range { range, .. } => {
                    rule.group_of_range(range).ok_or_else(|| crosses(format!("it scans {range}"), rule))?
                }
            })?;
            reads.push(read);
        }
        let group = group.ok_or_else(|| Error::invalid("the transaction neither reads nor writes"))?;
        Ok(Self { mutations, reads, group, fingerprint })
    }

    fn part(&self, index: usize, delta: Bytes, result: &write_reply::Result) -> Part {
        Part { part: index as u32, fingerprint: self.fingerprint, delta, result: remember(result) }
    }
}

fn crosses(how: String, rule: RowGroups) -> Error {
    Error::invalid(format!("a transaction cannot cross row groups, and {how}. A key's group is its start: {rule}"))
}

fn conflict() -> v1::CommitReply {
    v1::CommitReply { conflict: true, ..Default::default() }
}

fn failure(index: usize, result: write_reply::Result) -> v1::CommitReply {
    v1::CommitReply { results: vec![result], conflict: false, failed: Some(index as u32) }
}

fn is_failure(result: &write_reply::Result) -> bool {
    result.condition_failed || result.error.is_some()
}

pub(crate) struct TransactionPath {
    pub(super) peer: Arc<Peer>,
    pub(super) groups: Option<Arc<Groups>>,
    pub(super) scheduler: Arc<RegionScheduler<Peer>>,
    pub(super) barrier: WriteBarrier,
    pub(super) sequencer: Arc<Sequencer>,
    pub(super) changes: Arc<Changes>,
    pub(super) traffic: Arc<Traffic>,
}

impl TransactionPath {
    /// `bytes` is the size of the encoded call.
    pub async fn commit(
        &self,
        epoch: Epoch,
        mut commit: v1::Commit,
        bytes: usize,
        call_timeout: Duration,
        quota: &RowQuota,
    ) -> CallResult<v1::CommitReply> {
        let peer = &self.peer;
        // A follower redirects the client before any wait.
        peer.preconditions()?;
        let Some(groups) = self.groups.as_deref() else {
            peer.server.node.cluster_version().require(ClusterVersion::V2, "a transaction")?;
            return Err(self.no_groups().into());
        };
        let wire_id = commit.id.take();
        let transaction = Transaction::decode(commit, groups.rule)?;
        if transaction.mutations.is_empty() {
            return self.check_reads(epoch, groups, &transaction, quota).await;
        }
        let id = WriteId::new(wire_id.as_ref())?;
        self.scheduler.admit_write(bytes, call_timeout).await?;
        self.changes.admit_write(bytes, call_timeout / 2).await?;
        let permit = Arc::new(self.barrier.enter().await);
        let preconditions = check_writable(peer, epoch, |range| range.contains(&transaction.group))?;
        let latch = groups.lock(&transaction.group).await?;
        if let Some(reply) = self.earlier_reply(id, &transaction).await? {
            terrace_env::rare_state("a retry of a transaction is answered from the session table");
            return Ok(reply);
        }
        let (parts, reply) = match self.evaluate(&transaction, quota).await {
            Ok(evaluated) => evaluated,
            Err(error) => return Err(peer.with_redirect(confirm_corruption(peer, error).await)),
        };
        let bytes = parts.iter().map(Message::encoded_len).sum();
        // A transaction that has failed changes nothing, so the next need not wait for its entry.
        let latches = if reply.conflict || reply.failed.is_some() {
            drop(latch);
            Vec::new()
        } else {
            vec![latch]
        };
        let batch = Batch {
            id: wire_id.unwrap_or_default(),
            preconditions,
            parts: parts.into_iter().map(PendingPart::Evaluated).collect(),
            bytes,
            follows: false,
            is_transaction: true,
            latches,
            permit,
        };
        let Err(error) = self.sequencer.commit(batch).await else {
            charge_for_entry(bytes);
            return Ok(reply);
        };
        // The entry is skipped if another attempt's outcome got into the log before it.
        let earlier = self.earlier_reply(id, &transaction).await;
        earlier.ok().flatten().ok_or_else(|| peer.with_redirect(error))
    }

    fn no_groups(&self) -> Error {
        Error::invalid(format!(
            "table {} has no row groups, so it has no transactions: create a table with --group-delimiter or --group-bytes",
            text::quote(&self.peer.view().schema().name)
        ))
    }

    /// A transaction that only reads needs no entry. It is enough that its reads all hold at one instant.
    async fn check_reads(
        &self,
        epoch: Epoch,
        groups: &Groups,
        transaction: &Transaction,
        quota: &RowQuota,
    ) -> CallResult<v1::CommitReply> {
        let peer = &self.peer;
        peer.group.read_barrier().await.map_err(|error| peer.with_redirect(error))?;
        let mut read = groups.read(peer, epoch, &transaction.group);
        loop {
            let view = read.next_view().await?;
            match read_set::are_unchanged(&transaction.reads, &view, peer.time.for_read()?, quota).await {
                Ok(false) => return Ok(conflict()),
                Ok(true) => {}
                Err(error) => return Err(confirm_corruption(peer, error).await.into()),
            }
            if read.was_still().await {
                return Ok(v1::CommitReply::default());
            }
        }
    }

    /// Decides the outcome, under the group's latch. Returns it as the parts to log, and as the reply.
    async fn evaluate(&self, transaction: &Transaction, quota: &RowQuota) -> Result<(Vec<Part>, v1::CommitReply)> {
        // Reads and writes share one time, so no cell expires between them, and all new cells have one timestamp.
        let (view, now_ms) = (self.peer.view(), self.peer.time.for_write()?);
        let Transaction { mutations, reads, .. } = transaction;
        mutations.iter().for_each(|mutation| self.traffic.record(&mutation.row));
        if !reads.is_empty() && !Box::pin(read_set::are_unchanged(reads, &view, now_ms, quota)).await? {
            terrace_env::rare_state("a transaction conflicts");
            return Ok((vec![transaction.part(mutations.len(), Bytes::new(), &Default::default())], conflict()));
        }
        evaluate_mutations(transaction, &view, now_ms).await
    }

    /// The outcome of an earlier attempt, if one has been logged. Fails if the id has been used for something else.
    async fn earlier_reply(&self, id: WriteId, transaction: &Transaction) -> Result<Option<v1::CommitReply>> {
        let (record, count) = (self.peer.machine.lookup_write(id)?, transaction.mutations.len());
        if record.is_empty() {
            return Ok(None);
        }
        (0..=count as u32).try_for_each(|part| record.check_part(part, transaction.fingerprint))?;
        if record.result(count as u32).is_some() {
            return Ok(Some(conflict()));
        }
        let (mut evaluator, mut results) = (CallEvaluator::new(id), Vec::with_capacity(count));
        for (index, mutation) in transaction.mutations.iter().enumerate() {
            let Some(remembered) = record.result(index as u32) else { continue };
            match evaluator.result_for_retry(&self.peer, &mutation.row, remembered).await? {
                result if is_failure(&result) => return Ok(Some(failure(index, result))),
                result => results.push(result),
            }
        }
        if results.len() < count {
            return Err(Error::invalid("the write's id has been used before: give each write a new sequence number"));
        }
        Ok(Some(v1::CommitReply { results, ..Default::default() }))
    }
}

/// Evaluates the mutations in order, each on top of the earlier ones of its row, until one fails.
async fn evaluate_mutations(
    transaction: &Transaction,
    view: &View,
    now_ms: u64,
) -> Result<(Vec<Part>, v1::CommitReply)> {
    let evaluator = view.write_evaluator();
    let mut pending: HashMap<&[u8], PendingRow> = HashMap::new();
    let (mut parts, mut results, mut bytes) = (Vec::new(), Vec::new(), 0);
    for chunk in transaction.mutations.chunks(MAX_CONCURRENT_READS) {
        // Only the first mutation of a row sees the row as it is stored, so only those can be read concurrently.
        let mut firsts = Vec::new();
        for mutation in chunk {
            let needs_read = evaluator.needs_read(mutation, now_ms)?;
            if let Entry::Vacant(row) = pending.entry(&mutation.row[..]) {
                row.insert(PendingRow::default());
                firsts.extend(needs_read.then_some(mutation));
            }
        }
        let reads = evaluator.read_concurrently(&firsts, now_ms).await;
        let mut read_ahead = firsts.into_iter().zip(reads).peekable();
        for mutation in chunk {
            cpu::spend(MUTATION_NS);
            cpu::checkpoint().await;
            let (index, row) = (parts.len(), pending.entry(&mutation.row[..]).or_default());
            let read = match read_ahead.next_if(|(first, _)| std::ptr::eq(*first, mutation)) {
                Some((_, Some(read))) => read,
                _ => evaluator.read(mutation, row, now_ms).await?,
            };
            let finished = if mutation.ops.is_empty() {
                evaluator.finish(mutation, &read, &mut PendingRow::default()).map(|(_, outcome)| (None, outcome))
            } else {
                evaluator.finish(mutation, &read, row)
            };
            let (delta, result) = match finished {
                Ok((delta, outcome)) => (delta.map(|delta| delta.0), write_reply::Result::from(Ok(outcome))),
                Err(error) => (None, write_reply::Result::from(Err(error))),
            };
            let part = transaction.part(index, delta.unwrap_or_default(), &result);
            if is_failure(&result) {
                return Ok((vec![part], failure(index, result)));
            }
            bytes += part.delta.len() + result.encoded_len();
            limits::check_size("what the transaction rewrites and returns", bytes, MAX_EVALUATED_BYTES)?;
            parts.push(part);
            results.push(result);
        }
    }
    Ok((parts, v1::CommitReply { results, ..Default::default() }))
}
