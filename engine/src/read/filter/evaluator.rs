//! Runs a compiled filter over rows and cells.
//!
//! A method that returns `Pending` has used up the call's slice of CPU time. After a [checkpoint](cpu::checkpoint) it must
//! be called again with the same arguments, and goes on where it stopped. It stops only after it has advanced.

use std::task::{Poll, ready};

use bytes::Bytes;
use terrace_common::filter::Progress;
use terrace_common::{Error, KeyRange, Result};
use terrace_env::cpu;
use terrace_env::random::random_id;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::program::{ColumnRef, FilterProgram, Keep, Node};
use crate::fragment::CellVersion;

/// About what it takes to visit a node, and to compare short strings there.
const NODE_NS: u64 = 20;

/// A cell that is being tested.
#[derive(Debug)]
pub(crate) struct Candidate<'a> {
    pub family: usize,
    pub qualifier: &'a [u8],
    pub version: &'a CellVersion<&'a [u8]>,
    /// Whether this is the first version of its column to be tested.
    pub starts_column: bool,
}

impl Candidate<'_> {
    fn is_in(&self, column: &ColumnRef) -> bool {
        self.family == column.0 && self.qualifier == column.1
    }
}

/// What must be read before a node can decide on the row.
#[derive(Debug)]
pub(crate) enum Need {
    /// To be answered with [`FilterEvaluator::start_column`].
    Column { node: usize, family: usize, qualifier: Bytes },
    /// To be answered with a [trial](FilterEvaluator::start_trial).
    AllCells { node: usize },
    /// Nothing has to be read, but the call's slice of CPU time is spent.
    Checkpoint,
}

/// The state of one node.
#[derive(Debug, Clone, Default)]
struct NodeState {
    /// Whether the node passes the current row as a whole, once that is known.
    admits: Option<bool>,
    /// For `Count`, the columns seen in this row. For `UntilQualifier` and `While`, 1 once they have stopped. For
    /// `RandomRows`, the seed of its draws, so that a row which spans two pages gets the same draw in both.
    count: u64,
    /// For `Count`, the serial of the column that it counted last.
    counted_column: u64,
    /// For `Dependent`, the timestamps of the reference column's matching versions, newest first.
    timestamps: Vec<u64>,
    /// For an `And` or an `Or` that has paused in a cell: its next child, and the result of those before.
    paused: Option<(usize, Option<Keep>)>,
}

/// One get's or one scan's run of a [`FilterProgram`].
#[derive(Debug)]
pub(crate) struct FilterEvaluator<'a> {
    program: &'a FilterProgram,
    states: Vec<NodeState>,
    /// The number of earlier rows from which a cell has passed.
    rows: u64,
    row_passed: bool,
    column_serial: u64,
    /// Whether the test of a cell has paused.
    is_in_cell: bool,
    /// The search of the pattern that has paused, if one has, and the first comparison that has failed.
    search: Progress,
}

impl FilterProgram {
    /// The length of every [`FilterEvaluator::state`].
    pub fn state_len(&self) -> usize {
        2 + self.nodes.len()
    }

    /// Starts a run, or resumes one from a [`FilterEvaluator::state`] that is not empty.
    pub fn evaluator(&self, state: &[u64]) -> Result<FilterEvaluator<'_>> {
        let mut states = vec![NodeState::default(); self.nodes.len()];
        let (rows, row_passed) = match state {
            [] => (0, false),
            [rows, passed, counts @ ..] if counts.len() == states.len() => {
                states.iter_mut().zip(counts).for_each(|(slot, &count)| slot.count = count);
                (*rows, *passed != 0)
            }
            _ => return Err(Error::invalid("the scan cannot be resumed with another filter")),
        };
        Ok(FilterEvaluator {
            program: self,
            states,
            rows,
            row_passed,
            column_serial: 0,
            is_in_cell: false,
            search: Progress::default(),
        })
    }
}

