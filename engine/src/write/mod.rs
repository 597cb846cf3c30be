//! Turns a mutation into the delta that every replica applies.
//!
//! ```text
//! delta = row: field | max_expiring_timestamp: varint | (family id: varint | piece: field)...
//! ```
//!
//! Most mutations are *blind*: their delta follows from the mutation and the time. The others are *evaluated*
//! against the stored row, which must not change until the delta has been applied.

mod backdate;
mod column;

use std::collections::HashMap;

use bytes::Bytes;
use terrace_common::codec::{Malformed, Reader, put_field, put_varint};
use terrace_common::{Columns, Error, FamilyId, KeyRange, Mutation, Op, Outcome, Result, Select, limits};

use crate::View;
use crate::fragment::{Floor, NEVER, Version, put_header};
use column::ColumnWriter;

/// Each is applied to every column that the mutation names, so their number bounds the work.
const MAX_WIDE_DELETES: usize = 1024;

/// The change that one mutation makes to one row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Delta(pub Bytes);

/// A [`Delta`] whose header has been read.
pub(crate) struct ParsedDelta<'a> {
    pub row: &'a [u8],
    pub max_expiring_timestamp: u64,
    pieces: Reader<'a>,
}

impl Delta {
    pub(crate) fn parse(&self) -> Result<ParsedDelta<'_>, Malformed> {
        let mut reader = Reader(&self.0);
        Ok(ParsedDelta { row: reader.field()?, max_expiring_timestamp: reader.varint()?, pieces: reader })
    }
}

impl<'a> Iterator for ParsedDelta<'a> {
    type Item = Result<(FamilyId, &'a [u8]), Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let pieces = &mut self.pieces;
        (!pieces.is_empty())
            .then(|| Ok((FamilyId(pieces.varint()?.try_into().map_err(|_| Malformed)?), pieces.field()?)))
    }
}

/// The versions that a row has stored, by family position and qualifier.
type Stored = HashMap<(usize, Bytes), Vec<Version<Bytes>>>;

impl View {
    /// Checks a mutation against the schema, and says whether it must be [evaluated](Self::evaluate).
    #[deprecated(note = "use write_evaluator().needs_read")]
    pub fn needs_read(&self, mutation: &Mutation, now_ms: u64) -> Result<bool> {
        let families = mutation.ops.iter().filter_map(Op::family);
        families
            .chain(mutation.conditions().map(|c| &*c.family))
            .try_for_each(|name| self.0.schema.position(name).map(drop))?;
        if mutation.ops.iter().filter(|op| op.qualifier().is_none()).count() > MAX_WIDE_DELETES {
            return Err(Error::invalid(format!(
                "the limit is {MAX_WIDE_DELETES} deletes of a row or family in one mutation"
            )));
        }
        Ok(mutation.conditions().next().is_some()
            || mutation.ops.iter().any(|op| builds_on_value(op) || self.rewrites(op, now_ms)))
    }

    /// Whether the mutation must write its columns whole. This can become true when another mutation is applied.
    #[deprecated(note = "use write_evaluator().rewrites_columns")]
    pub fn rewrites_columns(&self, mutation: &Mutation, now_ms: u64) -> bool {
        mutation.ops.iter().any(|op| self.rewrites(op, now_ms))
    }

    /// Whether a step changes its column in a way that no delta can express.
    fn rewrites(&self, op: &Op, now_ms: u64) -> bool {
        match op {
            // It could land beneath a version that has expired, which compaction may or may not have dropped.
            Op::Put { timestamp, .. } => timestamp.unwrap_or(now_ms) < self.0.max_expiring_timestamp(),
            op => matches!(op, Op::DeleteVersion { .. }),
        }
    }

    /// The delta of a mutation that [needs no read](Self::needs_read).
    #[deprecated(note = "use write_evaluator().blind")]
    pub fn blind(&self, mutation: &Mutation, now_ms: u64) -> Result<Delta> {
        self.build(mutation, None, now_ms).map(|(delta, _)| delta)
    }

    /// Reads what the mutation depends on. There is no delta if one of its conditions does not hold.
    #[deprecated(note = "use write_evaluator().evaluate")]
    pub async fn evaluate(&self, mutation: &Mutation, now_ms: u64) -> Result<(Option<Delta>, Outcome)> {
        let columns =
            |family: &str, qualifier| Columns { family: family.to_owned(), qualifiers: KeyRange::only(qualifier) };
        let rewrites = self.rewrites_columns(mutation, now_ms);
        let read = mutation.ops.iter().filter(|op| rewrites || builds_on_value(op));
        let mut select = Select::new().versions(if rewrites { u32::MAX } else { 1 });
        select.columns.extend(read.filter_map(|op| Some(columns(op.family()?, op.qualifier()?))));
        select.columns.extend(mutation.conditions().map(|condition| columns(&condition.family, &condition.qualifier)));

        let mut stored = Stored::new();
        if !select.columns.is_empty() {
            let keep = |family, qualifier, versions| drop(stored.insert((family, qualifier), versions));
            self.reader(&select, now_ms)?.stored(&mutation.row, keep).await?;
        }
        for condition in mutation.conditions() {
            let versions = stored.get(&(self.0.schema.position(&condition.family)?, condition.qualifier.clone()));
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

    /// `read` has the stored versions, and says whether the named columns are written whole.
    fn build(&self, mutation: &Mutation, read: Option<(&Stored, bool)>, now_ms: u64) -> Result<(Delta, Outcome)> {
        let (stored, whole) = read.map_or((None, false), |(stored, whole)| (Some(stored), whole));
        let ttl_ms = mutation.ttl.map(|ttl| ttl.as_millis().try_into().unwrap_or(NEVER));
        let mut column = ColumnWriter::new(ttl_ms, now_ms);
        let (bytes, mut steps) = (mutation.size(), Vec::with_capacity(mutation.ops.len()));
        let (mut pieces, mut piece) = (Vec::with_capacity(bytes), Vec::with_capacity(bytes));
        for (position, tree) in self.0.trees.iter().enumerate() {
            steps.clear();
            steps.extend(
                mutation.ops.iter().enumerate().filter(|(_, op)| op.family().is_none_or(|name| name == &*tree.name)),
            );
            if steps.is_empty() {
                continue;
            }
            // The sort is stable: first the deletes of the row or family, then each column's steps, all in order.
            steps.sort_by_key(|(_, op)| op.qualifier());
            let (wide, narrow) = steps.split_at(steps.partition_point(|(_, op)| op.qualifier().is_none()));
            let floor = wide.iter().filter_map(|(_, op)| column::floor(op)).max().unwrap_or(Floor::NONE);
            piece.clear();
            put_header(&mut piece, floor, &[]);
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
                column.finish(&mut piece, qualifier, floor);
            }
            put_varint(&mut pieces, tree.family.0.into());
            put_field(&mut pieces, &piece);
        }
        // The piece's buffer is large enough, and no longer needed.
        let mut delta = piece;
        delta.clear();
        put_field(&mut delta, &mutation.row);
        put_varint(&mut delta, column.max_expiring_timestamp);
        delta.extend_from_slice(&pieces);
        Ok((Delta(delta.into()), Outcome::new(true, column.into_results())))
    }
}

fn builds_on_value(op: &Op) -> bool {
    matches!(op, Op::Increment { .. } | Op::Append { .. })
}
