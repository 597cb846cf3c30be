//! What the fuzz targets share, and the target for the filter language. `fuzz/` runs the targets under libFuzzer, and
//! each crate's tests run its own on inputs from [`mutations`].

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::Filter;

/// Copies of `original` with a few bytes changed, added, removed or repeated. They are the same in every run.
pub fn mutations(original: &[u8], count: u64) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|seed| {
        let (mut random, mut bytes) = (SmallRng::seed_from_u64(seed), original.to_vec());
        for _ in 0..random.random_range(1..6) {
            let [at, from] = [0; 2].map(|_| random.random_range(0..bytes.len()));
            match random.random_range(0..6) {
                0 => bytes.insert(at, random.random()),
                1 if bytes.len() > 1 => drop(bytes.remove(at)),
                2 => drop(bytes.splice(at..at, bytes[from..bytes.len().min(from + 12)].to_vec())),
                _ => bytes[at] = random.random(),
            }
        }
        bytes
    })
}

/// Reads `input` as changes to `bytes`, each a place of two bytes and a value. So a target for a format with
/// checksums can start from a sound file, and put the checksums right afterwards.
pub fn patch(bytes: &mut [u8], input: &[u8]) {
    for &[low, high, value] in input.as_chunks().0 {
        bytes[usize::from(u16::from_le_bytes([low, high])) % bytes.len()] = value;
    }
}

/// A filter that parses is printed as text that means the same.
pub fn filter(input: &[u8]) {
    let Ok(filter) = Filter::parse(input) else { return };
    if filter.validate().is_ok() {
        assert_eq!(Filter::parse(filter.to_text()), Ok(filter));
    }
}

#[test]
fn mutated_filters_are_refused_or_printed_back() {
    let texts = [
        "SKIP (ValueFilter(!=, 'binary:it''s') OR ColumnRangeFilter('a', true, 'b', false)) AND PageFilter(12)",
        "WHILE SingleColumnValueFilter('f', 'q', =, 'regexstring:^a(b|c)*$', true, false) OR TimestampsFilter(1, 2)",
    ];
    texts.iter().flat_map(|text| mutations(text.as_bytes(), 3000)).for_each(|input| filter(&input));
}
