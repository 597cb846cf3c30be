//! HBase's native RPC, which its Java client speaks.

mod admin;
mod call;
mod cells;
mod convert;
mod exception;
mod filter;
mod master;
mod region_lookup;
mod replication;
mod services;

pub use convert::with_magic;

/// The messages in `proto/`.
#[allow(dead_code, clippy::all, reason = "generated")]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/hbase.pb.rs"));
}
