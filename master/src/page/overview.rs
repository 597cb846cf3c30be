//! Builds the *overview*: the JSON document that the web page draws.
//!
//! It lists a bounded number of tables and regions, whatever the cluster's size. Keys are escaped as on the command
//! line. Released fields must stay, because during an upgrade one master's script draws another master's overview.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use terrace_common::{KeyRange, NodeId, text};
use terrace_proto::access::Caller;
use terrace_proto::cluster::{ServerStats, TableRecord};
use terrace_telemetry::metrics::Latency;

use super::heat;
use super::usage::usage_json;
use crate::active::ActiveMaster;
use crate::catalog;
use crate::map::Region;
use crate::plan::ClusterView;
use crate::stats::{self, Activity, ClusterStats, RECENT_SAMPLES, Sample};
use crate::status;

/// These three limits keep the overview small enough to fetch every two seconds. Longer keys are shown cut.
const MAX_TABLES: usize = 200;
const MAX_REGIONS: usize = 200;
const MAX_KEY_BYTES: usize = 64;

/// `masters` has the leader's address first. The overview details the table named `wanted`, or else the busiest.
pub(crate) async fn overview_json(active: &ActiveMaster, masters: Vec<String>, wanted: &str) -> String {
    active.state.wait_for_first_heartbeats().await;
    let status = status::cluster_status(active, masters, &Caller::Trusted, &Default::default());
    let absent = status::absent_masters(active);
    let master = |address: &String| {
        let state = if absent.contains(address) { "down" } else { "up" };
        json!({"address": address, "state": if *address == status.leading_master { "leading" } else { state }})
    };
    let usage = usage_json(active.usage.report_for_page());
    let overview = active.state.with_view(|view| {
        let stats = active.stats.lock();
        let mut tables: Vec<_> = view.catalog.tables.iter().map(|(name, it)| Table::new(view, name, it)).collect();
        let total = |part: fn(&Region) -> u64| tables.iter().map(|table| table.sum(part)).sum::<u64>();
        let (fast_bytes, slow_bytes) = (total(|region| region.fast_bytes), total(|region| region.slow_bytes));
        tables.sort_by_key(|table| (table.name != wanted, std::cmp::Reverse(table.load)));
        tables.truncate(MAX_TABLES);
        let chosen = tables.first().map(|table| table.detail(view, &stats));
        tables.sort_by_key(|table| table.name);
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "cluster_id": status.cluster_id,
            "problems": status.problems,
            "masters": status.masters.iter().map(master).collect::<Vec<_>>(),
            "servers": server_list(view, &stats),
            "table_count": status.tables,
            "region_count": status.regions,
            "fast_bytes": fast_bytes,
            "slow_bytes": slow_bytes,
            "samples": stats.samples.iter().map(traffic).collect::<Vec<_>>(),
            "served_by": served_by(&stats),
            "tables": tables.iter().map(Table::summary).collect::<Vec<_>>(),
            "table": chosen,
            "usage": usage,
        })
    });
    overview.to_string()
}

fn server_list(view: ClusterView, stats: &ClusterStats) -> Vec<Value> {
    let by_address = stats.server_stats(view);
    let recent = stats.recent_activity(view);
    let describe = |server: terrace_proto::v1::Server| {
        let stats = by_address.get(server.address.as_str());
        let activity = recent.get(server.address.as_str());
        json!({
            "state": server.state().as_str_name().trim_start_matches("STATE_").to_lowercase(),
            "address": server.address,
            "zone": text::escape(&server.zone),
            "regions": server.regions,
            "leaders": server.leaders,
            "cache": stats.map(|it| [it.cache_bytes, it.cache_budget]),
            "memtables": stats.map(|it| [it.memtable_bytes, it.memtable_budget]),
            "disk": stats.map(|it| [it.local_bytes, it.local_budget]),
            "internals": stats.zip(activity).and_then(|(stats, activity)| internals(stats, activity)),
        })
    };
    status::describe_servers(view).into_iter().map(describe).collect()
}

/// A server's Raft, compaction and store figures, or `None` if the server runs a release that does not report them.
fn internals(stats: &ServerStats, recent: &Activity) -> Option<Value> {
    // The other fields are 0 both when absent and when idle, but a histogram that is sent always has its buckets.
    if stats.raft_sync_latency.is_empty() {
        return None;
    }
    Some(json!({
        "sync_p99": quantile_us(&recent.raft_sync_latency, 0.99),
        "lag_entries": stats.raft_lag_entries,
        "level0_runs": stats.level0_runs,
        "stalled_regions": two_decimals(recent.stalled_regions),
        "compaction_debt_bytes": stats.compaction_debt_bytes,
        "garbage_bytes": stats.garbage_bytes,
        "store_requests": two_decimals(recent.store_requests_per_second),
    }))
}

