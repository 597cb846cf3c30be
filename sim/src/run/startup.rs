//! Starts the cluster that a plan describes.

use terrace_env::sim::{DiskFault, net};
use terrace_proto::cluster::Catalog;
use terrace_store::{Store, layout};

use super::plan::Plan;
use crate::{Cluster, Role};

pub(super) async fn start_cluster(plan: &Plan) -> Cluster {
    let cluster = Cluster::new(&plan.settings.iter().map(String::as_str).collect::<Vec<_>>());
    net::set_latency(plan.network_latency / 5..plan.network_latency);
    cluster.objects().set_latency(plan.store_latency);
    if plan.cluster_version == 1 {
        found_at_version_1(&cluster).await;
    }
    for _ in 0..plan.masters {
        cluster.add(Role::Master);
    }
    for number in 0..plan.region_servers {
        let server = cluster.add(if plan.is_standalone() { Role::Standalone } else { Role::RegionServer });
        if plan.zones > 0 {
            server.arguments.lock().zone = format!("zone{}", number % plan.zones);
        }
    }
    for server in cluster.all() {
        server.host.disk().begin(DiskFault::Slow(plan.disk_latency));
    }
    cluster.start_all().await;
    assert_eq!(cluster.client().status().await.unwrap().cluster_version, plan.cluster_version);
    cluster
}

/// Leaves the store as a recovery of an empty cluster of version 1 would. The masters keep a recovered catalog's version.
async fn found_at_version_1(cluster: &Cluster) {
    let catalog = Catalog { version: 1, next_id: 1, cluster_version: 1, ..Catalog::default() };
    let store = Store::open(cluster.store()).unwrap();
    store.put_document(layout::RECOVERY, &terrace_proto::encode_stored(&catalog)).await.unwrap();
}
