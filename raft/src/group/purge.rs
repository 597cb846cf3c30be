//! Purges the log entries that a stored snapshot covers.

use std::time::Duration;

use futures::FutureExt;
use openraft::async_runtime::watch::{WatchReceiver, WatchSender};
use openraft::errors::Fatal;
use terrace_env::time::timeout;

use super::instance::RaftInstance;
use super::replica::PurgeUrgency;
use crate::consensus::{LogId, TypeConfig};

/// How long to wait for openraft to report a snapshot before triggering it again. An ignored trigger delays a purge by
/// this much, and a shorter wait would only repeat triggers that are still being served.
const SNAPSHOT_TRIGGER_TIMEOUT: Duration = Duration::from_millis(500);

/// Purges after each new snapshot, and whenever the node's log is over its budget. Returns if openraft stops.
pub async fn purge_loop(instance: &RaftInstance) {
    let mut last_budget_target = 0;
    loop {
        instance.replica.purges.due.notified().await;
        if purge(instance, &mut last_budget_target).boxed().await.is_err() {
            return;
        }
    }
}

/// `last_budget_target` is the index up to which the previous purge for the budget's sake was to go. If the log has not
/// been purged that far by now, a slow follower is blocking the purge.
async fn purge(instance: &RaftInstance, last_budget_target: &mut u64) -> Result<(), Fatal<TypeConfig>> {
    let RaftInstance { replica, raft, .. } = instance;
    let stored = || replica.log.snapshot().and_then(|snapshot| snapshot.meta.last_log_id);
    let budget_index = replica.purges.take_budget_index();
    if stored().is_some_and(|id| id.index < budget_index) {
        raft.with_state_machine(|applier| applier.release_log().boxed()).await?;
    }
    let Some(snapshot) = stored() else { return Ok(()) };
    register_snapshot(instance, snapshot).await?;

    let target = replica.log.last_before_tail(snapshot.index).unwrap_or(0).max(budget_index.min(snapshot.index));
    let purged = replica.log.purged().map_or(0, |id| id.index);
    if target > purged {
        raft.trigger().purge_log(target).await?;
        // openraft serves calls in order, so it has handled the trigger once this returns.
        raft.with_raft_state(|_| ()).await?;
        let is_overdue = budget_index > 0 && std::mem::replace(last_budget_target, target) > purged;
        // This fails only if no follower is being sent entries.
        replica.purges.requested.send(if is_overdue { PurgeUrgency::Overdue } else { PurgeUrgency::Routine }).ok();
    }
    Ok(())
}

/// openraft purges only entries that a snapshot of its own making covers. This triggers a snapshot, which the
/// [`Applier`](super::applier::Applier) "builds" by handing over the stored one.
async fn register_snapshot(instance: &RaftInstance, snapshot: LogId) -> Result<(), Fatal<TypeConfig>> {
    let mut metrics = instance.raft.data_metrics();
    while metrics.borrow_watched().snapshot < Some(snapshot) {
        // openraft ignores the trigger while it is serving an earlier one.
        instance.raft.trigger().snapshot().await?;
        let registered =
            async { while metrics.borrow_and_update().snapshot < Some(snapshot) && metrics.changed().await.is_ok() {} };
        let _ = timeout(SNAPSHOT_TRIGGER_TIMEOUT, registered).await;
    }
    Ok(())
}
