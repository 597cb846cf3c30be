//! The `terrace` binary as a user runs it, against a standalone server.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "tests use the real system")]

mod bench;
mod changes;
mod diagnosis;
mod files;
mod hbase_snapshot;
mod notes;
mod rows;
mod shell;
mod standalone;
mod tables;
mod transactions;
mod usage;
