//! Metrics by table, with a bounded number of series.
//!
//! At most [`MAX_NAMED_TABLES`] tables are *named*: they have series of their own. The calls of all other tables are
//! counted together. A table is named at once while there is room, and later if it becomes much busier than one that is.
//! Its series end when its last replica leaves this server.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;
use terrace_proto::access::{Caller, Right};
use terrace_telemetry::metrics::{Exposition, Latency, OTHER_TABLES};

use crate::metrics::{CallKind, KINDS};

/// A named table has 71 series, so a server has at most about 1,500 for tables.
const MAX_NAMED_TABLES: usize = 20;
/// Tables are ranked by their calls over at least this long. Each change of the named tables starts new series.
const RANKING_PERIOD: Duration = Duration::from_mins(1);
/// A table replaces a named one only if it has had over this many times the calls, so that similar tables do not swap.
const NAMED_ADVANTAGE: u64 = 2;
/// Gets, scans and writes. The other calls are rare, and would add a third to the series.
const COUNTED_KINDS: usize = 3;

#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Denied,
    Quota,
}

/// The values of the label `reason`, in the order of [`Refusal`].
const REFUSALS: [&str; 2] = ["denied", "quota"];

#[derive(Default)]
struct Counters {
    latency: [Latency; COUNTED_KINDS],
    rows: [AtomicU64; COUNTED_KINDS],
    refusals: [AtomicU64; REFUSALS.len()],
}

impl Counters {
    fn calls(&self, kind: usize) -> u64 {
        self.latency[kind].counts().iter().sum()
    }
}

/// Where one table's calls are counted. Its replicas share it.
pub(crate) struct TableMeter {
    is_named: AtomicBool,
    own: Counters,
    others: Arc<Counters>,
    /// How many of its calls went to `others`.
    unnamed_calls: AtomicU64,
    /// What [`Self::calls`] was at the last ranking.
    ranked_calls: AtomicU64,
}

impl TableMeter {
    pub fn record(&self, kind: CallKind, rows: u64, took: Duration) {
        if (kind as usize) < COUNTED_KINDS {
            let counters = self.counters();
            counters.latency[kind as usize].record(took);
            counters.rows[kind as usize].fetch_add(rows, Relaxed);
        }
    }

    pub fn record_refusal(&self, refusal: Refusal) {
        self.counters().refusals[refusal as usize].fetch_add(1, Relaxed);
    }

    fn counters(&self) -> &Counters {
        if self.is_named.load(Relaxed) {
            return &self.own;
        }
        self.unnamed_calls.fetch_add(1, Relaxed);
        &self.others
    }

    fn calls(&self) -> u64 {
        let answered: u64 = (0..COUNTED_KINDS).map(|kind| self.own.calls(kind)).sum();
        answered + self.own.refusals.iter().chain([&self.unnamed_calls]).map(|count| count.load(Relaxed)).sum::<u64>()
    }
}

pub(crate) struct TableMetrics {
    others: Arc<Counters>,
    state: Mutex<State>,
}

struct State {
    /// By name, so that a table and a dropped one of the same name never make two series with the same labels.
    meters: BTreeMap<String, Weak<TableMeter>>,
    ranked: Instant,
}

impl TableMetrics {
    pub fn new() -> Self {
        Self { others: Arc::default(), state: Mutex::new(State { meters: BTreeMap::new(), ranked: Instant::now() }) }
    }

    /// The meter for a new replica of `table`.
    pub fn meter(&self, table: &str) -> Arc<TableMeter> {
        let meters = &mut self.state.lock().meters;
        if let Some(meter) = meters.get(table).and_then(Weak::upgrade) {
            return meter;
        }
        meters.retain(|_, meter| meter.strong_count() > 0);
        let meter = Arc::new(TableMeter {
            is_named: (meters.len() < MAX_NAMED_TABLES).into(),
            own: Counters::default(),
            others: self.others.clone(),
            unnamed_calls: 0.into(),
            ranked_calls: 0.into(),
        });
        meters.insert(table.to_owned(), Arc::downgrade(&meter));
        meter
    }

