//! Builds the delta of a mutation, reading the row first if need be.

use bytes::Bytes;
use futures::future::join_all;
use terrace_common::{Columns, Error, KeyRange, Mutation, Op, Outcome, Result, Select, limits, text};
use tokio::sync::OwnedSemaphorePermit;

use super::backdate::move_back;
use super::builder::{DeltaBuilder, StoredColumns};
use super::pending::PendingRow;
use crate::fragment::{Delta, DeltaWriter, Floor, put_column};
use crate::read::{ReadScope, Reader, StoredColumn};
use crate::sst::ReadCost;

/// The limit on deletes of a whole row or family in one mutation. Each is applied to every column that the mutation
/// names, so the limit bounds the work.
const MAX_WIDE_DELETES: usize = 1024;

/// The most that one of several concurrent reads may load from files. It allows for a few of the largest ordinary
/// blocks. A row with larger values is read alone.
const MAX_CONCURRENT_READ_BYTES: usize = 256 << 10;

/// A mutation that reads more of its row waits until no other such mutation of the node is being evaluated. This has room
/// for the largest value.
const MAX_ORDINARY_READ_BYTES: usize = 16 << 20;

/// The largest delta: that of the largest mutation, with room for its encoding. It keeps a log entry within Raft's limit.
const MAX_DELTA_BYTES: usize = limits::MUTATION_BYTES + (4 << 20);

/// What a mutation depends on, as of the time that the mutation will get. It is valid until the row changes.
#[derive(Debug)]
pub struct RowRead {
    stored: StoredColumns,
    now_ms: u64,
    _permit: Option<OwnedSemaphorePermit>,
}

/// Turns mutations into deltas, for one version of a region. It changes nothing in the region.
#[derive(Debug, Clone, Copy)]
pub struct WriteEvaluator<'a> {
    scope: ReadScope<'a>,
}

impl<'a> WriteEvaluator<'a> {
    pub(crate) fn new(scope: ReadScope<'a>) -> Self {
        Self { scope }
    }

    /// Checks a mutation against the schema, and says whether it must be [evaluated](Self::evaluate).
    pub fn needs_read(self, mutation: &Mutation, now_ms: u64) -> Result<bool> {
        let families = mutation.ops.iter().filter_map(Op::family);
        families
            .chain(mutation.conditions().map(|c| &*c.family))
            .try_for_each(|name| self.scope.version.schema.position(name).map(drop))?;
        if mutation.ops.iter().filter(|op| op.qualifier().is_none()).count() > MAX_WIDE_DELETES {
            return Err(Error::invalid(format!(
                "the limit is {MAX_WIDE_DELETES} deletes of a row or family in one mutation"
            )));
        }
        Ok(mutation.conditions().next().is_some()
            || mutation.ops.iter().any(|op| builds_on_value(op) || self.rewrites(&mutation.row, op, now_ms)))
    }

    /// Whether the mutation must write its columns complete. This can become true when another mutation is applied.
    pub fn rewrites_columns(self, mutation: &Mutation, now_ms: u64) -> bool {
        mutation.ops.iter().any(|op| self.rewrites(&mutation.row, op, now_ms))
    }

    /// Whether an operation changes its column in a way that a floor and new versions cannot express.
    fn rewrites(self, row: &[u8], op: &Op, now_ms: u64) -> bool {
        match op {
            // The put could land beneath an expired version, which a compaction may or may not have dropped yet.
            Op::Put { timestamp, .. } => self.scope.version.expiry.may_have_later(row, timestamp.unwrap_or(now_ms)),
            op => matches!(op, Op::DeleteVersion { .. }),
        }
    }

    /// The delta of a mutation that [needs no read](Self::needs_read).
    pub fn blind(self, mutation: &Mutation, now_ms: u64) -> Result<Delta> {
        let mut builder = DeltaBuilder::new(&self.scope.version.trees, now_ms, mutation.size());
        builder.push(mutation, None)?;
        Ok(Delta(builder.deltas.into_bytes()))
    }

