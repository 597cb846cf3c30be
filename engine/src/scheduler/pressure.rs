//! *Pressure* says how far background work lags behind writes. At 0 writes run freely, and at 1 they are refused.

use std::ops::Range;

use crate::Engine;

// Pressure rises linearly from 0 to 1 across each of these ranges. A wide range slows writers gently, but starts to
// slow them sooner.

/// The share of the memtable budget that is in use. Active memtables are sealed at 0.4, so pacing begins only when
/// flushes lag, and the budget itself is the hard limit.
pub(super) const MEMTABLE_LOAD: Range<f64> = 0.6..1.0;
/// See [`Engine::demotion_debt`]. Up to 1, the excess fits in the working room that the local disk keeps free.
const DEMOTION_DEBT: Range<f64> = 1.0..3.0;
/// A get may have to search every run of level 0, so these limits trade bursts of writes against the cost of reads.
/// Compaction starts at 4 runs by default, and takes priority over other jobs above 8.
const LEVEL0_RUNS: Range<f64> = 12.0..32.0;

/// Why writes are paced or refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum StallCause {
    Memtables,
    Demotion,
    /// A follower's node is short of memory for memtables, or behind with demotion.
    Follower,
    Level0,
    DiskFull,
    /// The flushes of this region fail, although the store works.
    FlushFailing,
}

impl StallCause {
    pub fn name(self) -> &'static str {
        match self {
            Self::Memtables => "memtables",
            Self::Demotion => "demotion",
            Self::Follower => "follower",
            Self::Level0 => "level0",
            Self::DiskFull => "disk_full",
            Self::FlushFailing => "flush_failing",
        }
    }
}

/// The highest pressure among several causes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Pressure {
    pub level: f64,
    pub cause: StallCause,
}

impl Pressure {
    /// The pressure of data that has yet to leave this node's memory or its local disk.
    pub fn of_node(engine: &Engine) -> Self {
        let memtables = Self { level: ramp(engine.memtable_load(), MEMTABLE_LOAD), cause: StallCause::Memtables };
        memtables.max(ramp(engine.demotion_debt(), DEMOTION_DEBT), StallCause::Demotion)
    }

    /// The pressure on a region that this node leads.
    pub fn of_region(engine: &Engine, follower_pressure: f64, level0_runs: usize) -> Self {
        Self::of_node(engine)
            .max(follower_pressure, StallCause::Follower)
            .max(ramp(level0_runs as f64, LEVEL0_RUNS), StallCause::Level0)
    }

    /// Whether even a [light table](super::light_tables) is held back: its region's own level 0 is behind, or the local
    /// disk has no room left for anybody's flushes.
    pub fn affects_light_table(engine: &Engine, level0_runs: usize) -> bool {
        level0_runs as f64 > LEVEL0_RUNS.start || engine.demotion_debt() >= DEMOTION_DEBT.end
    }

    /// In a tie, the earlier cause stays.
    fn max(self, level: f64, cause: StallCause) -> Self {
        // A memtable budget of 0 makes a load that is not a number.
        if level > self.level || self.level.is_nan() { Self { level, cause } } else { self }
    }
}

pub(super) fn ramp(value: f64, range: Range<f64>) -> f64 {
    ((value - range.start) / (range.end - range.start)).clamp(0.0, 1.0)
}
