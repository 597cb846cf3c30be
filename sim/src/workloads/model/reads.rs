//! Checks what a get, a scan or a count has returned against the ledger.

use std::collections::BTreeSet;
use std::time::Duration;

use terrace_client::{Bytes, Cell, Row, Scan};
use terrace_common::filter::depends_on_earlier_rows;
use terrace_model::FilterModel;

use super::ledger::{Ledger, Span, describe_cells, describe_span};

pub(super) enum Answer {
    Rows(Vec<Row>),
    /// The rows before a scan failed.
    FirstRows(Vec<Row>),
    Count(u64),
}

pub(super) struct Read {
    pub kind: &'static str,
    /// A get is a scan of one key. `reverse` means descending keys, whatever the table's order.
    pub scan: Scan,
    /// Each row must be as it was at some time in this span.
    pub as_of: Span,
    /// When the read ended, which may be later. Cells expire until then.
    pub returned: Duration,
    pub answer: Answer,
}

/// How many rows a check has compared with the model, and how many it could not.
#[derive(Default)]
pub(super) struct Coverage {
    pub checked: u64,
    pub unchecked: u64,
}

/// The row that is wrong, and how.
pub(super) type Mismatch = (Bytes, String);

/// Goes through a scan's rows in its order.
struct Walk<'a> {
    read: &'a Read,
    ledger: &'a Ledger,
    filter: FilterModel<'a>,
    /// Whether the filter depends on earlier rows, and it is uncertain what it has made of them.
    is_lost: bool,
}

impl Walk<'_> {
    /// The cells that the scan may return for the next row, or `None` if they are not all known.
    fn expected(&mut self, key: &Bytes) -> Option<Vec<Vec<Cell>>> {
        let Read { scan, as_of, returned, .. } = self.read;
        let views = self.ledger.views(key, &scan.select.time_range, as_of, &(as_of.start..*returned));
        let is_certain = views.is_complete && views.possible.len() == 1;
        self.is_lost |= !is_certain && scan.select.filter.as_ref().is_some_and(depends_on_earlier_rows);
        let is_known = views.is_complete && !self.is_lost;
        is_known.then(|| views.possible.into_iter().map(|columns| self.filter.row(key, columns)).collect())
    }
}

impl Read {
    pub fn check(&self, ledger: &Ledger) -> Result<Coverage, Mismatch> {
        let mut keys = self.scan.keys().map(|range| ledger.keys(&range)).unwrap_or_default();
        let filter = FilterModel::new(&self.scan.select, self.scan.reverse);
        let walk = Walk { read: self, ledger, filter, is_lost: false };
        if self.scan.reverse {
            keys.reverse();
        }
        let checked = match &self.answer {
            Answer::Rows(rows) => self.check_rows(walk, &keys, rows, self.scan.limit != Some(rows.len() as u64)),
            Answer::FirstRows(rows) => self.check_rows(walk, &keys, rows, false),
            Answer::Count(count) => self.check_count(walk, &keys, *count),
        };
        checked.map_err(|(key, wrong)| {
            let (span, history) = (describe_span(&self.as_of), ledger.history(&key, self.returned));
            (key, format!("a {} as of {span} {wrong}\nThe read is {:?}\n{history}", self.kind, self.scan))
        })
    }

    fn check_rows(
        &self,
        mut walk: Walk,
        keys: &[Bytes],
        rows: &[Row],
        reached_end: bool,
    ) -> Result<Coverage, Mismatch> {
        let known: BTreeSet<_> = keys.iter().collect();
        for (at, row) in rows.iter().enumerate() {
            let is_in_order =
                at == 0 || (rows[at - 1].key != row.key && (rows[at - 1].key > row.key) == self.scan.reverse);
            let is_within_limit = self.scan.limit.is_none_or(|limit| (at as u64) < limit);
            if !(known.contains(&row.key) && is_in_order && is_within_limit) || row.cells.is_empty() {
                let wrong = "has returned it empty, out of order, out of its range, past its limit or out of nowhere";
                return Err((row.key.clone(), format!("{wrong}: {}", describe_cells(&row.cells))));
            }
        }
        let (mut rows, mut coverage) = (rows.iter().peekable(), Coverage::default());
        for key in keys {
            if rows.peek().is_none() && !reached_end {
                break;
            }
            let seen = rows.next_if(|row| row.key == key).map_or(&[][..], |row| &row.cells);
            match walk.expected(key) {
                None => coverage.unchecked += 1,
                Some(expected) if expected.iter().any(|cells| cells == seen) => coverage.checked += 1,
                Some(expected) => {
                    let expected: Vec<_> = expected.iter().map(|cells| describe_cells(cells)).collect();
                    let wrong =
                        format!("has seen\n  {}\nExpected\n  {}", describe_cells(seen), expected.join("\nor\n  "));
                    return Err((key.clone(), wrong));
                }
            }
        }
        Ok(coverage)
    }

    fn check_count(&self, mut walk: Walk, keys: &[Bytes], count: u64) -> Result<Coverage, Mismatch> {
        let (mut certain, mut uncertain) = (Vec::new(), Vec::new());
        for key in keys {
            match walk.expected(key) {
                Some(expected) if expected.iter().all(Vec::is_empty) => {}
                Some(expected) if !expected.iter().any(Vec::is_empty) => certain.push(key),
                _ => uncertain.push(key),
            }
        }
        let limited = |rows: usize| self.scan.limit.unwrap_or(u64::MAX).min(rows as u64);
        if (limited(certain.len())..=limited(certain.len() + uncertain.len())).contains(&count) {
            return Ok(Coverage { checked: (keys.len() - uncertain.len()) as u64, unchecked: uncertain.len() as u64 });
        }
        let first = keys.first().cloned().unwrap_or_default();
        Err((first, format!("from this row on has counted {count}. Expected {certain:?}, and perhaps {uncertain:?}")))
    }
}
