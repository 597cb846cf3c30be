//! A master's settings.

use std::time::Duration;

/// What a master is told.
#[derive(Debug, Clone)]
pub struct Options {
    /// The addresses of all masters, this one included.
    pub peers: Vec<String>,
    /// For a table that does not say.
    pub default_replicas: u32,
    pub policy: Policy,
}

/// When the master acts by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policy {
    /// A region is split when it holds more than this.
    pub split_bytes: u64,
    /// A region is split when it keeps serving more rows a second than this.
    pub split_load: u64,
    /// Small neighbours are merged when they have been idle for this long.
    pub merge_after: Duration,
    /// A server's replicas are rebuilt elsewhere when it has been down for this long.
    pub heal_after: Duration,
    /// The time between rounds of file collection. A file must be unused in two of them.
    pub collect_every: Duration,
    /// Whether replicas and leaders are evened out.
    pub balance: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            split_bytes: 4 << 30,
            split_load: 20_000,
            merge_after: Duration::from_hours(24),
            heal_after: Duration::from_mins(10),
            collect_every: Duration::from_mins(1),
            balance: true,
        }
    }
}