/// One point of the page's line charts.
fn traffic(Sample { time_ms, activity, .. }: &Sample) -> Value {
    json!({
        "time_ms": time_ms,
        "read": activity.rows_read_per_second.round(),
        "written": activity.rows_written_per_second.round(),
        "get_p50": quantile_us(&activity.get_latency, 0.5),
        "get_p99": quantile_us(&activity.get_latency, 0.99),
        "write_p50": quantile_us(&activity.write_latency, 0.5),
        "write_p99": quantile_us(&activity.write_latency, 0.99),
        "sync_p50": quantile_us(&activity.raft_sync_latency, 0.5),
        "sync_p99": quantile_us(&activity.raft_sync_latency, 0.99),
        "store_requests": two_decimals(activity.store_requests_per_second),
        "stalled_regions": two_decimals(activity.stalled_regions),
    })
}

fn quantile_us(counts: &[u64], quantile: f64) -> Option<u64> {
    Latency::quantile(counts, quantile).map(|time| time.as_micros() as u64)
}

fn two_decimals(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// Recent gets, by the slowest layer that they needed.
fn served_by(stats: &ClusterStats) -> BTreeMap<&str, u64> {
    let mut sums = BTreeMap::new();
    let recent = stats.samples.iter().rev().take(RECENT_SAMPLES);
    for (layer, count) in recent.flat_map(|sample| &sample.activity.served_by) {
        *sums.entry(layer.as_str()).or_default() += count;
    }
    sums
}

fn display_key(key: &[u8]) -> String {
    match key.split_at_checked(MAX_KEY_BYTES) {
        Some((head, [_, ..])) => text::escape(head) + "…",
        _ => text::escape(key),
    }
}

/// A table with its regions in key order, and its rows a second.
struct Table<'a> {
    name: &'a str,
    record: &'a TableRecord,
    regions: Vec<&'a Region>,
    load: u64,
}

impl<'a> Table<'a> {
    fn new(view: ClusterView<'a>, name: &'a str, record: &'a TableRecord) -> Self {
        let regions: Vec<_> = view.map.overlapping(catalog::table_id(record), &KeyRange::all()).collect();
        Self { name, record, load: regions.iter().map(|region| stats::load(view, region)).sum(), regions }
    }

    fn sum(&self, part: fn(&Region) -> u64) -> u64 {
        self.regions.iter().map(|region| part(region)).sum()
    }

    /// The table's row in the list of tables.
    fn summary(&self) -> Value {
        let schema = catalog::schema(self.record);
        let families = schema.families.iter().filter_map(|entry| Some(text::escape(&entry.family.as_ref()?.name)));
        json!({
            "name": self.name,
            "enabled": schema.enabled,
            "families": families.collect::<Vec<_>>(),
            "replicas": self.record.replicas,
            "regions": self.regions.len(),
            "memtable_bytes": self.sum(|region| region.memtable_bytes),
            "fast_bytes": self.sum(|region| region.fast_bytes),
            "slow_bytes": self.sum(|region| region.slow_bytes),
            "load": self.load,
        })
    }

    /// The table's first regions, and its heat map.
    fn detail(&self, view: ClusterView, stats: &ClusterStats) -> Value {
        let address = |node: NodeId| view.catalog.servers.get(&node.0).map(|server| server.address.as_str());
        let region = |region: &&Region| {
            json!({
                "id": region.id.0,
                "start": display_key(&region.range.start),
                "end": display_key(&region.range.end),
                "leader": view.map.leader(region, view.now).and_then(address),
                "replicas": region.voters().filter_map(|peer| address(peer.node)).collect::<Vec<_>>(),
                "working": status::working_replicas(view, region),
                "memtable_bytes": region.memtable_bytes,
                "fast_bytes": region.fast_bytes,
                "slow_bytes": region.slow_bytes,
                "load": stats::load(view, region),
            })
        };
        let starts: Vec<_> = stats::bands(&self.regions).map(|band| band[0].range.start.clone()).collect();
        let id = catalog::table_id(self.record);
        let column = |sample: &Sample| heat::project(sample.heat.get(&id).map_or(&[], Vec::as_slice), &starts);
        json!({
            "name": self.name,
            "replicas": self.record.replicas,
            "region_count": self.regions.len(),
            "regions": self.regions.iter().take(MAX_REGIONS).map(region).collect::<Vec<_>>(),
            "bands": starts.iter().map(|start| display_key(start)).collect::<Vec<_>>(),
            "heat": stats.samples.iter().map(column).collect::<Vec<_>>(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_of_the_last_release_is_told_apart_from_an_idle_one() {
        let released = ServerStats { rows_read: 7, get_latency: Latency::default().counts(), ..ServerStats::default() };
        assert_eq!(internals(&released, &Activity::default()), None);

        let idle = ServerStats { raft_sync_latency: Latency::default().counts(), ..released };
        let figures = internals(&idle, &Activity::default()).unwrap();
        assert_eq!((&figures["level0_runs"], &figures["sync_p99"]), (&json!(0), &Value::Null));
    }
}
