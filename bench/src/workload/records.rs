//! The keys and values of a benchmark's table.
//!
//! A value begins with a stamp that tells one write from another. The rest is noise that follows from the key,
//! the field and the stamp, so a reader can check every byte and remember nothing. It does not compress.

use std::sync::Arc;

use terrace_client::{Bytes, Cell, Error, Mutation, Result, Row};
use terrace_common::Op;
use terrace_common::text::quote;

pub const FAMILY: &str = "f";

/// How long values are. A field keeps its length when it is updated.
#[derive(Debug, Clone, Copy)]
pub enum Lengths {
    Fixed(usize),
    /// 80% from 100 to 500 bytes, 15% up to 4 KiB and 5% up to 64 KiB, log-uniform within each band.
    Mixed,
}

pub struct Records {
    /// How many are loaded before a run.
    pub count: u64,
    /// Sorted as the cells of a row are.
    qualifiers: Vec<String>,
    lengths: Lengths,
    keys: fn(u64) -> String,
}

impl Records {
    pub fn new(count: u64, fields: usize, lengths: Lengths) -> Self {
        let mut qualifiers: Vec<_> = (0..fields).map(|field| format!("field{field}")).collect();
        qualifiers.sort();
        Self { count, qualifiers, lengths, keys: Self::key }
    }

    /// Replaces YCSB's keys.
    pub fn with_keys(self, keys: fn(u64) -> String) -> Self {
        Self { keys, ..self }
    }

    /// The key of a record in this table.
    pub fn key_of(&self, record: u64) -> String {
        (self.keys)(record)
    }

    /// YCSB's key for a record.
    pub fn key(record: u64) -> String {
        format!("user{}", fnv1a(&record.to_le_bytes()))
    }

    pub fn fields(&self) -> usize {
        self.qualifiers.len()
    }

    /// The bytes of a record's key, qualifiers and values.
    pub fn size(&self, key: &str) -> usize {
        let field =
            |(field, qualifier): (_, &String)| qualifier.len() + self.length(seed(fnv1a(key.as_bytes()), field));
        key.len() + self.qualifiers.iter().enumerate().map(field).sum::<usize>()
    }

    /// The size of all the records that are loaded.
    pub fn total_size(&self) -> u64 {
        (0..self.count).map(|record| self.size(&self.key_of(record)) as u64).sum()
    }

    /// Writes every field of a record, with plain puts as YCSB does.
    pub fn insert(&self, key: &str) -> Mutation {
        (0..self.fields()).fold(Mutation::new(key), |mutation, field| self.put(mutation, field, 0))
    }

    pub fn update(&self, key: &str, field: usize, stamp: u32) -> Mutation {
        self.put(Mutation::new(key), field, stamp)
    }

    /// For a store of plain keys and values: the value that a write to a record of one field puts.
    pub fn plain_value(mutation: &Mutation) -> &[u8] {
        match &mutation.ops[..] {
            [Op::Put { value, .. }] => value,
            _ => panic!("a record of one field is written by one put"),
        }
    }

    /// The record that such a key and value stand for.
    pub fn plain_row(key: Bytes, value: Bytes) -> Row {
        thread_local!(static NAME: Arc<str> = FAMILY.into());
        Row::new(key, vec![Cell::new(NAME.with(Arc::clone), Bytes::from_static(b"field0"), 0, value)])
    }

    /// Refuses a row unless it has every field, each as some write to this row and field left it.
    pub fn check(&self, row: &Row) -> Result<()> {
        let wrong = |problem| Err(Error::corrupt(format!("the benchmark read row {} {problem}", quote(&row.key))));
        if row.cells.len() != self.fields() {
            return wrong(format!("with {} fields instead of {}", row.cells.len(), self.fields()));
        }
        let (key_hash, mut expected) = (fnv1a(&row.key), Vec::new());
        for (field, (cell, qualifier)) in row.cells.iter().zip(&self.qualifiers).enumerate() {
            let mut stamp = [0; 4];
            stamp.iter_mut().zip(&cell.value).for_each(|(byte, stored)| *byte = *stored);
            self.fill(&mut expected, seed(key_hash, field), stamp);
            if cell.qualifier != qualifier.as_bytes() || cell.value != expected {
                return wrong(format!("with a value that was never written to {qualifier}"));
            }
        }
        Ok(())
    }

    fn put(&self, mutation: Mutation, field: usize, stamp: u32) -> Mutation {
        let mut value = Vec::new();
        self.fill(&mut value, seed(fnv1a(mutation.row()), field), stamp.to_le_bytes());
        mutation.put(FAMILY, &self.qualifiers[field], value)
    }

