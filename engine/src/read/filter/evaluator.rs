//! Runs a compiled filter over rows and cells.

use bytes::Bytes;
use terrace_common::{Error, Result};

use super::program::{ColumnRef, FilterProgram, Keep, Node};
use crate::fragment::CellVersion;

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
    /// To be answered with [`FilterEvaluator::show_column`].
    Column { node: usize, family: usize, qualifier: Bytes },
    /// To be answered with a [trial](FilterEvaluator::start_trial).
    AllCells { node: usize },
}

/// The state of one node.
#[derive(Debug, Clone, Default)]
struct NodeState {
    /// Whether the node passes the current row as a whole, once that is known.
    admits: Option<bool>,
    /// For `Count`, the columns seen in this row. For `While`, 1 once it has stopped.
    count: u64,
    /// For `Count`, the serial of the column that it counted last.
    counted_column: u64,
    /// For `Dependent`, the timestamps of the reference column's matching versions, newest first.
    timestamps: Vec<u64>,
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
}

impl FilterProgram {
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
        Ok(FilterEvaluator { program: self, states, rows, row_passed, column_serial: 0 })
    }
}

impl FilterEvaluator<'_> {
    /// What a scan carries to its next page.
    pub fn state(&self) -> Vec<u64> {
        [self.rows, self.row_passed.into()].into_iter().chain(self.states.iter().map(|slot| slot.count)).collect()
    }

    pub fn can_stop(&self) -> bool {
        self.program.can_stop
    }

    pub fn start_row(&mut self, resumed: bool) {
        for (slot, node) in self.states.iter_mut().zip(&self.program.nodes) {
            slot.admits = None;
            if !resumed && matches!(node, Node::Count { .. }) {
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
        self.admit_node(self.program.root(), key)
    }

    fn admit_node(&mut self, node: usize, key: &[u8]) -> Result<bool, Need> {
        if let Some(admits) = self.states[node].admits {
            return Ok(admits);
        }
        let admits = match &self.program.nodes[node] {
            Node::Row(matcher) => matcher.matches(key),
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

    /// Shows a node the visible versions of the column that it asked for.
    pub fn show_column<'v>(&mut self, node: usize, versions: impl Iterator<Item = &'v CellVersion<&'v [u8]>>) {
        let (slot, mut versions) = (&mut self.states[node], versions.peekable());
        slot.admits = Some(match &self.program.nodes[node] {
            Node::Single { drop_if_missing, .. } if versions.peek().is_none() => !drop_if_missing,
            Node::Single { value, newest_only, .. } => {
                versions.take(if *newest_only { 1 } else { usize::MAX }).any(|version| value.matches(version.value))
            }
            Node::Dependent { value, .. } => {
                let matching =
                    versions.filter(|version| value.as_ref().is_none_or(|value| value.matches(version.value)));
                slot.timestamps = matching.map(|version| version.timestamp).collect();
                !slot.timestamps.is_empty()
            }
            _ => unreachable!("only these nodes ask for a column"),
        });
    }

    /// Prepares to [try](Self::try_cell) a `Skip`'s child on the whole row. Returns the counts that `end_trial`
    /// restores.
    pub fn start_trial(&mut self, node: usize) -> Vec<(usize, u64)> {
        let Node::Skip { first } = self.program.nodes[node] else { unreachable!("only this node asks for a trial") };
        let counting = (first..node).filter(|&inner| matches!(self.program.nodes[inner], Node::Count { .. }));
        counting.map(|inner| (inner, std::mem::take(&mut self.states[inner].count))).collect()
    }

    pub fn try_cell(&mut self, node: usize, cell: &Candidate) -> bool {
        self.column_serial += u64::from(cell.starts_column);
        self.test_node(node - 1, cell).is_some()
    }

    pub fn end_trial(&mut self, node: usize, counts: Vec<(usize, u64)>, passed: bool) {
        counts.into_iter().for_each(|(inner, count)| self.states[inner].count = count);
        self.states[node].admits = Some(passed);
    }

    /// Tests a cell of a row that was admitted.
    pub fn test(&mut self, cell: &Candidate) -> Option<Keep> {
        self.column_serial += u64::from(cell.starts_column);
        let keep = self.test_node(self.program.root(), cell);
        self.row_passed |= keep.is_some();
        keep
    }

    fn test_node(&mut self, node: usize, cell: &Candidate) -> Option<Keep> {
        let (slot, CellVersion { timestamp, value, .. }) = (&mut self.states[node], cell.version);
        let passes = match &self.program.nodes[node] {
            _ if slot.admits != Some(true) => false,
            Node::Strip(keep) => return Some(*keep),
            Node::Count { columns, one_version } => {
                let is_new = std::mem::replace(&mut slot.counted_column, self.column_serial) != self.column_serial;
                slot.count = slot.count.saturating_add(is_new.into());
                (is_new || !one_version) && columns.contains(&slot.count.wrapping_sub(1))
            }
            Node::Page(_) | Node::Row(_) => true,
            Node::Families(passed) => passed[cell.family],
            Node::Qualifier(matcher) => matcher.matches(cell.qualifier),
            Node::Qualifiers(ranges) => {
                let next = ranges.partition_point(|range| !range.ends_after(cell.qualifier));
                ranges.get(next).is_some_and(|range| range.contains(cell.qualifier))
            }
            Node::Timestamps(timestamps) => timestamps.binary_search(timestamp).is_ok(),
            Node::Value(column, matcher) => {
                column.as_ref().is_none_or(|column| cell.is_in(column)) && matcher.matches(value)
            }
            Node::Single { column, exclude, .. } => !(*exclude && cell.is_in(column)),
            Node::Dependent { column, exclude, .. } => {
                !(*exclude && cell.is_in(column))
                    && slot.timestamps.binary_search_by(|known| timestamp.cmp(known)).is_ok()
            }
            Node::Skip { .. } => return self.test_node(node - 1, cell),
            Node::While => {
                let keep = (slot.count == 0).then(|| self.test_node(node - 1, cell)).flatten();
                self.states[node].count = keep.is_none().into();
                return keep;
            }
            Node::And(children) => {
                return children
                    .iter()
                    .try_fold(Keep::Value, |keep, &child| Some(keep.max(self.test_node(child, cell)?)));
            }
            Node::Or(children) => return children.iter().filter_map(|&child| self.test_node(child, cell)).max(),
        };
        passes.then_some(Keep::Value)
    }
}
