//! The `terrace` binary as a user runs it, against a standalone server.

mod diagnosis;
mod files;
mod notes;
mod rows;
mod shell;
mod standalone;
mod tables;
mod usage;
