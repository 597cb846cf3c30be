//! The sizes that Terrace accepts. A request that exceeds a limit is refused with an error that names the limit.

use crate::{Error, Result};

/// The longest row key, in bytes. A row key is never empty.
pub const ROW_KEY_BYTES: usize = 32_767;
/// The longest qualifier, in bytes.
pub const QUALIFIER_BYTES: usize = 65_535;
/// The longest value, in bytes.
pub const VALUE_BYTES: usize = 10 << 20;
/// The largest mutation of one row, in bytes.
pub const MUTATION_BYTES: usize = 64 << 20;
/// The largest row that a get returns, in bytes. Scans page through wider rows.
pub const GET_BYTES: usize = 256 << 20;
/// The highest number of conditions in one mutation.
pub const CONDITIONS: usize = 1024;
/// The highest number of mutations in one transaction.
pub const TRANSACTION_MUTATIONS: usize = 4000;
/// The highest number of reads in one transaction. Each row of a get counts as one, and so does each scan.
pub const TRANSACTION_READS: usize = 4000;
/// The most bytes that one transaction writes, and the most that it reads.
pub const TRANSACTION_BYTES: usize = 16 << 20;
/// The highest number of families in a table.
pub const FAMILIES: usize = 64;
/// The longest table or family name, in bytes.
pub const NAME_BYTES: usize = 255;
/// The longest filter, in bytes of the filter language, apart from its row ranges.
pub const FILTER_BYTES: usize = 64 << 10;
/// The highest number of ranges in all of a filter's `MultiRowRangeFilter`s.
pub const FILTER_ROW_RANGES: usize = 10_000;
/// The most bytes that those ranges take in the filter language.
pub const FILTER_ROW_RANGE_BYTES: usize = 512 << 10;
/// The deepest nesting of a filter.
pub const FILTER_DEPTH: usize = 64;
/// The highest timestamp of a cell.
pub const TIMESTAMP: u64 = i64::MAX as u64 - 1;

/// Refuses `what` if it is longer than `limit` bytes.
#[doc(hidden)]
pub fn check_size(what: &str, bytes: usize, limit: usize) -> Result<()> {
    if bytes <= limit {
        return Ok(());
    }
    let limit = match limit {
        _ if limit.is_multiple_of(1 << 20) => format!("{} MiB", limit >> 20),
        _ if limit.is_multiple_of(1 << 10) => format!("{} KiB", limit >> 10),
        _ => format!("{limit} bytes"),
    };
    Err(Error::invalid(format!("{what} is {bytes} bytes long, and the limit is {limit}")))
}

#[doc(hidden)]
pub fn check_row_key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(Error::invalid(format!("the row key is empty: it must be 1 to {ROW_KEY_BYTES} bytes long")));
    }
    check_size("the row key", key.len(), ROW_KEY_BYTES)
}

pub(crate) fn check_qualifier(qualifier: &[u8]) -> Result<()> {
    check_size("the qualifier", qualifier.len(), QUALIFIER_BYTES)
}
