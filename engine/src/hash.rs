//! Hash functions that several layers share.

use std::cell::Cell;

/// The hash of a row key. It is part of the SST format, since Bloom filters are built from it.
pub(crate) fn hash_row(row: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(row)
}

/// True once in `calls` calls on average. The draw is pseudo-random, so a periodic workload cannot align with it.
pub(crate) fn one_in(calls: u8) -> bool {
    thread_local!(static DRAWS: Cell<u64> = const { Cell::new(0) });
    mix(DRAWS.replace(DRAWS.get() + 1)).is_multiple_of(calls.into())
}

/// Makes every bit of the result depend on every bit of `word`.
pub(crate) fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let word = (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    word ^ word >> 32
}
