//! Takes back the memory of regions that have no leader, and so nobody to flush them.
//!
//! To *unload* a replica is to start it again from its Raft snapshot, as a restart of the server would. Its memtables are
//! dropped, and their writes stay in the log, from which it applies them again once it has a leader.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use terrace_env::time::{Instant, sleep};

use crate::host::Host;
use crate::replica::Replica;

/// A check visits every replica, but only while memory is short.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The memtable load at which the scheduler begins to flush other regions to make room. Below it, a replica without a
/// leader harms nobody, and can still serve reads that allow stale data.
const MIN_LOAD: f64 = 0.4;
/// Longer than an election takes, unless the region has lost its quorum or every candidate is sick.
const LEADERLESS_TIME: Duration = Duration::from_secs(2);

/// Never returns.
pub(crate) async fn run(host: Arc<Host>) {
    let mut leaderless_since = BTreeMap::new();
    loop {
        sleep(CHECK_INTERVAL).await;
        let is_short = || host.server.engine.memtable_load() >= MIN_LOAD && !host.server.is_leaving();
        // Flushes take the load below the limit now and then, which must not start the wait again.
        if !is_short() && leaderless_since.is_empty() {
            continue;
        }
        let mut replicas = host.replicas();
        replicas.retain(|replica| is_stuck(replica));
        replicas.sort_by_key(|replica| replica.peer.id());
        let since = |id| (id, leaderless_since.get(&id).copied().unwrap_or_else(Instant::now));
        leaderless_since = replicas.iter().map(|replica| since(replica.peer.id())).collect();
        for replica in replicas {
            let id = replica.peer.id();
            // Each restart waits for a sync, in which the later regions may have elected a leader.
            if leaderless_since[&id].elapsed() >= LEADERLESS_TIME && is_short() && is_stuck(&replica) {
                terrace_env::rare_state("a replica without a leader is unloaded");
                tracing::warn!("region {id} has no leader, so its memtables are dropped until it has one");
                if let Err(error) = host.restart(replica).await {
                    tracing::warn!("cannot start region {id} again: {error}");
                }
            }
        }
    }
}

/// Whether the replica has unflushed writes and no leader.
fn is_stuck(replica: &Replica) -> bool {
    let status = replica.peer.group.status();
    let status = status.borrow();
    // A replica that has failed would lose the error that makes the master replace it.
    status.leader.is_none() && status.failure.is_none() && !replica.peer.view().is_flushed()
}
