//! What the fuzz targets share, and the target for the filter language. `fuzz/` runs the targets under libFuzzer, and
//! each crate's tests run that crate's targets on inputs from [`mutations`].

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::filter::Progress;
use crate::{Compare, Filter};

/// Copies of `original` with a few bytes changed, added, removed or repeated. They are the same in every run.
pub fn mutations(original: &[u8], count: u64) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|seed| {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut bytes = original.to_vec();
        for _ in 0..random.random_range(1..6) {
            let at = random.random_range(0..bytes.len());
            let from = random.random_range(0..bytes.len());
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

/// Applies `input` to `bytes` as a list of three-byte changes: a `u16` offset and the new byte. With this, a target for a
/// checksummed format can start from an intact file, patch it, and then recompute the checksums.
pub fn patch(bytes: &mut [u8], input: &[u8]) {
    for &[low, high, value] in input.as_chunks().0 {
        bytes[usize::from(u16::from_le_bytes([low, high])) % bytes.len()] = value;
    }
}

/// Asserts that a valid filter is unchanged by being printed and parsed again, and runs its comparators on the input.
pub fn filter(input: &[u8]) {
    let Ok(filter) = Filter::parse(input) else { return };
    if filter.validate().is_ok() {
        assert_eq!(Filter::parse(filter.to_text()).as_ref(), Ok(&filter));
    }
    let mut unvisited = vec![&filter];
    while let Some(filter) = unvisited.pop() {
        unvisited.extend(filter.children());
        if let Some(comparator) = filter.comparator() {
            let matcher = comparator.matcher(Compare::Equal).expect("the parser has compiled it");
            // A search that ran to its limit would take too long here, so it gets one slice.
            let _ = matcher.poll_matches(input, &mut Progress::default(), |_| true);
        }
    }
}

#[test]
fn mutated_filters_are_refused_or_printed_back() {
    let texts = [
        "SKIP (ValueFilter(!=, 'binary:it''s') OR ColumnRangeFilter('a', true, 'b', false)) AND PageFilter(12)",
        "WHILE SingleColumnValueFilter('f', 'q', =, 'regexstring:^a(b|c)*$', true, false) OR TimestampsFilter(1, 2)",
        "FuzzyRowFilter('a?c', '010') OR MultiRowRangeFilter('a', 'b', 'x', '') OR RandomRowFilter(0.25)",
        "ColumnPaginationFilter(2, 'q') AND FirstKeyValueMatchingQualifiersFilter('a') AND RowFilter(=, 'bitand:x')",
        "ValueFilter(<, 'long:-7') OR ValueFilter(>, 'bigdecimal:-1.50e3') OR RowFilter(=, 'binarycomponent:3:ab')",
        r"RowFilter(=, 'javaregex:34:UTF-8:(?<n>[a-z&&[^\Qb\E]]++)\k<n>(?<!\x{e9}|\07){1,3}?(?m-i:^\u00e9.*$)|\Z')",
    ];
    texts.iter().flat_map(|text| mutations(text.as_bytes(), 3000)).for_each(|input| filter(&input));
}
