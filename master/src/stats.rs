//! What the leading master has lately heard of traffic and health. No plan depends on it, and it ends with the term.

use std::collections::{BTreeMap, HashMap, VecDeque};

use std::time::Duration;

use bytes::Bytes;
use terrace_common::{KeyRange, NodeId, TableId};
use terrace_env::time::Instant;

use terrace_proto::cluster::{Identity, ServerStats};

use crate::catalog;
use crate::map::Region;

use crate::plan::ClusterView;

const MAX_SAMPLES: usize = 150;
/// A table's traffic is kept for at most this many runs of neighbouring regions, and only for the busiest tables.
const MAX_BANDS: usize = 48;
const MAX_HEAT_TABLES: usize = 64;

#[derive(Default)]
pub(crate) struct ClusterStats {
    servers: HashMap<NodeId, ServerHistory>,
    /// Oldest first.
    pub samples: VecDeque<Sample>,
    pub store: StoreHealth,
    pub garbage: Garbage,
    /// What the other masters said when they were last asked, by address. One that did not answer is left out.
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
    /// The SSTs that the latest round found unreferenced, and did not delete.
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
    latest: Option<(Instant, ServerStats)>,
    /// What `latest` was at the last sample.
    sampled: Option<(Instant, ServerStats)>,
}

/// The cluster's traffic between two moments.
#[derive(Default)]
pub(crate) struct Sample {
    pub time_ms: u64,
    pub rows_read_per_second: f64,
    pub rows_written_per_second: f64,
    pub get_latency: Vec<u64>,
    pub write_latency: Vec<u64>,
    pub served_by: BTreeMap<String, u64>,
    /// The first key of each band, and its rows a second.
    pub heat: HashMap<TableId, Vec<(Bytes, u64)>>,
}

impl ClusterStats {
    /// Returns whether the server has a later catalog than before.
    pub fn record_heartbeat(&mut self, node: NodeId, catalog_version: u64, stats: Option<ServerStats>) -> bool {
        let server = self.servers.entry(node).or_default();
        if let Some(stats) = stats {
            server.latest = Some((Instant::now(), stats));
        }
        std::mem::replace(&mut server.catalog_version, catalog_version) < catalog_version
    }

    /// The version of the catalog whose tokens the server has.
    pub fn catalog_version(&self, node: NodeId) -> u64 {
        self.servers.get(&node).map_or(0, |server| server.catalog_version)
    }

    /// The latest from each server that is up, by address.
    pub fn server_stats<'a>(&'a self, view: ClusterView<'a>) -> BTreeMap<&'a str, &'a ServerStats> {
        let up = self.servers.iter().filter(|(node, _)| view.map.is_up(**node, view.now));
        up.filter_map(|(node, server)| {
            Some((view.catalog.servers.get(&node.0)?.address.as_str(), &server.latest.as_ref()?.1))
        })
        .collect()
    }

    pub fn sample(&mut self, view: ClusterView, time_ms: u64) {
        self.servers.retain(|node, _| view.catalog.servers.contains_key(&node.0));
        let mut sample = Sample { time_ms, heat: heat(view), ..Sample::default() };
        for server in self.servers.values_mut() {
            let before = std::mem::replace(&mut server.sampled, server.latest.clone());
            if let (Some((then, before)), Some((now, after))) = (&before, &server.latest)
                && now > then
            {
                sample.add(before, after, *now - *then);
            }
        }
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
    }
}

impl Sample {
    /// Counts fall when a server restarts, and then add nothing.
    fn add(&mut self, before: &ServerStats, after: &ServerStats, elapsed: Duration) {
        let rate = |before: u64, after: u64| after.saturating_sub(before) as f64 / elapsed.as_secs_f64();
        self.rows_read_per_second += rate(before.rows_read, after.rows_read);
        self.rows_written_per_second += rate(before.rows_written, after.rows_written);
        for (sums, before, after) in [
            (&mut self.get_latency, &before.get_latency, &after.get_latency),
            (&mut self.write_latency, &before.write_latency, &after.write_latency),
        ] {
            sums.resize(sums.len().max(after.len()), 0);
            for (sum, (before, after)) in sums.iter_mut().zip(before.iter().zip(after)) {
                *sum += after.saturating_sub(*before);
            }
        }
        for (layer, count) in &after.served_by {
            let earlier = before.served_by.get(layer).copied().unwrap_or(0);
            *self.served_by.entry(layer.clone()).or_default() += count.saturating_sub(earlier);
        }
    }
}

/// Cuts a table's regions into runs of about equal number.
pub(crate) fn bands<'a, 'b>(regions: &'a [&'b Region]) -> impl Iterator<Item = &'a [&'b Region]> {
    regions.chunks(regions.len().div_ceil(MAX_BANDS).max(1))
}

/// Rows a second. What a leader said before it went down no longer holds.
pub(crate) fn load(ClusterView { map, now, .. }: ClusterView, region: &Region) -> u64 {
    map.leader(region, now).map_or(0, |_| region.load)
}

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
