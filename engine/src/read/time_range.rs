//! Which SSTs a scan with a time range can skip.
//!
//! A scan skips an SST if that SST, and every older SST of its tree with overlapping keys, has only timestamps below the
//! range. For each of its rows, that changes no version within the range:
//! - A floor or a complete fragment hides only versions of older fragments, and those are below the range too.
//! - Version limits, times to live and cutoffs keep a column's highest timestamps. So lower timestamps never decide
//!   whether a higher one is kept.
//!
//! The older SSTs matter because clients choose timestamps: one of them may hold a version in the range, which a newer
//! SST with only low timestamps has deleted. An SST above the range is never skipped, since its versions count against the
//! version limit and its floors hide older versions.

use crate::tree::{Run, RunFile};

/// Whether a scan of timestamps from `min_timestamp` on can skip `file`. `older` are the tree's runs after the file's own.
pub(super) fn can_skip(file: &RunFile, older: &[Run], min_timestamp: u64) -> bool {
    let is_below = |file: &RunFile| file.max_timestamp < min_timestamp;
    is_below(file) && older.iter().flat_map(|run| run.overlapping(&file.keys)).all(is_below)
}
