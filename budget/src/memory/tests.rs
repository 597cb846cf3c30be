use std::pin::pin;
use std::time::Duration;

use futures::future::join_all;
use futures::poll;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_common::ErrorKind;
use tokio::time::{sleep, timeout};

use super::stalls::{CONTENDED_STALL_TIMEOUT, STALL_TIMEOUT};
use super::*;

const MIB: usize = 1 << 20;

fn budget(mib: u64) -> RequestMemory {
    RequestMemory::new(mib << 20)
}

fn take(account: &Account, stage: Stage, bytes: usize) -> Option<Reservation> {
    let mut reservation = account.reservation(stage);
    reservation.try_grow_to(bytes).then_some(reservation)
}

/// Takes `bytes` for one new connection after another, until that fails.
fn exhaust(memory: &RequestMemory, stage: Stage, bytes: usize) -> Vec<Reservation> {
    std::iter::from_fn(|| take(&memory.account(), stage, bytes)).take(10_000).collect()
}

#[test]
fn large_requests_leave_room_for_small_ones_and_those_for_tiny_ones() {
    let memory = budget(128);
    // Three quarters of the budget, and the overdraft.
    let large = exhaust(&memory, Stage::Call, 16 * MIB);
    assert_eq!(large.len(), 6 + 1);
    let small = exhaust(&memory, Stage::Call, 2 * MIB);
    assert_eq!(small.len(), 8);
    let tiny = exhaust(&memory, Stage::Call, MIB / 8);
    assert_eq!(tiny.len(), 128);
    drop((large, small, tiny));
    assert_eq!(memory.ledger.total(), 0);
}

#[test]
fn a_connection_gets_its_share_and_its_large_rows_do_not_block_its_other_calls() {
    let memory = budget(128);
    let greedy = memory.account();
    let held: Vec<_> = std::iter::from_fn(|| take(&greedy, Stage::Rows, 8 * MIB)).collect();
    assert_eq!(held.len(), 4);
    assert!(take(&greedy, Stage::Call, MIB).is_some());
    assert!(take(&memory.account(), Stage::Rows, 8 * MIB).is_some());
}

#[test]
fn spare_memory_is_neither_an_overdraft_nor_beyond_the_share() {
    let memory = budget(64);
    let mut buffer = memory.account().reservation(Stage::Thrift);
    assert!(buffer.try_grow_spare_to(16 * MIB) && !buffer.try_grow_spare_to(17 * MIB));
    let _others = take(&memory.account(), Stage::Call, 32 * MIB).unwrap();
    assert!(!memory.account().reservation(Stage::Thrift).try_grow_spare_to(MIB));
}

#[tokio::test(start_paused = true)]
async fn a_wait_ends_in_a_retryable_error_or_with_a_larger_budget() {
    let memory = budget(1);
    let _first = take(&memory.account(), Stage::Rows, 512 * MIB).unwrap();
    let mut second = memory.account().reservation(Stage::Rows);
    let error = second.grow_within(8 * MIB, Duration::from_secs(10)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.message().contains("request.memory"), "{error}");

    let mut waiting = pin!(second.grow_to(8 * MIB));
    assert!(poll!(&mut waiting).is_pending());
    memory.resize(64 << 20);
    assert!(poll!(&mut waiting).is_ready());
}

#[tokio::test]
async fn a_wait_that_is_cancelled_after_its_grant_loses_no_memory() {
    let memory = budget(1);
    let first = take(&memory.account(), Stage::Rows, 8 * MIB).unwrap();
    let mut second = memory.account().reservation(Stage::Rows);
    let mut waiting = Box::pin(second.grow_to(8 * MIB));
    assert!(poll!(&mut waiting).is_pending());
    drop(first);
    drop(waiting);
    drop(second);
    assert_eq!((memory.ledger.total(), memory.ledger.waiting.load(SeqCst)), (0, 0));
}

/// Each request grows in every stage in turn while it keeps the earlier ones, as one that passes through a gateway does.
#[tokio::test(start_paused = true)]
async fn holders_that_all_want_more_finish_within_the_budget_and_one_overdraft_for_each_stage() {
    const STAGES: [Stage; 4] = [Stage::Thrift, Stage::Message, Stage::Call, Stage::Rows];
    const STEPS: usize = 3;
    const MAX_STEP: usize = 8 * MIB;
    for seed in 0..20 {
        println!("seed {seed}");
        let memory = &budget([1, 16, 64, 256][seed as usize % 4]);
        let accounts: &Vec<_> = &(0..5).map(|_| memory.account()).collect();
        let request = |number: u64| async move {
            let (mut random, mut held) = (SmallRng::seed_from_u64(seed << 8 | number), Vec::new());
            for stage in STAGES {
                let mut reservation = accounts[random.random_range(0..accounts.len())].reservation(stage);
                for _ in 0..STEPS {
                    reservation.grow_to(reservation.bytes() + (MAX_STEP >> random.random_range(0..8))).await;
                    assert!(memory.ledger.total() <= memory.limit() + STAGES.len() * (STEPS * MAX_STEP + SMALL_BYTES));
                    sleep(Duration::from_millis(random.random_range(1..10))).await;
                }
                held.push(reservation);
            }
        };
        timeout(Duration::from_secs(3600), join_all((0..60).map(request))).await.expect("they are deadlocked");
        assert_eq!(memory.ledger.total(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_client_is_closed_soon_only_while_others_wait() {
    let memory = budget(64);
    tokio::spawn(memory.clone().close_stalled_forever());
    let [frozen, dripping, slow, idle] = [(); 4].map(|()| memory.account());
    let _held = [&frozen, &dripping, &slow, &idle].map(|account| take(account, Stage::Rows, 16 * MIB).unwrap());
    let pending = [frozen.transfer(), dripping.transfer(), slow.transfer(), idle.idle_timer()].map(|it| it.pending());
    let pass = async |time: Duration| {
        for _ in 0..time.as_secs() {
            pending[1].transfer().advance(1);
            pending[2].transfer().advance(PROGRESS_BYTES);
            sleep(Duration::from_secs(1)).await;
        }
        [&frozen, &dripping, &slow, &idle].map(Account::is_closed)
    };

    // It harms nobody that a client waits for its own share.
    let mut own = frozen.reservation(Stage::Rows);
    let mut own = pin!(own.grow_to(MIB));
    assert!(poll!(&mut own).is_pending());
    assert_eq!(pass(3 * CONTENDED_STALL_TIMEOUT).await, [false; 4]);

    let mut other = memory.account().reservation(Stage::Rows);
    let mut other = Box::pin(other.grow_to(16 * MIB));
    assert!(poll!(&mut other).is_pending());
    assert_eq!(pass(2 * CONTENDED_STALL_TIMEOUT).await, [true, true, false, false]);
    drop(other);
    assert_eq!(pass(STALL_TIMEOUT).await, [true, true, false, true]);
}

#[test]
fn a_request_finds_the_account_of_its_connection() {
    let (memory, peer) = (budget(1), "127.0.0.1:5000".parse().unwrap());
    let old = memory.open_account(1, peer);
    let new = memory.open_account(1, peer);
    drop(old);
    assert!(memory.account_of(1, peer) == new && memory.account_of(2, peer) != new);
}
