//! The store's traffic by table, over the last day, for `terrace usage` and the web page.
//!
//! Each node reports the requests that it has made since its previous report, and the leading master adds them up. So a
//! server's restart loses only its last report, and a new leading master begins a new period.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use terrace_common::{NodeId, Prices, StoreTraffic, StoreUsage, TableId, TrafficByTable, text};
use terrace_env::time::Instant;
use terrace_proto::cluster::{Catalog, TrafficReport};
use terrace_proto::v1;

use crate::catalog;

/// The longest period. It spans a day's peak and its lull, and still shows the effect of a change by the next day.
const MAX_PERIOD: Duration = Duration::from_hours(24);
/// Traffic is added up, and forgotten, in slices of this length. Each slice has an entry for every table in use.
const SLICE: Duration = Duration::from_hours(1);
/// A shorter period gets a note, since one large compaction or load can dominate it.
const MIN_TYPICAL_PERIOD: Duration = Duration::from_hours(1);

pub(crate) struct TrafficHistory {
    /// Each slice with its start, oldest first. Never empty.
    slices: VecDeque<(Instant, TrafficByTable)>,
    /// The id and the time of the latest report in each node's heartbeats.
    last_reports: HashMap<NodeId, (u64, Instant)>,
    /// When each node that sends no reports was last heard from, by address.
    uncounted: BTreeMap<String, Instant>,
}

impl Default for TrafficHistory {
    fn default() -> Self {
        let slices = VecDeque::from([(Instant::now(), TrafficByTable::new())]);
        Self { slices, last_reports: HashMap::new(), uncounted: BTreeMap::new() }
    }
}

impl TrafficHistory {
    /// Takes the report in a heartbeat. A server sends the same report again until it gets a reply.
    pub fn record_heartbeat(&mut self, node: NodeId, address: &str, report: Option<TrafficReport>, now: Instant) {
        if let Some(report) = &report
            && self.last_reports.insert(node, (report.id, now)).is_some_and(|(previous, _)| previous == report.id)
        {
            return;
        }
        self.record_report(address, report, now);
    }

    /// Takes a report that is sent only once, as another master's is. A node of the last release sends none.
    pub fn record_report(&mut self, address: &str, report: Option<TrafficReport>, now: Instant) {
        match report {
            Some(report) => self.add(report.traffic(), Duration::from_millis(report.age_ms), now),
            None => drop(self.uncounted.insert(address.to_owned(), now)),
        }
    }

    /// Adds traffic that arose in the last `age`. If that began before the period, as after a time without a leading
    /// master, only the period's share is added.
    pub fn add(&mut self, traffic: TrafficByTable, age: Duration, now: Instant) {
        self.advance(now);
        let period = self.period(now);
        let share =
            |count: u64| if age > period { (count as f64 * period.div_duration_f64(age)) as u64 } else { count };
        let Some((_, slice)) = self.slices.back_mut() else { return };
        for (table, traffic) in traffic {
            *slice.entry(table).or_default() += StoreTraffic {
                reads: share(traffic.reads),
                writes: share(traffic.writes),
                lists: share(traffic.lists),
                deletes: share(traffic.deletes),
                uploaded_bytes: share(traffic.uploaded_bytes),
                downloaded_bytes: share(traffic.downloaded_bytes),
            };
        }
    }

    /// Begins a new slice if it is time, and forgets what is older than [`MAX_PERIOD`].
    fn advance(&mut self, now: Instant) {
        if self.slices.back().is_some_and(|(start, _)| now - *start < SLICE) {
            return;
        }
        self.slices.retain(|(start, _)| now - *start + SLICE / 2 < MAX_PERIOD);
        self.slices.push_back((now, TrafficByTable::new()));
        let period = self.period(now);
        self.last_reports.retain(|_, (_, heard)| now - *heard <= period);
        self.uncounted.retain(|_, heard| now - *heard <= period);
    }

    fn period(&self, now: Instant) -> Duration {
        self.slices.front().map_or(Duration::ZERO, |(start, _)| now - *start)
    }

    pub fn totals(&self, now: Instant) -> TrafficTotals {
        let mut by_table = TrafficByTable::new();
        for (table, traffic) in self.slices.iter().flat_map(|(_, slice)| slice) {
            *by_table.entry(*table).or_default() += *traffic;
        }
        TrafficTotals { period: self.period(now), by_table, uncounted: self.uncounted.keys().cloned().collect() }
    }
}

