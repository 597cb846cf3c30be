//! Configuration: a TOML file, and `--set` on top of it. Every role takes every key, so one file serves all.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use terrace_common::{Error, Result, text};
use terrace_master::Policy;

use crate::commands::Failure;

#[derive(Args)]
pub struct Settings {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// One setting, such as cache.size=4GiB. It overrides the file's
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub cache_size: u64,
    pub memtable_size: u64,
    /// `None` for half of the data folder's file system.
    pub fast_capacity: Option<u64>,
    pub fast_mapped: bool,
    /// `None` for the engine's own.
    pub compaction_rate: Option<u64>,
    pub purge_within: Option<Duration>,
    /// `None` for twice `memtable_size`.
    pub log_size: Option<u64>,
    pub policy: Policy,
    pub shutdown_timeout: Duration,
    pub log_json: bool,
    pub slow_request: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cache_size: 1 << 30,
            memtable_size: 256 << 20,
            fast_capacity: None,
            fast_mapped: false,
            compaction_rate: None,
            purge_within: None,
            log_size: None,
            policy: Policy::default(),
            // Kubernetes kills a pod 30 s after it has asked it to stop.
            shutdown_timeout: Duration::from_secs(20),
            log_json: false,
            slow_request: Duration::from_secs(1),
        }
    }
}

type Setter = fn(&mut Config, &str) -> Result<()>;

const KEYS: &[(&str, Setter)] = &[
    ("cache.size", |config, value| size(value, 0).map(|size| config.cache_size = size)),
    ("memtable.size", |config, value| size(value, 64 << 10).map(|size| config.memtable_size = size)),
    ("fast.capacity", |config, value| size(value, 0).map(|size| config.fast_capacity = Some(size))),
    ("fast.mapped", |config, value| parse(value, "true or false").map(|on| config.fast_mapped = on)),
    ("compaction.rate", |config, value| size(value, 1 << 20).map(|size| config.compaction_rate = Some(size))),
    ("compaction.period", |config, value| time(value).map(|time| config.purge_within = Some(time))),
    ("raft.log_size", |config, value| size(value, 64 << 10).map(|size| config.log_size = Some(size))),
    ("split.size", |config, value| size(value, 64 << 10).map(|size| config.policy.split_bytes = size)),
    ("split.load", |config, value| parse(value, "a whole number").map(|load| config.policy.split_load = load)),
    ("merge.after", |config, value| time(value).map(|time| config.policy.merge_after = time)),
    ("heal.after", |config, value| time(value).map(|time| config.policy.heal_after = time)),
    ("collect.interval", |config, value| time(value).map(|time| config.policy.collect_every = time)),
    ("balance.enabled", |config, value| parse(value, "true or false").map(|on| config.policy.balance = on)),
    ("shutdown.timeout", |config, value| time(value).map(|time| config.shutdown_timeout = time)),
    ("log.format", |config, value| is_json(value).map(|json| config.log_json = json)),
    ("log.slow_request", |config, value| threshold(value).map(|time| config.slow_request = time)),
];

fn size(value: &str, least: u64) -> Result<u64> {
    let too_small = || Error::invalid(format!("it must be at least {}", text::format_size(least)));
    Some(text::parse_size(value)?).filter(|size| *size >= least).ok_or_else(too_small)
}

fn time(value: &str) -> Result<Duration> {
    let range = Duration::from_millis(100)..=Duration::from_hours(100 * 365 * 24);
    Some(text::parse_duration(value)?)
        .filter(|time| range.contains(time))
        .ok_or_else(|| Error::invalid("it must be from 100ms to 100 years"))
}

fn threshold(value: &str) -> Result<Duration> {
    if value.trim() == "never" { Ok(Duration::MAX) } else { text::parse_duration(value) }
}

fn is_json(value: &str) -> Result<bool> {
    match value.trim() {
        "text" => Ok(false),
        "json" => Ok(true),
        _ => Err(Error::invalid(format!("{} is not text or json", text::quote(value)))),
    }
}

