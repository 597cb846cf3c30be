//! Admission control: delays a region's writes as background work falls behind, and then refuses them.
//!
//! Memory and local disk are shared by a node's tables. When they run short, the tables that fill them are slowed, and the
//! small writes of [light tables](super::light_tables) are not.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, RegionId, Result, TableId};
use terrace_env::time::{Instant, sleep, timeout};

use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::pressure::{Pressure, StallCause};
use crate::scheduler::stall::StallTracker;
use crate::scheduler::throttle::{TICK, Throttle};

/// A write that has waited this long is refused, and its client tries again. A longer wait would save retries, but
/// waiting writes hold the server's memory.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// Only writes up to this size are spared. A table counts as light until the budget loop's next round, and larger ones
/// could fill the memtables before that.
const MAX_SPARED_BYTES: usize = 64 << 10;
/// A region that alone cannot be flushed refuses writes once its memtables take one part in this many of the node's
/// budget. With a larger share it would ride out a longer fault, and leave the other regions less.
const STUCK_SHARE_DIVISOR: u64 = 8;

#[derive(Debug)]
pub(super) struct Admission {
    region: RegionId,
    table: TableId,
    node: Arc<NodeScheduler>,
    /// Paced writes queue for this lock, which is fair. Only its holder asks the throttle. It guards the cause of
    /// the latest pressure, since pacing outlasts the pressure by a few seconds.
    queue: tokio::sync::Mutex<StallCause>,
    throttle: Throttle,
    stalls: Mutex<StallTracker>,
}

impl Admission {
    pub fn new(region: RegionId, table: TableId, node: Arc<NodeScheduler>) -> Self {
        let stalls = Mutex::new(StallTracker::new(region, table));
        let queue = tokio::sync::Mutex::new(StallCause::Memtables);
        Self { region, table, node, queue, throttle: Throttle::default(), stalls }
    }

    pub async fn admit(&self, owner: &impl RegionOwner, bytes: usize, call_timeout: Duration) -> Result<()> {
        let id = self.region;
        if owner.is_disk_full() || owner.signals().is_follower_disk_full() {
            self.record_refusal(StallCause::DiskFull);
            return Err(Error::unavailable(format!("a server of region {id} has a full disk: see 'terrace status'")));
        }
        if self.has_used_stuck_share(owner) {
            self.record_refusal(StallCause::FlushFailing);
            return Err(Error::unavailable(format!("region {id} cannot be flushed: see 'terrace status'")));
        }
        if self.pressure(owner).level == 0.0 && !self.throttle.is_pacing() {
            return Ok(());
        }
        if self.is_spared(owner, bytes) {
            self.node.budget_wakeup.notify_one();
            return Ok(());
        }
        // Boxed, so that the futures of unpaced writes stay small.
        if Box::pin(timeout(MAX_WAIT.min(call_timeout / 2), self.wait_in_queue(owner, bytes))).await.is_ok() {
            return Ok(());
        }
        let cause = self.pressure(owner).cause;
        self.record_refusal(cause);
        let behind = if cause == StallCause::Level0 { "compacted" } else { "flushed" };
        terrace_env::rare_state("a write is refused for overload");
        Err(Error::unavailable(format!("region {id} is written faster than it can be {behind}")))
    }

    fn is_spared(&self, owner: &impl RegionOwner, bytes: usize) -> bool {
        bytes <= MAX_SPARED_BYTES
            && self.node.light_tables.lock().binary_search(&self.table).is_ok()
            && !Pressure::affects_light_table(&self.node.engine, owner.view().level0_runs())
    }

    /// Whether the region's flushes fail although the store works, and it holds as much memory as it then may. During an
    /// outage of the store, all regions share the whole budget instead.
    fn has_used_stuck_share(&self, owner: &impl RegionOwner) -> bool {
        let Some(since) = owner.signals().flushes_failing_since() else { return false };
        let usage = owner.view().usage();
        usage.active_bytes + usage.sealed_bytes >= self.node.engine.memtable_limit() / STUCK_SHARE_DIVISOR
            && self.node.flushes.has_store_worked_since(since)
    }

    async fn wait_in_queue(&self, owner: &impl RegionOwner, bytes: usize) {
        let mut cause = self.queue.lock().await;
        self.node.budget_wakeup.notify_one();
        loop {
            let pressure = self.pressure(owner);
            if pressure.level > 0.0 {
                *cause = pressure.cause;
            }
            if self.throttle.try_admit(bytes, pressure.level, Instant::now()) {
                return;
            }
            self.record_delay(*cause);
            sleep(TICK).await;
            self.record_delay(*cause);
        }
    }

    fn pressure(&self, owner: &impl RegionOwner) -> Pressure {
        Pressure::of_region(&self.node.engine, owner.signals().follower_pressure(), owner.view().level0_runs())
    }

    fn record_delay(&self, cause: StallCause) {
        self.node.add_write_stall_time(self.stalls.lock().record(cause, false, Instant::now()));
    }

    fn record_refusal(&self, cause: StallCause) {
        self.node.add_write_stall_time(self.stalls.lock().record(cause, true, Instant::now()));
    }

    /// Logs the current stall, if it is over.
    pub fn log_finished_stall(&self, now: Instant) {
        self.stalls.lock().end_if_idle(now);
    }
}
