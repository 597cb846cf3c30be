//! A master's metrics. Only the leading master exposes those of the cluster, so a sum over all masters is right.

use std::cmp::Reverse;

use terrace_common::KeyRange;
use terrace_proto::access::{Caller, Right};
use terrace_telemetry::metrics::{Exposition, OTHER_TABLES};

use crate::context::MasterContext;
use crate::{backups, catalog, quotas, status};

/// The largest tables get a series each. A table has only one here, so the number can be generous.
const MAX_NAMED_TABLES: usize = 100;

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
    let schedules =
        backups::describe_schedules(&active.state.catalog(), active.node.clock().guess_ms(), &Caller::Trusted);
    page.gauge("cluster_schedules", "Schedules of snapshots and backups").value(schedules.len());
    page.gauge("cluster_failing_schedules", "Schedules that are failing or overdue")
        .value(schedules.iter().filter(|schedule| !schedule.problem.is_empty()).count());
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
    let archive = active.stats.lock().archive;
    page.gauge("cluster_archive_objects", "Objects in the log archive").value(archive.objects.files);
    page.gauge("cluster_archive_bytes", "Bytes in the log archive").value(archive.objects.bytes);
    page.gauge("cluster_archive_damaged_objects", "Objects in the log archive that collection has found damaged")
        .value(archive.damaged);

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

pub(crate) fn expose_tables(context: &MasterContext, caller: &Caller, page: &mut Exposition) {
    let Some(active) = context.active.lock().clone() else { return };
    crate::standby::expose(&active, caller, page);
    let (mut sizes, quotas) = active.state.with_view(|view| {
        let tables = view.catalog.tables.iter().filter(|(name, _)| caller.may(Right::Read, name));
        let sizes = tables.map(|(name, table)| (name.clone(), view.map.table_bytes(catalog::table_id(table))));
        (sizes.collect::<Vec<_>>(), quotas::byte_quotas(view))
    });
    sizes.sort_by_key(|(_, bytes)| Reverse(*bytes));
    let (named, others) = sizes.split_at(sizes.len().min(MAX_NAMED_TABLES));
    let mut metric = page.gauge("table_stored_bytes", "Bytes in a table's files and memtables, each counted once");
    named.iter().for_each(|(name, bytes)| metric.series(&[("table", name)], *bytes));
    metric.series(&[("table", OTHER_TABLES)], others.iter().map(|(_, bytes)| bytes).sum::<u64>());
    // A limit of 0 is meant to be full.
    let ratios =
        quotas.iter().filter(|(_, limit, _)| *limit > 0).map(|(_, limit, stored)| *stored as f64 / *limit as f64);
    page.gauge("cluster_fullest_quota_ratio", "The highest ratio of stored bytes to their quota")
        .value(ratios.fold(0.0, f64::max));
}
