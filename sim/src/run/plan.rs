//! What a seed draws before its run begins.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use terrace_env::sim::random_source;

#[derive(Debug)]
pub struct Plan {
    /// 0 for a standalone server.
    pub masters: usize,
    pub region_servers: usize,
    /// 1 if the cluster starts as the first release left it, or else 2.
    pub cluster_version: u32,
    /// Every server's `KEY=VALUE` settings.
    pub settings: Vec<String>,
    /// The most by which a server's clock is off, apart from clock faults.
    pub max_clock_skew: Duration,
}

impl Plan {
    pub(super) fn draw() -> Self {
        let mut random = random_source("plan");
        Self {
            masters: *[1, 3].choose(&mut random).unwrap(),
            region_servers: random.random_range(3..=4),
            cluster_version: 2,
            settings: vec!["collect.interval=5s".into(), "heal.after=20s".into()],
            max_clock_skew: Duration::ZERO,
        }
    }

    pub fn is_standalone(&self) -> bool {
        self.masters == 0
    }

    /// The value that the servers start with, unless they have the default.
    pub fn setting(&self, key: &str) -> Option<&str> {
        self.settings.iter().rev().find_map(|setting| setting.strip_prefix(key)?.strip_prefix('='))
    }
}
