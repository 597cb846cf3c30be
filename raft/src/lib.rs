//! Internal to Terrace: many Raft groups on one node, over one log and one transport.
//!
//! openraft orders, replicates and commits each group's entries. Everything that involves time is done here
//! instead, so that an idle group costs nothing. `docs/replication.md` describes the whole.
//!
//! A [`Node`] holds at most one *replica* of each group, and a [`Group`] is the handle to a running replica. To *seed*
//! a replica is to create it with its first snapshot. A *blank* replica is seeded without members, and waits for a
//! leader to add it as a learner.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod consensus;
mod data_dir;
mod encoding;
mod group;
mod group_id;
mod history;
mod identity;
mod log;
mod machine;
mod metrics;
mod node;
mod salvage;
mod space;
#[cfg(test)]
mod tests;
mod transport;

pub use data_dir::DataDir;
pub use group::{Group, Proposal, Status, Term};
pub use group_id::GroupId;
pub use history::History;
pub use identity::NodeIdentity;
#[cfg(fuzzing)]
pub use log::fuzz;
pub use log::{LOG_DIRECTORY, LogFault, LogPosition, log_exists, set_log_aside};
pub use machine::{Applied, Position, Snapshot, StateMachine};
pub use metrics::NodeStats;
pub use node::{Node, NodeOptions};
pub use salvage::{SetAsideLog, StoredReplica};
pub use terrace_proto::cluster::Member;

#[deprecated(note = "use terrace_env::crash_point")]
pub async fn crash_point(step: &str, moment: &str) {
    terrace_env::crash_point(step, moment).await;
}
