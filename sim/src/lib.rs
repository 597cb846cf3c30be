//! Runs Terrace clusters in a deterministic simulation, for tests. Every failure is a panic.
//!
//! Masters, region servers and clients are the code that ships. They run in one thread on the simulated time, network and
//! disks of [`terrace_env::sim`], and on a simulated object store. One seed decides everything. See `docs/testing.md`.

pub mod checks;
mod cluster;
pub mod command;
mod isolation;
pub mod operators;
pub mod run;
mod server;
#[cfg(target_os = "linux")]
mod system_calls;
pub mod trace;
mod wait;
mod watchdog;
pub mod workloads;

pub use cluster::{Cluster, scan};
pub use isolation::{scenario, simulate};
pub use server::{Arguments, DATA_DIRECTORY, FAST_DIRECTORY, LOG_DIRECTORY, Role, Server};
pub use wait::{WAIT_TIMEOUT, eventually, until};
