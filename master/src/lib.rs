//! The master: the catalog, and the placement of regions on servers. Internal to Terrace.
//!
//! The masters form one Raft group, which replicates only the [`catalog`]. Its leader is the *active* master. That
//! master learns where regions are from the region servers' heartbeats, and keeps this in a [`map`] that each new
//! leader builds afresh. A pure planner compares the map with the catalog, and the master sends the resulting *steps*,
//! single commands for one region, to the servers. Every step can be repeated. No stored state says "in transition", so
//! whichever master next sees an interrupted operation finishes or undoes it.
//!
//! | Module | Job |
//! | --- | --- |
//! | `master`, `context`, `bootstrap` | A master's life cycle, and how it creates or joins a cluster |
//! | `catalog`, `unrecorded` | The replicated state |
//! | `map`, `stats` | What the active master knows from heartbeats |
//! | `plan` | Placement, balancing, splits and merges, as a pure function |
//! | `active` | The components and background loops that run while this master leads |
//! | `metadata` | Checkpoints, snapshot manifests and backups in the object store |
//! | `backups` | Exports to a store of backups, deletes there, and runs the schedules |
//! | `recovery` | Rebuilding the catalog, or a whole cluster, from the store |
//! | `quotas` | Each region server's share of the quotas |
//! | `standby` | Feeding a table's copy in another cluster, and being fed |
//! | `services` | The gRPC handlers |
//! | `status`, `usage`, `metrics`, [`page`] | Reporting |

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod active;
mod backups;
mod bootstrap;
mod catalog;
mod context;
mod map;
mod master;
mod metadata;
mod metrics;
mod options;
pub mod page;
mod plan;
mod quotas;
mod recovery;
mod services;
mod standby;
mod stats;
mod status;
mod unrecorded;
mod usage;

pub use master::Master;
pub use metadata::damage::Damage;
pub use options::{Options, Policy, SettingRules};
pub use plan::simulation::{Simulation, simulate};
pub use recovery::{MasterRecovery, RecoveredTable, Recovery, RecoveryOptions};
