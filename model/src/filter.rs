//! The reference for selections and filters. It is shown every row and cell, and skips nothing.

use std::collections::{HashMap, HashSet};
use std::ops::RangeBounds;

use bytes::Bytes;
use terrace_common::{Cell, Comparator, Compare, Filter, Select};

/// Nodes are told apart by their addresses.
type Id = *const Filter;

pub struct FilterModel<'a> {
    select: &'a Select,
    reverse: bool,
    returned: u64,
    stopped: HashSet<Id>,
    /// For the current row: all its visible cells, the selected ones, and what the nodes made of it.
    all: Vec<Cell>,
    selected: Vec<Vec<Cell>>,
    admitted: HashSet<Id>,
    shown: HashMap<Id, Vec<Cell>>,
}

fn compares(stored: &[u8], compare: &Compare, with: &Comparator) -> bool {
    with.matcher(*compare).unwrap().matches(stored).unwrap()
}

fn is_in(cell: &Cell, family: &str, qualifier: &Bytes) -> bool {
    *cell.family == *family && cell.qualifier == qualifier
}

impl<'a> FilterModel<'a> {
    pub fn new(select: &'a Select, reverse: bool) -> Self {
        let (returned, stopped, all, selected, admitted, shown) = Default::default();
        Self { select, reverse, returned, stopped, all, selected, admitted, shown }
    }

    /// Takes the visible versions of each column.
    pub fn row(&mut self, key: &Bytes, mut columns: Vec<Vec<Cell>>) -> Vec<Cell> {
        let select = self.select;
        self.all = columns.concat();
        let chosen = |cell: &Cell| {
            select.columns.iter().any(|c| *c.family == *cell.family && c.qualifiers.contains(&cell.qualifier))
        };
        columns.retain(|cells| select.columns.is_empty() || chosen(&cells[0]));
        self.selected = columns.clone();
        self.admitted.clear();
        self.shown.clear();
        if columns.is_empty() || select.filter.as_ref().is_some_and(|filter| !self.admit(filter, key)) {
            return Vec::new();
        }
        let mut passed = Vec::new();
        for cells in columns {
            let test = |mut cell: Cell| {
                cell.value = match select.filter.as_ref().map_or(Some(0), |filter| self.test(filter, &cell))? {
                    0 => cell.value,
                    1 => Bytes::new(),
                    _ => (cell.value.len() as u32).to_be_bytes().to_vec().into(),
                };
                Some(cell)
            };
            passed.extend(cells.into_iter().filter_map(test).take(select.versions as usize));
        }
        self.returned += u64::from(!passed.is_empty());
        passed
    }

    fn admit(&mut self, filter: &Filter, key: &Bytes) -> bool {
        let admits = match filter {
            Filter::Prefix(prefix) => key.starts_with(prefix),
            Filter::InclusiveStop(stop) => key == stop || (key < stop) != self.reverse,
            Filter::Row(compare, with) => compares(key, compare, with),
            Filter::MultiRowRange(ranges) => ranges.iter().any(|range| range.contains(key)),
            Filter::FuzzyRow(templates) => templates.iter().any(|template| {
                template.iter().enumerate().all(|(at, fixed)| fixed.is_none() || key.get(at) == fixed.as_ref())
            }),
            Filter::Page(rows) => self.returned < *rows,
            Filter::SingleColumnValue(test) | Filter::SingleColumnValueExclude(test) => {
                let cells = self.all.iter().filter(|cell| is_in(cell, &test.family, &test.qualifier));
                let results: Vec<_> =
                    cells.map(|cell| compares(&cell.value, &test.compare, &test.comparator)).collect();
                results
                    .first()
                    .map_or(!test.drop_if_missing, |&newest| newest || !test.newest_only && results.contains(&true))
            }
            Filter::DependentColumn { .. } => self.all.iter().any(|cell| is_reference(filter, cell)),
            Filter::Skip(inner) => {
                let versions = self.select.versions as usize;
                let cells: Vec<_> =
                    self.selected.iter().flat_map(|cells| cells.iter().take(versions).cloned()).collect();
                let passes = self.admit(inner, key) && cells.iter().all(|cell| self.test(inner, cell).is_some());
                self.shown.clear();
                passes
            }
            Filter::While(inner) => {
                if self.stopped.contains(&(filter as Id)) || !self.admit(inner, key) {
                    self.stopped.insert(filter);
                }
                !self.stopped.contains(&(filter as Id))
            }
            Filter::And(all) => all.iter().all(|child| self.admit(child, key)),
            Filter::Or(any) => any.iter().filter(|child| self.admit(child, key)).count() > 0,
            _ => true,
        };
        if admits {
            self.admitted.insert(filter);
        }
        admits
    }

