//! The handler of `terrace usage`.

use std::sync::Arc;

use terrace_common::Result;
use terrace_proto::v1;

use crate::active::ActiveMaster;

/// Waits for new reports from the other nodes, so that the figures include what was done before the call.
pub(super) async fn describe(active: Arc<ActiveMaster>) -> Result<v1::Usage> {
    active.state.wait_for_first_heartbeats().await;
    tokio::join!(active.health.poll_nodes(), active.usage.refresh_listing());
    Ok(active.usage.report())
}
