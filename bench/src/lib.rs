//! Internal to Terrace: benchmarks.
//!
//! A `workload` makes requests of any store and checks the answers, `measure` times it, and `report` prints the
//! figures. [`Ycsb`] joins them for a cluster, and each [`experiment`] for variants of the bare engine.
//! The example `operations` and the workspace `bench/peers` also start a [`cluster`] of their own.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod cluster;
pub mod experiment;
pub mod measure;
mod plot;
mod report;
pub mod workload;
mod ycsb;

pub use report::Report;
pub use workload::{Distribution, Mix};
pub use ycsb::Ycsb;
