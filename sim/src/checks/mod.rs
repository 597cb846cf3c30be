//! Checks of the whole cluster.

mod rare_states;

use std::sync::Arc;

pub use rare_states::RARE_STATES;

use crate::run::Context;

/// Waits until the cluster is healthy, and fails if that takes too long.
pub async fn heal(context: &Arc<Context>) {
    context.cluster.wait_healthy().await;
}

pub async fn at_end(_context: &Arc<Context>) {}
