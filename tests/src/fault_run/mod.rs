//! The fault harness: clients use a cluster while operators reshape it and a nemesis injects faults, in the style of
//! Jepsen. The cluster's size limits are tiny, so that it flushes, compacts and splits all the time.
//!
//! A *run* consists of *rounds*. A round injects every kind of fault once, in random order and two at a time. It then
//! continues until regions have split and merged, rows have been promoted, and the store has been read. The cluster
//! must then become healthy by itself, and everything that its clients have seen is checked.

mod context;
mod counters;
mod coverage;
mod lists;
mod nemesis;
mod registers;
mod report;
mod reshaper;
mod run;
mod snapshots;
mod stale;
mod time;
mod workload;

pub use nemesis::Fault;
pub use report::Report;
pub use run::FaultRun;
