//! A server's settings: a TOML file, with `--set` on top of it. Every role accepts every key, so one file can serve a
//! whole cluster. docs/configuration.md describes the keys.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use terrace_common::{Error, History, Prices, Result, text};
use terrace_master::Policy;
use terrace_proto::v1::setting_value::Source;

use crate::error::{ServerError, escape_path};

/// The lower limit of the sizes that trigger a flush or a split. It lets tests force both with little data, and refuses
/// a value whose unit was forgotten.
const MIN_TRIGGER_BYTES: u64 = 64 << 10;
/// Any budget serves every request, if one at a time. This only refuses a value whose unit was forgotten.
const MIN_REQUEST_MEMORY: u64 = 1 << 20;
/// A lower rate would practically stop compaction.
const MIN_COMPACTION_RATE: u64 = 1 << 20;
/// A shorter interval would make a background loop spin.
const MIN_DURATION: Duration = Duration::from_millis(100);
/// In effect "never", yet short enough to add to any clock without overflow.
const MAX_DURATION: Duration = Duration::from_hours(100 * 365 * 24);
/// Each job has a thread. The upper limit only catches mistakes.
const JOB_CONCURRENCY: RangeInclusive<usize> = 1..=1024;
/// With fewer requests, none could be kept free for flushes. The upper limit only catches mistakes.
const REQUEST_CONCURRENCY: RangeInclusive<usize> = 4..=4096;
/// Far above any price in any currency, yet low enough that no cost overflows.
const MAX_PRICE: f64 = 1e12;
/// A currency's name is part of a column's heading.
const MAX_CURRENCY_CHARS: usize = 16;
/// Twice the longest key.
const MAX_COMPARED_CHARS: usize = 64;

/// The settings. The defaults are those of a server that is started with none.
#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    /// `None` for a share of the machine's memory.
    pub(crate) cache_size: Option<u64>,
    /// `None` for a share of the machine's memory.
    pub(crate) memtable_size: Option<u64>,
    /// `None` for a share of the machine's memory.
    pub(crate) request_memory: Option<u64>,
    /// `None` for half of the data directory's file system.
    pub(crate) fast_capacity: Option<u64>,
    pub(crate) fast_mapped: bool,
    /// `None` for the engine's default.
    pub(crate) compaction_rate: Option<u64>,
    /// `None` for the engine's default.
    pub(crate) compaction_period: Option<Duration>,
    /// `None` for the engine's default.
    pub(crate) compaction_concurrency: Option<usize>,
    /// `None` for the engine's default.
    pub(crate) flush_concurrency: Option<usize>,
    /// `None` for twice `memtable_size`.
    pub(crate) raft_log_size: Option<u64>,
    pub(crate) policy: Policy,
    pub(crate) prices: Prices,
    /// `None` for the store's default.
    pub(crate) foreground_requests: Option<usize>,
    /// `None` for the store's default.
    pub(crate) background_requests: Option<usize>,
    /// `None` for the engine's default, which depends on the kind of store.
    pub(crate) packs: Option<bool>,
    pub(crate) shutdown_timeout: Duration,
    /// Whether the log has one JSON object on each line, instead of text.
    pub log_json: bool,
    pub(crate) slow_request: Duration,
    /// Where each key that [`Self::load`] was given comes from.
    pub(crate) sources: BTreeMap<String, Source>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cache_size: None,
            memtable_size: None,
            request_memory: None,
            fast_capacity: None,
            fast_mapped: false,
            compaction_rate: None,
            compaction_period: None,
            compaction_concurrency: None,
            flush_concurrency: None,
            raft_log_size: None,
            policy: Policy::default(),
            prices: Prices::default(),
            foreground_requests: None,
            background_requests: None,
            packs: None,
            // Kubernetes kills a pod 30 s after it has asked it to stop.
            shutdown_timeout: Duration::from_secs(20),
            log_json: false,
            slow_request: Duration::from_secs(1),
            sources: BTreeMap::new(),
        }
    }
}

type Setter = fn(&mut Config, &str) -> Result<()>;

