//! Numbered rows whose values can be checked. The scenarios of the simulator use this file too.

use terrace_client::{Mutation, Scan, Table};

use crate::scan;

pub fn key(n: u64) -> String {
    format!("row{n:06}")
}

/// A kibibyte that does not compress.
pub fn value(n: u64) -> Vec<u8> {
    (0..64).flat_map(|at| xxhash_rust::xxh3::xxh3_128_with_seed(&[at], n).to_le_bytes()).collect()
}

/// Writes these rows in order, in small batches.
pub async fn fill(table: &Table, rows: impl IntoIterator<Item = u64>) {
    for batch in rows.into_iter().collect::<Vec<_>>().chunks(32) {
        let results = table.batch(batch.iter().map(|&n| Mutation::new(key(n)).put("f", "q", value(n)))).await;
        results.into_iter().for_each(|result| drop(result.unwrap()));
    }
}

/// Checks that the table has these rows, and no others.
pub async fn expect(table: &Table, rows: std::ops::Range<u64>) {
    let found = scan(table, Scan::new()).await;
    assert_eq!(found.len() as u64, rows.end - rows.start, "rows in {}", table.name());
    for (row, n) in found.iter().zip(rows) {
        assert!(row.key == key(n) && row.value("f", "q") == Some(&value(n)), "row {n} of {}", table.name());
    }
}
