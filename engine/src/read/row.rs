//! Turns one row's fragments into the cells that a read returns.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use terrace_common::{Cell, KeyRange, Result};

use super::Reader;
use super::filter::{Candidate, Evaluator, Keep, Need};
use super::sources::RowSources;
use crate::fragment::Version;

/// The cells of one row so far, and the limits past which the row is cut.
#[derive(Debug)]
pub(super) struct Cells {
    pub cells: Vec<Cell>,
    pub bytes: usize,
    /// The bytes of all the cells that were looked at.
    pub examined: usize,
    /// Only whether there is a cell matters, so no more than one is kept.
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
pub(super) type Place = (usize, Bytes);

impl Reader<'_> {
    pub(super) fn visible<'v, 'b>(
        &self,
        versions: &'v [Version<&'b [u8]>],
    ) -> impl Iterator<Item = &'v Version<&'b [u8]>> {
        let in_range = |version: &Version<_>| self.select.time_range.contains(&version.timestamp);
        versions.iter().filter(move |version| version.is_live(self.now_ms) && in_range(version))
    }

    /// Reads a row from its start, or from `resume`. If it has to cut the row, returns where to go on.
    pub(super) async fn read_row(
        &self,
        mut filter: Option<&mut Evaluator<'_>>,
        row: &mut RowSources<'_>,
        resume: Option<Place>,
        out: &mut Cells,
    ) -> Result<Option<Place>> {
        if let Some(filter) = &mut filter
            && !Box::pin(self.admit(filter, row, resume.is_some())).await?
        {
            return Ok(None);
        }
        let (first, mut from) = resume.unwrap_or_default();
        for wanted in self.families.iter().filter(|wanted| wanted.position >= first) {
            let (family, tree) = (wanted.position, &self.version.trees[wanted.position]);
            let from = if family == first { std::mem::take(&mut from) } else { Bytes::new() };
            let ended = row.visit(family, tree.rules(self.now_ms), wanted.qualifiers(), from, |column, owner| {
                if out.bytes > out.max_bytes || out.examined > out.max_examined {
                    return Break(Some((family, Bytes::copy_from_slice(column.qualifier))));
                }
                out.examined += Cell::OVERHEAD_BYTES + column.qualifier.len();
                let mut left = self.select.versions;
                for (index, version) in self.visible(&column.versions).enumerate() {
                    out.examined += version.value.len();
                    let candidate =
                        Candidate { family, qualifier: column.qualifier, version, starts_column: index == 0 };
                    let value = match filter.as_mut().map_or(Some(Keep::Value), |filter| filter.test(&candidate)) {
                        None => continue,
                        Some(Keep::Value) => owner.share(version.value),
                        Some(Keep::Key) => Bytes::new(),
                        Some(Keep::Length) => Bytes::copy_from_slice(&(version.value.len() as u32).to_be_bytes()),
                    };
                    if !out.only_first || out.cells.is_empty() {
                        let cell =
                            Cell::new(tree.name.clone(), owner.share(column.qualifier), version.timestamp, value);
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

    /// Lets the filter judge the row as a whole, and reads for it what it needs to.
    async fn admit(&self, filter: &mut Evaluator<'_>, row: &mut RowSources<'_>, resumed: bool) -> Result<bool> {
        // What is left of a deleted row must not end a scan, or compaction would change the answer.
        if filter.can_stop() && self.all_cells(row, |_| false).await? {
            return Ok(false);
        }
        filter.start_row(resumed);
        loop {
            match filter.admit(&row.key) {
                Ok(admitted) => return Ok(admitted),
                Err(Need::Column { node, family, qualifier }) => {
                    let rules = self.version.trees[family].rules(self.now_ms);
                    filter.show_column(node, std::iter::empty());
                    row.visit(family, rules, &[KeyRange::only(qualifier)], Bytes::new(), |column, _| {
                        filter.show_column(node, self.visible(&column.versions));
                        Break(())
                    })
                    .await?;
                }
                Err(Need::AllCells { node }) => {
                    let saved = filter.start_trial(node);
                    let passed = self.all_cells(row, |cell| filter.try_cell(node, cell)).await?;
                    filter.end_trial(node, saved, passed);
                }
            }
        }
    }

    /// Whether `accept` takes every selected cell of the row.
    async fn all_cells(&self, row: &mut RowSources<'_>, mut accept: impl FnMut(&Candidate) -> bool) -> Result<bool> {
        for wanted in &self.families {
            let (family, rules) = (wanted.position, self.version.trees[wanted.position].rules(self.now_ms));
            let refused = row.visit(family, rules, &wanted.selected, Bytes::new(), |column, _| {
                let mut versions = self.visible(&column.versions).take(self.select.versions as usize).enumerate();
                let qualifier = column.qualifier;
                let all = versions.all(|(index, version)| {
                    accept(&Candidate { family, qualifier, version, starts_column: index == 0 })
                });
                if all { Continue(()) } else { Break(()) }
            });
            if refused.await?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