fn parse<T: std::str::FromStr>(value: &str, expected: &str) -> Result<T> {
    value.trim().parse().map_err(|_| Error::invalid(format!("{} is not {expected}", text::quote(value))))
}

impl Config {
    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        if let Some((_, set)) = KEYS.iter().find(|(known, _)| *known == key) {
            return set(self, value).map_err(|error| error.context(format_args!("bad {key}")));
        }
        let nearest = KEYS.iter().map(|(known, _)| *known).min_by_key(|known| strsim::damerau_levenshtein(known, key));
        Err(Error::invalid(format!(
            "unknown setting {}: did you mean {}?",
            text::quote(key),
            nearest.unwrap_or_default()
        )))
    }

    fn read(&mut self, toml: &str) -> Result<()> {
        let table = toml.trim_start_matches('\u{feff}').parse().map_err(|error: toml::de::Error| {
            let line =
                error.span().map_or(0, |span| toml.bytes().take(span.start).filter(|byte| *byte == b'\n').count()) + 1;
            Error::invalid(format!("line {line}: {}", text::escape(error.message().replace('\n', "; "))))
        })?;
        self.read_table("", &table)
    }

    fn read_table(&mut self, prefix: &str, table: &toml::Table) -> Result<()> {
        table.iter().try_for_each(|(name, value)| match value {
            toml::Value::Table(inner) => self.read_table(&format!("{prefix}{name}."), inner),
            toml::Value::String(value) => self.set(&format!("{prefix}{name}"), value),
            other => self.set(&format!("{prefix}{name}"), &other.to_string()),
        })
    }
}

impl Settings {
    pub fn load(&self) -> Result<Config, Failure> {
        let mut config = Config::default();
        if let Some(path) = &self.config {
            let name = text::escape(path.as_os_str().as_encoded_bytes());
            let toml = std::fs::read_to_string(path)
                .map_err(|cause| Failure::usage(format!("cannot read {name}: {cause}")))?;
            config.read(&toml).map_err(|error| Failure::usage(format!("{name}: {error}")))?;
        }
        for setting in &self.set {
            let no_value = || Failure::usage(format!("--set takes KEY=VALUE, not {}", text::quote(setting)));
            let (key, value) = setting.split_once('=').ok_or_else(no_value)?;
            config.set(key.trim(), value).map_err(|error| Failure::usage(error.message()))?;
        }
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_sets_keys_in_either_style() {
        let mut config = Config::default();
        config.read("\u{feff}heal.after = '90s'\r\n[cache]\nsize = 4096\n[balance]\nenabled = false\n").unwrap();
        assert_eq!(
            (config.policy.heal_after, config.cache_size, config.policy.balance),
            (Duration::from_secs(90), 4096, false)
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (toml, message) in [
            ("cach.size = '1GiB'", "unknown setting 'cach.size': did you mean cache.size?"),
            ("memtable.size = 1", "bad memtable.size: it must be at least 64.0 KiB"),
            ("\ncache.size = 1GiB", "line 2: "),
        ] {
            let error = Config::default().read(toml).unwrap_err();
            assert!(error.message().starts_with(message), "{error}");
        }
    }

    #[test]
    fn the_annotated_file_has_every_key_and_the_defaults() {
        let (file, mut config) = (include_str!("../../../deploy/terrace.toml"), Config::default());
        config.read(file).unwrap();
        assert_eq!(config, Config::default());

        let settings: Vec<_> = file
            .lines()
            .map(|line| line.trim_start_matches('#'))
            .filter(|line| line.starts_with(char::is_lowercase))
            .collect();
        config.read(&settings.join("\n")).unwrap();
        let listed: Vec<_> = settings.iter().filter_map(|line| line.split(' ').next()).collect();
        assert_eq!(listed, KEYS.iter().map(|(key, _)| *key).collect::<Vec<_>>());
    }

    #[test]
    fn the_manual_lists_exactly_the_keys() {
        let manual = include_str!("../../../docs/configuration.md");
        let listed: Vec<_> = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
        assert_eq!(listed, KEYS.iter().map(|(key, _)| *key).collect::<Vec<_>>());
    }
}
