//! The handler of `terrace status`.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::Result;
use terrace_proto::access::Caller;
use terrace_proto::v1;

use super::quotas;
use crate::active::ActiveMaster;
use crate::plan::ClusterView;
use crate::status::{cluster_status, is_lagging};

/// A replica that has just been created, or has just got a new leader, catches up within moments. A status waits this
/// long, a little over one heartbeat interval, before it calls that a problem.
const CATCH_UP_GRACE: Duration = Duration::from_millis(600);

pub(super) async fn status(
    active: Arc<ActiveMaster>,
    masters: Vec<String>,
    caller: Caller,
) -> Result<v1::StatusResponse> {
    active.state.wait_for_first_heartbeats().await;
    let unreachable = active.health.refresh().await;
    let none_lagging = |view: ClusterView| !view.map.regions.values().any(|region| is_lagging(view, region));
    if unreachable.is_empty() {
        active.state.wait_until(CATCH_UP_GRACE, none_lagging).await;
    }
    let mut status = cluster_status(&active, masters, &caller, &unreachable);
    status.notes.extend(quotas::status_notes(&active, &caller));
    Ok(status)
}
