//! These run on the paused clock, where every slice is the same amount of reported work.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::future::join_all;
use terrace_common::TableId;
use tokio::task::JoinHandle;

use super::*;
use crate::time::{Instant, sleep, timeout};

const SECOND: Duration = Duration::from_secs(1);

async fn run<T>(budget: &CpuBudget, table: u64, work: impl Future<Output = T>) -> Option<T> {
    budget.run(TableId(table), Lane::Reads, Instant::now(), || false, pin!(work)).await
}

/// Works for ever, and counts its slices. Each has `extra` charged to it.
async fn spin(slices: &AtomicU64, extra: Duration) {
    loop {
        while !spend(10_000) {}
        charge(extra);
        slices.fetch_add(1, Relaxed);
        checkpoint().await;
    }
}

fn spawn_calls(budget: &Arc<CpuBudget>, table: u64, calls: usize, extra: Duration) -> (Arc<AtomicU64>, JoinHandle<()>) {
    let (budget, slices) = (budget.clone(), Arc::new(AtomicU64::new(0)));
    let counted = slices.clone();
    let all = async move { drop(join_all((0..calls).map(|_| run(&budget, table, spin(&counted, extra)))).await) };
    (slices, tokio::spawn(all))
}

/// The slices that each counter gains in a second.
async fn gains<const N: usize>(counters: [&AtomicU64; N]) -> [u64; N] {
    sleep(SECOND / 10).await;
    counters.iter().for_each(|counter| counter.store(0, Relaxed));
    sleep(SECOND).await;
    counters.map(|counter| counter.load(Relaxed))
}

#[tokio::test(start_paused = true)]
async fn a_table_with_a_hundred_costly_calls_gets_no_more_than_a_table_with_one() {
    let budget = Arc::new(CpuBudget::for_runtime());
    let (many, _calls) = spawn_calls(&budget, 1, 100, Duration::ZERO);
    // The head start earns the second table nothing.
    sleep(SECOND).await;
    let (one, _call) = spawn_calls(&budget, 2, 1, Duration::ZERO);
    let [many, one] = gains([&many, &one]).await;
    assert!(one > 100 && many.abs_diff(one) <= 2, "{many} and {one}");
}

#[tokio::test(start_paused = true)]
async fn a_costly_write_does_not_wait_for_its_tables_older_reads_to_end() {
    let budget = Arc::new(CpuBudget::for_runtime());
    let (_slices, _reads) = spawn_calls(&budget, 1, 100, Duration::ZERO);
    sleep(SECOND / 10).await;
    let write = pin!(async {
        for _ in 0..3 {
            charge(meter::SLICE);
            checkpoint().await;
        }
    });
    let write = budget.run(TableId(1), Lane::Writes, Instant::now(), || false, write);
    assert_eq!(timeout(SECOND, write).await, Ok(Some(())));
}

#[tokio::test(start_paused = true)]
async fn tables_share_time_and_not_turns() {
    let budget = Arc::new(CpuBudget::for_runtime());
    let (long, _first) = spawn_calls(&budget, 1, 1, 3 * meter::SLICE);
    let (short, _second) = spawn_calls(&budget, 2, 1, Duration::ZERO);
    let [long, short] = gains([&long, &short]).await;
    assert!(long > 50 && (4 * long).abs_diff(short) <= 8, "{long} and {short}");
}

#[tokio::test(start_paused = true)]
async fn costly_work_is_paced_only_while_another_table_has_small_calls() {
    let budget = Arc::new(CpuBudget::for_runtime());
    let (slices, _call) = spawn_calls(&budget, 1, 1, 10 * meter::SLICE);
    let beside = async |table| {
        let small_calls = async {
            loop {
                run(&budget, table, async {}).await;
                sleep(SECOND / 50).await;
            }
        };
        tokio::select! {
            [gained] = gains([&slices]) => gained,
            () = small_calls => unreachable!(),
        }
    };
    let (own, other, own_again) = (beside(1).await, beside(2).await, beside(1).await);
    assert!(other > 10 && 2 * other < own && 2 * other < own_again, "{own}, {other} and {own_again}");
}

#[tokio::test(start_paused = true)]
async fn calls_that_end_without_a_turn_do_not_put_off_the_turns_of_others_for_long() {
    let budget = CpuBudget::for_runtime();
    budget.record_small_call(TableId(2));
    for _ in 0..10_000 {
        assert_eq!(run(&budget, 1, async { charge(meter::SLICE) }).await, Some(()));
    }
    let costly = run(&budget, 2, async {
        charge(meter::SLICE);
        checkpoint().await;
    });
    assert_eq!(timeout(SECOND, costly).await, Ok(Some(())));
}

#[tokio::test(start_paused = true)]
async fn a_call_ends_at_its_deadline_or_when_it_is_cancelled_and_frees_its_turn() {
    let (budget, slices) = (CpuBudget::for_runtime(), AtomicU64::new(0));
    let calls = (0..3).map(|_| timeout(SECOND, run(&budget, 1, spin(&slices, Duration::ZERO))));
    assert!(join_all(calls).await.iter().all(Result::is_err));

    slices.store(0, Relaxed);
    let (is_cancelled, work) = (|| slices.load(Relaxed) == 5, pin!(spin(&slices, Duration::ZERO)));
    assert_eq!(
        timeout(SECOND, budget.run(TableId(1), Lane::Reads, Instant::now(), is_cancelled, work)).await,
        Ok(None)
    );
    assert_eq!((slices.load(Relaxed), budget.costly_calls()), (5, 0));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waits_holds_no_turn_and_a_small_call_needs_none() {
    let budget = Arc::new(CpuBudget::for_runtime());
    let is_waiting = AtomicBool::new(false);
    let waits = run(&budget, 1, async {
        while !spend(10_000) {}
        checkpoint().await;
        is_waiting.store(true, Relaxed);
        std::future::pending::<()>().await;
    });
    let (slices, _call) = spawn_calls(&budget, 2, 1, Duration::ZERO);
    tokio::select! {
        [gained] = gains([&slices]) => assert!(gained > 100 && is_waiting.load(Relaxed)),
        _ = waits => unreachable!(),
    }
    let small = run(&budget, 2, async { spend(10_000) });
    assert_eq!(futures::FutureExt::now_or_never(small), Some(Some(false)));
    assert!(!spend(u64::MAX) && !is_spent(), "outside a call no slice ends");
}

#[tokio::test]
async fn blocking_work_of_one_table_leaves_a_thread_to_the_others() {
    let budget = CpuBudget::for_runtime();
    let (releases, stuck): (Vec<_>, Vec<_>) = (0..4).map(|_| std::sync::mpsc::channel::<()>()).unzip();
    let stuck = join_all(stuck.into_iter().map(|release| budget.run_blocking(TableId(1), move || Ok(release.recv()))));
    let other = async {
        assert_eq!(budget.run_blocking(TableId(2), || Ok(7)).await, Ok(7));
        drop(releases);
    };
    timeout(60 * SECOND, async { tokio::join!(biased; stuck, other) }).await.unwrap();
}
