//! The levels of a tree.
//!
//! Age is position: files hold no sequence numbers, so any region can adopt them.
//!
//! ```text
//! level 0      a stack of runs, which overlap        pinned on local disk
//! levels 1-3   one run each: the fast levels         pinned on local disk
//! level 4      a stack of runs of hot copies         pinned on local disk
//! levels 5-6   one run each: the hot levels          pinned on local disk
//! levels 7-8   one run each: the slow levels         in the shared store only
//! ```
//!
//! Each tier fills from its last level upwards. Levels 4 to 6 hold only copies of what the slow levels fold to.

use std::ops::RangeInclusive;

pub const FAST_LEVELS: RangeInclusive<u32> = 1..=3;
pub const HOT_STACK: u32 = 4;
pub const HOT_LEVELS: RangeInclusive<u32> = 5..=6;
pub const SLOW_LEVELS: RangeInclusive<u32> = 7..=8;

/// Whether a level may have several runs.
pub fn is_stack(level: u32) -> bool {
    level == 0 || level == HOT_STACK
}

pub fn is_fast(level: u32) -> bool {
    level <= *FAST_LEVELS.end()
}

pub fn is_hot(level: u32) -> bool {
    level == HOT_STACK || HOT_LEVELS.contains(&level)
}

pub fn is_slow(level: u32) -> bool {
    SLOW_LEVELS.contains(&level)
}
