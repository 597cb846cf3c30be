//! The leader's side of a standby's region: applies the changes of the source's table.
//!
//! The region's replicated state says for each of its keys which of the source's changes it has. A command that applies
//! changes names those positions before and after it, and every replica refuses it unless the former are current. So each
//! change is applied once and in order, however often and however late it arrives, and no row ever goes back in time.
//!
//! The changes become ordinary writes, range deletes and bulk loads. An [`Invalid`](terrace_common::ErrorKind::Invalid) or
//! `Corrupt` error means that the region can never apply them, so that the table must be copied again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use terrace_archive::{Position, Positions};
use terrace_common::{Error, KeyRange, Result, TableId};
use terrace_engine::Delta;
use terrace_engine::scheduler::RegionScheduler;
use terrace_proto::cluster::change_record::{self, Change};
use terrace_proto::cluster::region_command::{Action, Advance, Part, Write, Writes};
use terrace_proto::cluster::{ChangeRecord, Follow, SourcePosition};
use terrace_proto::{MAX_WRITE_PARTS, key_range, v1};
use terrace_store::{FileId, Manifest};
use tokio::sync::Mutex;

use super::barrier::WriteBarrier;
use super::changes::Changes;
use super::groups::Groups;
use super::peer::{Peer, Preconditions};
use super::reshape::Reshaper;
use super::sequencer::{ENTRY_BYTES, one_off_write_id};

/// Half of this is the longest that an entry waits while writes are paced. The source then sends it again.
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(20);
/// How many SSTs of a bulk load are copied at once. Each copy holds 8 MiB.
const PARALLEL_COPIES: usize = 4;

pub(crate) struct StandbyWriter {
    peer: Arc<Peer>,
    groups: Option<Arc<Groups>>,
    scheduler: Arc<RegionScheduler<Peer>>,
    changes: Arc<Changes>,
    barrier: WriteBarrier,
    reshaper: Arc<Reshaper>,
    /// The id of the last write. The lock makes calls take turns, so that they do not refuse each other's commands.
    last_write: Mutex<Option<v1::WriteId>>,
}

impl StandbyWriter {
    pub(super) fn new(
        peer: Arc<Peer>,
        groups: Option<Arc<Groups>>,
        scheduler: Arc<RegionScheduler<Peer>>,
        changes: Arc<Changes>,
        barrier: WriteBarrier,
        reshaper: Arc<Reshaper>,
    ) -> Self {
        Self { peer, groups, scheduler, changes, barrier, reshaper, last_write: Mutex::default() }
    }

    /// Applies those of the changes that the region lacks.
    pub async fn follow(&self, preconditions: Preconditions, follow: Follow) -> Result<()> {
        let mut last_write = self.last_write.lock().await;
        let (id, view) = (self.peer.id(), self.peer.view());
        if !view.schema().is_standby || preconditions.generation != follow.generation {
            return Err(Error::unavailable(format!("the schema of region {id} is changing")));
        }
        let stored = self.peer.machine.source_positions();
        let committed = Positions::from(&stored[..]);
        if !committed.cover(view.range()) {
            // A split or a merge may have come between the two readings.
            if self.peer.preconditions()? != preconditions {
                return Err(Error::unavailable(format!("region {id} has changed meanwhile")));
            }
            return Err(Error::invalid(format!("region {id} has been rebuilt, and has lost its place in the changes")));
        }
        drop(view);
        let starts: Vec<_> = committed.within(&key_range(&follow.range)).collect();
        let mut call = FollowCall {
            writer: self,
            preconditions,
            staging: TableId(follow.staging_id),
            last_write: last_write.get_or_insert_with(one_off_write_id),
            next: committed.clone(),
            committed,
            stored,
            writes: Vec::new(),
            bytes: 0,
            clock_ms: 0,
        };
        for start in starts {
            call.apply(start, &follow.records).await?;
        }
        call.commit_writes().await
    }
}

