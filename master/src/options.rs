//! A master's settings.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Prices, Result};

/// What a master is started with.
#[derive(Debug, Clone)]
pub struct Options {
    /// The addresses of all masters, this one included.
    pub peers: Vec<String>,
    /// The number of replicas of a table whose creator gives none.
    pub default_replicas: u32,
    pub settings: Arc<dyn SettingRules>,
}

/// Interprets the settings in the catalog, which to a master are only text.
pub trait SettingRules: Debug + Send + Sync {
    /// Fails unless `key` can be set for a running cluster, and to `value` if that is given.
    fn check(&self, key: &str, value: Option<&str>) -> Result<()>;
    /// This master's own policy and prices, as `settings` override them. The prices are for the web page, and for
    /// `terrace usage` unless it is given others.
    fn resolve(&self, settings: &BTreeMap<String, String>) -> (Policy, Prices);
}

/// The thresholds at which the master splits, merges, heals, balances and collects without being asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policy {
    /// A region is split when it holds more bytes than this.
    pub split_bytes: u64,
    /// A region is split when it keeps serving more rows a second than this.
    pub split_load: u64,
    /// Small neighbours are merged when they have been idle for this long.
    pub merge_after: Duration,
    /// A server's replicas are rebuilt elsewhere when it has been down for this long.
    pub heal_after: Duration,
    /// The time between rounds of garbage collection. An SST is deleted once it has been unused for this long.
    pub collect_every: Duration,
    /// Whether replicas and leaders are evened out.
    pub balance: bool,
    /// The length of the history of a table whose creator gives none. 0 for no history.
    pub default_history_ms: u64,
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
            default_history_ms: 0,
        }
    }
}

impl Policy {
    /// Two idle neighbours are merged only if together they hold less than this. It is far enough below
    /// [`Self::split_bytes`] that the merged region is not soon split again.
    pub(crate) fn merge_bytes(&self) -> u64 {
        self.split_bytes / 4
    }
}
