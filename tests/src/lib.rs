//! Runs Terrace clusters of real processes on loopback, for tests. Every failure is a panic.
//!
//! The tests themselves are in `tests/cluster`. They are a target of the `terrace` package, which makes Cargo
//! build the current binary for them.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests use the real system")]

mod accidents;
mod cluster;
mod crash;
mod fault_run;
mod faults;
mod load;
mod network;
mod port;
mod proxy;
mod server;
mod store_access;
mod wait;

pub use accidents::copy_directory;
pub use cluster::{Cluster, files_in, scan};
pub use crash::HeldTask;
pub use fault_run::{Fault, FaultRun, Report};
pub use faults::flip_bit;
pub use load::Load;
pub use port::Port;
pub use proxy::Proxy;
pub use server::{Role, Server};
use store_access::StoreAccess;
pub use wait::{WAIT_TIMEOUT, eventually, until};
