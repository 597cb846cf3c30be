//! Internal to Terrace: benchmarks.
//!
//! A `workload` makes requests of any store and checks the answers, `measure` times it, and `report` prints the
//! figures. [`Ycsb`] joins them for a cluster, and each [`experiment`] for variants of the bare engine.

pub mod experiment;
mod measure;
mod plot;
mod report;
mod workload;
mod ycsb;

pub use report::Report;
pub use workload::{Distribution, Mix};
pub use ycsb::Ycsb;
