//! What `terrace config` knows of each key. A key that is not listed here is never shown, so a secret is left out.

use std::collections::BTreeMap;
use std::time::Duration;

use terrace_common::text::{format_duration, format_size};
use terrace_common::{Error, Prices, Result};
use terrace_master::{Policy, SettingRules};

use super::effective::Effective;
use crate::config::Config;

/// Below these, a value for a whole running cluster is taken for one whose unit was forgotten. It would empty every
/// cache, or send all data to the slow levels.
const MIN_CACHE_BYTES: u64 = 64 << 10;
const MIN_FAST_BYTES: u64 = 1 << 20;
/// Every heartbeat reply after a change of the catalog carries all values.
const MAX_VALUE_BYTES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    RegionServers,
    Masters,
    All,
}

pub(super) struct Key {
    pub name: &'static str,
    pub scope: Scope,
    pub needs_restart: bool,
    /// Writes the value in a form that the key's parser reads.
    pub show: fn(&Effective) -> String,
}

const fn live(name: &'static str, scope: Scope, show: fn(&Effective) -> String) -> Key {
    Key { name, scope, needs_restart: false, show }
}

const fn fixed(name: &'static str, scope: Scope, show: fn(&Effective) -> String) -> Key {
    Key { name, scope, needs_restart: true, show }
}

pub(super) const KEYS: &[Key] = &[
    live("cache.size", Scope::RegionServers, |it| exact_size(it.engine.budgets.cache)),
    live("memtable.size", Scope::RegionServers, |it| exact_size(it.engine.budgets.memtables)),
    live("fast.capacity", Scope::RegionServers, |it| exact_size(it.engine.budgets.fast)),
    fixed("fast.mapped", Scope::All, |it| it.config.fast_mapped.to_string()),
    live("compaction.rate", Scope::RegionServers, |it| exact_size(it.engine.compaction_rate)),
    live("compaction.period", Scope::RegionServers, |it| format_duration(it.engine.purge_within)),
    live("compaction.concurrency", Scope::RegionServers, |it| it.engine.compaction_workers.to_string()),
    live("flush.concurrency", Scope::RegionServers, |it| it.engine.flush_workers.to_string()),
    live("raft.log_size", Scope::All, |it| exact_size(it.raft_log_bytes)),
    live("split.size", Scope::Masters, |it| exact_size(it.config.policy.split_bytes)),
    live("split.load", Scope::Masters, |it| it.config.policy.split_load.to_string()),
    live("merge.after", Scope::Masters, |it| format_duration(it.config.policy.merge_after)),
    live("heal.after", Scope::Masters, |it| format_duration(it.config.policy.heal_after)),
    live("collect.interval", Scope::Masters, |it| format_duration(it.config.policy.collect_every)),
    live("history.default", Scope::Masters, |it| match it.config.policy.default_history_ms {
        0 => "0".to_owned(),
        ms => format_duration(Duration::from_millis(ms)),
    }),
    live("balance.enabled", Scope::Masters, |it| it.config.policy.balance.to_string()),
    live("prices.currency", Scope::Masters, |it| it.config.prices.currency.clone()),
    live("prices.storage_per_gib_month", Scope::Masters, |it| it.config.prices.storage_per_gib_month.to_string()),
    live("prices.reads_per_1000", Scope::Masters, |it| it.config.prices.reads_per_1000.to_string()),
    live("prices.writes_per_1000", Scope::Masters, |it| it.config.prices.writes_per_1000.to_string()),
    live("prices.lists_per_1000", Scope::Masters, |it| it.config.prices.lists_per_1000.to_string()),
    live("prices.deletes_per_1000", Scope::Masters, |it| it.config.prices.deletes_per_1000.to_string()),
    live("prices.upload_per_gib", Scope::Masters, |it| it.config.prices.upload_per_gib.to_string()),
    live("prices.download_per_gib", Scope::Masters, |it| it.config.prices.download_per_gib.to_string()),
    live("store.foreground_requests", Scope::All, |it| it.requests.foreground.to_string()),
    live("store.background_requests", Scope::All, |it| it.requests.background.to_string()),
    fixed("store.packs", Scope::RegionServers, |it| it.packs.to_string()),
    live("request.memory", Scope::All, |it| exact_size(it.request_bytes)),
    live("shutdown.timeout", Scope::RegionServers, |it| format_duration(it.config.shutdown_timeout)),
    fixed("log.format", Scope::All, |it| if it.config.log_json { "json" } else { "text" }.to_owned()),
    live("log.slow_request", Scope::RegionServers, |it| match it.config.slow_request {
        Duration::MAX => "never".to_owned(),
        time => format_duration(time),
    }),
];

