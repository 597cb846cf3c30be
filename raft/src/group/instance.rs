//! A replica together with the openraft instance that runs it.

use std::sync::Arc;

use futures::FutureExt;
use openraft::alias::WatchReceiverOf;
use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::raft::VoteRequest;
use openraft::{Raft, ServerState};
use terrace_common::{Error, Result};

use super::applier::Applier;
use super::outbound::ClientFactory;
use super::replica::Replica;
use crate::consensus::{self, LeaderId, NO_REPLICA, StoredMembership, TypeConfig, Vote};

/// The role, vote and membership that openraft publishes.
pub type ServerMetrics = RaftServerMetrics<TypeConfig>;

/// The vote under which openraft takes this replica to be the leader, if it does.
pub fn leader_vote(server: &ServerMetrics) -> Option<Vote> {
    let vote = server.vote;
    (server.state == ServerState::Leader && vote.committed && vote.leader_id.node_id == server.id).then_some(vote)
}

pub struct RaftInstance {
    pub replica: Arc<Replica>,
    pub raft: Raft<TypeConfig, Applier>,
    pub server_metrics: WatchReceiverOf<TypeConfig, ServerMetrics>,
}

impl RaftInstance {
    /// openraft does nothing until `raft.run()` is called.
    pub async fn new(replica: Replica) -> Result<Arc<Self>> {
        let replica = Arc::new(replica);
        let (clients, applier) = (ClientFactory(replica.clone()), Applier::new(replica.clone()));
        let raft = Raft::build(replica.id, consensus::config(), clients, replica.log.clone(), applier).boxed().await;
        let raft = raft.map_err(|cause| Error::corrupt(format!("cannot start group {}: {cause}", replica.group)))?;
        Ok(Arc::new(Self { replica, server_metrics: raft.server_metrics(), raft }))
    }

    /// The latest membership in the log, committed or not.
    pub fn membership(&self) -> Arc<StoredMembership> {
        self.server_metrics.borrow_watched().membership_config.clone()
    }

    pub fn leader_vote(&self) -> Option<Vote> {
        leader_vote(&self.server_metrics.borrow_watched())
    }

    /// Ends the leadership that was won with the vote `own`. The replica adopts `later`, a higher vote that another
    /// replica has reported, or else votes for [`NO_REPLICA`] in its present term.
    pub async fn step_down(&self, own: Vote, later: Option<Vote>) {
        let no_replica = LeaderId { term: own.leader_id.term, node_id: NO_REPLICA };
        let leader_id = later.map_or(no_replica, |vote| vote.leader_id);
        // openraft has no call for stepping down, so this makes up a vote request from a candidate with the highest
        // possible log. The reply goes to no candidate, so it elects nobody: the replica only promises to accept no
        // earlier leader. The test `a_leader_steps_down_for_a_made_up_candidate_without_raising_its_term` pins this.
        let last_log_id = Some(consensus::log_id(u64::MAX, NO_REPLICA, 0));
        let request =
            VoteRequest { vote: Vote { leader_id, committed: false }, last_log_id, leadership_transfer: true };
        let _ = self.raft.vote(request).await;
    }
}
