//! Turns one row's fragments into the cells that a read returns.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use terrace_common::{Cell, KeyRange, Result};

use super::filter::{Candidate, FilterEvaluator, Keep, Need};
use super::fragments::RowFragments;
use super::query::Query;

/// The cells of one row so far, and the limits at which the row is cut short.
#[derive(Debug)]
pub(super) struct Cells {
    pub cells: Vec<Cell>,
    pub bytes: usize,
    /// The bytes of all the cells that were looked at.
    pub examined: usize,
    /// Set when only the existence of a cell matters, so that no more than one is kept.
    pub only_first: bool,
    max_bytes: usize,
    max_examined: usize,
}

impl Cells {
    pub fn new(max_bytes: usize, max_examined: usize) -> Self {
        Self { cells: Vec::new(), bytes: 0, examined: 0, only_first: false, max_bytes, max_examined }
    }
}

/// A family's position in the schema, and a qualifier.
pub(super) type RowPosition = (usize, Bytes);

/// Reads a row from its start, or from `resume`. If `out` reaches a limit, returns the position to resume at.
pub(super) async fn read_row(
    query: &Query<'_>,
    mut filter: Option<&mut FilterEvaluator<'_>>,
    row: &mut RowFragments<'_>,
    resume: Option<RowPosition>,
    out: &mut Cells,
) -> Result<Option<RowPosition>> {
    if let Some(filter) = &mut filter
        && !Box::pin(admit(query, filter, row, resume.is_some())).await?
    {
        return Ok(None);
    }
    let (first, mut from) = resume.unwrap_or_default();
    for selection in query.families.iter().filter(|selection| selection.position >= first) {
        let (family, tree) = (selection.position, &query.version.trees[selection.position]);
        let from = if family == first { std::mem::take(&mut from) } else { Bytes::new() };
        let ended = row.visit(family, tree.rules(query.now_ms), selection.qualifiers(), from, |column, owner| {
            if out.bytes > out.max_bytes || out.examined > out.max_examined {
                return Break(Some((family, Bytes::copy_from_slice(column.qualifier))));
            }
            out.examined += Cell::OVERHEAD_BYTES + column.qualifier.len();
            let mut left = query.select.versions;
            for (index, version) in query.visible(&column.versions).enumerate() {
                out.examined += version.value.len();
                let candidate = Candidate { family, qualifier: column.qualifier, version, starts_column: index == 0 };
                let value = match filter.as_mut().map_or(Some(Keep::Value), |filter| filter.test(&candidate)) {
                    None => continue,
                    Some(Keep::Value) => owner.share(version.value),
                    Some(Keep::Key) => Bytes::new(),
                    Some(Keep::Length) => Bytes::copy_from_slice(&(version.value.len() as u32).to_be_bytes()),
                };
                if !out.only_first || out.cells.is_empty() {
                    let cell = Cell::new(tree.name.clone(), owner.share(column.qualifier), version.timestamp, value);
                    out.bytes += cell.size();
                    out.cells.push(cell);
                }
                left -= 1;
                if left == 0 {
                    break;
                }
            }
            let satisfied = out.only_first && !out.cells.is_empty();
            let done = filter.as_ref().map_or(satisfied, |filter| filter.is_done_with_row(satisfied));
            if done { Break(None) } else { Continue(()) }
        });
        if let Some(cut) = ended.await? {
            return Ok(cut);
        }
    }
    Ok(None)
}

/// Asks the filter whether the row as a whole can pass, and reads whatever the filter needs to decide that.
async fn admit(
    query: &Query<'_>,
    filter: &mut FilterEvaluator<'_>,
    row: &mut RowFragments<'_>,
    resumed: bool,
) -> Result<bool> {
    // A row with no visible cells must not end the scan. Compaction may remove that row, which would change the answer.
    if filter.can_stop() && all_cells(query, row, |_| false).await? {
        return Ok(false);
    }
    filter.start_row(resumed);
    loop {
        match filter.admit(&row.key) {
            Ok(admitted) => return Ok(admitted),
            Err(Need::Column { node, family, qualifier }) => {
                let rules = query.version.trees[family].rules(query.now_ms);
                filter.show_column(node, std::iter::empty());
                row.visit(family, rules, &[KeyRange::only(qualifier)], Bytes::new(), |column, _| {
                    filter.show_column(node, query.visible(&column.versions));
                    Break(())
                })
                .await?;
            }
            Err(Need::AllCells { node }) => {
                let saved = filter.start_trial(node);
                let passed = all_cells(query, row, |cell| filter.try_cell(node, cell)).await?;
                filter.end_trial(node, saved, passed);
            }
        }
    }
}

/// Whether `accept` takes every selected cell of the row.
async fn all_cells(
    query: &Query<'_>,
    row: &mut RowFragments<'_>,
    mut accept: impl FnMut(&Candidate) -> bool,
) -> Result<bool> {
    for selection in &query.families {
        let (family, rules) = (selection.position, query.version.trees[selection.position].rules(query.now_ms));
        let refused = row.visit(family, rules, &selection.selected, Bytes::new(), |column, _| {
            let mut versions = query.visible(&column.versions).take(query.select.versions as usize).enumerate();
            let qualifier = column.qualifier;
            let all = versions
                .all(|(index, version)| accept(&Candidate { family, qualifier, version, starts_column: index == 0 }));
            if all { Continue(()) } else { Break(()) }
        });
        if refused.await?.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}
