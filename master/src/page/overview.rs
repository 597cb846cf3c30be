//! What the page shows. Its size is bounded, whatever the cluster's. Keys are escaped as on the command line.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use terrace_common::{KeyRange, NodeId, text};
use terrace_proto::access::Caller;
use terrace_proto::cluster::TableRecord;
use terrace_telemetry::metrics::Latency;

use super::heat;
use crate::active::ActiveMaster;
use crate::catalog;
use crate::map::Region;
use crate::plan::ClusterView;
use crate::stats::{self, ClusterStats, Sample};
use crate::status;

const MAX_TABLES: usize = 200;
const MAX_REGIONS: usize = 200;
const KEY_BYTES: usize = 64;
/// How many of the latest samples say which layers serve the reads.
const LAYER_SAMPLES: usize = 5;

/// `masters` has the leader's address first.
pub(crate) async fn overview_json(active: &ActiveMaster, masters: Vec<String>, wanted: &str) -> String {
    active.state.wait_for_first_heartbeats().await;
    let (status, absent) = (
        status::cluster_status(active, masters, &Caller::Trusted, &Default::default()),
        status::absent_masters(active),
    );
    let master = |address: &String| {
        let state = if absent.contains(address) { "down" } else { "up" };
        json!({"address": address, "state": if *address == status.leading_master { "leading" } else { state }})
    };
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
        })
    });
    overview.to_string()
}

fn server_list(view: ClusterView, stats: &ClusterStats) -> Vec<Value> {
    let by_address = stats.server_stats(view);
    let describe = |server: terrace_proto::v1::Server| {
        let stats = by_address.get(server.address.as_str());
        json!({
            "state": server.state().as_str_name().trim_start_matches("STATE_").to_lowercase(),
            "address": server.address,
            "zone": text::escape(&server.zone),
            "regions": server.regions,
            "leaders": server.leaders,
            "cache": stats.map(|it| [it.cache_bytes, it.cache_budget]),
            "memtables": stats.map(|it| [it.memtable_bytes, it.memtable_budget]),
            "disk": stats.map(|it| [it.local_bytes, it.local_budget]),
        })
    };
    status::describe_servers(view).into_iter().map(describe).collect()
}

fn traffic(sample: &Sample) -> Value {
    let micros = |counts: &[u64], share| Latency::quantile(counts, share).map(|time| time.as_micros() as u64);
    json!({
        "time_ms": sample.time_ms,
        "read": sample.rows_read_per_second.round(),
        "written": sample.rows_written_per_second.round(),
        "get_p50": micros(&sample.get_latency, 0.5),
        "get_p99": micros(&sample.get_latency, 0.99),
        "write_p50": micros(&sample.write_latency, 0.5),
        "write_p99": micros(&sample.write_latency, 0.99),
    })
}

fn served_by(stats: &ClusterStats) -> BTreeMap<&str, u64> {
    let mut sums = BTreeMap::new();
    for (layer, count) in stats.samples.iter().rev().take(LAYER_SAMPLES).flat_map(|sample| &sample.served_by) {
        *sums.entry(layer.as_str()).or_default() += count;
    }
    sums
}

fn key(key: &[u8]) -> String {
    match key.split_at_checked(KEY_BYTES) {
        Some((head, [_, ..])) => text::escape(head) + "…",
        _ => text::escape(key),
    }
}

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

    fn detail(&self, view: ClusterView, stats: &ClusterStats) -> Value {
        let address = |node: NodeId| view.catalog.servers.get(&node.0).map(|server| server.address.as_str());
        let region = |region: &&Region| {
            json!({
                "id": region.id.0,
                "start": key(&region.range.start),
                "end": key(&region.range.end),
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
            "bands": starts.iter().map(|start| key(start)).collect::<Vec<_>>(),
            "heat": stats.samples.iter().map(column).collect::<Vec<_>>(),
        })
    }
}
