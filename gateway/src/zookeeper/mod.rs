//! A read-only imitation of ZooKeeper, through which HBase's clients and replication sources find the gateway.
//!
//! It keeps no sessions, and accepts any that a client claims. So a client that lists several gateways as its quorum
//! moves from one to the next as it would within a real one.

mod connection;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod session;
#[cfg(test)]
mod tests;
mod tree;

pub use connection::ZooKeeper;
