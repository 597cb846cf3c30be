//! A bucket whose endpoint is a host name. The test answers the lookups, so no name server is asked.

use std::time::Duration;

use terrace_env::sim::Names;

use super::bucket::Bucket;

#[tokio::test]
async fn a_bucket_is_reached_at_its_last_address_while_lookups_hang() {
    let names = Names::enter();
    let mut bucket = Bucket::answering("403 Forbidden", "AccessDenied").await;
    bucket.endpoint = bucket.endpoint.replace("127.0.0.1", "s3.test");
    let store = bucket.store();
    // The bucket closes each connection, so each request needs a lookup.
    for delay in [Duration::ZERO, Duration::from_hours(1)] {
        names.set_host("s3.test", &[[127, 0, 0, 1].into()], delay);
        let (requests, lookups) = (bucket.requests().len(), names.lookups());
        store.list("nodes").await.unwrap_err();
        assert!(bucket.requests().len() > requests && names.lookups() > lookups);
    }
}