    fn fill(&self, value: &mut Vec<u8>, seed: u64, mut stamp: [u8; 4]) {
        let length = self.length(seed);
        // The stamp takes at most half of a short value, so that the other half can be checked.
        let stamped = stamp.len().min(length / 2);
        stamp[stamped..].fill(0);
        let mut state = seed ^ mix(u32::from_le_bytes(stamp).into());
        value.resize(length.next_multiple_of(8), 0);
        for word in value.as_chunks_mut().0 {
            state = state.wrapping_add(GOLDEN_RATIO);
            *word = mix(state).to_le_bytes();
        }
        value.truncate(length);
        value[..stamped].copy_from_slice(&stamp[..stamped]);
    }

    fn length(&self, seed: u64) -> usize {
        match self.lengths {
            Lengths::Fixed(length) => length,
            Lengths::Mixed => {
                let (low, high): (f64, f64) = match (seed >> 32) % 100 {
                    ..80 => (100.0, 500.0),
                    80..95 => (500.0, 4096.0),
                    _ => (4096.0, 65536.0),
                };
                (low * (high / low).powf(f64::from(seed as u32) / f64::from(u32::MAX))) as usize
            }
        }
    }
}

pub fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3))
}

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

fn seed(key_hash: u64, field: usize) -> u64 {
    mix(key_hash.wrapping_add(GOLDEN_RATIO.wrapping_mul(field as u64)))
}

/// The output function of SplitMix64.
pub fn mix(x: u64) -> u64 {
    let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// The row that a mutation of puts would leave in an empty table.
    pub fn row_of(mutation: Mutation) -> Row {
        let cells = mutation.ops.into_iter().map(|op| match op {
            Op::Put { family, qualifier, value, .. } => Cell::new(family.into(), qualifier, 1, value),
            other => panic!("{other:?} is no put"),
        });
        Row::new(mutation.row, cells.collect())
    }

    #[test]
    fn a_key_is_the_decimal_hash_of_its_number() {
        assert_eq!(fnv1a(b"foobar"), 0x8594_4171_f739_67e8);
        assert_eq!(Records::key(0), "user12161962213042174405");
    }

    #[test]
    fn what_was_written_passes_the_check() {
        for lengths in [Lengths::Fixed(1), Lengths::Fixed(5), Lengths::Fixed(100), Lengths::Mixed] {
            let records = Records::new(1, 12, lengths);
            let mut row = row_of(records.insert("user1"));
            assert!(row.cells.is_sorted_by_key(|cell| cell.qualifier.clone()));
            assert_eq!(records.size("user1") + 12 * Cell::OVERHEAD_BYTES, row.size());
            records.check(&row).unwrap();
            row.cells[3] = row_of(records.update("user1", 3, 0xdead_beef)).cells.remove(0);
            records.check(&row).unwrap();
        }
    }

    #[test]
    fn a_wrong_byte_length_field_or_row_fails_the_check() {
        let records = Records::new(1, 2, Lengths::Fixed(21));
        let good = row_of(records.insert("user1"));
        let fails = |change: &dyn Fn(&mut Row)| {
            let mut row = good.clone();
            change(&mut row);
            records.check(&row).is_err()
        };
        for at in 0..21 {
            let mut value = good.cells[1].value.to_vec();
            value[at] ^= 1;
            assert!(fails(&|row| row.cells[1].value = value.clone().into()), "byte {at}");
        }
        assert!(fails(&|row| row.cells[0].value.truncate(20)));
        assert!(fails(&|row| row.cells[0].value = good.cells[1].value.clone()));
        assert!(fails(&|row| row.cells[0].qualifier = "other".into()));
        assert!(fails(&|row| row.cells.truncate(1)));
        assert!(fails(&|row| row.key = "user2".into()));
    }

    #[test]
    fn mixed_lengths_fall_log_uniformly_into_their_bands() {
        let records = Records::new(1, 1, Lengths::Mixed);
        let lengths: Vec<_> = (0..50_000).map(|hash| records.length(seed(hash, 0))).collect();
        // 224, 1,431 and 16,384 are the geometric middles of the bands.
        for (below, share) in [(100, 0.0), (224, 0.4), (500, 0.8), (1431, 0.875), (4096, 0.95), (16_384, 0.975)] {
            let found = lengths.iter().filter(|length| **length < below).count() as f64 / lengths.len() as f64;
            assert!((found - share).abs() < 0.007, "{found} of the lengths are below {below}");
        }
        assert!(lengths.iter().all(|length| *length <= 65_536));
    }
}
