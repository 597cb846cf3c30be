//! Encodes mutations as deltas, one after another in one buffer.

use std::collections::HashMap;

use bytes::Bytes;
use terrace_common::{Cell, Mutation, Op, Result};

use super::column::{ColumnWriter, delete_floor};
use crate::fragment::{CellVersion, DeltaWriter, Floor, NEVER, likely_column_bytes};
use crate::tree::Tree;

/// What has been read of a mutation's row.
#[derive(Debug, Default)]
pub(super) struct StoredColumns {
    /// By family position and qualifier.
    pub versions: HashMap<(usize, Bytes), Vec<CellVersion<Bytes>>>,
    /// Whether all versions were read, because the columns that the mutation names are to be written complete.
    pub is_whole: bool,
}

/// Reuses its working memory, so a mutation with one put for each column costs no allocation and one copy of its values.
pub(super) struct DeltaBuilder<'a> {
    pub deltas: DeltaWriter,
    trees: &'a [Tree],
    now_ms: u64,
    column: ColumnWriter<'a>,
    /// The current family's operations, each with its position in the mutation.
    steps: Vec<(usize, &'a Op)>,
}

impl<'a> DeltaBuilder<'a> {
    pub fn new(trees: &'a [Tree], now_ms: u64, likely_bytes: usize) -> Self {
        let deltas = DeltaWriter::with_capacity(likely_bytes);
        Self { deltas, trees, now_ms, column: ColumnWriter::new(now_ms), steps: Vec::new() }
    }

    /// Appends a mutation's delta, and returns the cells of its increments and appends.
    pub fn push(&mut self, mutation: &'a Mutation, stored: Option<&'a StoredColumns>) -> Result<Vec<Cell>> {
        let Self { deltas, trees, now_ms, column, steps } = self;
        let ttl_ms = mutation.ttl.map(|ttl| ttl.as_millis().try_into().unwrap_or(NEVER));
        column.start_mutation(ttl_ms);
        deltas.start_row(&mutation.row, ttl_ms.map_or(0, |_| *now_ms));
        for (position, tree) in trees.iter().enumerate() {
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
            let piece = deltas.start_family(tree.family, floor, narrow.iter().map(|(_, op)| likely_bytes(op)).sum());
            for steps in narrow.chunk_by(|a, b| a.1.qualifier() == b.1.qualifier()) {
                let Some(qualifier) = steps[0].1.qualifier() else { continue };
                let is_whole = stored.is_some_and(|stored| stored.is_whole);
                if let ([(_, Op::Put { timestamp, value, .. })], [], false) = (steps, wide, is_whole) {
                    column.write_put(tree, piece, qualifier, *timestamp, value);
                    continue;
                }
                let before = stored.and_then(|stored| stored.versions.get(&(position, qualifier.clone())));
                column.start(before.map_or(&[], Vec::as_slice), is_whole);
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
            deltas.end_family();
        }
        deltas.end_row(column.max_expiring_timestamp);
        Ok(column.take_results())
    }
}

fn likely_bytes(op: &Op) -> usize {
    match op {
        Op::Put { qualifier, value, .. } => likely_column_bytes(qualifier, value),
        _ => 0,
    }
}
