//! The store workload: a cluster of three region servers whose data is mostly in a [model of S3](s3).
//!
//! A [`Scenario`] is one measurement. `plan` decides which scenarios share a loaded cluster, `testbed` starts and loads
//! such a cluster, and `cold` and `steady` measure on it. `peer` runs the same measurements on another database.
//! `streams` measures change streams on the same model. docs/performance.md describes the method.

mod bench;
mod cold;
mod dataset;
mod peer;
mod plan;
pub mod s3;
mod steady;
mod streams;
mod subject;
mod testbed;

pub use bench::StoreBench;
pub use peer::{Peer, measure_peer};
pub use plan::Scenario;
pub use streams::StreamBench;
pub use subject::Scannable;