/// The state of one call.
struct FollowCall<'a> {
    writer: &'a StandbyWriter,
    preconditions: Preconditions,
    staging: TableId,
    last_write: &'a mut v1::WriteId,
    committed: Positions,
    /// The same, exactly as the region has them.
    stored: Vec<SourcePosition>,
    /// The positions after the next command.
    next: Positions,
    /// For the next command.
    writes: Vec<Write>,
    bytes: usize,
    /// The source's latest time. The region's clock follows it, so that a write after a promotion is the newest.
    clock_ms: u64,
}

impl FollowCall<'_> {
    /// Applies the records after `at` to its keys.
    async fn apply(&mut self, mut at: Position, records: &[ChangeRecord]) -> Result<()> {
        for record in records {
            if record.sequence <= at.sequence {
                terrace_env::rare_state("a standby is sent a change that it has");
                continue;
            }
            if !follows(record, &at) {
                return Err(Error::unavailable(format!("region {} lacks earlier changes", self.writer.peer.id())));
            }
            let after = Position { sequence: record.sequence, changed_ms: record.committed_ms, ..at.clone() };
            self.clock_ms = self.clock_ms.max(record.committed_ms);
            let reshapes = matches!(record.change, Some(Change::DeleteRanges(_) | Change::Load(_)));
            if reshapes || self.bytes >= ENTRY_BYTES {
                self.next.set(at);
                self.commit_writes().await?;
            }
            match &record.change {
                Some(Change::Writes(writes)) => self.add_writes(writes, &after.range)?,
                Some(Change::DeleteRanges(delete)) => self.delete_ranges(&delete.ranges, &after).await?,
                Some(Change::Load(files)) => self.load(files, &after).await?,
                // The master has altered the table already, and the source's regions are of no concern here.
                Some(Change::Alter(_) | Change::Merge(_)) => {}
                None => return Err(Error::unavailable("this build does not know a change of the source: upgrade it")),
            }
            at = after;
        }
        self.next.set(at);
        Ok(())
    }

    /// Adds the deltas of the rows in `keys` to the next command. A transaction stays one write.
    fn add_writes(&mut self, writes: &change_record::Writes, keys: &KeyRange) -> Result<()> {
        let (view, mut transactions) = (self.writer.peer.view(), writes.transactions.iter().peekable());
        let mut open_transaction = None;
        for (index, delta) in (0..).zip(&writes.deltas) {
            let delta = Delta(delta.clone());
            // A malformed delta would stop every replica that applies it.
            if !keys.contains(view.check_delta(&delta)?) {
                continue;
            }
            while transactions.next_if(|it| it.first.saturating_add(it.count) <= index).is_some() {}
            let transaction = transactions.peek().map(|it| it.first).filter(|first| *first <= index);
            let has_room = |write: &Write| {
                write.is_transaction == transaction.is_some() && write.parts.len() < MAX_WRITE_PARTS as usize
            };
            if transaction != open_transaction || !self.writes.last().is_some_and(has_room) {
                let id = Some(self.next_write_id());
                self.writes.push(Write { id, is_transaction: transaction.is_some(), ..Write::default() });
            }
            open_transaction = transaction;
            self.bytes += delta.0.len();
            if let Some(Write { parts, .. }) = self.writes.last_mut() {
                parts.push(Part { part: parts.len() as u32, delta: delta.0, ..Part::default() });
            }
        }
        Ok(())
    }

    async fn commit_writes(&mut self) -> Result<()> {
        if self.next == self.committed {
            return Ok(());
        }
        let StandbyWriter { peer, groups, scheduler, changes, barrier, .. } = self.writer;
        let bytes = std::mem::take(&mut self.bytes);
        scheduler.admit_write(bytes, ADMISSION_TIMEOUT).await?;
        changes.admit_write(bytes, ADMISSION_TIMEOUT).await?;
        let (mut permit, writes) = (barrier.enter().await, std::mem::take(&mut self.writes));
        if let Some(groups) = groups {
            let deltas: Vec<_> =
                writes.iter().flat_map(|write| &write.parts).map(|it| Delta(it.delta.clone())).collect();
            let rows = deltas.iter().map(Delta::row).collect::<Result<_>>()?;
            permit.group_latches = groups.share(rows).await?;
        }
        let (peer, preconditions, advance) = (peer.clone(), self.preconditions, self.advance());
        // A task of its own holds the permit until the entry has been applied, even if the master has given up.
        let committed = tokio::spawn(async move {
            let _permit = permit;
            peer.propose_advancing(preconditions, Action::Writes(Writes { writes }), Some(advance)).await
        });
        committed.await.unwrap_or_else(|_| Err(Error::unavailable("the server is shutting down")))
    }

    /// Only the last command moves the position. Deleting a range again is harmless, since no later change precedes that.
    async fn delete_ranges(&mut self, ranges: &[v1::KeyRange], after: &Position) -> Result<()> {
        let own = |range: &v1::KeyRange| KeyRange::from(range.clone()).intersect(&after.range);
        let ranges: Vec<_> = ranges.iter().filter_map(own).collect();
        for (count, range) in (1..).zip(&ranges) {
            if count == ranges.len() {
                self.next.set(after.clone());
            }
            let delete = v1::DeleteRange { id: Some(self.next_write_id()), range: Some(range.clone().into()) };
            self.reshape(Action::DeleteRange(delete)).await?;
        }
        Ok(())
    }

    /// Adopts copies of the staged SSTs. Their names are reserved here, so the collector sees them as it sees a client's.
    async fn load(&mut self, files: &Bytes, after: &Position) -> Result<()> {
        let StandbyWriter { peer, scheduler, .. } = self.writer;
        let mut files = Manifest::parse(files)?;
        files.clip(std::slice::from_ref(&after.range));
        let sizes: BTreeMap<_, _> = files.sizes().collect();
        if sizes.is_empty() {
            return Ok(());
        }
        let reserved: BTreeMap<_, _> = sizes.keys().map(|id| (*id, peer.machine.region.reserve_file())).collect();
        let store = peer.server.engine.store();
        let copies: Vec<_> = sizes
            .into_iter()
            .map(|(id, size)| {
                let staged = FileId { table: self.staging, ..id.unpacked() };
                let copy = reserved[&id].id;
                async move {
                    store.copy_file(staged, size, store, copy).await?;
                    store.check_file(copy, size).await
                }
            })
            .collect();
        stream::iter(copies).buffer_unordered(PARALLEL_COPIES).try_collect::<()>().await?;
        files.rename_files(|id| reserved[&id].id);
        let files = peer.view().check_load(files, self.clock_ms).await?;
        scheduler.admit_write(0, ADMISSION_TIMEOUT).await?;
        self.next.set(after.clone());
        self.reshape(Action::Load(files.encode_to_vec().into())).await
    }

    async fn reshape(&mut self, action: Action) -> Result<()> {
        let advance = self.advance();
        self.writer.reshaper.flush_and_advance(self.preconditions, action, Some(advance)).await
    }

    /// What the next command carries. The call ends if that command fails, so the positions count as committed.
    fn advance(&mut self) -> Advance {
        self.writer.peer.machine.clock.advance(self.clock_ms);
        self.committed = self.next.clone();
        let after = Vec::from(&self.next);
        Advance { before: std::mem::replace(&mut self.stored, after.clone()), after }
    }

    /// All writes share one session, so the region remembers only the last.
    fn next_write_id(&mut self) -> v1::WriteId {
        self.last_write.sequence += 1;
        self.last_write.clone()
    }
}

/// Whether `record` is the next change of all the keys of `at`.
fn follows(record: &ChangeRecord, at: &Position) -> bool {
    let Some(Change::Merge(merge)) = &record.change else { return record.sequence - 1 == at.sequence };
    let has_lower_keys = at.range.start < merge.key;
    let has_upper_keys = at.range.ends_after(&merge.key);
    (!has_lower_keys || merge.lower_sequence == at.sequence) && (!has_upper_keys || merge.upper_sequence == at.sequence)
}
