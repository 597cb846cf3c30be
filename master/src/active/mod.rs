//! The components that run while this master leads. All of them, and all that they know, end with the term.
//!
//! | File | Job |
//! | --- | --- |
//! | `master.rs` | Builds the components, and starts their background loops |
//! | `state.rs` | The region map and the claims under one lock, and waiting for them to change |
//! | `catalog_writer.rs`, `catalog_events.rs` | Commits, checkpoints and logs changes to the catalog |
//! | `steps.rs` | Sends steps to region servers |
//! | `executor.rs` | Runs the planner, and turns actions into steps |
//! | `creation.rs` | Starts the first regions of new and restored tables |
//! | `collection/`, `unused_files.rs` | Deletes unused objects from the store |
//! | `references.rs` | Keeps from the collector what snapshots, restores, exports and salvages need |
//! | `history/` | Keeps the bases of tables' histories, restores from them, and finishes drops and renames |
//! | `verify.rs`, `suspect_files.rs` | Checks and repairs SSTs |
//! | `salvage/` | Rebuilds a region that has lost its quorum |
//! | `adoption.rs` | Brings a recovered catalog up to date from the regions |
//! | `master_group.rs` | Adds and removes masters |
//! | `health.rs` | Polls the servers and the store |
//! | `usage_reporter.rs` | Gathers the store's traffic and size by table |

mod adoption;
mod catalog_events;
mod catalog_writer;
mod collection;
mod creation;
mod executor;
mod health;
pub(crate) mod history;
mod master;
mod master_group;
mod references;
mod replayer;
mod salvage;
mod state;
mod steps;
mod suspect_files;
mod unused_files;
mod usage_reporter;
mod verify;

pub(crate) use adoption::{check_schema_is_current, unadopted_tables};
pub(crate) use creation::{place_initial_regions, too_few_servers};
pub(crate) use master::ActiveMaster;
pub(crate) use references::PinGuard;
pub(crate) use state::ClusterState;
pub(crate) use steps::{PARALLEL_STEPS, Precondition};
