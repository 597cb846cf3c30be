//! Merges that are interrupted.

use terrace_client::{Client, ErrorKind};
use terrace_env::sim::{CrashPoint, Host};
use terrace_sim::{Cluster, scenario};

#[test]
fn a_retried_merge_fails_if_its_lower_region_has_been_merged_into_another() {
    scenario(async || {
        let cluster = Cluster::new(&[]);
        cluster.grow(1, 3).await;
        let table = cluster.table("users", &["h", "p"]).await;
        let ids = Vec::from_iter(cluster.regions(&table).await.iter().map(|region| region.id));
        let (first, lower, upper) = (ids[0], ids[1], ids[2]);

        let (caller, addresses) = (Host::new("caller").start(), cluster.addresses());
        let point = CrashPoint::arm("freeze.sending", None);
        let merging = caller.spawn(async move { Client::connect(addresses).await?.merge_regions(lower, upper).await });
        let _held = point.reached().await;
        caller.set_paused(true);
        cluster.masters()[0].kill();
        cluster.start_all().await;
        assert_eq!(cluster.client().merge_regions(first, lower).await, Ok(first));

        caller.set_paused(false);
        assert_eq!(merging.await.unwrap().map_err(|error| error.kind()), Err(ErrorKind::NotFound));
    });
}
