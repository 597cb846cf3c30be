//! Builds the delta of a mutation, reading the row first if need be.

use std::collections::HashMap;

use bytes::Bytes;
use terrace_common::{Columns, Error, KeyRange, Mutation, Op, Outcome, Result, Select, limits};

use super::backdate::move_back;
use super::column::{ColumnWriter, delete_floor};
use crate::fragment::{CellVersion, Delta, DeltaWriter, Floor, NEVER, put_column};
use crate::read::{ReadScope, Reader};

/// The limit on deletes of a whole row or family in one mutation. Each is applied to every column that the mutation
/// names, so the limit bounds the work.
const MAX_WIDE_DELETES: usize = 1024;

/// A row's stored versions, by family position and qualifier.
type StoredColumns = HashMap<(usize, Bytes), Vec<CellVersion<Bytes>>>;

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
        self.build(mutation, None, now_ms).map(|(delta, _)| delta)
    }

    /// Reads what the mutation depends on, and builds its delta. There is no delta if a condition does not hold.
    pub async fn evaluate(self, mutation: &Mutation, now_ms: u64) -> Result<(Option<Delta>, Outcome)> {
        let columns =
            |family: &str, qualifier| Columns { family: family.to_owned(), qualifiers: KeyRange::only(qualifier) };
        let rewrites = self.rewrites_columns(mutation, now_ms);
        let read = mutation.ops.iter().filter(|op| rewrites || builds_on_value(op));
        let mut select = Select::new().versions(if rewrites { u32::MAX } else { 1 });
        select.columns.extend(read.filter_map(|op| Some(columns(op.family()?, op.qualifier()?))));
        select.columns.extend(mutation.conditions().map(|condition| columns(&condition.family, &condition.qualifier)));

        let mut stored = StoredColumns::new();
        if !select.columns.is_empty() {
            let keep = |family, qualifier, versions| drop(stored.insert((family, qualifier), versions));
            Reader::new(self.scope, &select, now_ms)?.visit_stored(&mutation.row, keep).await?;
        }
        for condition in mutation.conditions() {
            let versions =
                stored.get(&(self.scope.version.schema.position(&condition.family)?, condition.qualifier.clone()));
            let newest = versions.into_iter().flatten().find(|version| version.is_live(now_ms));
            if !condition.holds(newest.map(|version| &version.value[..])) {
                return Ok((None, Outcome::new(false, Vec::new())));
            }
        }
        let (delta, outcome) = self.build(mutation, Some((&stored, rewrites)), now_ms)?;
        limits::check_size(
            "the columns that the mutation rewrites",
            delta.0.len(),
            limits::MUTATION_BYTES + (4 << 20),
        )?;
        Ok((Some(delta), outcome))
    }

    /// Repairs timestamps that a clock in the future has assigned. Returns the delta that rewrites one column, so that
    /// none of its timestamps is above `now_ms` and at most `until_ms`. The versions keep their order and their times
    /// to live. The column must not change until the delta is applied.
    pub async fn backdate(
        self,
        row: &Bytes,
        family: &str,
        qualifier: &Bytes,
        now_ms: u64,
        until_ms: u64,
    ) -> Result<Delta> {
        let select = Select::new().column(family, qualifier).versions(u32::MAX);
        let mut versions = Vec::new();
        Reader::new(self.scope, &select, now_ms)?.visit_stored(row, |_, _, stored| versions = stored).await?;
        move_back(&mut versions, now_ms, until_ms);

        let version = self.scope.version;
        let mut delta = DeltaWriter::default();
        put_column(delta.start_family(Floor::NONE), qualifier, (Floor::COMPLETE, Floor::NONE), &versions);
        delta.end_family(version.trees[version.schema.position(family)?].family);
        // No timestamp rises, so the region's highest expiring timestamp does not either.
        Ok(delta.into_delta(row, 0))
    }

    /// `read` has the stored versions, and says whether the named columns are written complete.
    fn build(self, mutation: &Mutation, read: Option<(&StoredColumns, bool)>, now_ms: u64) -> Result<(Delta, Outcome)> {
        let (stored, whole) = read.map_or((None, false), |(stored, whole)| (Some(stored), whole));
        let ttl_ms = mutation.ttl.map(|ttl| ttl.as_millis().try_into().unwrap_or(NEVER));
        let mut column = ColumnWriter::new(ttl_ms, now_ms);
        let mut steps = Vec::with_capacity(mutation.ops.len());
        let mut delta = DeltaWriter::with_capacity(mutation.size());
        for (position, tree) in self.scope.version.trees.iter().enumerate() {
            steps.clear();
            steps.extend(
                mutation.ops.iter().enumerate().filter(|(_, op)| op.family().is_none_or(|name| name == &*tree.name)),
            );
            if steps.is_empty() {
                continue;
            }
            // The stable sort puts the deletes of the row or family first, and keeps each column's operations in order.
            steps.sort_by_key(|(_, op)| op.qualifier());
            let (wide, narrow) = steps.split_at(steps.partition_point(|(_, op)| op.qualifier().is_none()));
            let floor = wide.iter().filter_map(|(_, op)| delete_floor(op)).max().unwrap_or(Floor::NONE);
            let piece = delta.start_family(floor);
            for steps in narrow.chunk_by(|a, b| a.1.qualifier() == b.1.qualifier()) {
                let Some(qualifier) = steps[0].1.qualifier() else { continue };
                let before = stored.and_then(|stored| stored.get(&(position, qualifier.clone())));
                column.start(before.map_or(&[], Vec::as_slice), whole);
                let mut wide = wide.iter().peekable();
                for step in steps {
                    while let Some(earlier) = wide.next_if(|(order, _)| *order < step.0) {
                        column.apply(tree, *earlier)?;
                    }
                    column.apply(tree, *step)?;
                }
                wide.try_for_each(|later| column.apply(tree, *later))?;
                column.finish(piece, qualifier, floor);
            }
            delta.end_family(tree.family);
        }
        Ok((delta.into_delta(&mutation.row, column.max_expiring_timestamp), Outcome::new(true, column.into_results())))
    }
}

fn builds_on_value(op: &Op) -> bool {
    matches!(op, Op::Increment { .. } | Op::Append { .. })
}
