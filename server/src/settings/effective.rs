//! Works out the settings in force on a node. Pure.
//!
//! A setting of the cluster overrides the node's own. One value serves machines of all sizes, and may be a typing
//! error, so it is *clamped* to what this machine can honour. It is never clamped below the node's own value, and that
//! is never clamped: whoever started the node has chosen it for this machine.

use std::collections::BTreeMap;

use terrace_common::text::format_size;
use terrace_engine::{Budgets, Limits};
use terrace_proto::v1;
use terrace_proto::v1::setting_value::Source;
use terrace_store::RequestLimits;

use super::keys::{KEYS, Key, Scope, set_for_cluster};
use crate::config::Config;
use crate::sizing::Sizing;

/// The budgets may take this many quarters of the memory. The rest is for the program, the replicas and the kernel.
const MEMORY_QUARTERS: u64 = 3;
/// How many quarters of a byte a server needs for each byte of a budget. docs/operations.md has the formula.
const CACHE_COST: u64 = 5;
const MEMTABLE_COST: u64 = 8;
const REQUEST_COST: u64 = 5;
/// The budgets may take this many tenths of the data directory's file system.
const DISK_TENTHS: u64 = 9;
/// Each worker takes a thread from the pool of 512 that also reads files, and compactions have two for each.
const MAX_WORKERS: usize = 64;
const WORKERS_PER_CORE: usize = 8;
/// A request to a directory takes a thread from that pool too.
const MAX_DIRECTORY_REQUESTS: RequestLimits = RequestLimits { foreground: 192, background: 64 };
/// A request to any other store takes a connection. Each priority may have one for this many file descriptors.
const FILES_PER_REQUEST: u64 = 16;

/// What a node measures once, when it starts.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Machine {
    pub memory_bytes: Option<u64>,
    /// The size of the data directory's file system.
    pub disk_bytes: Option<u64>,
    pub cores: usize,
    pub open_files: u64,
    pub is_store_a_directory: bool,
    /// The limits that the store was opened with, from the node's own settings.
    pub own_requests: RequestLimits,
}

/// The settings in force, with every default filled in.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Effective {
    /// For the settings that have no field below.
    pub config: Config,
    pub engine: Limits,
    pub raft_log_bytes: u64,
    pub request_bytes: u64,
    pub requests: RequestLimits,
    pub packs: bool,
    /// The cluster's settings, as they were given.
    pub cluster: BTreeMap<String, String>,
    /// Why a setting of the cluster does not hold in full, by its key.
    pub limited_by: BTreeMap<String, String>,
}

/// One of several budgets that share the memory, or the disk.
struct Claim<'a> {
    key: &'static str,
    bytes: &'a mut u64,
    own_bytes: u64,
    /// What each byte takes of the resource.
    cost: u64,
}

impl Effective {
    pub fn new(own: &Config, cluster: &BTreeMap<String, String>, machine: &Machine) -> Self {
        let (mut config, mut limited_by) = (own.clone(), BTreeMap::new());
        for (key, value) in cluster {
            if let Err(error) = set_for_cluster(&mut config, key, value) {
                limited_by.insert(key.clone(), error.message().to_owned());
            }
        }
        let mut effective = Self { cluster: cluster.clone(), limited_by, ..Self::with_defaults(config, machine) };
        effective.clamp(&Self::with_defaults(own.clone(), machine), machine);
        effective
    }

    fn with_defaults(config: Config, machine: &Machine) -> Self {
        let sizing = Sizing::choose(&config, machine.memory_bytes);
        let fast = config.fast_capacity.unwrap_or(machine.disk_bytes.unwrap_or(0) / 2);
        let defaults = Limits::new(Budgets { cache: sizing.cache_bytes, memtables: sizing.memtable_bytes, fast });
        Self {
            engine: Limits {
                budgets: defaults.budgets,
                compaction_rate: config.compaction_rate.unwrap_or(defaults.compaction_rate),
                purge_within: config.compaction_period.unwrap_or(defaults.purge_within),
                flush_workers: config.flush_concurrency.unwrap_or(defaults.flush_workers),
                compaction_workers: config.compaction_concurrency.unwrap_or(defaults.compaction_workers),
            },
            raft_log_bytes: sizing.raft_log_bytes,
            request_bytes: sizing.request_bytes,
            requests: RequestLimits {
                foreground: config.foreground_requests.unwrap_or(machine.own_requests.foreground),
                background: config.background_requests.unwrap_or(machine.own_requests.background),
            },
            packs: config.packs.unwrap_or(!machine.is_store_a_directory),
            config,
            cluster: BTreeMap::new(),
            limited_by: BTreeMap::new(),
        }
    }

