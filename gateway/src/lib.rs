//! Internal to Terrace: serves HBase's clients, on top of `terrace-client`.
//!
//! | Module | Job |
//! | --- | --- |
//! | `hbase` | HBase's semantics, which both wire formats share |
//! | `rpc` | The native RPC of the Java client and of replication |
//! | `thrift` | The Thrift 1 service |
//! | `zookeeper` | The imitation of ZooKeeper, through which native clients find the gateway |
//! | `listener`, `socket`, `memory`, `meter` | What every port needs: limits on connections, time and memory, and metrics |
//!
//! The gateway's only state is its open scanners, so any number of gateways may serve one cluster.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod hbase;
mod listener;
mod memory;
mod meter;
mod ports;
mod rpc;
mod socket;
mod thrift;
mod zookeeper;

pub use crate::meter::Meter;
pub use crate::ports::{NativePorts, Ports, run};
pub use crate::rpc::Address;

/// The fuzz targets. See [`terrace_common::fuzz`].
#[cfg(fuzzing)]
pub mod fuzz {
    pub use crate::rpc::fuzz::{hbase_cells, hbase_rpc};
    pub use crate::thrift::fuzz::thrift;
    pub use crate::zookeeper::fuzz::zookeeper;
}
