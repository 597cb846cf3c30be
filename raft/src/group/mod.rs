//! One running replica of a group.
//!
//! openraft runs with its ticks and heartbeats off, so these files supply all that depends on time. Each file uses only
//! those in the rows above it.
//!
//! | Files | Job |
//! | --- | --- |
//! | `soft_state`, `election_tracker`, `withholding`, `replica` | State that the replica's tasks share |
//! | `commit_notice` | When a leader tells a follower what is committed |
//! | `applier`, `outbound` | The state machine and the network, as openraft calls them |
//! | `instance` | The replica together with its openraft instance |
//! | `campaign`, `membership`, `purge`, `read` | Elections, membership changes, log purging, and ReadIndex |
//! | `leader`, `inbound` | A leader's announcements, and other replicas' requests |
//! | `driver` | The replica's background task |
//! | `handle` | The public [`Group`] |

mod applier;
mod campaign;
mod commit_notice;
mod driver;
mod election_tracker;
mod handle;
mod inbound;
mod instance;
mod leader;
mod membership;
mod outbound;
mod purge;
mod read;
mod replica;
mod soft_state;
mod withholding;

#[cfg(test)]
pub use self::applier::Applier;
pub use self::handle::{Group, Proposal};
#[cfg(test)]
pub use self::instance::RaftInstance;
#[cfg(test)]
pub use self::outbound::ClientFactory;
#[cfg(test)]
pub use self::replica::PurgeUrgency;
pub use self::replica::Replica;
pub use self::soft_state::{Status, Term};
pub use self::withholding::Withheld;
