//! Name lookups that take longer than any connect timeout. The fault answers them, so no name server is asked.

use terrace_client::{Family, NewTable};
use terrace_tests::{Cluster, Role, Server, until};

use crate::BINARY;

/// The server's address under a name that only the fault knows.
fn named(server: &Server, host: &str) -> String {
    server.listen.replace("127.0.0.1", host)
}

#[tokio::test]
async fn a_cluster_forms_while_lookups_are_slow_and_warns_of_them() {
    let cluster = Cluster::new(BINARY, &[]).await;
    let master = cluster.add(Role::Master, None);
    for server in [(); 2].map(|()| cluster.add(Role::RegionServer, None)) {
        server.option("--advertise", &named(&server, "db.test")).option("--masters", &named(&master, "master.test"));
    }
    for server in cluster.all() {
        server.allow_faults().begin_fault_of("slow-lookups", 2200);
        server.use_default_log_filter();
    }
    cluster.start_all().await;
    // A table exists once its region has elected a leader, for which its two replicas must have connected.
    cluster.client().create_table(NewTable::new("t").family(Family::new("f")).replicas(2)).await.unwrap();
    for server in cluster.region_servers() {
        until("a warning", async || server.log().contains("the lookup of master.test is slow")).await;
    }
}
