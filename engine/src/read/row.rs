//! Turns one row's fragments into the cells that a read returns.

use std::ops::ControlFlow::{Break, Continue};
use std::task::{Poll, ready};

use bytes::Bytes;
use terrace_common::{Cell, KeyRange, Result};
use terrace_env::cpu;

use super::filter::{Candidate, FilterEvaluator, Keep, Need};
use super::fragments::RowFragments;
use super::query::Query;
use crate::fragment::CellVersion;

/// About what it takes to look at a version, and to make a cell of it.
const VERSION_NS: u64 = 50;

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

/// Walks a column's visible versions, and remembers where it has paused.
#[derive(Default)]
struct VersionWalk {
    /// The position of the next version, and how many before it were visible.
    next: usize,
    visible: usize,
    is_paused: bool,
}

impl VersionWalk {
    /// Passes `each` the versions, numbered from 0, for as long as it returns true. After `Pending`, the next call must be
    /// for the same column.
    fn poll<'v>(
        &mut self,
        query: &Query,
        versions: &[CellVersion<&'v [u8]>],
        mut each: impl FnMut(usize, &CellVersion<&'v [u8]>) -> Poll<bool>,
    ) -> Poll<()> {
        self.is_paused = true;
        while let Some(version) = versions.get(self.next) {
            if query.is_visible(version) {
                if !ready!(each(self.visible, version)) {
                    break;
                }
                self.visible += 1;
            }
            self.next += 1;
            if self.next < versions.len() && cpu::spend(VERSION_NS) {
                return Poll::Pending;
            }
        }
        *self = Self::default();
        Poll::Ready(())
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
        let (mut walk, mut left) = (VersionWalk::default(), 0);
        let ended = row.visit(family, tree.rules(query.now_ms), selection.qualifiers(), from, |column, owner| {
            if !walk.is_paused {
                if out.bytes > out.max_bytes || out.examined > out.max_examined {
                    return Poll::Ready(Break(Some((family, Bytes::copy_from_slice(column.qualifier)))));
                }
                out.examined += Cell::OVERHEAD_BYTES + column.qualifier.len();
                left = query.select.versions;
            }
            ready!(walk.poll(query, &column.versions, |index, version| {
                let candidate = Candidate { family, qualifier: column.qualifier, version, starts_column: index == 0 };
                let keep = match &mut filter {
                    Some(filter) => ready!(filter.test(&candidate)),
                    None => Some(Keep::Value),
                };
                out.examined += version.value.len();
                let value = match keep {
                    None => return Poll::Ready(true),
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
                Poll::Ready(left > 0)
            }));
            let satisfied = out.only_first && !out.cells.is_empty();
            let done = filter.as_ref().map_or(satisfied, |filter| filter.is_done_with_row(satisfied));
            Poll::Ready(if done { Break(None) } else { Continue(()) })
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
    if filter.can_stop() && all_cells(query, row, |_| Poll::Ready(false)).await? {
        return Ok(false);
    }
    filter.start_row(resumed);
    loop {
        match filter.admit(&row.key) {
            Ok(admitted) => return Ok(admitted),
            Err(Need::Column { node, family, qualifier }) => {
                let rules = query.version.trees[family].rules(query.now_ms);
                let mut walk = VersionWalk::default();
                filter.start_column(node);
                row.visit(family, rules, &[KeyRange::only(qualifier)], Bytes::new(), |column, _| {
                    walk.poll(query, &column.versions, |_, version| filter.show_version(node, version)).map(Break)
                })
                .await?;
            }
            Err(Need::AllCells { node }) => {
                let saved = filter.start_trial(node);
                let passed = all_cells(query, row, |cell| filter.try_cell(node, cell)).await?;
                filter.end_trial(node, saved, passed);
            }
            Err(Need::Checkpoint) => {}
        }
        cpu::checkpoint().await;
    }
}

/// Whether `accept` takes every selected cell of the row.
async fn all_cells(
    query: &Query<'_>,
    row: &mut RowFragments<'_>,
    mut accept: impl FnMut(&Candidate) -> Poll<bool>,
) -> Result<bool> {
    for selection in &query.families {
        let (family, rules) = (selection.position, query.version.trees[selection.position].rules(query.now_ms));
        let (mut walk, mut all) = (VersionWalk::default(), true);
        let refused = row.visit(family, rules, &selection.selected, Bytes::new(), |column, _| {
            let qualifier = column.qualifier;
            let walked = walk.poll(query, &column.versions, |index, version| {
                all = ready!(accept(&Candidate { family, qualifier, version, starts_column: index == 0 }));
                Poll::Ready(all && index + 1 < query.select.versions as usize)
            });
            walked.map(|()| if all { Continue(()) } else { Break(()) })
        });
        if refused.await?.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}