    fn clamp(&mut self, own: &Self, machine: &Machine) {
        let Self { config, engine, raft_log_bytes, request_bytes, requests, limited_by, .. } = self;
        let (Budgets { cache, memtables, fast }, own_budgets) = (&mut engine.budgets, own.engine.budgets);
        let mut note = |key: &str, limit: &str| drop(limited_by.insert(key.to_owned(), limit.to_owned()));

        let memory = machine.memory_bytes.unwrap_or(Sizing::ASSUMED_MEMORY_BYTES);
        let claims = vec![
            Claim { key: "memtable.size", bytes: memtables, own_bytes: own_budgets.memtables, cost: MEMTABLE_COST },
            Claim { key: "cache.size", bytes: cache, own_bytes: own_budgets.cache, cost: CACHE_COST },
            Claim { key: "request.memory", bytes: request_bytes, own_bytes: own.request_bytes, cost: REQUEST_COST },
        ];
        for key in share(memory.saturating_mul(MEMORY_QUARTERS), claims) {
            note(key, &format!("the server's {} of memory", format_size(memory)));
        }
        if config.raft_log_size.is_none() && config.memtable_size.is_some() {
            // The default follows the clamped budget.
            *raft_log_bytes = memtables.saturating_mul(2);
        }

        let disk = machine.disk_bytes.unwrap_or(0);
        let claims = vec![
            Claim { key: "raft.log_size", bytes: raft_log_bytes, own_bytes: own.raft_log_bytes, cost: 1 },
            Claim { key: "fast.capacity", bytes: fast, own_bytes: own_budgets.fast, cost: 1 },
        ];
        for key in share(disk / 10 * DISK_TENTHS, claims) {
            note(key, &format!("the server's disk of {}", format_size(disk)));
        }

        let workers = ((machine.cores * WORKERS_PER_CORE).min(MAX_WORKERS), "the server's cores and threads");
        let [foreground, background] = if machine.is_store_a_directory {
            [MAX_DIRECTORY_REQUESTS.foreground, MAX_DIRECTORY_REQUESTS.background]
                .map(|max| (max, "the server's threads"))
        } else {
            [((machine.open_files / FILES_PER_REQUEST) as usize, "the server's limit on open files"); 2]
        };
        for (key, count, own_count, (max, limit)) in [
            ("flush.concurrency", &mut engine.flush_workers, own.engine.flush_workers, workers),
            ("compaction.concurrency", &mut engine.compaction_workers, own.engine.compaction_workers, workers),
            ("store.foreground_requests", &mut requests.foreground, own.requests.foreground, foreground),
            ("store.background_requests", &mut requests.background, own.requests.background, background),
        ] {
            if *count > max.max(own_count) {
                *count = max.max(own_count);
                note(key, limit);
            }
        }
    }

    /// The settings that concern a node with these roles.
    pub(super) fn describe(&self, is_master: bool, is_region_server: bool) -> Vec<v1::Setting> {
        let concerns = |key: &&Key| match key.scope {
            Scope::Masters => is_master,
            Scope::RegionServers => is_region_server,
            Scope::All => true,
        };
        let describe = |key: &Key| {
            let own_source = self.config.sources.get(key.name).copied().unwrap_or(Source::Default);
            let value = v1::SettingValue {
                value: (key.show)(self),
                source: if self.cluster.contains_key(key.name) { Source::Cluster } else { own_source }.into(),
                servers: Vec::new(),
                limited_by: self.limited_by.get(key.name).cloned().unwrap_or_default(),
            };
            let (key, needs_restart) = (key.name.to_owned(), key.needs_restart);
            v1::Setting { key, cluster_value: None, needs_restart, values: vec![value] }
        };
        KEYS.iter().filter(concerns).map(describe).collect()
    }
}