impl FilterEvaluator<'_> {
    /// What a scan carries to its next page.
    pub fn state(&self) -> Vec<u64> {
        [self.rows, self.row_passed.into()].into_iter().chain(self.states.iter().map(|slot| slot.count)).collect()
    }

    /// The nodes that have counted the current column. A page that ends inside the column carries them to the next.
    pub fn column_counters(&self) -> Vec<u64> {
        let counters = (0..).zip(&self.states).filter(|(_, slot)| slot.counted_column == self.column_serial);
        counters.map(|(node, _)| node).collect()
    }

    /// Goes on inside a column that these nodes have counted.
    pub fn resume_column(&mut self, counters: &[u64]) {
        self.column_serial += 1;
        for &node in counters {
            if let Some(slot) = self.states.get_mut(node as usize) {
                slot.counted_column = self.column_serial;
            }
        }
    }

    /// Fails if a comparison has failed. What the filter has passed or dropped since then means nothing.
    pub fn check(&self) -> Result<()> {
        self.search.check()
    }

    pub fn can_stop(&self) -> bool {
        self.program.can_stop
    }

    pub fn start_row(&mut self, resumed: bool) {
        for (slot, node) in self.states.iter_mut().zip(&self.program.nodes) {
            slot.admits = None;
            if !resumed && node.counts_cells() {
                slot.count = 0;
            }
        }
    }

    /// Ends the current row, if there is one, and says whether no later row can pass.
    pub fn end_row(&mut self) -> bool {
        self.rows = self.rows.saturating_add(std::mem::take(&mut self.row_passed).into());
        self.is_exhausted(self.program.root(), false)
    }

    /// Whether the rest of the row can be left unread. `satisfied` says that the reader wants no more of it.
    pub fn is_done_with_row(&self, satisfied: bool) -> bool {
        let root = self.program.root();
        if self.can_stop() { self.is_exhausted(root, false) } else { satisfied || self.is_exhausted(root, true) }
    }

    /// Whether a node can pass nothing more: in this row if `in_row`, and otherwise in the whole scan.
    fn is_exhausted(&self, node: usize, in_row: bool) -> bool {
        let slot = &self.states[node];
        match &self.program.nodes[node] {
            _ if in_row && slot.admits != Some(true) => true,
            Node::Count { columns, .. } => in_row && slot.count >= columns.end,
            Node::UntilQualifier(_) => in_row && slot.count > 0,
            Node::Page(rows) => self.rows >= *rows,
            Node::While => slot.count > 0,
            Node::Skip { .. } => self.is_exhausted(node - 1, in_row),
            Node::And(children) => children.iter().any(|&child| self.is_exhausted(child, in_row)),
            Node::Or(children) => children.iter().all(|&child| self.is_exhausted(child, in_row)),
            _ => false,
        }
    }

    /// Whether any cell of the row can pass. After an `Err`, the caller must meet the [`Need`] and ask again.
    pub fn admit(&mut self, key: &[u8]) -> Result<bool, Need> {
        cpu::spend(NODE_NS * self.states.len() as u64);
        self.admit_node(self.program.root(), key)
    }

    fn admit_node(&mut self, node: usize, key: &[u8]) -> Result<bool, Need> {
        if let Some(admits) = self.states[node].admits {
            return Ok(admits);
        }
        let admits = match &self.program.nodes[node] {
            Node::Row(matcher) => {
                if let Poll::Ready(admits) = matcher.poll_matches(key, &mut self.search, cpu::spend) {
                    self.states[node].admits = Some(admits);
                }
                return self.states[node].admits.filter(|_| !cpu::is_spent()).ok_or(Need::Checkpoint);
            }
            Node::Rows(ranges) => contains(ranges, key),
            Node::FuzzyRows(templates) => templates.iter().any(|template| {
                cpu::spend(template.cost_ns());
                template.fits(key)
            }),
            Node::RandomRows(per_billion) => {
                let seed = &mut self.states[node].count;
                if *seed == 0 {
                    *seed = random_id();
                }
                xxh3_64_with_seed(key, *seed) % 1_000_000_000 < u64::from(*per_billion)
            }
            Node::Page(rows) => self.rows < *rows,
            Node::Single { column, .. } | Node::Dependent { column, .. } => {
                return Err(Need::Column { node, family: column.0, qualifier: column.1.clone() });
            }
            Node::Skip { .. } if self.admit_node(node - 1, key)? => return Err(Need::AllCells { node }),
            Node::Skip { .. } => false,
            Node::While => {
                let goes_on = self.states[node].count == 0 && self.admit_node(node - 1, key)?;
                self.states[node].count = (!goes_on).into();
                goes_on
            }
            Node::And(children) => {
                children.iter().try_fold(true, |all, &child| Ok(all && self.admit_node(child, key)?))?
            }
            Node::Or(children) => {
                children.iter().try_fold(false, |any, &child| Ok(self.admit_node(child, key)? || any))?
            }
            _ => true,
        };
        self.states[node].admits = Some(admits);
        Ok(admits)
    }

    /// Begins to show a node the column that it asked for. If no version follows, the column is missing.
    pub fn start_column(&mut self, node: usize) {
        self.states[node].timestamps.clear();
        self.states[node].admits =
            Some(matches!(self.program.nodes[node], Node::Single { drop_if_missing: false, .. }));
    }

    /// Shows a node the next visible version of that column. Returns whether it wants to see more.
    pub fn show_version(&mut self, node: usize, version: &CellVersion<&[u8]>) -> Poll<bool> {
        let (slot, search) = (&mut self.states[node], &mut self.search);
        Poll::Ready(match &self.program.nodes[node] {
            Node::Single { value, newest_only, .. } => {
                let matches = ready!(value.poll_matches(version.value, search, cpu::spend));
                slot.admits = Some(matches);
                !matches && !newest_only
            }
            Node::Dependent { value, .. } => {
                let matches = value.as_ref().map(|value| value.poll_matches(version.value, search, cpu::spend));
                if ready!(matches.unwrap_or(Poll::Ready(true))) {
                    slot.timestamps.push(version.timestamp);
                    slot.admits = Some(true);
                }
                true
            }
            _ => unreachable!("only these nodes ask for a column"),
        })
    }

    /// Prepares to [try](Self::try_cell) a `Skip`'s child on the whole row. Returns the counts that `end_trial`
    /// restores.
    pub fn start_trial(&mut self, node: usize) -> Vec<(usize, u64)> {
        let Node::Skip { first } = self.program.nodes[node] else { unreachable!("only this node asks for a trial") };
        let counting = (first..node).filter(|&inner| self.program.nodes[inner].counts_cells());
        counting.map(|inner| (inner, std::mem::take(&mut self.states[inner].count))).collect()
    }

    pub fn try_cell(&mut self, node: usize, cell: &Candidate) -> Poll<bool> {
        self.test_cell(node - 1, cell).map(|keep| keep.is_some())
    }

    pub fn end_trial(&mut self, node: usize, counts: Vec<(usize, u64)>, passed: bool) {
        counts.into_iter().for_each(|(inner, count)| self.states[inner].count = count);
        self.states[node].admits = Some(passed);
    }

    /// Tests a cell of a row that was admitted.
    pub fn test(&mut self, cell: &Candidate) -> Poll<Option<Keep>> {
        let keep = ready!(self.test_cell(self.program.root(), cell));
        self.row_passed |= keep.is_some();
        Poll::Ready(keep)
    }

    fn test_cell(&mut self, node: usize, cell: &Candidate) -> Poll<Option<Keep>> {
        self.column_serial += u64::from(cell.starts_column && !self.is_in_cell);
        let keep = self.test_node(node, cell);
        self.is_in_cell = keep.is_pending();
        cpu::spend(NODE_NS * self.states.len() as u64);
        keep
    }

    fn test_node(&mut self, node: usize, cell: &Candidate) -> Poll<Option<Keep>> {
        let (slot, CellVersion { timestamp, value, .. }) = (&mut self.states[node], cell.version);
        let passes = match &self.program.nodes[node] {
            _ if slot.admits != Some(true) => false,
            Node::Strip(keep) => return Poll::Ready(Some(*keep)),
            Node::Count { from, .. } if slot.count == 0 && !from.is_empty() && cell.qualifier < &from[..] => false,
            Node::Count { columns, one_version, .. } => {
                let is_new = std::mem::replace(&mut slot.counted_column, self.column_serial) != self.column_serial;
                slot.count = slot.count.saturating_add(is_new.into());
                (is_new || !one_version) && columns.contains(&slot.count.wrapping_sub(1))
            }
            Node::UntilQualifier(_) if slot.count > 0 => false,
            Node::UntilQualifier(qualifiers) => {
                slot.count = qualifiers.binary_search_by(|known| known[..].cmp(cell.qualifier)).is_ok().into();
                true
            }
            Node::Page(_) | Node::Row(_) | Node::Rows(_) | Node::FuzzyRows(_) | Node::RandomRows(_) => true,
            Node::Families(passed) => passed[cell.family],
            Node::Qualifier(matcher) => ready!(matcher.poll_matches(cell.qualifier, &mut self.search, cpu::spend)),
            Node::Qualifiers(ranges) => contains(ranges, cell.qualifier),
            Node::Timestamps(timestamps) => timestamps.binary_search(timestamp).is_ok(),
            Node::Value(column, matcher) => {
                column.as_ref().is_none_or(|column| cell.is_in(column))
                    && ready!(matcher.poll_matches(value, &mut self.search, cpu::spend))
            }
            Node::Single { column, exclude, .. } => !(*exclude && cell.is_in(column)),
            Node::Dependent { column, exclude, .. } => {
                !(*exclude && cell.is_in(column))
                    && slot.timestamps.binary_search_by(|known| timestamp.cmp(known)).is_ok()
            }
            Node::Skip { .. } => return self.test_node(node - 1, cell),
            Node::While => {
                let keep = if slot.count == 0 { ready!(self.test_node(node - 1, cell)) } else { None };
                self.states[node].count = keep.is_none().into();
                return Poll::Ready(keep);
            }
            Node::And(children) => return self.test_list(node, children, true, cell),
            Node::Or(children) => return self.test_list(node, children, false, cell),
        };
        Poll::Ready(passes.then_some(Keep::Value))
    }

    /// Tests the children of an `And` until one drops the cell, or all those of an `Or`.
    fn test_list(&mut self, node: usize, children: &[usize], is_and: bool, cell: &Candidate) -> Poll<Option<Keep>> {
        let (first, mut keep) = self.states[node].paused.take().unwrap_or((0, is_and.then_some(Keep::Value)));
        for (at, &child) in children.iter().enumerate().skip(first) {
            let tested = if at > first && cpu::is_spent() { Poll::Pending } else { self.test_node(child, cell) };
            match tested {
                Poll::Ready(None) if is_and => return tested,
                Poll::Ready(passed) => keep = keep.max(passed),
                Poll::Pending => {
                    self.states[node].paused = Some((at, keep));
                    return tested;
                }
            }
        }
        Poll::Ready(keep)
    }
}

/// `ranges` are sorted, without overlap.
fn contains(ranges: &[KeyRange], key: &[u8]) -> bool {
    ranges.get(ranges.partition_point(|range| !range.ends_after(key))).is_some_and(|range| range.contains(key))
}
