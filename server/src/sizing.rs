//! Chooses the memory budgets that the settings leave open. Pure.
//!
//! The defaults come to under a fifth of the memory, because several servers may share a machine.

use std::ops::RangeInclusive;

use crate::config::Config;

const CACHE_DIVISOR: u64 = 8;
const MEMTABLE_DIVISOR: u64 = 32;
const REQUEST_DIVISOR: u64 = 64;
/// With less, a connection's share would admit too few gets at once to hide a disk's latency. More would only lengthen
/// the queues of an overloaded server.
const REQUEST_BYTES: RangeInclusive<u64> = 64 << 20..=1 << 30;
/// A smaller cache would save little beside the memory that a server needs anyway.
const MIN_CACHE_BYTES: u64 = 16 << 20;
/// Smaller memtables make tiny SSTs. Larger ones would not fill, because the default Raft log forces a flush first.
const MEMTABLE_BYTES: RangeInclusive<u64> = 16 << 20..=MAX_DEFAULT_LOG_BYTES;
/// The Raft log's size unless a setting implies more. Disks have been sized for it, so more memory must not raise it.
const MAX_DEFAULT_LOG_BYTES: u64 = 512 << 20;

/// A node's budgets, from the settings or else from the machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sizing {
    pub cache_bytes: u64,
    pub memtable_bytes: u64,
    pub raft_log_bytes: u64,
    pub request_bytes: u64,
}

impl Sizing {
    /// For a machine whose memory is unknown. It gives 1 GiB of cache and 256 MiB of memtables.
    pub const ASSUMED_MEMORY_BYTES: u64 = 8 << 30;

    pub fn choose(config: &Config, memory_bytes: Option<u64>) -> Self {
        let memory = memory_bytes.unwrap_or(Self::ASSUMED_MEMORY_BYTES);
        let whole_mib = |bytes: u64| bytes >> 20 << 20;
        let default_cache = whole_mib(memory / CACHE_DIVISOR).max(MIN_CACHE_BYTES);
        let default_memtables =
            whole_mib(memory / MEMTABLE_DIVISOR).clamp(*MEMTABLE_BYTES.start(), *MEMTABLE_BYTES.end());
        let memtable_bytes = config.memtable_size.unwrap_or(default_memtables);
        let default_log = match config.memtable_size {
            Some(bytes) => bytes.saturating_mul(2),
            None => (2 * default_memtables).min(MAX_DEFAULT_LOG_BYTES),
        };
        let default_requests = whole_mib(memory / REQUEST_DIVISOR).clamp(*REQUEST_BYTES.start(), *REQUEST_BYTES.end());
        Self {
            cache_bytes: config.cache_size.unwrap_or(default_cache),
            memtable_bytes,
            raft_log_bytes: config.raft_log_size.unwrap_or(default_log),
            request_bytes: config.request_memory.unwrap_or(default_requests),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cache, the memtables and the Raft log. All sizes are in MiB.
    fn chosen(settings: &[&str], memory: Option<u64>) -> [u64; 3] {
        let config = Config::load(None, &Vec::from_iter(settings.iter().map(|&setting| setting.to_owned()))).unwrap();
        let sizing = Sizing::choose(&config, memory.map(|mib| mib << 20));
        [sizing.cache_bytes, sizing.memtable_bytes, sizing.raft_log_bytes].map(|bytes| bytes >> 20)
    }

    #[test]
    fn the_defaults_follow_the_memory_within_bounds() {
        assert_eq!(chosen(&[], Some(0)), [16, 16, 32]);
        assert_eq!(chosen(&[], Some(1 << 10)), [128, 32, 64]);
        assert_eq!(chosen(&[], Some(8 << 10)), [1024, 256, 512]);
        assert_eq!(chosen(&[], Some(256 << 10)), [32 << 10, 512, 512]);
        assert_eq!(chosen(&[], None), [1024, 256, 512]);
    }

    #[test]
    fn the_memory_for_requests_follows_the_machine_unless_it_is_set() {
        let mib = |config: &Config, gib: u64| Sizing::choose(config, Some(gib << 30)).request_bytes >> 20;
        assert_eq!([1, 8, 256].map(|gib| mib(&Config::default(), gib)), [64, 128, 1024]);
        assert_eq!(mib(&Config::load(None, &["request.memory=8MiB".into()]).unwrap(), 8), 8);
    }

    #[test]
    fn a_setting_holds_whatever_the_machine_and_changes_no_other_memory_budget() {
        assert_eq!(chosen(&["cache.size=0"], Some(1 << 10)), [0, 32, 64]);
        assert_eq!(chosen(&["memtable.size=4GiB"], Some(1 << 10)), [128, 4096, 8192]);
        assert_eq!(chosen(&["memtable.size=1MiB", "raft.log_size=5MiB"], None), [1024, 1, 5]);
    }
}
