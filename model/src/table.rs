//! The reference for a whole table, whose caller knows the time of each operation.

use std::collections::BTreeMap;

use bytes::Bytes;
use terrace_common::{Family, KeyRange, Mutation, Outcome, Row, Select};

use crate::{FilterModel, RowModel};

#[derive(Debug, Default)]
pub struct Model {
    families: Vec<Family>,
    rows: BTreeMap<Bytes, RowModel>,
}

impl Model {
    /// `None` if the mutation is refused.
    pub fn mutate(&mut self, mutation: &Mutation, now: u64) -> Option<Outcome> {
        self.rows.entry(mutation.row.clone()).or_default().mutate(&self.families, mutation, now, now)
    }

    /// A family that is not in `kept` loses its data.
    pub fn alter(&mut self, families: Vec<Family>, kept: &[String], now: u64) {
        self.rows.values_mut().for_each(|row| row.alter(&self.families, kept, now));
        self.families = families;
    }

    pub fn delete_range(&mut self, range: &KeyRange) {
        self.rows.retain(|key, _| !range.contains(key));
    }

    pub fn scan(&self, range: &KeyRange, reverse: bool, select: &Select, now: u64) -> Vec<Row> {
        let mut rows: Vec<_> = self.rows.iter().filter(|(key, _)| range.contains(key)).collect();
        if reverse {
            rows.reverse();
        }
        let mut filter = FilterModel::new(select, reverse);
        let read = |(key, row): (&Bytes, &RowModel)| {
            Row::new(key.clone(), filter.row(key, row.visible(&self.families, &select.time_range, now)))
        };
        rows.into_iter().map(read).filter(|row| !row.cells.is_empty()).collect()
    }
}