const KEYS: &[(&str, Setter)] = &[
    ("cache.size", |config, value| size(value, 0).map(|size| config.cache_size = Some(size))),
    ("memtable.size", |config, value| size(value, MIN_TRIGGER_BYTES).map(|size| config.memtable_size = Some(size))),
    ("fast.capacity", |config, value| size(value, 0).map(|size| config.fast_capacity = Some(size))),
    ("fast.mapped", |config, value| parse(value, "true or false").map(|on| config.fast_mapped = on)),
    ("compaction.rate", |config, value| {
        size(value, MIN_COMPACTION_RATE).map(|size| config.compaction_rate = Some(size))
    }),
    ("compaction.period", |config, value| duration(value).map(|time| config.compaction_period = Some(time))),
    ("compaction.concurrency", |config, value| {
        count(value, JOB_CONCURRENCY).map(|jobs| config.compaction_concurrency = Some(jobs))
    }),
    ("flush.concurrency", |config, value| {
        count(value, JOB_CONCURRENCY).map(|jobs| config.flush_concurrency = Some(jobs))
    }),
    ("raft.log_size", |config, value| size(value, MIN_TRIGGER_BYTES).map(|size| config.raft_log_size = Some(size))),
    ("split.size", |config, value| size(value, MIN_TRIGGER_BYTES).map(|size| config.policy.split_bytes = size)),
    ("split.load", |config, value| parse(value, "a whole number").map(|load| config.policy.split_load = load)),
    ("merge.after", |config, value| duration(value).map(|time| config.policy.merge_after = time)),
    ("heal.after", |config, value| duration(value).map(|time| config.policy.heal_after = time)),
    ("collect.interval", |config, value| duration(value).map(|time| config.policy.collect_every = time)),
    ("history.default", |config, value| {
        History::check_length(text::parse_duration(value)?).map(|ms| config.policy.default_history_ms = ms)
    }),
    ("balance.enabled", |config, value| parse(value, "true or false").map(|on| config.policy.balance = on)),
    ("prices.currency", |config, value| currency(value).map(|name| config.prices.currency = name)),
    ("prices.storage_per_gib_month", |config, value| {
        price(value).map(|price| config.prices.storage_per_gib_month = price)
    }),
    ("prices.reads_per_1000", |config, value| price(value).map(|price| config.prices.reads_per_1000 = price)),
    ("prices.writes_per_1000", |config, value| price(value).map(|price| config.prices.writes_per_1000 = price)),
    ("prices.lists_per_1000", |config, value| price(value).map(|price| config.prices.lists_per_1000 = price)),
    ("prices.deletes_per_1000", |config, value| price(value).map(|price| config.prices.deletes_per_1000 = price)),
    ("prices.upload_per_gib", |config, value| price(value).map(|price| config.prices.upload_per_gib = price)),
    ("prices.download_per_gib", |config, value| price(value).map(|price| config.prices.download_per_gib = price)),
    ("store.foreground_requests", |config, value| {
        count(value, REQUEST_CONCURRENCY).map(|slots| config.foreground_requests = Some(slots))
    }),
    ("store.background_requests", |config, value| {
        count(value, REQUEST_CONCURRENCY).map(|slots| config.background_requests = Some(slots))
    }),
    ("store.packs", |config, value| parse(value, "true or false").map(|on| config.packs = Some(on))),
    ("request.memory", |config, value| size(value, MIN_REQUEST_MEMORY).map(|size| config.request_memory = Some(size))),
    ("shutdown.timeout", |config, value| duration(value).map(|time| config.shutdown_timeout = time)),
    ("log.format", |config, value| is_json(value).map(|json| config.log_json = json)),
    ("log.slow_request", |config, value| duration_or_never(value).map(|time| config.slow_request = time)),
];

fn size(value: &str, min: u64) -> Result<u64> {
    let size = text::parse_size(value)?;
    if size < min {
        return Err(Error::invalid(format!("it must be at least {}", text::format_size(min))));
    }
    Ok(size)
}

fn count(value: &str, range: RangeInclusive<usize>) -> Result<usize> {
    let count = parse(value, "a whole number")?;
    if !range.contains(&count) {
        return Err(Error::invalid(format!("it must be from {} to {}", range.start(), range.end())));
    }
    Ok(count)
}

fn duration(value: &str) -> Result<Duration> {
    let duration = text::parse_duration(value)?;
    if !(MIN_DURATION..=MAX_DURATION).contains(&duration) {
        return Err(Error::invalid("it must be from 100ms to 100 years"));
    }
    Ok(duration)
}

fn duration_or_never(value: &str) -> Result<Duration> {
    if value.trim() == "never" { Ok(Duration::MAX) } else { text::parse_duration(value) }
}

fn price(value: &str) -> Result<f64> {
    let price = value.trim().parse().ok().filter(|price| (0.0..=MAX_PRICE).contains(price));
    let bad =
        || Error::invalid(format!("{} is no price: write a number from 0 to 1e12, like 0.023", text::quote(value)));
    // The range lets -0 through.
    price.map(f64::abs).ok_or_else(bad)
}

