//! A replica's background task, which does the work of openraft's ticks. It sets a timer only while the group lacks a
//! leader or a quorum, so an idle group costs no CPU time.

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;
use terrace_common::Error;
use tokio_util::sync::CancellationToken;

use super::campaign::Campaign;
use super::instance::{RaftInstance, leader_vote};
use super::leader::LeaderState;
use super::membership::MembershipManager;
use super::purge::purge_loop;

/// Runs until the replica stops. Cancels `exited` once openraft can no longer call the state machine.
pub async fn run(instance: Arc<RaftInstance>, members: Arc<MembershipManager>, exited: CancellationToken) {
    let _exited = exited.drop_guard();
    let replica = &instance.replica;
    tokio::select! {
        () = replica.stopping.cancelled() => replica.stop(),
        () = leadership_loop(&instance, &members) => fail_with_openraft_error(&instance),
        () = purge_loop(&instance) => fail_with_openraft_error(&instance),
    }
    let _ = instance.raft.shutdown().await;
    replica.machine_released.cancelled().await;
}

fn fail_with_openraft_error(instance: &RaftInstance) {
    let state = instance.raft.metrics().borrow_watched().running_state.clone();
    let cause = state.err().map_or_else(|| "it panicked".to_owned(), |fatal| fatal.to_string());
    instance.replica.fail(Error::unavailable(format!("replication failed: {cause}")));
}

/// Acts as a leader or campaigns for one, and starts over whenever the vote, the membership or a peer's liveness
/// changes. Returns if openraft stops.
async fn leadership_loop(instance: &RaftInstance, members: &Arc<MembershipManager>) {
    let replica = &instance.replica;
    let mut server_metrics = instance.raft.server_metrics();
    let mut liveness = replica.transport.local.watch_liveness();
    let mut campaign = Campaign::new(instance);
    let mut leader: Option<LeaderState> = None;
    loop {
        let server = server_metrics.borrow_and_update().clone();
        let elected = leader_vote(&server);
        replica.elections.observe(server.vote.leader_id, elected.is_some());
        replica.soft_state.observe(server.vote.leader_id, elected.is_some(), server.membership_config.clone());
        if leader.as_ref().map(|leader| leader.vote) != elected {
            leader = elected.map(|vote| LeaderState::new(instance, members, vote));
        }
        let role_work = async {
            match &mut leader {
                Some(leader) => {
                    campaign.reset();
                    leader.run(server.membership_config.membership()).await;
                }
                None => campaign.run(&server).await,
            }
        };
        tokio::select! {
            biased;
            changed = server_metrics.changed() => if changed.is_err() { return },
            () = replica.wake_driver.notified() => {}
            _ = liveness.changed() => campaign.retry_soon(),
            () = role_work => {}
        }
    }
}
