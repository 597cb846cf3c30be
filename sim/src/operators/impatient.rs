//! Increments one row from many calls at once, and gives some of them up while they are under way.
//!
//! The session of such a call goes on to a write of another row, which may reach the log first. The replicas then skip the
//! increment, and must skip those that were evaluated on top of it too.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use rand::Rng;
use terrace_client::{ErrorKind, Table};
use terrace_env::sim::sleep;

use super::operator::{Operator, TOO_FEW_SERVERS};

const TABLE: &str = "op-counter";
const SHARE_OF_SEEDS: f64 = 0.25;
const SHARE_OF_FAULTS: f64 = 0.2;
const CALLS_PER_BURST: usize = 6;

pub(super) async fn run(mut operator: Operator) {
    if !operator.random.random_bool(SHARE_OF_SEEDS) {
        return;
    }
    let created = operator.client.create_table(operator.new_table(TABLE));
    if operator.call("create a table", TABLE, &[TOO_FEW_SERVERS], created).await.done().is_some() {
        count(&mut operator).await;
    }
    operator.ensure_dropped(TABLE).await;
}

async fn count(operator: &mut Operator) {
    let (table, latency) = (operator.client.table(TABLE), operator.context.plan.network_latency);
    let (mut returned, mut unknown) = (BTreeSet::new(), 0);
    while operator.next_turn(SHARE_OF_FAULTS).await {
        let mut draw = || operator.random.random::<bool>().then(|| latency.mul_f64(operator.random.random()));
        let calls = Vec::from_iter((0..CALLS_PER_BURST).map(|_| increment(&table, draw())));
        for outcome in join_all(calls).await {
            match outcome {
                Ok(value) => assert!(returned.insert(value), "two increments have returned {value}"),
                Err(ErrorKind::OutcomeUnknown) => unknown += 1,
                Err(kind) => assert_eq!(kind, ErrorKind::Unavailable, "an increment has failed"),
            }
        }
    }
    let row = operator.insist("read the counter", &[], || table.get("hot")).await.flatten();
    let value = row.and_then(|row| row.cells[0].counter()).unwrap_or(0);
    let (acknowledged, highest) = (returned.len() as i64, returned.last().copied().unwrap_or(0));
    assert!(
        (acknowledged.max(highest)..=acknowledged + unknown).contains(&value),
        "the counter is {value}, after {unknown} increments in doubt and those that returned {returned:?}"
    );
}

async fn increment(table: &Table, give_up_after: Option<Duration>) -> Result<i64, ErrorKind> {
    tokio::select! {
        biased;
        result = table.increment("hot", "f", "", 1) => return result.map_err(|error| error.kind()),
        () = sleep(give_up_after.unwrap_or_default()), if give_up_after.is_some() => {}
    }
    table.put("hot neighbour", "f", "", "").await.ok();
    Err(ErrorKind::OutcomeUnknown)
}
