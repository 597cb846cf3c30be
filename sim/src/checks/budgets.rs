//! Each node stays within its budgets of memory and local disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_env::sim::now;
use terrace_env::time::sleep;
use terrace_server::inspection::InspectedNode;

use super::inspection::within;
use crate::run::{Context, FaultKind};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// A replica that applies its log again may pass the memtable budget until it has applied the next flush.
const MEMTABLE_GRACE_SAMPLES: u32 = 3;
/// For the writes that were admitted together, before any of them was counted.
const MEMTABLE_SLACK_BYTES: u64 = 64 << 10;
/// A write is admitted whole, even if it is larger than the budget. Each of this many clients may have a large one in flight.
const LARGE_WRITERS: u64 = 2;
/// Top indexes may pin this much however small the cache is, as `docs/caching.md` says.
const MIN_PINNED_BYTES: u64 = 2 << 20;
/// For the overdrafts, each of which admits a further request while it holds 4 MiB or less. A group of running calls
/// reserves up to 4 MiB. A get that meets a row over 128 KiB reserves up to 32 MiB for large rows: two copies of 16 rows
/// of 1 MiB, or of one row of 16 MiB. Simulated clients need less than 2 MiB in all other stages together.
const REQUEST_SLACK_BYTES: u64 = ((4 + 4) + (4 + 32) + 2) << 20;
/// Stuck regions keep their entries, so the log's budget holds only this long after the last fault.
const LOG_GRACE: Duration = Duration::from_secs(20);
/// For each group's votes, members and tombstone, and for the entries since the last check of the budget.
const LOG_SLACK_BYTES: u64 = 64 << 10;
const IDLE_TIMEOUT: Duration = Duration::from_mins(1);

/// What a node has of one resource.
struct Use {
    name: &'static str,
    bytes: u64,
    /// With the slack that the manual allows.
    limit: u64,
    /// For how many samples in a row it may be over the limit.
    grace_samples: u32,
}

#[derive(Default)]
struct History {
    /// A budget that is lowered is reached only in time, so the highest one counts until the cluster is idle.
    highest_limit: u64,
    samples_over: u32,
}

/// Never returns.
pub(super) async fn watch(context: Arc<Context>) {
    let mut histories = BTreeMap::<_, History>::new();
    loop {
        sleep(SAMPLE_INTERVAL).await;
        let is_calm = !context.faults.any_since(FaultKind::ALL, now().saturating_sub(LOG_GRACE));
        let large_write_bytes = LARGE_WRITERS * context.largest_write_bytes.load(Relaxed);
        for node in super::inspection::nodes() {
            let (host, metrics) = (node.process.host(), node.metrics());
            let log = is_calm.then(|| log_use(&node, &metrics));
            for Use { name, bytes, limit, grace_samples } in
                engine_uses(&node, large_write_bytes).into_iter().chain(log).chain([request_use(&metrics)])
            {
                let history = histories.entry((host.ip(), name)).or_default();
                history.highest_limit = history.highest_limit.max(limit);
                history.samples_over = if bytes > history.highest_limit { history.samples_over + 1 } else { 0 };
                assert!(history.samples_over <= grace_samples, "{host:?} has {bytes} bytes in {name}, past {limit}");
            }
        }
    }
}

/// Waits until each node is within its present budgets, and has released the memory of all requests.
pub(super) async fn wait_until_idle() {
    within(IDLE_TIMEOUT, "a return to the budgets", async || {
        for node in super::inspection::nodes() {
            let metrics = node.metrics();
            let others = [log_use(&node, &metrics), Use { limit: 0, ..request_use(&metrics) }];
            if let Some(over) = engine_uses(&node, 0).into_iter().chain(others).find(|it| it.bytes > it.limit) {
                let Use { name, bytes, limit, .. } = over;
                return Err(format!("{:?} has {bytes} bytes in {name}, past {limit}", node.process.host()));
            }
        }
        Ok(())
    })
    .await;
}

fn engine_uses(node: &InspectedNode, large_write_bytes: u64) -> Vec<Use> {
    let Some(server) = &node.region_server else { return Vec::new() };
    let (stats, budgets) = (server.inspect_engine().stats(), server.inspect_engine().budgets());
    let evictable_bytes = stats.row_bytes + stats.pointer_bytes + stats.block_bytes;
    vec![
        Use { name: "cached entries", bytes: evictable_bytes, limit: budgets.cache, grace_samples: 0 },
        Use { name: "the cache", bytes: stats.cache_bytes, limit: budgets.cache + MIN_PINNED_BYTES, grace_samples: 0 },
        Use { name: "local SSTs", bytes: stats.local_bytes, limit: budgets.fast, grace_samples: 0 },
        Use {
            name: "memtables",
            bytes: stats.memtable_bytes,
            // The manual's formula for memory has a term for the budget, and one for the largest call.
            limit: 2 * budgets.memtables + large_write_bytes + MEMTABLE_SLACK_BYTES,
            grace_samples: MEMTABLE_GRACE_SAMPLES,
        },
    ]
}

/// Old segments are deleted whole, and only if that frees twice the snapshots that must be copied out of them.
fn log_use(node: &InspectedNode, metrics: &str) -> Use {
    let snapshots = node.raft.stored_group_ids().into_iter().filter_map(|group| node.raft.stored_snapshot(group));
    let snapshot_bytes: u64 = snapshots.map(|snapshot| snapshot.len() as u64).sum();
    let limit = node.log_budget() * 5 / 4 + 3 * snapshot_bytes + LOG_SLACK_BYTES;
    Use { name: "the Raft log", bytes: gauge(metrics, "raft_log_bytes"), limit, grace_samples: 10 }
}

fn request_use(metrics: &str) -> Use {
    let limit = gauge(metrics, "request_memory_budget_bytes") + REQUEST_SLACK_BYTES;
    Use { name: "requests", bytes: gauge(metrics, "request_memory_bytes"), limit, grace_samples: 0 }
}

fn gauge(metrics: &str, name: &str) -> u64 {
    let value = metrics.lines().find_map(|line| line.strip_prefix("terrace_")?.strip_prefix(name)?.strip_prefix(' '));
    value.and_then(|value| value.parse().ok()).unwrap_or_else(|| panic!("there is no gauge {name}"))
}
