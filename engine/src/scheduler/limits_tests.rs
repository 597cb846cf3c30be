//! Changes the limits of an engine whose scheduler is running.

use std::time::Duration;

use terrace_common::Mutation;
use terrace_env::random::random_id;
use terrace_env::time::sleep;

use super::pressure::Pressure;
use super::tests::{TERM, eventually, lead, node, region, watch_budgets};
use super::{NodeScheduler, RegionOwner};
use crate::{Budgets, Limits};

const MIB: u64 = 1 << 20;

fn set_budgets(node: &NodeScheduler, memtables: u64, fast: u64) {
    node.engine.set_limits(Limits::new(Budgets { cache: MIB, memtables, fast }));
}

/// A row of 64 KiB that does not compress.
fn row(n: u64) -> Mutation {
    Mutation::new(n.to_be_bytes()).put("f", "q", Vec::from_iter((0..8192).flat_map(|_| random_id().to_le_bytes())))
}

#[tokio::test]
async fn a_smaller_memtable_budget_flushes_and_paces_no_writer() {
    let node = node().await;
    let (owner, scheduler) = region(&node, 1);
    set_budgets(&node, 64 * MIB, 1 << 30);
    (0..64).for_each(|n| owner.apply(&row(n)));
    assert!(!owner.view().is_flushed() && node.engine.memtable_load() < 0.1);

    set_budgets(&node, MIB, 1 << 30);
    eventually("the limit has begun to fall", || node.engine.memtable_limit() < 16 * MIB).await;
    assert_eq!(Pressure::of_node(&node.engine).level, 0.0);
    scheduler.admit_write(1, Duration::from_secs(60)).await.unwrap();

    let _running = (lead(&scheduler), watch_budgets(&node, vec![scheduler.clone()]));
    eventually("the budget holds", || owner.view().is_flushed() && node.engine.memtable_limit() == MIB).await;
}

#[tokio::test]
async fn a_smaller_disk_budget_demotes_and_paces_no_writer() {
    let node = node().await;
    let (owner, scheduler) = region(&node, 1);
    set_budgets(&node, 256 << 10, 64 * MIB);
    for n in 0..64 {
        owner.apply(&row(n));
    }
    scheduler.flush(TERM).await.unwrap();

    set_budgets(&node, 256 << 10, MIB);
    eventually("the capacity has begun to fall", || node.engine.fast_excess() > 0).await;
    assert!(node.engine.demotion_debt() < 1.0);

    let _running = (lead(&scheduler), watch_budgets(&node, vec![scheduler.clone()]));
    let holds = || node.engine.disk_budget().capacity() == MIB && node.engine.stats().local_bytes <= MIB;
    eventually("the budget holds", holds).await;
    assert!(owner.view().usage().slow_bytes >= 3 * MIB);
}

#[tokio::test(start_paused = true)]
async fn the_workers_and_the_period_follow_the_limits() {
    let node = node().await;
    let _watching = watch_budgets(&node, Vec::new());
    for (flush_workers, compaction_workers, days) in [(7, 5, 8), (1, 3, 16)] {
        let purge_within = Duration::from_hours(24 * days);
        let defaults = Limits::new(node.engine.budgets());
        node.engine.set_limits(Limits { flush_workers, compaction_workers, purge_within, ..defaults });
        sleep(Duration::from_secs(1)).await;
        assert_eq!(node.flush_workers.available_permits(), flush_workers);
        assert_eq!(node.compactions.pools().map(|pool| pool.available_permits()), [compaction_workers; 2]);
        let jobs = node.engine.compactions();
        assert_eq!(jobs.current_tuning().purge_within + jobs.pack_grace(), purge_within);
    }
}
