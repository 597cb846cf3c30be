//! The levels of an LSM tree.
//!
//! ```text
//! level 0      a stack of flushed runs               in the store, and pinned on local disk
//! levels 1-3   one run each: the fast levels         the same
//! level 4      a stack of runs of hot copies         the same
//! levels 5-6   one run each: the hot levels          the same
//! level 7      a stack of slow runs                  in the store only
//! level 8      the oldest slow run                   the same
//! ```
//!
//! A *stack* is a level whose runs may overlap one another. Levels 4 to 6 hold only *hot copies*: for a row that is
//! read often, the result of merging all that the slow levels have of it. The fast and hot levels each fill from their
//! last level upwards. Before cluster version 2 the slow levels do too, and level 7 has at most one run.
//!
//! The age of data is given by its position alone: a lower level is newer, and so is an earlier run of a stack. SSTs
//! hold no sequence numbers, so any region can adopt them.

use std::ops::RangeInclusive;

pub const FAST_LEVELS: RangeInclusive<u32> = 1..=3;
pub const HOT_STACK: u32 = 4;
pub const HOT_LEVELS: RangeInclusive<u32> = 5..=6;
pub const SLOW_LEVELS: RangeInclusive<u32> = 7..=8;
/// The slow level that may have several runs, from cluster version 2.
pub const SLOW_STACK: u32 = 7;

/// Whether a level may have several runs under every cluster version.
#[inline]
pub fn is_stack(level: u32) -> bool {
    level == 0 || level == HOT_STACK
}

/// True also for level 0.
#[inline]
pub fn is_fast(level: u32) -> bool {
    level <= *FAST_LEVELS.end()
}

/// True also for [`HOT_STACK`].
#[inline]
pub fn is_hot(level: u32) -> bool {
    level == HOT_STACK || HOT_LEVELS.contains(&level)
}

#[inline]
pub fn is_slow(level: u32) -> bool {
    SLOW_LEVELS.contains(&level)
}
