//! Internal to Terrace: many Raft groups on one node, over one log and one transport.
//!
//! openraft orders, replicates and commits each group's entries. Everything that involves time is done here
//! instead, so that an idle group costs nothing. `docs/replication.md` describes the whole.
//!
//! A [`Node`] holds at most one *replica* of each group, and a [`Group`] is the handle to a running replica. To *seed*
//! a replica is to create it with its first snapshot. A *blank* replica is seeded without members, and waits for a
//! leader to add it as a learner.
//!
//! An async or generic function is compiled again in each crate that uses it. So public calls that are not on the path
//! of a read or a write are not generic and return boxed futures, which keeps openraft's large generic code in this
//! crate.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod confirm;
mod consensus;
mod encoding;
mod group;
mod group_id;
mod history;
mod identity;
mod log;
mod machine;
mod metrics;
mod node;
mod runtime;
mod salvage;
mod space;
#[cfg(test)]
mod tests;
mod transport;

pub use consensus::CommitNotice;
pub use group::{Group, Proposal, Status, Term, Withheld};
pub use group_id::GroupId;
pub use history::History;
pub use identity::NodeIdentity;
#[cfg(fuzzing)]
pub use log::fuzz;
pub use log::{LogFault, LogPosition, log_exists, set_log_aside};
pub use machine::{Applied, Position, Snapshot, StateMachine};
pub use metrics::NodeStats;
pub use node::{Node, NodeOptions};
pub use salvage::{SetAsideLog, StoredReplica};
pub use terrace_proto::cluster::Member;