fn currency(value: &str) -> Result<String> {
    let name = value.trim();
    let is_allowed = |c: char| !c.is_ascii() || c.is_ascii_alphabetic() || "$. ".contains(c);
    let is_name = name.chars().all(is_allowed) && text::escape(name) == name;
    if !is_name || !(1..=MAX_CURRENCY_CHARS).contains(&name.chars().count()) {
        return Err(Error::invalid(format!("{} is no currency: write a short name, like EUR", text::quote(value))));
    }
    Ok(name.to_owned())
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
    /// Reads the TOML file at `path`, if any, and then applies `overrides`, each of the form `KEY=VALUE`.
    pub fn load(path: Option<&Path>, overrides: &[String]) -> Result<Self, ServerError> {
        let mut config = Self::default();
        if let Some(path) = path {
            let name = escape_path(path);
            let toml = terrace_env::fs::read_to_string(path)
                .map_err(|cause| ServerError::usage(format!("cannot read {name}: {cause}")))?;
            let keys = config.read(&toml).map_err(|error| ServerError::usage(format!("{name}: {error}")))?;
            config.sources.extend(keys.into_iter().map(|key| (key, Source::File)));
        }
        for setting in overrides {
            let no_value = || ServerError::usage(format!("--set takes KEY=VALUE, not {}", text::quote(setting)));
            let (key, value) = setting.split_once('=').ok_or_else(no_value)?;
            config.set(key.trim(), value).map_err(|error| ServerError::usage(error.message()))?;
            config.sources.insert(key.trim().to_owned(), Source::Flag);
        }
        Ok(config)
    }

    pub fn keys() -> impl Iterator<Item = &'static str> {
        KEYS.iter().map(|(key, _)| *key)
    }

    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<()> {
        if let Some((_, set)) = KEYS.iter().find(|(known, _)| *known == key) {
            return set(self, value).map_err(|error| error.context(format_args!("bad {key}")));
        }
        Err(Self::unknown_key(key))
    }

    /// The error for a key that does not exist, which suggests the nearest.
    pub fn unknown_key(key: &str) -> Error {
        // The comparison's time and memory grow with the key, which may come from a client.
        let start: String = key.chars().take(MAX_COMPARED_CHARS).collect();
        let nearest = Self::keys().min_by_key(|known| strsim::damerau_levenshtein(known, &start));
        Error::invalid(format!("unknown setting {}: did you mean {}?", text::quote(key), nearest.unwrap_or_default()))
    }

    /// Returns the keys that the document has.
    fn read(&mut self, toml: &str) -> Result<Vec<String>> {
        read_toml(toml)?.into_iter().map(|(key, value)| self.set(&key, &value).map(|()| key)).collect()
    }
}

/// Each value of a TOML document as text, with its dotted key.
pub(crate) fn read_toml(toml: &str) -> Result<Vec<(String, String)>> {
    let toml = toml.trim_start_matches('\u{feff}');
    let table = toml.parse().map_err(|error: toml::de::Error| {
        let line =
            error.span().map_or(0, |span| toml.bytes().take(span.start).filter(|byte| *byte == b'\n').count()) + 1;
        // Text from a web page can have spaces and quotation marks that only look like TOML's.
        let unusual =
            toml.lines().nth(line - 1).and_then(|line| line.chars().find(|c| !c.is_ascii() && !c.is_alphanumeric()));
        let hint = unusual.map(|c| format!(" (the line has the character U+{:04X})", u32::from(c))).unwrap_or_default();
        Error::invalid(format!("line {line}: {}{hint}", text::escape(error.message().replace('\n', "; "))))
    })?;
    Ok(flatten("", table))
}

fn flatten(prefix: &str, table: toml::Table) -> Vec<(String, String)> {
    let entries = table.into_iter().flat_map(|(name, value)| match value {
        toml::Value::Table(inner) => flatten(&format!("{prefix}{name}."), inner),
        toml::Value::String(value) => vec![(format!("{prefix}{name}"), value)],
        other => vec![(format!("{prefix}{name}"), other.to_string())],
    });
    entries.collect()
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
            (Duration::from_secs(90), Some(4096), false)
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (toml, message) in [
            ("cach.size = '1GiB'", "unknown setting 'cach.size': did you mean cache.size?"),
            ("memtable.size = 1", "bad memtable.size: it must be at least 64.0 KiB"),
            ("flush.concurrency = 0", "bad flush.concurrency: it must be from 1 to 1024"),
            ("compaction.concurrency = -1", "bad compaction.concurrency: '-1' is not a whole number"),
            ("store.foreground_requests = 5000", "bad store.foreground_requests: it must be from 4 to 4096"),
            ("store.background_requests = 3", "bad store.background_requests: it must be from 4 to 4096"),
            ("\ncache.size = 1GiB", "line 2: "),
        ] {
            let error = Config::default().read(toml).unwrap_err();
            assert!(error.message().starts_with(message), "{error}");
        }
    }

    #[test]
    fn the_annotated_file_has_every_key_and_the_defaults() {
        let (file, mut config) = (include_str!("../../deploy/terrace.toml"), Config::default());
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
        let manual = include_str!("../../docs/configuration.md");
        let listed: Vec<_> = manual.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
        assert_eq!(listed, KEYS.iter().map(|(key, _)| *key).collect::<Vec<_>>());
    }
}
