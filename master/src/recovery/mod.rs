//! `terrace recover`: rebuilds the masters, or a whole cluster, from the checkpoints in the store.
//!
//! A recovery runs outside any server. Its result is one document, the *recovery catalog*, from which the next masters with
//! empty data directories start.

mod cluster;
mod last_catalog;
mod masters;
mod startup;

pub use cluster::{RecoveredTable, Recovery, RecoveryOptions};
pub use masters::MasterRecovery;
pub(crate) use startup::{check_not_replaced, first_catalog, remove_used_catalog};
