//! The rows of the store workload: 1,000 incompressible bytes under a hashed key of 16.

use terrace_client::{Error, Family, Mutation, NewTable, Result, Row};
use terrace_common::Op;
use terrace_common::text::quote;

use crate::workload::{FAMILY, Lengths, Records, mix};

const KEY_BYTES: usize = 16;
const VALUE_BYTES: usize = 1000;
/// What a row counts as in every rate and ratio. Column names and timestamps are the store's overhead.
pub(super) const ROW_BYTES: f64 = (KEY_BYTES + VALUE_BYTES) as f64;

const FAMILIES: [&str; 3] = [FAMILY, "g", "h"];

/// Distinct records have distinct keys, because `mix` is a bijection.
pub(super) fn key(record: u64) -> String {
    hex(mix(record))
}

fn hex(hash: u64) -> String {
    format!("{hash:0KEY_BYTES$x}")
}

pub(super) struct Dataset {
    pub rows: u64,
    /// The value is divided evenly among them.
    families: &'static [&'static str],
    records: Records,
    /// The hash of every key, sorted, so that a scan can be checked for missing rows.
    hashes: Vec<u64>,
}

impl Dataset {
    /// Takes one to three families.
    pub fn new(rows: u64, families: usize) -> Self {
        let mut hashes: Vec<_> = (0..rows).map(mix).collect();
        hashes.sort_unstable();
        Self { rows, families: &FAMILIES[..families], records: records(rows, families), hashes }
    }

    /// For the clients of [`crate::workload`], which know only tables of one family.
    pub fn records(&self) -> Records {
        records(self.rows, 1)
    }

    /// A table whose regions divide the keys evenly.
    pub fn table(&self, name: &str, regions: u64) -> NewTable {
        let table = self.families.iter().map(|name| Family::new(*name)).fold(NewTable::new(name), NewTable::family);
        (1..regions).map(|region| hex(u64::MAX / regions * region)).fold(table, NewTable::split)
    }

    /// Writes a whole row. Each `generation` has different values.
    pub fn put(&self, key: &str, generation: u32) -> Mutation {
        let mut row = Mutation::new(key);
        for (field, family) in self.families.iter().enumerate() {
            for op in self.records.update(key, field, generation).ops {
                let Op::Put { qualifier, value, .. } = op else { unreachable!("an update is a put") };
                row = row.put(family, qualifier, value);
            }
        }
        row
    }

    /// The keys from `start` on, in order. An empty `start` gives all of them.
    pub fn keys_from(&self, start: &str) -> impl Iterator<Item = String> {
        let first = self.hashes.partition_point(|hash| hex(*hash).as_str() < start);
        self.hashes[first..].iter().copied().map(hex)
    }

    /// Fails unless `found` is the row `key`, as `generation` wrote it.
    pub fn check(&self, key: &str, generation: u32, found: Option<&Row>) -> Result<()> {
        let wrong = |problem| Err(Error::corrupt(format!("the benchmark wrote row {}, and {problem}", quote(key))));
        let Some(row) = found.filter(|row| row.key == key) else { return wrong("a read did not find it") };
        self.records.check(row)?;
        // `Records` begins a value with the stamp of its write, and accepts any stamp.
        if !row.cells.iter().all(|cell| cell.value.starts_with(&generation.to_le_bytes())) {
            return wrong("a read returned an older value");
        }
        Ok(())
    }
}

fn records(rows: u64, families: usize) -> Records {
    Records::new(rows, families, Lengths::Fixed(VALUE_BYTES / families)).with_keys(key)
}

#[cfg(test)]
mod tests {
    use terrace_client::Cell;

    use super::*;

    #[test]
    fn a_missing_other_or_stale_row_fails_the_check() {
        let dataset = Dataset::new(10, 3);
        let cell = |op| match op {
            Op::Put { family, qualifier, value, .. } => Cell::new(family.into(), qualifier, 1, value),
            other => panic!("{other:?} is no put"),
        };
        let row = Row::new(key(1).into(), dataset.put(&key(1), 2).ops.into_iter().map(cell).collect());
        assert_eq!(Vec::from_iter(row.cells.iter().map(|cell| &*cell.family)), FAMILIES);
        dataset.check(&key(1), 2, Some(&row)).unwrap();
        assert!(dataset.check(&key(1), 2, None).is_err());
        assert!(dataset.check(&key(2), 2, Some(&row)).is_err());
        assert!(dataset.check(&key(1), 3, Some(&row)).is_err());
    }
}
