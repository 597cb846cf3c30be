//! Internal to Terrace: many Raft groups on one node, over one log and one transport.
//!
//! openraft orders, replicates and commits each group's entries. Everything that involves time is done here
//! instead, so that an idle group costs nothing. `docs/replication.md` describes the whole.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod consensus;
mod crash_point;
mod data_dir;
mod encoding;
mod group;
mod history;
mod log;
mod machine;
mod node;
mod salvage;
mod space;
#[cfg(test)]
mod tests;
mod transport;

pub use crash_point::crash_point;
pub use data_dir::{DataDir, LogFault};
pub use group::{Group, Proposal, Status, Term};
pub use history::History;
pub use log::LogPosition;
#[cfg(fuzzing)]
pub use log::fuzz;
pub use machine::{Applied, Position, Snapshot, StateMachine};
pub use node::{Node, NodeOptions};
pub use salvage::{SetAsideLog, StoredReplica};
pub use terrace_proto::cluster::Member;
