//! HBase's semantics: carries out the calls of its Thrift 1 service with a Terrace client.
//!
//! The numbers that are passed to `Args`, and those in results, are the field ids of `Hbase.thrift`.

mod args;
mod read;
mod registry;
mod results;
mod scan;
mod service;
mod tables;
mod thrift2;
mod write;

pub use service::Service;
