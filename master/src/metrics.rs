//! A master's metrics. Only the leading master exposes those of the cluster, so a sum over all masters is right.

use terrace_common::KeyRange;
use terrace_proto::access::Caller;
use terrace_telemetry::metrics::Exposition;

use crate::context::MasterContext;
use crate::{catalog, status};

pub(crate) fn expose(context: &MasterContext, page: &mut Exposition) {
    let active = context.active.lock().clone();
    page.gauge("master_leading", "Whether this master leads").value(u8::from(active.is_some()));
    let Some(active) = active else { return };

    let status = status::cluster_status(&active, context.masters(), &Caller::Trusted, &Default::default());
    page.gauge("cluster_problems", "Problems that 'terrace status' lists").value(status.problems.len());
    page.gauge("cluster_tables", "Tables").value(status.tables);
    page.gauge("cluster_regions", "Regions").value(status.regions);
    page.gauge("cluster_masters_down", "Masters that are down or behind").value(status::absent_masters(&active).len());
    let mut metric = page.gauge("cluster_servers", "Region servers");
    metric.series(&[("state", "up")], status.servers_up);
    metric.series(&[("state", "down")], status.servers_down);
    page.gauge("cluster_version", "The cluster version").value(status.cluster_version);
    let store_up = active.store.failure().is_none();
    let health = active.stats.lock().store.clone();
    page.gauge("cluster_store_writable", "Whether the store takes the leading master's writes and deletes")
        .value(u8::from(health.write_failure.is_none()));
    page.gauge("cluster_collection_failing", "Whether the last round of file collection failed")
        .value(u8::from(health.collection_failure.is_some()));
    page.gauge("cluster_store_up", "Whether the store answers the leading master").value(u8::from(store_up));
    let garbage = active.stats.lock().garbage;
    page.gauge("cluster_garbage_files", "Table files in the store that nothing uses, awaiting deletion")
        .value(garbage.pending.files);
    page.gauge("cluster_garbage_bytes", "Bytes in table files that nothing uses, awaiting deletion")
        .value(garbage.pending.bytes);
    page.counter("collected_files", "Unused table files that this master has deleted since it began to lead")
        .value(garbage.collected.files);
    page.counter(
        "collected_bytes",
        "Bytes in the unused table files that this master has deleted since it began to lead",
    )
    .value(garbage.collected.bytes);

    let (mut leaderless, mut underreplicated, mut lagging, mut ahead) = (0, 0, 0, 0);
    let (mut fast, mut slow) = (0, 0);
    active.state.with_view(|view| {
        for table in view.catalog.tables.values() {
            // If no server reports some of the table's keys, at least one more region has no leader.
            leaderless += u64::from(view.map.contiguous_regions(catalog::table_id(table)).is_none());
            for region in view.map.overlapping(catalog::table_id(table), &KeyRange::all()) {
                leaderless += u64::from(view.map.leader(region, view.now).is_none());
                underreplicated += u64::from(status::working_replicas(view, region) < table.replicas as usize);
                lagging += u64::from(status::is_lagging(view, region));
                ahead += u64::from(region.future_clock_ms != 0);
                fast += region.fast_bytes;
                slow += region.slow_bytes;
            }
        }
    });
    page.gauge("cluster_leaderless_regions", "Regions that have no leader").value(leaderless);
    page.gauge("cluster_underreplicated_regions", "Regions with fewer working replicas than their table asks for")
        .value(underreplicated);
    page.gauge("cluster_lagging_regions", "Regions with a voter that has not caught up").value(lagging);
    page.gauge("cluster_future_clock_regions", "Regions whose clocks are far in the future").value(ahead);
    let mut metric = page.gauge("cluster_file_bytes", "Bytes in table files, each counted once");
    metric.series(&[("tier", "fast")], fast);
    metric.series(&[("tier", "slow")], slow);
}
