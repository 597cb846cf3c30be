//! HBase's semantics in terms of Terrace's client, shared by Thrift and the native RPC. Nothing here knows a wire format.

pub mod compactions;
pub mod filter_language;
pub mod names;
pub mod namespaces;
pub mod regions;
mod registry;
pub mod scan;
pub mod scanners;
pub mod select;
pub mod tables;
pub mod write;
