//! The leading master's statistics on traffic and health, for the web page, the metrics and `terrace status`.
//!
//! Region servers send cumulative counters in their heartbeats. Every two seconds the master takes a *sample*: the
//! counters' increase since the previous sample, and the load of each *band*, which is a run of adjacent regions that
//! makes one row of the heat map. The planner uses none of this, and it is dropped when the master stops leading.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;
use terrace_common::{KeyRange, NodeId, TableId};
use terrace_env::time::Instant;

use terrace_proto::cluster::{Identity, ServerStats};

use crate::catalog;
use crate::map::Region;

use crate::plan::ClusterView;
use crate::usage::TrafficHistory;

/// Five minutes of history. Each refresh of the web page carries all of it.
const MAX_SAMPLES: usize = 150;
/// The page's figures for the last 10 s span this many samples. Fewer would make them flicker under light traffic.
pub(crate) const RECENT_SAMPLES: usize = 5;
/// The most bands in a table. With [`MAX_HEAT_TABLES`], this bounds a sample's memory whatever the cluster's size.
const MAX_BANDS: usize = 48;
/// A sample keeps the bands of only this many tables, the busiest.
const MAX_HEAT_TABLES: usize = 64;

#[derive(Default)]
pub(crate) struct ClusterStats {
    servers: HashMap<NodeId, ServerHistory>,
    /// Oldest first.
    pub samples: VecDeque<Sample>,
    pub store: StoreHealth,
    pub garbage: Garbage,
    pub archive: ArchiveTotals,
    pub traffic: TrafficHistory,
    /// The other masters' answers to the latest poll, by address. A master that did not answer is left out.
    pub masters: BTreeMap<String, Identity>,
}

/// The latest failures of the leading master's own use of the store. Each is cleared by the next success.
#[derive(Debug, Clone, Default)]
pub(crate) struct StoreHealth {
    pub write_failure: Option<String>,
    pub collection_failure: Option<String>,
}

/// What the collector has found and deleted.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Garbage {
    /// The SSTs that have been found unreferenced, and not yet deleted.
    pub pending: FileTotals,
    /// The SSTs deleted in this term.
    pub collected: FileTotals,
}

impl Garbage {
    /// Counts the deletion of one of the pending SSTs.
    pub fn record_deletion(&mut self, bytes: u64) {
        self.pending.files = self.pending.files.saturating_sub(1);
        self.pending.bytes = self.pending.bytes.saturating_sub(bytes);
        self.collected.add_file(bytes);
    }
}

/// The log archive, as the last round of collection has left it.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ArchiveTotals {
    pub objects: FileTotals,
    pub damaged: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct FileTotals {
    pub files: u64,
    pub bytes: u64,
}

impl FileTotals {
    pub fn add_file(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes += bytes;
    }
}

#[derive(Default)]
struct ServerHistory {
    catalog_version: u64,
    latest: Option<Report>,
    /// The value of `latest` at each of the last [`RECENT_SAMPLES`] samples, oldest first.
    sampled: VecDeque<Report>,
}

/// The statistics in one heartbeat.
#[derive(Clone)]
struct Report {
    received: Instant,
    stats: ServerStats,
}

/// The cluster's traffic since the previous sample.
pub(crate) struct Sample {
    pub time_ms: u64,
    pub activity: Activity,
    /// For each of the busiest tables, each band's first key and rows a second.
    pub heat: HashMap<TableId, Vec<(Bytes, u64)>>,
}

/// What one or more servers did during an interval. The latencies are counts in the buckets of a `Latency`.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Activity {
    pub rows_read_per_second: f64,
    pub rows_written_per_second: f64,
    pub store_requests_per_second: f64,
    /// The average number of regions that were slowing or refusing writes.
    pub stalled_regions: f64,
    pub get_latency: Vec<u64>,
    pub write_latency: Vec<u64>,
    pub raft_sync_latency: Vec<u64>,
    /// Gets, by the slowest layer that they needed.
    pub served_by: BTreeMap<String, u64>,
}

impl ClusterStats {
    /// Returns whether the server's catalog version has risen since its previous heartbeat.
    pub fn record_heartbeat(&mut self, node: NodeId, catalog_version: u64, stats: Option<ServerStats>) -> bool {
        let server = self.servers.entry(node).or_default();
        if let Some(stats) = stats {
            server.latest = Some(Report { received: Instant::now(), stats });
        }
        std::mem::replace(&mut server.catalog_version, catalog_version) < catalog_version
    }

    /// The catalog version that the server last reported. The server has that version's access tokens.
    pub fn catalog_version(&self, node: NodeId) -> u64 {
        self.servers.get(&node).map_or(0, |server| server.catalog_version)
    }

    /// The latest statistics of each server that is up, by address.
    pub fn server_stats<'a>(&'a self, view: ClusterView<'a>) -> BTreeMap<&'a str, &'a ServerStats> {
        self.live_servers(view)
            .filter_map(|(address, server)| Some((address, &server.latest.as_ref()?.stats)))
            .collect()
    }

    /// The activity of each server that is up, by address, over the last [`RECENT_SAMPLES`] samples.
    pub fn recent_activity<'a>(&'a self, view: ClusterView<'a>) -> BTreeMap<&'a str, Activity> {
        self.live_servers(view).map(|(address, server)| (address, server.recent_activity())).collect()
    }

    fn live_servers<'a>(&'a self, view: ClusterView<'a>) -> impl Iterator<Item = (&'a str, &'a ServerHistory)> {
        let up = self.servers.iter().filter(move |(node, _)| view.map.is_up(**node, view.now));
        up.filter_map(move |(node, server)| Some((view.catalog.servers.get(&node.0)?.address.as_str(), server)))
    }

    /// Appends a sample, and forgets the servers that have left the catalog.
    pub fn sample(&mut self, view: ClusterView, time_ms: u64) {
        self.servers.retain(|node, _| view.catalog.servers.contains_key(&node.0));
        let mut activity = Activity::default();
        for server in self.servers.values_mut() {
            server.sample(&mut activity);
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample { time_ms, activity, heat: heat(view) });
    }
}

