//! Internal to Terrace: benchmarks.
//!
//! A `workload` sends requests to any store and checks the answers, `measure` times the requests, and `report` prints
//! the figures. [`Ycsb`] combines the three for a cluster, and each [`experiment`] for variants of the engine without a
//! server. The example `operations` and the workspace `bench/peers` also start a [`cluster`] of their own.
//! So does the [`store`] workload, which runs on a model of S3.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod cluster;
pub mod experiment;
pub mod measure;
mod plot;
mod report;
pub mod store;
mod transactions;
pub mod workload;
mod ycsb;

pub use report::Report;
pub use transactions::Transactions;
pub use workload::{Distribution, Mix};
pub use ycsb::Ycsb;