/// The traffic of a whole period.
pub(crate) struct TrafficTotals {
    period: Duration,
    by_table: TrafficByTable,
    /// The addresses of the nodes whose requests are missing from some of the period.
    uncounted: Vec<String>,
}

/// What the leading master knows of the size of the store's objects.
#[derive(Clone, Default)]
pub(crate) struct Storage {
    /// When the latest complete listing began, and the bytes that it found by table.
    pub listing: Option<(Instant, BTreeMap<Option<TableId>, u64>)>,
    /// Why the latest listing failed, if it did.
    pub failure: Option<String>,
}

/// Divides the traffic and the stored bytes among the catalog's tables, the dropped tables and the overhead.
pub(crate) fn report(
    catalog: &Catalog,
    live_bytes: &BTreeMap<TableId, u64>,
    traffic: TrafficTotals,
    storage: &Storage,
    prices: Prices,
) -> v1::Usage {
    let stored = match &storage.listing {
        Some((_, listed)) => listed.clone(),
        None => live_bytes.iter().map(|(table, bytes)| (Some(*table), *bytes)).collect(),
    };
    let stored =
        stored.into_iter().map(|(table, stored_bytes)| (table, StoreUsage { stored_bytes, ..Default::default() }));
    let requested = traffic.by_table.iter().map(|(table, it)| (*table, StoreUsage { stored_bytes: 0, traffic: *it }));

    let payers = payers(catalog);
    let mut by_name = BTreeMap::<&str, StoreUsage>::new();
    let (mut dropped, mut overhead) = (StoreUsage::default(), StoreUsage::default());
    for (table, usage) in stored.chain(requested) {
        match table.map(|table| payers.get(&table)) {
            Some(Some(name)) => *by_name.entry(name).or_default() += usage,
            Some(None) => dropped += usage,
            None => overhead += usage,
        }
    }
    let tables = catalog.tables.iter().map(|(name, record)| v1::usage::Table {
        name: name.clone(),
        usage: Some(by_name.get(name.as_str()).copied().unwrap_or_default().into()),
        live_bytes: live_bytes.get(&catalog::table_id(record)).copied().unwrap_or(0),
    });
    v1::Usage {
        period_ms: traffic.period.as_millis() as u64,
        listing_age_ms: storage.listing.as_ref().map(|(started, _)| started.elapsed().as_millis() as u64),
        tables: tables.collect(),
        dropped: Some(dropped.into()),
        overhead: Some(overhead.into()),
        prices: Some(prices.into()),
        notes: notes(catalog, &payers, &traffic, storage),
    }
}

/// The name of the table that each table's objects count under. That is the table itself while it exists, and then the
/// first table by name that was restored from it, or whose history it is part of.
fn payers(catalog: &Catalog) -> HashMap<TableId, &str> {
    let mut payers: HashMap<_, _> =
        catalog.tables.iter().map(|(name, record)| (catalog::table_id(record), name.as_str())).collect();
    for (name, record) in &catalog.tables {
        for source in record.shares.iter().chain(record.bases.iter().map(|base| &base.table_id)) {
            payers.entry(TableId(*source)).or_insert(name);
        }
    }
    payers
}

fn notes(
    catalog: &Catalog,
    payers: &HashMap<TableId, &str>,
    traffic: &TrafficTotals,
    storage: &Storage,
) -> Vec<String> {
    let mut notes = Vec::new();
    if traffic.period < MIN_TYPICAL_PERIOD {
        notes.push("the leading master took over less than an hour ago, so these rates may not be typical".to_owned());
    }
    if !traffic.uncounted.is_empty() {
        let servers = text::escape(traffic.uncounted.join(", "));
        notes.push(format!("requests are missing from servers that ran an older release in this period: {servers}"));
    }
    if let Some(failure) = &storage.failure {
        notes.push(format!("the latest listing of the store failed: {failure}"));
    }
    if storage.listing.is_none() {
        notes.push(
            "until the store has been listed, stored bytes are what the regions use: without snapshots and garbage, and \
             with shared files under each table"
                .to_owned(),
        );
    }
    for (name, record) in &catalog.tables {
        let sources = record.shares.iter().filter_map(|source| payers.get(&TableId(*source)).copied());
        for source in sources.filter(|source| source != name).collect::<BTreeSet<_>>() {
            let (name, source) = (text::quote(name), text::quote(source));
            notes.push(format!(
                "any files that table {name} shares with {source}, and reads of them, count under {source}"
            ));
        }
    }
    notes
}

