//! HBase's Thrift 1 service. `codec` knows Thrift and nothing of HBase. The other modules turn calls into those of
//! [`crate::hbase`] or of the client, and their results into Thrift's values.
//!
//! The numbers that are passed to `Args`, and those in results, are the field ids of `Hbase.thrift`.

mod args;
mod codec;
mod connection;
mod read;
mod results;
mod scan;
mod service;
mod tables;
mod thrift2;
mod write;

#[cfg(fuzzing)]
pub use codec::fuzz;
pub use connection::Thrift;
