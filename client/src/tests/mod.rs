//! Routing and retries, against a cluster that does what each test tells it to.

mod lookups;
mod mock;
mod reads;
mod routing;
mod scans;
mod writes;
