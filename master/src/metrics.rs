//! A master's metrics. Only the leading one has those of the cluster, so sums over all masters are right.

use terrace_common::KeyRange;
use terrace_proto::access::Caller;
use terrace_telemetry::metrics::Exposition;

use crate::services::status;
use crate::{Master, catalog};

pub(crate) fn expose(master: &Master, page: &mut Exposition) {
    let office = master.0.office.lock().clone();
    page.gauge("master_leading", "Whether this master leads").value(u8::from(office.is_some()));
    let Some(office) = office else { return };

    let status = status::examine(&office, master.0.masters(), &Caller::Trusted, &Default::default());
    page.gauge("cluster_problems", "Problems that 'terrace status' lists").value(status.problems.len());
    page.gauge("cluster_tables", "Tables").value(status.tables);
    page.gauge("cluster_regions", "Regions").value(status.regions);
    page.gauge("cluster_masters_down", "Masters that are down or behind").value(status::absent_masters(&office).len());
    let mut metric = page.gauge("cluster_servers", "Region servers");
    metric.series(&[("state", "up")], status.servers_up);
    metric.series(&[("state", "down")], status.servers_down);
    page.gauge("cluster_version", "The cluster version").value(status.cluster_version);
    let (store_up, health) = (office.store.failure().is_none(), office.pulse.lock().store.clone());
    page.gauge("cluster_store_writable", "Whether the store takes the leading master's writes and deletes")
        .value(u8::from(health.write_failure.is_none()));
    page.gauge("cluster_collection_failing", "Whether the last round of file collection failed")
        .value(u8::from(health.collection_failure.is_some()));
    page.gauge("cluster_store_up", "Whether the store answers the leading master").value(u8::from(store_up));

    let (mut leaderless, mut short, mut fast, mut slow) = (0, 0, 0, 0);
    let (mut lagging, mut ahead) = (0, 0);
    office.look(|situation| {
        for table in situation.catalog.tables.values() {
            // At least one region is missing where nobody reports some keys.
            leaderless += u64::from(situation.map.chain(catalog::table_id(table)).is_none());
            for region in situation.map.overlapping(catalog::table_id(table), &KeyRange::all()) {
                leaderless += u64::from(situation.map.leader(region, situation.now).is_none());
                short += u64::from(status::working_replicas(situation, region) < table.replicas as usize);
                lagging += u64::from(status::is_lagging(situation, region));
                ahead += u64::from(region.future_clock_ms != 0);
                (fast, slow) = (fast + region.fast_bytes, slow + region.slow_bytes);
            }
        }
    });
    page.gauge("cluster_leaderless_regions", "Regions that have no leader").value(leaderless);
    page.gauge("cluster_underreplicated_regions", "Regions with fewer working replicas than their table asks for")
        .value(short);
    page.gauge("cluster_lagging_regions", "Regions with a voter that has not caught up").value(lagging);
    page.gauge("cluster_future_clock_regions", "Regions whose clocks are far in the future").value(ahead);
    let mut metric = page.gauge("cluster_file_bytes", "Bytes in table files, each counted once");
    metric.series(&[("tier", "fast")], fast);
    metric.series(&[("tier", "slow")], slow);
}
