//! The cluster that a seed draws before its run begins.

use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use terrace_env::sim::random_source;

/// Each setting's values, which are equally likely. Most are so small that a few hundred kilobytes of rows are flushed,
/// compacted, demoted, promoted and split. An empty one stands for the default.
const SETTINGS: &[(&str, &[&str])] = &[
    ("memtable.size", &["64KiB", "64KiB", "128KiB", "1MiB"]),
    ("cache.size", &["0", "16KiB", "64KiB", "1MiB"]),
    ("fast.capacity", &["64KiB", "128KiB", "256KiB", "64MiB"]),
    ("raft.log_size", &["64KiB", "64KiB", "128KiB", "512KiB"]),
    ("split.size", &["64KiB", "64KiB", "256KiB", "4GiB"]),
    ("merge.after", &["3s", "20s", ""]),
    ("heal.after", &["3s", "4s", "10s", "30s"]),
    ("collect.interval", &["1s", "3s", "5s", "10s"]),
    ("compaction.period", &["20s", "2m", "", ""]),
    ("compaction.concurrency", &["1", ""]),
    ("flush.concurrency", &["1", ""]),
    ("balance.enabled", &["false", "", "", ""]),
    ("store.packs", &["true", "true", "false"]),
    ("store.foreground_requests", &["4", "", ""]),
    ("store.background_requests", &["4", "", ""]),
    ("request.memory", &["1MiB", "", ""]),
    // The shortest gets a base every few seconds, and gives each up during the run.
    ("history.default", &["12s", "1m", "1h", ""]),
    ("shutdown.timeout", &["500ms", "5s", ""]),
];

#[derive(Debug)]
pub struct Plan {
    /// 0 for a standalone server.
    pub masters: usize,
    pub region_servers: usize,
    /// The region servers are dealt to this many zones. With 0, they name none.
    pub zones: usize,
    /// 1 if the cluster starts as the first release left it, or else 2.
    pub cluster_version: u32,
    /// Every server's `KEY=VALUE` settings.
    pub settings: Vec<String>,
    /// The most by which a server's clock is off, apart from clock faults.
    pub max_clock_skew: Duration,
    /// The most that a write takes to reach another host.
    pub network_latency: Duration,
    /// What a sync takes beyond an SSD's time.
    pub disk_latency: Duration,
    /// The most that a request usually takes to reach the store.
    pub store_latency: Duration,
}

impl Plan {
    pub(super) fn draw() -> Self {
        let random = &mut random_source("plan");
        // Large clusters cost the most CPU time, and those of under three region servers survive the fewest faults.
        let masters = weighted(random, &[(0, 2), (1, 7), (3, 10), (5, 1)]);
        let region_servers = weighted(random, &[(1, 1), (2, 1), (3, 7), (4, 8), (5, 2), (6, 1)]);
        let settings = SETTINGS.iter().filter_map(|(key, values)| {
            values.choose(random).filter(|value| !value.is_empty()).map(|value| format!("{key}={value}"))
        });
        Self {
            masters,
            region_servers: if masters == 0 { 1 } else { region_servers },
            settings: settings.collect(),
            zones: weighted(random, &[(0, 3), (2, 1), (3, 1)]),
            cluster_version: if random.random_ratio(1, 5) { 1 } else { 2 },
            // Two clocks then differ by less than the 5 s that servers tolerate.
            max_clock_skew: Duration::from_millis(weighted(random, &[(0, 4), (20, 2), (300, 1), (2000, 1)])),
            network_latency: Duration::from_micros(weighted(random, &[(300, 3), (2000, 3), (15_000, 1)])),
            disk_latency: Duration::from_millis(weighted(random, &[(0, 3), (4, 1), (15, 1)])),
            store_latency: Duration::from_millis(weighted(random, &[(1, 1), (8, 2), (40, 1)])),
        }
    }

    pub fn is_standalone(&self) -> bool {
        self.masters == 0
    }

    /// The value that the servers start with, unless they have the default.
    pub fn setting(&self, key: &str) -> Option<&str> {
        self.settings.iter().rev().find_map(|setting| setting.strip_prefix(key)?.strip_prefix('='))
    }

    /// Whether the other servers outvote one that starts with a wrong clock.
    pub(super) fn outvotes_a_clock(&self) -> bool {
        self.region_servers >= 3
    }
}

/// Draws one of the values, each of which comes with its weight.
pub(super) fn weighted<T: Clone>(random: &mut SmallRng, choices: &[(T, u32)]) -> T {
    choices.choose_weighted(random, |(_, weight)| *weight).expect("a weight is above 0").0.clone()
}