    /// Returns the named tables, after ranking all if that is due.
    fn named(&self, now: Instant) -> Vec<(String, Arc<TableMeter>)> {
        let mut state = self.state.lock();
        let live = state.meters.iter().filter_map(|(name, meter)| Some((name.clone(), meter.upgrade()?)));
        let mut tables: Vec<_> = live.collect();
        if now.duration_since(state.ranked) >= RANKING_PERIOD {
            state.ranked = now;
            tables.sort_by_cached_key(|(_, meter)| {
                let (calls, is_named) = (meter.calls(), meter.is_named.load(Relaxed));
                let recent = calls.saturating_sub(meter.ranked_calls.swap(calls, Relaxed));
                Reverse((if is_named { NAMED_ADVANTAGE * recent } else { recent }, is_named))
            });
            tables
                .iter()
                .enumerate()
                .for_each(|(rank, (_, meter))| meter.is_named.store(rank < MAX_NAMED_TABLES, Relaxed));
        }
        tables.retain(|(_, meter)| meter.is_named.load(Relaxed));
        tables
    }

    /// Leaves out the tables that `caller` may not read, whose names it is not told elsewhere either.
    pub fn expose(&self, caller: &Caller, page: &mut Exposition) {
        let named = self.named(Instant::now());
        let readable = named.iter().filter(|(name, _)| caller.may(Right::Read, name));
        let tables: Vec<_> =
            readable.map(|(name, meter)| (name.as_str(), &meter.own)).chain([(OTHER_TABLES, &*self.others)]).collect();
        let by_kind = || {
            tables.iter().flat_map(|&(table, counters)| {
                (0..COUNTED_KINDS).map(move |kind| ([("table", table), ("call", KINDS[kind])], counters, kind))
            })
        };
        let mut metric = page.counter("table_calls", "A table's calls that were neither redirected nor refused");
        by_kind().for_each(|(labels, counters, kind)| metric.series(&labels, counters.calls(kind)));
        let mut metric = page.counter("table_rows", "Rows that those calls have read or written");
        by_kind().for_each(|(labels, counters, kind)| metric.series(&labels, counters.rows[kind].load(Relaxed)));
        let mut metric = page.histogram("table_call_duration", "The time from such a call to its reply");
        by_kind().for_each(|(labels, counters, kind)| metric.latency(&labels, &counters.latency[kind]));
        let mut metric = page.counter("table_refusals", "A table's calls that were denied, or were over a quota");
        for &(table, counters) in &tables {
            for (reason, count) in REFUSALS.into_iter().zip(&counters.refusals) {
                metric.series(&[("table", table), ("reason", reason)], count.load(Relaxed));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows_of_gets(metrics: &TableMetrics) -> Vec<String> {
        let mut page = Exposition::default();
        metrics.expose(&Caller::Trusted, &mut page);
        let is_wanted = |line: &&str| line.starts_with("terrace_table_rows_total") && line.contains("\"get\"");
        page.into_text().lines().filter(is_wanted).map(str::to_owned).collect()
    }

    #[test]
    fn the_busiest_tables_are_named_and_the_others_add_up() {
        let metrics = TableMetrics::new();
        let mut meters: Vec<_> = (0..100).map(|table| metrics.meter(&format!("t{table}"))).collect();
        meters.iter().for_each(|meter| meter.record(CallKind::Get, 1, Duration::ZERO));
        (0..2).for_each(|_| meters[99].record(CallKind::Get, 1, Duration::ZERO));
        let series = rows_of_gets(&metrics);
        assert_eq!(series.len(), 21);
        assert_eq!(series[20], r#"terrace_table_rows_total{table="(other)",call="get"} 82"#);

        let named = metrics.named(Instant::now() + RANKING_PERIOD);
        assert_eq!((named.len(), named[0].0.as_str()), (20, "t99"));
        drop(named);
        meters.truncate(1);
        assert_eq!(
            rows_of_gets(&metrics),
            [r#"terrace_table_rows_total{table="t0",call="get"} 1"#, series[20].as_str()]
        );
    }
}
