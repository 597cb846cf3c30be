//! Turns the edits of a batch into mutations that can be applied any number of times.
//!
//! Repeating the edits as they came could lose data: a put that a later edit deletes would first push the column's oldest
//! version out. So a row gets all its deletes, and then only the puts that outlive the batch.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use terrace_client::{Cell, Filter, Mutation, Result, Select, Table, limits};
use terrace_common::Op;

use super::edit::Edit;
use crate::rpc::cells::CellType;

/// A family and a qualifier.
type Column = (String, Bytes);

/// What a batch does to one row.
#[derive(Default)]
pub struct RowEdits {
    row: Bytes,
    families_up_to: BTreeMap<String, u64>,
    family_versions: BTreeSet<(String, u64)>,
    columns_up_to: BTreeMap<Column, u64>,
    versions: BTreeSet<(Column, u64)>,
    puts: BTreeMap<(Column, u64), (Bytes, Option<Duration>)>,
}

pub fn by_row(edits: Vec<Edit>) -> impl Iterator<Item = RowEdits> {
    let mut rows = BTreeMap::new();
    for edit in edits.into_iter().rev() {
        let new = |row: &Bytes| RowEdits { row: row.clone(), ..RowEdits::default() };
        rows.entry(edit.row.clone()).or_insert_with_key(new).add_earlier(edit);
    }
    rows.into_values()
}

impl RowEdits {
    fn add_earlier(&mut self, Edit { family, qualifier, timestamp, kind, value, ttl, .. }: Edit) {
        let raise = |up_to: &mut u64| *up_to = timestamp.max(*up_to);
        match kind {
            CellType::DeleteFamily => raise(self.families_up_to.entry(family).or_default()),
            CellType::DeleteColumn => raise(self.columns_up_to.entry((family, qualifier)).or_default()),
            CellType::DeleteFamilyVersion => drop(self.family_versions.insert((family, timestamp))),
            CellType::DeleteVersion => drop(self.versions.insert(((family, qualifier), timestamp))),
            CellType::Put => {
                let version = ((family.clone(), qualifier), timestamp);
                let is_deleted = self.families_up_to.get(&family).max(self.columns_up_to.get(&version.0))
                    >= Some(&timestamp)
                    || self.versions.contains(&version)
                    || self.family_versions.contains(&(family, timestamp));
                if !is_deleted {
                    self.puts.entry(version).or_insert((value, ttl));
                }
            }
        }
    }

    /// Terrace cannot delete one timestamp throughout a family, so this looks up the columns that have it. Nothing else
    /// writes to the row meanwhile.
    pub async fn find_family_versions(&mut self, table: &Table) -> Result<()> {
        for (family, timestamp) in std::mem::take(&mut self.family_versions) {
            let select = Select::new().family(&family).time_range(timestamp..=timestamp);
            let found = table.get_with(&self.row, &select.filter(Filter::KeyOnly { length_as_value: false })).await?;
            let cells = found.into_iter().flat_map(|row| row.cells);
            self.versions.extend(cells.map(|cell| ((family.clone(), cell.qualifier), timestamp)));
        }
        Ok(())
    }

    /// One mutation, unless it would be too large or its puts differ in their times to live.
    pub fn into_mutations(self) -> Vec<Mutation> {
        let families = self.families_up_to.into_iter().map(|(family, at)| Op::DeleteFamily { family, up_to: Some(at) });
        let columns = self.columns_up_to.into_iter();
        let columns = columns.map(|((family, qualifier), at)| Op::DeleteColumn { family, qualifier, up_to: Some(at) });
        let versions = self.versions.into_iter();
        let versions =
            versions.map(|((family, qualifier), at)| Op::DeleteVersion { family, qualifier, timestamp: Some(at) });
        let deletes = families.chain(columns).chain(versions).map(|delete| (delete, 0, None));
        let puts = self.puts.into_iter().map(|(((family, qualifier), at), (value, ttl))| {
            let bytes = value.len();
            (Op::Put { family, qualifier, timestamp: Some(at), value }, bytes, ttl)
        });

        let (mut mutations, mut bytes) = (Vec::<Mutation>::new(), 0);
        for (op, value_bytes, ttl) in deletes.chain(puts) {
            match mutations.last_mut().filter(|last| last.ttl == ttl && bytes < limits::MUTATION_BYTES / 2) {
                Some(last) => bytes += push(last, op),
                None => {
                    let mut mutation = Mutation::new(&self.row);
                    mutation.ttl = ttl;
                    bytes = push(&mut mutation, op);
                    mutations.push(mutation);
                }
            }
            bytes += value_bytes;
        }
        mutations
    }
}

/// Returns the size of the step without its value.
fn push(mutation: &mut Mutation, op: Op) -> usize {
    let bytes = Cell::OVERHEAD_BYTES + op.family().map_or(0, str::len) + op.qualifier().map_or(0, Bytes::len);
    mutation.ops.push(op);
    bytes
}
