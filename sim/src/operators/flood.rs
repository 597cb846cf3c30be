//! Writes several times as much as the memtables hold, as fast as the cluster takes it. The checks of the budgets then show
//! whether overload slows writers.

use std::time::Duration;

use rand::Rng;
use terrace_common::text::parse_size;

use super::operator::{Operator, TOO_FEW_SERVERS};
use crate::run::FaultKind;

const TABLE: &str = "op-flood";
/// A flood is as large as this many memtable budgets, which is past what the check of that budget allows.
const BUDGETS_PER_FLOOD: u64 = 4;
const WRITES_PER_BUDGET: u64 = 8;
/// A larger budget would make a flood cost as much as all the rest of a run.
const MAX_BUDGET_BYTES: u64 = 512 << 10;
/// The share of seeds that have a flood.
const SHARE_OF_SEEDS: f64 = 0.3;
/// Most floods wait for a fault that holds flushes up. This is the chance that one begins at any other.
const SHARE_OF_OTHER_FAULTS: f64 = 0.03;
const WRITE_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) async fn run(mut operator: Operator) {
    let budget = operator.context.plan.setting("memtable.size").map(|size| parse_size(size).unwrap());
    let Some(budget) = budget.filter(|size| *size <= MAX_BUDGET_BYTES) else { return };
    if !operator.random.random_bool(SHARE_OF_SEEDS) {
        return;
    }
    let created = operator.client.create_table(operator.new_table(TABLE));
    if operator.call("create a table", TABLE, &[TOO_FEW_SERVERS], created).await.done().is_some() {
        while operator.next_turn(1.0).await {
            let obstacles = [FaultKind::StoreOutage, FaultKind::StoreCutOff, FaultKind::StoreHangs];
            let is_held_up = operator.context.faults.any_since(&obstacles, Duration::MAX);
            if is_held_up || operator.random.random_bool(SHARE_OF_OTHER_FAULTS) {
                flood(&operator, budget).await;
                operator.next_turn(0.3).await;
                break;
            }
        }
    }
    operator.ensure_dropped(TABLE).await;
}

/// The values compress to almost nothing, so the flood adds little to the store.
async fn flood(operator: &Operator, budget: u64) {
    let (table, value) =
        (operator.client.with_timeout(WRITE_TIMEOUT).table(TABLE), vec![0; (budget / WRITES_PER_BUDGET) as usize]);
    for row in 0..BUDGETS_PER_FLOOD * WRITES_PER_BUDGET {
        let key = row.to_string();
        if operator.call("write in a flood", &key, &[], table.put(&key, "f", "", &value)).await.done().is_none() {
            return;
        }
    }
}
