//! Turns one row's fragments into the cells that a read returns.

use std::task::{Poll, ready};

use bytes::Bytes;
use terrace_common::{Cell, KeyRange, Result, limits};
use terrace_env::cpu;
use terrace_store::sst::Position;

use super::filter::{Candidate, FilterEvaluator, Keep, Need};
use super::fragments::RowFragments;
use super::query::Query;
use super::resume::RowPosition;
use super::walk::{Step, Wanted};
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
    /// Set when the read could not be resumed inside a column. It then stops in one only once it is too large to return.
    pub needs_whole_columns: bool,
    max_bytes: usize,
    max_examined: usize,
}

impl Cells {
    pub fn new(max_bytes: usize, max_examined: usize) -> Self {
        let (only_first, needs_whole_columns) = (false, false);
        Self { cells: Vec::new(), bytes: 0, examined: 0, only_first, needs_whole_columns, max_bytes, max_examined }
    }

    fn is_full(&self) -> bool {
        self.bytes > self.max_bytes || self.examined > self.max_examined
    }

    fn is_full_inside_column(&self) -> bool {
        if self.needs_whole_columns { self.bytes > limits::GET_BYTES } else { self.is_full() }
    }
}

/// Walks the visible versions of a column or a slice, and remembers where it has paused.
#[derive(Default)]
struct VersionWalk {
    /// The position of the next version.
    next: usize,
    is_paused: bool,
}

impl VersionWalk {
    /// Passes `each` the versions for as long as it returns true, and returns whether it always has. After `Pending`, the
    /// next call must be for the same versions.
    fn poll<'v>(
        &mut self,
        query: &Query,
        versions: &[CellVersion<&'v [u8]>],
        mut each: impl FnMut(&CellVersion<&'v [u8]>) -> Poll<bool>,
    ) -> Poll<bool> {
        self.is_paused = true;
        while let Some(version) = versions.get(self.next)
            && (!query.is_visible(version) || ready!(each(version)))
        {
            self.next += 1;
            if self.next < versions.len() && cpu::spend(VERSION_NS) {
                return Poll::Pending;
            }
        }
        Poll::Ready(std::mem::take(self).next == versions.len())
    }
}

/// Reads a row from its start, or from `resume`. If `out` reaches a limit, returns the position to resume at. The
/// caller must then [check](FilterEvaluator::check) the filter.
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
    let RowPosition { family: first, at: mut from, mut returned, counted_by } = resume.unwrap_or_default();
    // Whether the filter has seen a version of the current column.
    let mut is_begun = from.is_inside_column();
    if let Some(filter) = filter.as_mut().filter(|_| is_begun) {
        filter.resume_column(&counted_by);
    }
    for selection in query.families.iter().filter(|selection| selection.position >= first) {
        let (family, tree) = (selection.position, &query.version.trees[selection.position]);
        let from = if family == first { std::mem::take(&mut from) } else { Position::default() };
        let mut walk = VersionWalk::default();
        let ended = row.visit(Wanted { from, ..query.wanted(family, selection.qualifiers()) }, |column, owner| {
            if column.is_first && !walk.is_paused {
                if out.is_full() {
                    return Step::Break(Some(RowPosition::at_column(family, Bytes::copy_from_slice(column.qualifier))));
                }
                out.examined += Cell::OVERHEAD_BYTES + column.qualifier.len();
                (returned, is_begun) = (0, false);
            }
            let (mut qualifier, mut cut_at) = (None, None);
            let walked = walk.poll(query, &column.versions, |version| {
                if is_begun && out.is_full_inside_column() {
                    cut_at = Some(version.timestamp);
                    return Poll::Ready(false);
                }
                let candidate = Candidate { family, qualifier: column.qualifier, version, starts_column: !is_begun };
                let keep = match &mut filter {
                    Some(filter) => ready!(filter.test(&candidate)),
                    None => Some(Keep::Value),
                };
                out.examined += version.value.len() + if is_begun { Cell::OVERHEAD_BYTES } else { 0 };
                is_begun = true;
                let value = match keep {
                    None => return Poll::Ready(true),
                    Some(Keep::Value) => owner.share(version.value),
                    Some(Keep::Key) => Bytes::new(),
                    Some(Keep::Length) => Bytes::copy_from_slice(&(version.value.len() as u32).to_be_bytes()),
                };
                returned = returned.saturating_add(1);
                let wants_more = returned < query.select.versions;
                if !out.only_first || out.cells.is_empty() {
                    let shared = qualifier.take().unwrap_or_else(|| owner.share(column.qualifier));
                    qualifier = (wants_more && column.versions.len() > 1).then(|| shared.clone());
                    let cell = Cell::new(tree.name.clone(), shared, version.timestamp, value)
                        .with_ttl_ms(query.ttl_ms(version));
                    out.bytes += cell.size();
                    out.cells.push(cell);
                }
                Poll::Ready(wants_more)
            });
            let Poll::Ready(wants_more) = walked else { return Step::Pause };
            if let Some(timestamp) = cut_at {
                let at = Position { qualifier: Bytes::copy_from_slice(column.qualifier), timestamp };
                let counted_by = filter.as_ref().map(|filter| filter.column_counters()).unwrap_or_default();
                return Step::Break(Some(RowPosition { family, at, returned, counted_by }));
            }
            let satisfied = out.only_first && !out.cells.is_empty();
            let ends_column = column.is_last || !wants_more;
            // A filter that counts columns may be done with the row while it still passes versions of this one.
            let done = filter.as_ref().map_or(satisfied, |filter| filter.is_done_with_row(satisfied));
            match ends_column {
                _ if done && (ends_column || satisfied) => Step::Break(None),
                true => Step::NextColumn,
                false => Step::Continue,
            }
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
                let mut walk = VersionWalk::default();
                filter.start_column(node);
                row.visit(query.wanted(family, &[KeyRange::only(qualifier)]), |column, _| {
                    match walk.poll(query, &column.versions, |version| filter.show_version(node, version)) {
                        Poll::Pending => Step::Pause,
                        Poll::Ready(true) if !column.is_last => Step::Continue,
                        Poll::Ready(_) => Step::Break(()),
                    }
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
        let (family, mut walk, mut seen, mut all) = (selection.position, VersionWalk::default(), 0, true);
        let refused = row.visit(query.wanted(family, &selection.selected), |column, _| {
            if column.is_first && !walk.is_paused {
                seen = 0;
            }
            let walked = walk.poll(query, &column.versions, |version| {
                let qualifier = column.qualifier;
                all = ready!(accept(&Candidate { family, qualifier, version, starts_column: seen == 0 }));
                seen += 1;
                Poll::Ready(all && seen < query.select.versions)
            });
            match walked {
                Poll::Pending => Step::Pause,
                Poll::Ready(true) => Step::Continue,
                Poll::Ready(false) if all => Step::NextColumn,
                Poll::Ready(false) => Step::Break(()),
            }
        });
        if refused.await?.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}
