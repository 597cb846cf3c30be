//! HBase's native RPC, which its Java client speaks.
//!
//! | Module | Job |
//! | --- | --- |
//! | `wire`, `cells` | The bytes: handshakes, frames and cell blocks |
//! | `connection`, `reader` | Reads a connection's calls, runs them concurrently, and writes their replies |
//! | `services`, `call`, `exception`, `convert` | Dispatch, and what all services share |
//! | `data`, `filter` | `ClientService`: gets, writes, scans, batches, and `hbase:meta` |
//! | `master`, `admin`, `replication` | `MasterService` and `AdminService` |
//! | `identity` | How the gateway names itself, and `ClientMetaService` |

mod admin;
mod call;
mod cells;
mod connection;
mod convert;
mod data;
mod exception;
mod filter;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod identity;
mod master;
mod reader;
mod region_lookup;
mod replication;
mod self_wakes;
mod services;
#[cfg(test)]
mod tests;
mod wire;

pub use connection::Rpc;
pub use convert::with_magic;
pub use identity::{Address, Identity};

/// The messages in `proto/`.
#[allow(dead_code, clippy::all, reason = "generated")]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/hbase.pb.rs"));
}
