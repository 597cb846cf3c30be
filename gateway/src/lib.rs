//! Internal to Terrace: a server for HBase's Thrift 1 service, on top of `terrace-client`.
//!
//! `listener` accepts connections, `connection` reads and writes their bytes, `thrift` decodes and encodes the values,
//! and `hbase` carries out the calls. The gateway's only state is its open scanners, so any number of gateways may
//! serve one cluster.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

#[allow(dead_code)]
mod hbase;
mod listener;
mod memory;
mod meter;
#[allow(dead_code)]
mod rpc;
mod thrift;
#[allow(dead_code)]
mod zookeeper;

pub use crate::listener::run;
pub use crate::meter::Meter;
#[cfg(fuzzing)]
pub use crate::thrift::fuzz;
