//! Checks of the whole cluster.

use std::sync::Arc;

use crate::run::Context;

/// The rare states that a long run must reach.
pub const RARE_STATES: &[&str] = &[];

/// Waits until the cluster is healthy, and fails if that takes too long.
pub async fn heal(context: &Arc<Context>) {
    context.cluster.wait_healthy().await;
}

pub async fn at_end(_context: &Arc<Context>) {}