/// Lets the claims grow beyond their own values, in turn, as far as `total` allows. Returns the keys of those that it
/// has clamped, which are rounded down to whole MiB.
fn share(total: u64, claims: Vec<Claim>) -> Vec<&'static str> {
    let base = |claim: &Claim| claim.own_bytes.min(*claim.bytes);
    let mut spare = claims.iter().fold(total, |spare, it| spare.saturating_sub(base(it).saturating_mul(it.cost)));
    let mut clamped = Vec::new();
    for claim in claims {
        let base = base(&claim);
        let max = base + spare / claim.cost;
        if *claim.bytes > max {
            *claim.bytes = base.max(max >> 20 << 20);
            clamped.push(claim.key);
        }
        spare -= (*claim.bytes - base) * claim.cost;
    }
    clamped
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACHINE: Machine = Machine {
        memory_bytes: Some(8 << 30),
        disk_bytes: Some(100 << 30),
        cores: 2,
        open_files: 1024,
        is_store_a_directory: false,
        own_requests: RequestLimits { foreground: 64, background: 64 },
    };

    /// A key's value and source, and whether it is limited.
    fn in_force(own: &[&str], cluster: &[(&str, &str)], key: &str) -> (String, Source, bool) {
        let own = Config::load(None, &Vec::from_iter(own.iter().map(ToString::to_string))).unwrap();
        let cluster = cluster.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        let described = Effective::new(&own, &cluster, &MACHINE).describe(true, true);
        let value = &described.iter().find(|setting| setting.key == key).unwrap().values[0];
        (value.value.clone(), value.source(), !value.limited_by.is_empty())
    }

    #[test]
    fn the_cluster_overrides_the_servers_own_setting() {
        let (own, key) = (["cache.size=3GiB"], "cache.size");
        assert_eq!(in_force(&[], &[], key), ("1GiB".into(), Source::Default, false));
        assert_eq!(in_force(&own, &[], key), ("3GiB".into(), Source::Flag, false));
        assert_eq!(in_force(&own, &[(key, "1.5G")], key), ("1536MiB".into(), Source::Cluster, false));
        assert_eq!(in_force(&own, &[(key, "of a newer release")], key), ("3GiB".into(), Source::Cluster, true));
        assert_eq!(in_force(&[], &[("memtable.size", "1GiB")], "raft.log_size").0, "2GiB");
    }

    #[test]
    fn a_value_beyond_the_machine_is_clamped_but_never_below_the_servers_own() {
        for (own, key, value, expected) in [
            (&[][..], "cache.size", "8000000TiB", "4377MiB"),
            (&["cache.size=64GiB"], "cache.size", "1TiB", "64GiB"),
            (&[], "memtable.size", "8000000TiB", "2352MiB"),
            (&[], "request.memory", "1TiB", "3481MiB"),
            (&[], "fast.capacity", "1TiB", "91648MiB"),
            (&[], "raft.log_size", "1TiB", "40GiB"),
            (&[], "compaction.concurrency", "1024", "16"),
            (&[], "store.foreground_requests", "4096", "64"),
        ] {
            let expected = (expected.to_owned(), Source::Cluster, true);
            assert_eq!(in_force(own, &[(key, value)], key), expected, "{key}");
        }
        let both = [("cache.size", "1TiB"), ("memtable.size", "1TiB")];
        assert_eq!(in_force(&[], &both, "cache.size").0, "1GiB");
    }

    #[test]
    fn every_value_is_shown_as_its_key_reads_it() {
        for setting in Effective::new(&Config::default(), &BTreeMap::new(), &MACHINE).describe(true, true) {
            let shown = &setting.values[0].value;
            assert_eq!(&in_force(&[&format!("{}={shown}", setting.key)], &[], &setting.key).0, shown);
        }
    }
}
