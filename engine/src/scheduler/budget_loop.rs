//! Keeps a node within its budgets for memtables and local disk, by asking regions to flush, demote and evict.
//!
//! Only a leader runs jobs, so a follower sends its request to its leader. The loop also wakes the compactions of
//! regions for which reads have created work.

use std::sync::Arc;
use std::time::Duration;

use terrace_env::time::{Instant, sleep};

use crate::Usage;
use crate::scheduler::budgets::plan;
use crate::scheduler::feedback_limit::FeedbackLimit;
use crate::scheduler::flush_wave::plan_wave;
use crate::scheduler::light_tables::light_tables;
use crate::scheduler::limits_loop::run_limits_loop;
use crate::scheduler::node::NodeScheduler;
use crate::scheduler::owner::RegionOwner;
use crate::scheduler::pressure::Pressure;
use crate::scheduler::region::RegionScheduler;
use crate::scheduler::repack_loop::run_repack_loop;
use crate::scheduler::signals::Feedback;

/// The longest wait for a wake-up between two rounds. A round visits every region, so an idle node does few.
const IDLE_INTERVAL: Duration = Duration::from_millis(250);
/// Every paced write wakes the loop, so this limits the CPU time that the rounds take under pressure.
const MIN_INTERVAL: Duration = Duration::from_millis(20);
/// While memtables fill or empty faster than this share of their budget a second, rounds are frequent. Otherwise writes
/// could use up the room for flushes before the loop has asked for any.
const BUSY_LOAD_PER_SECOND: f64 = 0.1;
/// The share of the memtable budget for memtables that take writes. The rest is for those that are being flushed. A
/// larger share gives larger flushes, but leaves less room before writes are paced at 0.6.
const ACTIVE_SHARE: f64 = 0.4;
/// A region is *stuck* once a sealed memtable has waited this long, which few flushes take even on a slow store. Its
/// memory then counts against [`ACTIVE_SHARE`], so that the other regions flush sooner and are not paced for it.
const STUCK_TIME: Duration = Duration::from_secs(10);
/// What is left of [`ACTIVE_SHARE`] however much is stuck. Less would make the other regions' flushes tiny.
const MIN_ACTIVE_SHARE: f64 = 0.1;
/// Above this memtable load, a sick node asks to be sent no more writes. Writes that were already admitted take any node
/// a little past 1, and the flush that frees them is in the entries that it would then be denied.
const OUT_OF_MEMORY_LOAD: f64 = 1.125;

/// Never returns. `regions` lists the schedulers of all replicas on the node, whether they lead or follow.
pub async fn run_budget_loop<O: RegionOwner>(node: &NodeScheduler, regions: impl Fn() -> Vec<Arc<RegionScheduler<O>>>) {
    tokio::join!(run_rounds(node, &regions), run_repack_loop(node, &regions), run_limits_loop(node, &regions));
}

async fn run_rounds<O: RegionOwner>(node: &NodeScheduler, regions: impl Fn() -> Vec<Arc<RegionScheduler<O>>>) {
    let (mut limit, mut last_load, mut last_round) = (FeedbackLimit::default(), 0.0, Instant::now());
    loop {
        let pressure = run_round(node, &regions(), &mut limit);
        let (load, now) = (node.engine.memtable_load(), Instant::now());
        let is_busy = (load - last_load).abs() > BUSY_LOAD_PER_SECOND * (now - last_round).as_secs_f64();
        (last_load, last_round) = (load, now);
        sleep(MIN_INTERVAL).await;
        tokio::select! {
            () = sleep(if pressure > 0.0 || is_busy { MIN_INTERVAL } else { IDLE_INTERVAL }) => {}
            () = node.budget_wakeup.notified() => {}
            () = node.engine.wait_for_work() => {}
        }
    }
}

/// Returns the node's pressure.
fn run_round<O: RegionOwner>(
    node: &NodeScheduler,
    regions: &[Arc<RegionScheduler<O>>],
    limit: &mut FeedbackLimit,
) -> f64 {
    let engine = &node.engine;
    let mut usages: Vec<_> = regions.iter().map(|region| region.owner().view().usage()).collect();
    let followed = regions.iter().zip(&usages).filter(|(region, _)| !region.owner().is_leader());
    engine.set_followed(followed.map(|(_, usage)| *usage));

    let memtables =
        regions.iter().map(|region| region.owner().view()).map(|view| (view.schema().id, view.memtable_bytes()));
    *node.light_tables.lock() = light_tables(memtables, engine.memtable_limit());

    let mut stuck_bytes = 0;
    for (region, usage) in regions.iter().zip(&mut usages) {
        if usage.sealed_memtables > 0 && region.owner().signals().seal_age() >= STUCK_TIME {
            // Asking this region to flush would free nothing, so the plan must not count on its active memtable.
            stuck_bytes += usage.sealed_bytes + std::mem::take(&mut usage.active_bytes);
        }
    }
    let share = |share: f64| (engine.budgets().memtables as f64 * share) as u64;
    let max_active_bytes = share(ACTIVE_SHARE).saturating_sub(stuck_bytes).max(share(MIN_ACTIVE_SHARE));
    let pressure = Pressure::of_node(engine).level;
    let mut requests = plan(&usages, max_active_bytes, engine.fast_excess(), pressure);
    let context = engine.compactions();
    if context.packs_at(context.cluster_version.get()) {
        let max_sst_bytes = context.flush_uploads.packer.max_sst_bytes();
        for index in plan_wave(&usages, max_active_bytes, max_sst_bytes) {
            requests[index].wants_seal = true;
        }
    }
    let (now, mut for_leaders) = (Instant::now(), Vec::new());
    for ((region, request), usage) in regions.iter().zip(requests).zip(&usages) {
        if region.owner().is_leader() {
            signal_local_leader(node, region.owner(), request);
        } else {
            for_leaders.push((region.owner(), follower_request(node, region.owner(), request, usage), *usage));
        }
        region.log_finished_stall(now);
    }
    limit.filter(&mut for_leaders, pressure, now);
    for (owner, request, _) in for_leaders {
        owner.send_feedback(request);
    }
    pressure
}

fn signal_local_leader(node: &NodeScheduler, owner: &impl RegionOwner, request: Feedback) {
    // Admission reads this node's pressure directly from the engine.
    owner.signals().on_feedback(node.id, Feedback { pressure: 0.0, ..request });
    if owner.region().take_compaction_hint() {
        owner.signals().compaction_wakeup.notify_one();
    }
}

fn follower_request(node: &NodeScheduler, owner: &impl RegionOwner, mut request: Feedback, usage: &Usage) -> Feedback {
    if usage.slow_bytes > 0 {
        owner.region().discard_promotions();
    }
    // Ask the leader to flush if this region's memtable blocks log truncation on this node. That holds for a full
    // memtable too, since a leader with more memory may not call it full.
    request.wants_seal |= owner.signals().take_seal_request();
    request.is_disk_full = owner.is_disk_full();
    request.is_sick = node.is_sick();
    request.is_out_of_memory = request.is_sick && node.engine.memtable_load() > OUT_OF_MEMORY_LOAD;
    request
}
