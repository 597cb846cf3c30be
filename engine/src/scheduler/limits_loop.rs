//! Makes the scheduler follow changes of the engine's limits.

use std::sync::Arc;

use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::region::RegionScheduler;

/// Never returns.
pub(super) async fn run_limits_loop<O: RegionOwner>(
    node: &NodeScheduler,
    regions: impl Fn() -> Vec<Arc<RegionScheduler<O>>>,
) {
    let mut limits = node.engine.watch_limits();
    // They may have changed since the scheduler was made.
    limits.mark_changed();
    while limits.changed().await.is_ok() {
        let current = *limits.borrow_and_update();
        node.set_workers(current.flush_workers, current.compaction_workers);
        node.budget_wakeup.notify_one();
        // The levels' sizes and the deadlines of deleted data may have changed.
        regions().iter().for_each(|region| region.owner().signals().compaction_wakeup.notify_one());
    }
}
