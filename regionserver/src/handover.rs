//! Moves the leaderships of a [sick](crate::health) server to healthy ones. It needs no master.
//!
//! A server gets a leadership only once it has shown that it can write to the store now. So in an outage of the store,
//! whichever server notices first, every leader stays where its caches and local files are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, StreamExt, stream};
use terrace_common::{Error, ErrorKind, NodeId, ReplicaId};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::control_client::ControlClient;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Header, Step};
use terrace_raft::Member;

use crate::context::ServerContext;
use crate::host::Host;
use crate::replica::Replica;

/// How soon a server that has fallen sick begins to hand over.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The pause after a round. A round can cost each of the other servers a write to the store.
const ROUND_PAUSE: Duration = Duration::from_secs(1);
/// Just over the time that the other server gives a remote store.
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);
/// Transfers that run together share the syncs of their votes. More would pause more regions' writes at once.
const PARALLEL_TRANSFERS: usize = 64;

/// Whether a server is fit to lead. It is asked once in a round, when the first region needs to know.
type Fitness = Shared<BoxFuture<'static, bool>>;

/// Never returns.
pub(crate) async fn run(host: Arc<Host>) {
    loop {
        if host.server.health.has_symptom() {
            run_round(&host).await;
            sleep(ROUND_PAUSE).await;
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn run_round(host: &Host) {
    let mut led = host.replicas();
    led.retain(|replica| replica.peer.is_leader());
    led.sort_by_key(|replica| replica.peer.id());
    let (mut fitness, mut transfers) = (BTreeMap::new(), Vec::new());
    for (turn, replica) in led.into_iter().enumerate() {
        let mut targets = Vec::new();
        for member in replica.followers.healthy_successors() {
            let ask = || is_fit(host.server.clone(), member.clone()).boxed().shared();
            targets.push((ReplicaId(member.replica_id), fitness.entry(member.node_id).or_insert_with(ask).clone()));
        }
        // Regions differ in which target they try first, so that the leaderships spread over the other servers.
        let first = turn % targets.len().max(1);
        targets.rotate_left(first);
        transfers.push(transfer(replica, targets).boxed());
    }
    stream::iter(transfers).buffer_unordered(PARALLEL_TRANSFERS).count().await;
}

async fn transfer(replica: Arc<Replica>, targets: Vec<(ReplicaId, Fitness)>) {
    let peer = &replica.peer;
    for (target, is_fit) in targets {
        if is_fit.await && peer.server.health.has_symptom() && peer.group.transfer_leader(target).await.is_ok() {
            terrace_env::rare_state("a sick server hands a leadership over");
            return;
        }
    }
}

async fn is_fit(server: Arc<ServerContext>, member: Member) -> bool {
    let address = server.node.address_of(&member);
    let Ok(channel) = server.node.dialer().channel(&address) else { return false };
    let header = Some(Header::new(Some(server.cluster), NodeId(member.node_id)));
    let step = Step { header, action: Some(Action::CheckHealth(Empty {})), ..Step::default() };
    match timeout(CHECK_TIMEOUT, ControlClient::new(channel).run(step)).await {
        Ok(Ok(_)) => true,
        // A binary of the first release does not know the step. It never hands a leadership back, so it is worth a try.
        Ok(Err(status)) => Error::from(terrace_proto::call_error(&address, &status)).kind() == ErrorKind::Invalid,
        Err(_) => false,
    }
}
