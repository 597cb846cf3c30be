//! Gives the HTTP client of a bucket the resolver that the rest of Terrace uses.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use object_store::client::{DnsFuture, DnsResolver};
use terrace_env::net::Resolver;
use terrace_env::random::random_id;

/// The resolver's state is behind a lock, and is valid between any two of its statements.
#[derive(Debug, Default)]
struct BucketResolver(AssertUnwindSafe<Resolver>);

pub(super) fn resolver() -> Arc<dyn DnsResolver> {
    Arc::new(BucketResolver::default())
}

impl DnsResolver for BucketResolver {
    fn resolve(&self, host: &str) -> DnsFuture {
        let (resolver, host) = (self.0.0.clone(), host.to_owned());
        Box::pin(async move {
            let mut addresses: Vec<_> = resolver.resolve(&host, 0).await?.iter().map(|address| address.ip()).collect();
            // The client tries them in order, and S3 is fastest when connections are spread over all its addresses.
            let first = random_id() as usize % addresses.len();
            addresses.rotate_left(first);
            Ok(addresses)
        })
    }
}