    /// 0 keeps the value, 1 drops it, and 2 keeps its length.
    fn test(&mut self, filter: &Filter, cell: &Cell) -> Option<u8> {
        if !self.admitted.contains(&(filter as Id)) {
            return None;
        }
        let shown = self.shown.entry(filter).or_default();
        let is_new = shown.last().is_none_or(|last| !is_in(last, &cell.family, &cell.qualifier));
        if is_new {
            shown.push(cell.clone());
        }
        let column = shown.len() as u64 - 1;
        let passes = match filter {
            Filter::KeyOnly { length_as_value } => return Some(1 + u8::from(*length_as_value)),
            Filter::FirstKeyOnly => is_new && column == 0,
            Filter::ColumnCountGet(limit) => column < *limit,
            Filter::ColumnPagination { limit, offset } => is_new && (*offset..offset + limit).contains(&column),
            Filter::ColumnPaginationFrom { limit, qualifier } => {
                let counted = shown.iter().skip_while(|cell| cell.qualifier < qualifier).count() as u64;
                is_new && (1..=*limit).contains(&counted)
            }
            Filter::FirstKeyValueMatchingQualifiers(qualifiers) => {
                let first = shown.iter().position(|cell| qualifiers.contains(&cell.qualifier));
                first.is_none_or(|first| is_new && first as u64 == column)
            }
            Filter::ColumnPrefix(prefix) => cell.qualifier.starts_with(prefix),
            Filter::MultipleColumnPrefix(prefixes) => prefixes.iter().any(|prefix| cell.qualifier.starts_with(prefix)),
            Filter::ColumnRange(low, high) => (low.clone(), high.clone()).contains(&cell.qualifier),
            Filter::Timestamps(timestamps) => timestamps.contains(&cell.timestamp),
            Filter::Family(compare, with) => compares(cell.family.as_bytes(), compare, with),
            Filter::Qualifier(compare, with) => compares(&cell.qualifier, compare, with),
            Filter::Value(compare, with) => compares(&cell.value, compare, with),
            Filter::ColumnValue { family, qualifier, compare, comparator } => {
                is_in(cell, family, qualifier) && compares(&cell.value, compare, comparator)
            }
            Filter::SingleColumnValueExclude(test) => !is_in(cell, &test.family, &test.qualifier),
            Filter::DependentColumn { family, qualifier, drop, .. } => {
                !(*drop && is_in(cell, family, qualifier))
                    && self.all.iter().any(|other| is_reference(filter, other) && other.timestamp == cell.timestamp)
            }
            Filter::Skip(inner) => return self.test(inner, cell),
            Filter::While(inner) => {
                let kept = if self.stopped.contains(&(filter as Id)) { None } else { self.test(inner, cell) };
                if kept.is_none() {
                    self.stopped.insert(filter);
                }
                return kept;
            }
            Filter::And(all) => return all.iter().try_fold(0, |kept, child| Some(self.test(child, cell)?.max(kept))),
            Filter::Or(any) => return any.iter().filter_map(|child| self.test(child, cell)).max(),
            _ => true,
        };
        passes.then_some(0)
    }
}

fn is_reference(filter: &Filter, cell: &Cell) -> bool {
    let Filter::DependentColumn { family, qualifier, value, .. } = filter else { unreachable!() };
    is_in(cell, family, qualifier) && value.as_ref().is_none_or(|(compare, with)| compares(&cell.value, compare, with))
}
