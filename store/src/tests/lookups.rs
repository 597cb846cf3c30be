//! A bucket whose endpoint is a host name. The simulation answers the lookups, so no name server is asked.

use std::time::Duration;

use terrace_env::sim::Simulation;

use super::bucket::Bucket;

#[tokio::test]
async fn a_bucket_is_reached_at_its_last_address_while_lookups_hang() {
    let simulation = Simulation::new(1);
    let _entered = simulation.enter();
    let mut bucket = Bucket::answering("403 Forbidden", "AccessDenied").await;
    bucket.endpoint = bucket.endpoint.replace("127.0.0.1", "s3.test");
    let store = bucket.store();
    // The bucket closes each connection, so each request needs a lookup.
    for delay in [Duration::ZERO, Duration::from_hours(1)] {
        simulation.set_host("s3.test", &[[127, 0, 0, 1].into()], delay);
        let (requests, lookups) = (bucket.requests().len(), simulation.lookups());
        store.list("nodes").await.unwrap_err();
        assert!(bucket.requests().len() > requests && simulation.lookups() > lookups);
    }
}
