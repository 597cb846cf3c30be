mod clock;
mod cluster;
mod idle;
mod journal;
mod log;
mod members;
mod metrics;
mod network;
mod openraft_contract;
mod outbound;
mod reads;
mod replication;
mod runtime;
mod sick;
mod single;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use terrace_common::NodeId;
use terrace_env::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::journal::Journal;
use crate::group::Replica;
use crate::log::GroupLog;
use crate::transport::{LocalNode, Transport};

/// Far longer than anything should take, even on a busy machine.
const TEST_TIMEOUT: Duration = Duration::from_secs(40);

async fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TEST_TIMEOUT;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(())).await;
}

/// A replica on a node that is in no cluster, and so opens no connections.
fn unconnected_replica(log: GroupLog) -> Replica {
    let transport = Transport::new(LocalNode::new(NodeId(1), String::new(), None, CancellationToken::new()));
    Replica::new(log, transport, Arc::new(Journal::default()), Arc::default(), CancellationToken::new())
}