/// Writes a size in the largest unit that divides it.
fn exact_size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    let unit = units.into_iter().find(|(shift, _)| bytes > 0 && bytes.trailing_zeros() >= *shift);
    unit.map_or_else(|| bytes.to_string(), |(shift, name)| format!("{}{name}", bytes >> shift))
}

/// Gives `config` one of the cluster's settings, and changes nothing if that fails.
pub(super) fn set_for_cluster(config: &mut Config, key: &str, value: &str) -> Result<()> {
    check_key(key)?;
    if value.len() > MAX_VALUE_BYTES {
        return Err(Error::invalid(format!("bad {key}: the value is longer than {MAX_VALUE_BYTES} bytes")));
    }
    let mut changed = config.clone();
    changed.set(key, value)?;
    let too_small = |min| Error::invalid(format!("bad {key}: it must be at least {}", format_size(min)));
    match key {
        "cache.size" if matches!(changed.cache_size, Some(1..MIN_CACHE_BYTES)) => Err(too_small(MIN_CACHE_BYTES)),
        "fast.capacity" if matches!(changed.fast_capacity, Some(..MIN_FAST_BYTES)) => Err(too_small(MIN_FAST_BYTES)),
        _ => {
            *config = changed;
            Ok(())
        }
    }
}

fn check_key(key: &str) -> Result<()> {
    if !Config::keys().any(|known| known == key) {
        return Err(Config::unknown_key(key));
    }
    if KEYS.iter().all(|known| known.name != key || known.needs_restart) {
        return Err(Error::invalid(format!(
            "{key} cannot change while a server runs: put it in each server's file or --set, and restart them in turn"
        )));
    }
    Ok(())
}

/// A master's own settings, which those in the catalog override.
#[derive(Debug)]
pub(crate) struct Rules(pub Config);

impl SettingRules for Rules {
    fn check(&self, key: &str, value: Option<&str>) -> Result<()> {
        value.map_or_else(|| check_key(key), |value| set_for_cluster(&mut Config::default(), key, value))
    }

    fn resolve(&self, settings: &BTreeMap<String, String>) -> (Policy, Prices) {
        let mut config = self.0.clone();
        // One that a newer release has put there is left out.
        settings.iter().for_each(|(key, value)| drop(set_for_cluster(&mut config, key, value)));
        (config.policy, config.prices)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_is_listed() {
        let mut missing = Config::keys().filter(|key| KEYS.iter().all(|listed| listed.name != *key));
        assert_eq!(missing.next(), None);
    }

    #[test]
    fn a_mistake_is_named() {
        let rules = Rules(Config::default());
        for (key, value, message) in [
            ("cach.size", Some("1GiB"), "unknown setting 'cach.size': did you mean cache.size?"),
            ("cach.size", None, "unknown setting 'cach.size': did you mean cache.size?"),
            ("fast.mapped", Some("true"), "fast.mapped cannot change while a server runs"),
            ("cache.size", Some("lots"), "bad cache.size: 'lots' is no size"),
            ("cache.size", Some("8"), "bad cache.size: it must be at least 64.0 KiB"),
            ("fast.capacity", Some("400"), "bad fast.capacity: it must be at least 1.0 MiB"),
            ("split.load", Some(&"0".repeat(65)), "bad split.load: the value is longer than 64 bytes"),
        ] {
            let error = rules.check(key, value).unwrap_err();
            assert!(error.message().starts_with(message), "{error}");
        }
        rules.check("cache.size", Some("0")).unwrap();
    }
}
