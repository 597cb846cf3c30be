//! Which operation comes next.

use rand::Rng;
use rand::rngs::SmallRng;

use super::Distribution;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Read,
    Update,
    Insert,
    /// Of 1 to 100 rows.
    Scan,
    /// Of 50 rows.
    FixedScan,
    ReadModifyWrite,
}

/// A named mix of two operations.
#[derive(Debug, Clone, Copy)]
pub struct Mix {
    pub name: &'static str,
    /// The distribution that YCSB gives it.
    pub distribution: Distribution,
    percent_first: u32,
    operations: [Operation; 2],
}

impl Mix {
    pub(crate) const HALF_UPDATES: Self = Self::ALL[0];
    pub const READS: Self = Self::ALL[2];
    pub const UPDATES: Self = Self::ALL[6];
    pub(crate) const SCANS: Self = Self { name: "scans", percent_first: 100, ..Self::ALL[4] };

    /// YCSB's A to F, `update` and `scan`.
    pub const ALL: [Self; 8] = {
        use Distribution::{Latest, Uniform, Zipfian};
        use Operation::*;
        [
            Self { name: "a", distribution: Zipfian, percent_first: 50, operations: [Read, Update] },
            Self { name: "b", distribution: Zipfian, percent_first: 95, operations: [Read, Update] },
            Self { name: "c", distribution: Zipfian, percent_first: 100, operations: [Read, Update] },
            Self { name: "d", distribution: Latest, percent_first: 95, operations: [Read, Insert] },
            Self { name: "e", distribution: Zipfian, percent_first: 95, operations: [Scan, Insert] },
            Self { name: "f", distribution: Zipfian, percent_first: 50, operations: [Read, ReadModifyWrite] },
            Self { name: "update", distribution: Zipfian, percent_first: 0, operations: [Read, Update] },
            Self { name: "scan", distribution: Uniform, percent_first: 100, operations: [FixedScan, Insert] },
        ]
    };

    /// Reads, mixed with this percentage of inserts.
    pub const fn with_inserts(percent: u32) -> Self {
        Self { name: "inserts", percent_first: 100 - percent, ..Self::ALL[3] }
    }

    pub(crate) fn reads(&self) -> bool {
        self.percent_first > 0
    }

    pub(crate) fn writes(&self) -> bool {
        self.percent_first < 100
    }

    pub(super) fn next(&self, rng: &mut SmallRng) -> Operation {
        self.operations[usize::from(!rng.random_ratio(self.percent_first, 100))]
    }
}
