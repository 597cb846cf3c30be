//! Checks of the whole cluster. They look into the nodes and the store directly, so no fault hides anything from them.
//!
//! | Module | Checks that | When |
//! | --- | --- | --- |
//! | `health` | The cluster is healthy, and every region takes a write | After each pass of faults |
//! | `replicas` | A region's replicas are equal, and their files are intact | After each pass, and with rows and files at the end |
//! | `deletions` | Nothing that is in use is deleted from the store | At each deletion |
//! | `formats` | Cluster version 1 writes no later format, and an unknown version is refused | At each write, and at the end |
//! | `budgets` | Memory and local disk stay within their settings | Every second |
//! | `archive` | Every change has been archived, and those that a recovery needs still are | At the end |
//! | `garbage` | Nothing unused is left in the store or on a server | At the end |
//! | `backups` | Every backup in a target has all its files | At each change of that target |

mod archive;
mod backups;
mod budgets;
mod deletions;
mod formats;
mod garbage;
mod health;
mod inspection;
mod rare_states;
mod replicas;
mod store_contents;

use std::sync::Arc;

pub use backups::watch_target;
pub(crate) use formats::allow_version_2;
pub(crate) use inspection::{all_rows, within};
pub use rare_states::RARE_STATES;
pub(crate) use replicas::assert_same_rows;

use crate::run::Context;

/// Starts the checks that run throughout. The cluster must have no table yet.
pub fn start(context: &Arc<Context>) {
    archive::watch(context);
    deletions::watch(context);
    formats::watch(context);
    tokio::spawn(budgets::watch(context.clone()));
}

/// Waits until the cluster is healthy, and fails if that takes too long. No fault may be in force.
pub async fn heal(context: &Arc<Context>) {
    health::wait(context).await;
    replicas::compare_states().await;
    formats::check_replicas();
    formats::check_logs().await;
}

/// No client may be writing.
pub async fn at_end(context: &Arc<Context>) {
    replicas::compare_rows(context).await;
    archive::check_complete(context).await;
    replicas::verify_files(context).await;
    replicas::check_repair(context).await;
    garbage::wait_until_gone(context).await;
    budgets::wait_until_idle().await;
    formats::check_refusals(context).await;
}

/// The new masters must collect what the old cluster has left, and nothing else.
pub(crate) async fn after_recovery(context: &Arc<Context>) {
    garbage::wait_until_gone(context).await;
    replicas::verify_files(context).await;
}