#[cfg(test)]
mod tests {
    use terrace_proto::cluster::{Schema, TableRecord};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn reads(reads: u64) -> TrafficByTable {
        [(None, StoreTraffic { reads, ..StoreTraffic::default() })].into()
    }

    fn started() -> (TrafficHistory, Instant) {
        let history = TrafficHistory::default();
        let start = history.slices[0].0;
        (history, start)
    }

    #[test]
    fn a_report_counts_once_and_only_for_its_share_of_the_period() {
        let (mut history, start) = started();
        let mut send = |node, id, count, age, at| {
            let report = TrafficReport::new(id, &reads(count), age * SECOND);
            history.record_heartbeat(NodeId(node), "a:1", Some(report), start + at * SECOND);
            history.totals(start + at * SECOND).by_table[&None].reads
        };
        assert_eq!(send(1, 7, 1000, 100, 1), 10, "99 of its 100 seconds were before the period");
        assert_eq!(send(1, 8, 5, 1, 2), 15);
        assert_eq!(send(1, 8, 5, 2, 3), 15, "it was sent again");
        assert_eq!(send(2, 8, 5, 2, 3), 20);

        // A node that is also a master is polled between a heartbeat and its repetition.
        let now = start + 4 * SECOND;
        history.record_report("a:1", Some(TrafficReport::new(9, &reads(1), SECOND)), now);
        history.record_heartbeat(NodeId(1), "a:1", Some(TrafficReport::new(8, &reads(5), SECOND)), now);
        assert_eq!(history.totals(now).by_table[&None].reads, 21);
    }

    #[test]
    fn traffic_and_servers_of_the_last_release_are_forgotten_after_a_day() {
        let (mut history, start) = started();
        history.record_heartbeat(NodeId(1), "old:1", None, start);
        for minute in 1..=3 * 24 * 60 {
            let now = start + Duration::from_mins(minute);
            history.add(reads(1), 60 * SECOND, now);
            let totals = history.totals(now);
            assert!(totals.period <= MAX_PERIOD && totals.period >= (now - start).min(MAX_PERIOD - SLICE));
            assert!(totals.by_table[&None].reads.abs_diff(totals.period.as_secs() / 60) <= 1);
            assert_eq!(totals.uncounted == ["old:1"], minute < 24 * 60);
        }
    }

    #[test]
    fn every_object_counts_once_whoever_shares_it() {
        let table = |name: &str, table_id, shares: &[u64]| {
            let schema = Some(Schema { table_id, ..Schema::default() });
            (name.to_owned(), TableRecord { schema, shares: shares.to_vec(), ..TableRecord::default() })
        };
        // Tables 2 and 3 have been dropped.
        let tables = [table("a", 1, &[]), table("b", 4, &[1, 2]), table("c", 5, &[2])].into();
        let catalog = Catalog { tables, ..Catalog::default() };
        let live = [(TableId(1), 7), (TableId(4), 8), (TableId(5), 9)].into();
        let describe = |storage: &Storage| {
            let traffic = TrafficTotals { period: MAX_PERIOD, by_table: reads(1), uncounted: vec!["old:1".into()] };
            let usage = report(&catalog, &live, traffic, storage, Prices::default());
            let lines = usage.tables.iter().map(|table| table.usage).chain([usage.dropped, usage.overhead]);
            (lines.map(|line| line.unwrap().stored_bytes).collect::<Vec<_>>(), usage.notes.join("\n"))
        };

        let listed = (0..=5).map(|id| ((id > 0).then_some(TableId(id)), 10u64.pow(id as u32))).collect();
        let (stored, notes) = describe(&Storage { listing: Some((Instant::now(), listed)), failure: None });
        assert_eq!(stored, [10, 10_100, 100_000, 1000, 1]);
        assert_eq!(notes.lines().count(), 3, "{notes}");
        assert!(["old:1", "'b' shares with 'a'", "'c' shares with 'b'"].iter().all(|part| notes.contains(part)));

        let (stored, notes) = describe(&Storage { listing: None, failure: Some("it is down".into()) });
        assert_eq!(stored, [7, 8, 9, 0, 0]);
        assert!(notes.contains("failed: it is down") && notes.contains("until the store has been listed"));
    }
}