    /// The deltas of several such mutations. They share one buffer.
    pub fn blind_all<'m>(
        self,
        mutations: impl Iterator<Item = &'m Mutation> + Clone,
        now_ms: u64,
    ) -> Result<Vec<Delta>> {
        let (count, bytes) = mutations.clone().fold((0, 0), |(count, bytes), next| (count + 1, bytes + next.size()));
        let mut builder = DeltaBuilder::new(&self.scope.version.trees, now_ms, bytes);
        let mut ranges = Vec::with_capacity(count);
        for mutation in mutations {
            let start = builder.deltas.bytes().len();
            builder.push(mutation, None)?;
            ranges.push(start..builder.deltas.bytes().len());
        }
        let buffer = builder.deltas.into_bytes();
        Ok(ranges.into_iter().map(move |range| Delta(buffer.slice(range))).collect())
    }

    /// [Reads](Self::read) and [finishes](Self::finish) a mutation whose row has no pending deltas.
    pub async fn evaluate(self, mutation: &Mutation, now_ms: u64) -> Result<(Option<Delta>, Outcome)> {
        let mut pending = PendingRow::default();
        let read = self.read(mutation, &mut pending, now_ms).await?;
        self.finish(mutation, &read, &mut pending)
    }

    /// Reads what a mutation depends on, as it will be after the `pending` deltas.
    pub async fn read(self, mutation: &Mutation, pending: &mut PendingRow, now_ms: u64) -> Result<RowRead> {
        pending.fold(self.scope.version)?;
        let cost = ReadCost::default();
        if let Some(read) = self.read_within(mutation, pending, &cost, MAX_ORDINARY_READ_BYTES, now_ms).await? {
            return Ok(read);
        }
        let permit = self.scope.context.large_evaluations.clone().acquire_owned().await.ok();
        let max_bytes = limits::GET_BYTES + mutation.conditions().count() * limits::VALUE_BYTES;
        let read = Box::pin(self.read_within(mutation, pending, &cost, max_bytes, now_ms)).await?;
        Ok(RowRead { _permit: permit, ..read.ok_or_else(|| too_much_to_rewrite(&mutation.row))? })
    }

    /// Reads for several mutations at once. Their rows must differ, and have no pending deltas. `None` stands for a row
    /// that is too large to be read beside others, or whose read has failed: [`Self::read`] then says why.
    pub async fn read_concurrently(self, mutations: &[&Mutation], now_ms: u64) -> Vec<Option<RowRead>> {
        let mut reads = Vec::with_capacity(mutations.len());
        for &mutation in mutations {
            reads.push(async move {
                let cost = ReadCost::with_limit(Some(MAX_CONCURRENT_READ_BYTES));
                self.read_within(mutation, &PendingRow::default(), &cost, MAX_CONCURRENT_READ_BYTES, now_ms)
                    .await
                    .ok()?
            });
        }
        join_all(reads).await
    }

    /// Returns `None` if the versions that the mutation needs take more than `max_bytes`.
    async fn read_within(
        self,
        mutation: &Mutation,
        pending: &PendingRow,
        cost: &ReadCost,
        max_bytes: usize,
        now_ms: u64,
    ) -> Result<Option<RowRead>> {
        let columns =
            |family: &str, qualifier| Columns { family: family.to_owned(), qualifiers: KeyRange::only(qualifier) };
        let is_beneath_pending = |op: &Op| matches!(op, Op::Put { timestamp, .. } if timestamp.unwrap_or(now_ms) < pending.max_expiring_timestamp);
        let is_whole = self.rewrites_columns(mutation, now_ms) || mutation.ops.iter().any(is_beneath_pending);
        let read = mutation.ops.iter().filter(|op| is_whole || builds_on_value(op));
        // A put that has expired already may replace the newest live version, which leaves the next one to build on.
        let expiring_puts = mutation.ttl.map_or(0, |_| {
            mutation.ops.iter().filter(|op| matches!(op, Op::Put { timestamp: Some(_), .. })).count() as u32
        });
        let mut changed = Select::new().versions(if is_whole { u32::MAX } else { 1 + expiring_puts });
        changed.columns.extend(read.filter_map(|op| Some(columns(op.family()?, op.qualifier()?))));
        // A condition needs only the newest version, so it gets a read of its own beside one of whole columns.
        let mut tested = Select::new();
        let conditions = mutation.conditions().map(|condition| columns(&condition.family, &condition.qualifier));
        if is_whole {
            tested.columns.extend(conditions);
        } else {
            changed.columns.extend(conditions);
        }

        let mut stored = StoredColumns { is_whole, ..StoredColumns::default() };
        // For a column that is in both, the later read replaces the earlier.
        for select in [&tested, &changed] {
            if select.columns.is_empty() {
                continue;
            }
            let reader = Reader::new(self.scope, select, now_ms)?;
            let Some(read) = reader.read_stored(&mutation.row, Some(&pending.row), cost, max_bytes).await? else {
                return Ok(None);
            };
            let by_name = |StoredColumn { family, qualifier, versions }| ((family, qualifier), versions);
            stored.versions.extend(read.into_iter().map(by_name));
        }
        Ok(Some(RowRead { stored, now_ms, _permit: None }))
    }

    /// Builds a mutation's delta, and adds it to `pending`. There is no delta if a condition does not hold.
    pub fn finish(
        self,
        mutation: &Mutation,
        read: &RowRead,
        pending: &mut PendingRow,
    ) -> Result<(Option<Delta>, Outcome)> {
        let (version, RowRead { stored, now_ms, .. }) = (self.scope.version, read);
        for condition in mutation.conditions() {
            let versions =
                stored.versions.get(&(version.schema.position(&condition.family)?, condition.qualifier.clone()));
            let newest = versions.into_iter().flatten().find(|version| version.is_live(*now_ms));
            if !condition.holds(newest.map(|version| &version.value[..]))? {
                return Ok((None, Outcome::new(false, Vec::new())));
            }
        }
        let mut builder = DeltaBuilder::new(&version.trees, *now_ms, mutation.size());
        let cells = builder.push(mutation, Some(stored))?;
        let delta = Delta(builder.deltas.into_bytes());
        if delta.0.len() > MAX_DELTA_BYTES {
            return Err(too_much_to_rewrite(&mutation.row));
        }
        pending.unfolded = Some(delta.clone());
        Ok((Some(delta), Outcome::new(true, cells)))
    }

    /// Repairs timestamps that a clock in the future has assigned. Returns the delta that rewrites one column, so that
    /// none of its timestamps is above `now_ms` and at most `until_ms`. The versions keep their order and their times
    /// to live. The column must not change until the delta is applied. Returns `None` if it is too large for a delta.
    pub async fn backdate(
        self,
        row: &Bytes,
        family: &str,
        qualifier: &Bytes,
        now_ms: u64,
        until_ms: u64,
    ) -> Result<Option<Delta>> {
        let select = Select::new().column(family, qualifier).versions(u32::MAX);
        let reader = Reader::new(self.scope, &select, now_ms)?;
        let Some(mut read) = reader.read_stored(row, None, &ReadCost::default(), limits::GET_BYTES).await? else {
            return Ok(None);
        };
        let mut versions = read.pop().map(|column| column.versions).unwrap_or_default();
        move_back(&mut versions, now_ms, until_ms);

        let version = self.scope.version;
        let mut delta = DeltaWriter::default();
        delta.start_row(row, 0);
        let piece = delta.start_family(version.trees[version.schema.position(family)?].family, Floor::NONE, 0);
        put_column(piece, qualifier, (Floor::COMPLETE, Floor::NONE), &versions);
        delta.end_family();
        // No timestamp rises, and the SST or memtable of each original version already counts it in the region's bound.
        delta.end_row(0);
        Ok(Some(Delta(delta.into_bytes())).filter(|delta| delta.0.len() <= MAX_DELTA_BYTES))
    }
}

fn too_much_to_rewrite(row: &[u8]) -> Error {
    Error::invalid(format!(
        "the columns that the mutation rewrites in row {} are past the limit of {} MiB: deleting one version, or writing \
         beneath a version with a time to live of its own, rewrites all versions of the column. Delete the older ones first",
        text::quote(row),
        MAX_DELTA_BYTES >> 20
    ))
}

fn builds_on_value(op: &Op) -> bool {
    matches!(op, Op::Increment { .. } | Op::Append { .. })
}
