//! Drops the entries that a stored snapshot covers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::FutureExt;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use terrace_env::time::timeout;
use tokio::sync::{Notify, watch};

use super::Group;
use crate::consensus::{LogId, Types};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Urgency {
    /// The purge can wait for followers that are being sent its entries.
    #[default]
    Routine,
    /// The log is over its budget, and they have had their time.
    Overdue,
}

#[derive(Default)]
pub struct Purges {
    /// There is a new snapshot, or the log is over its budget.
    pub due: Notify,
    /// The last index that the log's budget wants gone, or 0.
    wanted: AtomicU64,
    /// Changes after openraft has taken in a request to purge.
    pub asked: watch::Sender<Urgency>,
}

impl Group {
    pub(crate) fn release_log_through(&self, index: u64) {
        let purges = &self.0.replica.purges;
        purges.wanted.store(index, Ordering::Relaxed);
        purges.due.notify_one();
    }

    /// Returns if openraft stops.
    pub(super) async fn purge_when_due(&self) {
        let mut demanded = 0;
        loop {
            self.0.replica.purges.due.notified().await;
            if self.purge(&mut demanded).boxed().await.is_err() {
                return;
            }
        }
    }

    /// `demanded` is how far the last purge for the budget's sake was to go.
    async fn purge(&self, demanded: &mut u64) -> Result<(), Fatal<Types>> {
        let (replica, raft) = (&self.0.replica, &self.0.raft);
        let stored = || replica.log.snapshot().and_then(|image| image.meta.last_log_id);
        let wanted = replica.purges.wanted.swap(0, Ordering::Relaxed);
        if stored().is_some_and(|id| id.index < wanted) {
            raft.with_state_machine(|applier| applier.release_log().boxed()).await?;
        }
        let Some(snapshot) = stored() else { return Ok(()) };
        self.show_snapshot(snapshot).await?;

        let through = replica.log.last_before_tail(snapshot.index).unwrap_or(0).max(wanted.min(snapshot.index));
        let purged = replica.log.purged().map_or(0, |id| id.index);
        if through > purged {
            raft.trigger().purge_log(through).await?;
            raft.with_raft_state(|_| ()).await?;
            let overdue = wanted > 0 && std::mem::replace(demanded, through) > purged;
            replica.purges.asked.send_replace(if overdue { Urgency::Overdue } else { Urgency::Routine });
        }
        Ok(())
    }

    /// openraft purges only behind a snapshot that it believes it has built.
    async fn show_snapshot(&self, snapshot: LogId) -> Result<(), Fatal<Types>> {
        let mut metrics = self.0.raft.data_metrics();
        while metrics.borrow_watched().snapshot < Some(snapshot) {
            // The trigger is ignored while an earlier one is at work.
            self.0.raft.trigger().snapshot().await?;
            let shown = async {
                while metrics.borrow_and_update().snapshot < Some(snapshot) && metrics.changed().await.is_ok() {}
            };
            let _ = timeout(Duration::from_millis(500), shown).await;
        }
        Ok(())
    }
}