impl ServerHistory {
    /// Adds what this server has done since the previous sample to `total`.
    fn sample(&mut self, total: &mut Activity) {
        let Some(latest) = &self.latest else { return };
        if let Some(previous) = self.sampled.back() {
            total.add(previous, latest);
        }
        if self.sampled.len() == RECENT_SAMPLES {
            self.sampled.pop_front();
        }
        self.sampled.push_back(latest.clone());
    }

    fn recent_activity(&self) -> Activity {
        let mut activity = Activity::default();
        if let (Some(oldest), Some(latest)) = (self.sampled.front(), &self.latest) {
            activity.add(oldest, latest);
        }
        activity
    }
}

impl Activity {
    /// Adds what a server did between two of its reports. A counter that has fallen, as after a restart, adds nothing.
    fn add(&mut self, earlier: &Report, later: &Report) {
        if later.received <= earlier.received {
            return;
        }
        let seconds = (later.received - earlier.received).as_secs_f64();
        let (before, after) = (&earlier.stats, &later.stats);
        let rate = |before: u64, after: u64| after.saturating_sub(before) as f64 / seconds;
        self.rows_read_per_second += rate(before.rows_read, after.rows_read);
        self.rows_written_per_second += rate(before.rows_written, after.rows_written);
        self.store_requests_per_second += rate(before.store_requests, after.store_requests);
        self.stalled_regions += rate(before.write_stall_ms, after.write_stall_ms) / 1000.0;
        add_increases(&mut self.get_latency, &before.get_latency, &after.get_latency);
        add_increases(&mut self.write_latency, &before.write_latency, &after.write_latency);
        add_increases(&mut self.raft_sync_latency, &before.raft_sync_latency, &after.raft_sync_latency);
        for (layer, count) in &after.served_by {
            let count_before = before.served_by.get(layer).copied().unwrap_or(0);
            *self.served_by.entry(layer.clone()).or_default() += count.saturating_sub(count_before);
        }
    }
}

/// Adds the increase of each of a histogram's buckets to `sums`.
fn add_increases(sums: &mut Vec<u64>, before: &[u64], after: &[u64]) {
    sums.resize(sums.len().max(after.len()), 0);
    for (sum, (before, after)) in sums.iter_mut().zip(before.iter().zip(after)) {
        *sum += after.saturating_sub(*before);
    }
}

/// Divides a table's regions into at most [`MAX_BANDS`] bands of about equal length.
pub(crate) fn bands<'a, 'b>(regions: &'a [&'b Region]) -> impl Iterator<Item = &'a [&'b Region]> {
    regions.chunks(regions.len().div_ceil(MAX_BANDS).max(1))
}

/// The rows a second that a region serves. Without a live leader that is 0, whatever the last leader reported.
pub(crate) fn load(ClusterView { map, now, .. }: ClusterView, region: &Region) -> u64 {
    map.leader(region, now).map_or(0, |_| region.load)
}

/// The load of each band of the busiest tables.
fn heat(view: ClusterView) -> HashMap<TableId, Vec<(Bytes, u64)>> {
    let mut tables = Vec::new();
    for id in view.catalog.tables.values().map(catalog::table_id) {
        let regions: Vec<_> = view.map.overlapping(id, &KeyRange::all()).collect();
        let band = |band: &[&Region]| (band[0].range.start.clone(), band.iter().map(|it| load(view, it)).sum());
        tables.push((id, bands(&regions).map(band).collect::<Vec<(_, u64)>>()));
    }
    tables.sort_by_cached_key(|(_, bands)| std::cmp::Reverse(bands.iter().map(|(_, load)| load).sum::<u64>()));
    tables.into_iter().take(MAX_HEAT_TABLES).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Reports `second` seconds after `start`, from a server that has two stalled regions and makes three store requests
    /// and one sync a second.
    fn report(start: Instant, second: u64) -> Option<Report> {
        let stats = ServerStats {
            store_requests: 3 * second,
            write_stall_ms: 2000 * second,
            raft_sync_latency: vec![0, second],
            ..ServerStats::default()
        };
        Some(Report { received: start + Duration::from_secs(second), stats })
    }

    fn activity(syncs: u64) -> Activity {
        let raft_sync_latency = vec![0, syncs];
        Activity { store_requests_per_second: 3.0, stalled_regions: 2.0, raft_sync_latency, ..Activity::default() }
    }

    #[test]
    fn a_sample_covers_one_interval_and_recent_activity_covers_five() {
        let start = Instant::now();
        let mut server = ServerHistory::default();
        for second in (0..=20).step_by(2) {
            server.latest = report(start, second);
            let mut sampled = Activity::default();
            server.sample(&mut sampled);
            assert_eq!(sampled, if second == 0 { Activity::default() } else { activity(2) });
        }
        server.latest = report(start, 22);
        assert_eq!(server.recent_activity(), activity(10));
    }

    #[test]
    fn a_server_that_is_silent_or_has_restarted_adds_nothing() {
        let start = Instant::now();
        let mut server = ServerHistory { latest: report(start, 10), ..ServerHistory::default() };
        let mut total = Activity::default();
        server.sample(&mut total);
        server.sample(&mut total);
        server.latest = Some(Report { received: start + Duration::from_secs(12), stats: ServerStats::default() });
        server.sample(&mut total);
        assert_eq!(total, Activity::default());
    }
}
