//! The parts of HBase's reads that Terrace's [`Select`] lacks: a time range for each family, and an offset and a limit
//! on the cells of each family. The servers are asked for more cells, and the gateway *trims* them.

use std::collections::BTreeMap;
use std::ops::Range;

use terrace_client::{Bytes, Cell, Error, Filter, Result, Row, Select};

#[derive(Debug, Default)]
pub struct PerFamily {
    /// These replace the time range of the `Select`.
    pub time_ranges: BTreeMap<String, Range<u64>>,
    pub offset: u32,
    pub limit: Option<u32>,
}

/// Trims rows, which may come in pieces.
#[derive(Debug)]
pub struct Trim {
    per_family: PerFamily,
    time_range: Range<u64>,
    versions: u32,
    /// The row and the column of the last cell that was within its time range.
    last: Option<(Bytes, Cell)>,
    /// How many cells of that column, and of that family, have been counted.
    column_cells: u64,
    family_cells: u64,
}

impl PerFamily {
    /// What to ask the servers for, and how to trim their answer, if at all.
    pub fn plan(mut self, mut select: Select) -> Result<(Select, Option<Trim>)> {
        if let Some(range) = self.common_time_range(&select) {
            select.time_range = range;
            self.time_ranges.clear();
        }
        if self.time_ranges.is_empty() && self.offset == 0 && self.limit.is_none() {
            return Ok((select, None));
        }
        let (time_range, versions) = (select.time_range.clone(), select.versions);
        if !self.time_ranges.is_empty() {
            if !select.filter.as_ref().is_none_or(judges_each_cell_alone) {
                return Err(Error::invalid(
                    "families with different time ranges cannot be read with a filter that counts cells, or that judges \
                     a row by its cells: read each family apart",
                ));
            }
            for range in self.time_ranges.values() {
                select.time_range = select.time_range.start.min(range.start)..select.time_range.end.max(range.end);
            }
            select.versions = u32::MAX;
        }
        Ok((
            select,
            Some(Trim { per_family: self, time_range, versions, last: None, column_cells: 0, family_cells: 0 }),
        ))
    }

    /// The time range of all families that `select` reads, if they are known to have the same.
    fn common_time_range(&self, select: &Select) -> Option<Range<u64>> {
        let mut ranges = select.columns.iter().map(|it| self.time_ranges.get(&it.family).unwrap_or(&select.time_range));
        let first = ranges.next()?;
        ranges.all(|range| range == first).then(|| first.clone())
    }
}

/// Whether cells that are trimmed afterwards make no difference to what `filter` passes.
fn judges_each_cell_alone(filter: &Filter) -> bool {
    match filter {
        Filter::And(inner) | Filter::Or(inner) => inner.iter().all(judges_each_cell_alone),
        Filter::KeyOnly { .. } | Filter::Timestamps(_) | Filter::Value(..) | Filter::ColumnValue { .. } => true,
        Filter::Prefix(_) | Filter::InclusiveStop(_) | Filter::Row(..) | Filter::Family(..) | Filter::Qualifier(..) => {
            true
        }
        Filter::ColumnPrefix(_) | Filter::MultipleColumnPrefix(_) | Filter::ColumnRange(..) => true,
        Filter::MultiRowRange(_) | Filter::FuzzyRow(_) | Filter::RandomRow { .. } => true,
        _ => false,
    }
}

impl Trim {
    /// Removes the cells that were not asked for, which may be all.
    pub fn apply(&mut self, row: &mut Row) {
        row.cells.retain(|cell| self.keeps(&row.key, cell));
        if !row.partial {
            self.last = None;
        }
    }

    fn keeps(&mut self, key: &Bytes, cell: &Cell) -> bool {
        let PerFamily { time_ranges, offset, limit } = &self.per_family;
        if !time_ranges.get(&*cell.family).unwrap_or(&self.time_range).contains(&cell.timestamp) {
            return false;
        }
        match self.last.replace((key.clone(), cell.clone())) {
            Some((row, last)) if row == key && last.family == cell.family => {
                self.column_cells = if last.qualifier == cell.qualifier { self.column_cells + 1 } else { 1 };
            }
            _ => (self.column_cells, self.family_cells) = (1, 0),
        }
        if self.column_cells > self.versions.into() {
            return false;
        }
        self.family_cells += 1;
        let place = self.family_cells.saturating_sub((*offset).into());
        place > 0 && limit.is_none_or(|limit| place <= limit.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Trims pieces of one row. A cell reads like `fa3`: its family, its qualifier and its timestamp.
    fn trimmed(trim: &mut Trim, pieces: &[&str]) -> String {
        let cell =
            |it: &str| Cell::new(it[..1].into(), it[1..2].to_owned().into(), it[2..].parse().unwrap(), Bytes::new());
        let mut kept = Vec::new();
        for (number, piece) in pieces.iter().enumerate() {
            let mut row = Row::new("r".into(), piece.split(' ').map(cell).collect());
            row.partial = number + 1 < pieces.len();
            trim.apply(&mut row);
            kept.extend(row.cells.iter().map(|it| format!("{}{}{}", it.family, it.qualifier[0] as char, it.timestamp)));
        }
        kept.join(" ")
    }

    fn f_before_3() -> PerFamily {
        PerFamily { time_ranges: [("f".to_owned(), 0..3)].into(), ..PerFamily::default() }
    }

    #[test]
    fn the_offset_and_the_limit_count_the_cells_of_each_family_across_pieces() {
        let per_family = PerFamily { offset: 1, limit: Some(2), ..PerFamily::default() };
        let mut trim = per_family.plan(Select::new().versions(2)).unwrap().1.unwrap();
        for _row in 0..2 {
            assert_eq!(trimmed(&mut trim, &["fa2 fa1", "fb1 fc1 ga1", "gb1"]), "fa1 fb1 gb1");
        }
    }

    #[test]
    fn versions_are_counted_within_the_time_range_of_their_family() {
        let (select, trim) = f_before_3().plan(Select::new().time_range(4..9)).unwrap();
        assert_eq!((select.time_range, select.versions), (0..9, u32::MAX));
        assert_eq!(trimmed(&mut trim.unwrap(), &["fa5 fa2", "fa1 ga5 ga4 gb2"]), "fa2 ga5");
    }

    #[test]
    fn a_filter_that_counts_cells_needs_one_time_range_for_all_families_that_are_read() {
        let first_key = Select::new().family("f").filter(Filter::FirstKeyOnly);
        let (select, trim) = f_before_3().plan(first_key.clone()).unwrap();
        assert!(select.time_range == (0..3) && trim.is_none());
        assert!(f_before_3().plan(first_key.family("g")).unwrap_err().message().contains("read each family apart"));
    }
}
