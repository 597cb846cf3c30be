//! The task that stands in for openraft's ticks. It has a timer only while the group lacks a leader or a quorum.

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::raft::VoteRequest;
use terrace_common::Error;

use super::Group;
use super::campaign::Campaign;
use super::office::Office;
use crate::consensus::{self, LeaderId, NOBODY, Types, Vote};

/// The vote under which this replica leads, if it does.
pub fn elected(server: &RaftServerMetrics<Types>) -> Option<Vote> {
    let vote = server.vote;
    (server.state == ServerState::Leader && vote.committed && vote.leader_id.node_id == server.id).then_some(vote)
}

impl Group {
    pub(super) async fn drive(self) {
        let _ended = self.0.ended.clone().drop_guard();
        let replica = &self.0.replica;
        tokio::select! {
            () = replica.stopping.cancelled() => replica.stop(),
            () = self.watch_leadership() => self.fail_with_core(),
            () = self.purge_when_due() => self.fail_with_core(),
        }
        let _ = self.0.raft.shutdown().await;
        replica.machine_released.cancelled().await;
    }

    fn fail_with_core(&self) {
        let state = self.0.raft.metrics().borrow_watched().running_state.clone();
        let cause = state.err().map_or_else(|| "it panicked".to_owned(), |fatal| fatal.to_string());
        self.fail(Error::unavailable(format!("replication failed: {cause}")));
    }

    /// Returns if openraft stops.
    async fn watch_leadership(&self) {
        let replica = &self.0.replica;
        let mut server = self.0.raft.server_metrics();
        let mut liveness = replica.transport.liveness();
        let mut campaign = Campaign::new(self);
        let mut office: Option<Office> = None;
        loop {
            let now = server.borrow_and_update().clone();
            let elected = elected(&now);
            replica.standing.observe(now.vote.leader_id, elected.is_some(), now.membership_config.clone());
            if office.as_ref().map(|office| office.vote) != elected {
                office = elected.map(|vote| Office::new(self, vote));
            }
            let duty = async {
                match &mut office {
                    Some(office) => {
                        campaign.end();
                        office.hold(now.membership_config.membership()).await;
                    }
                    None => campaign.run(&now).await,
                }
            };
            tokio::select! {
                biased;
                changed = server.changed() => if changed.is_err() { return },
                () = replica.attention.notified() => {}
                _ = liveness.changed() => campaign.hasten(),
                () = duty => {}
            }
        }
    }

    /// Ends the leadership under `own`, in favour of the `later` vote that another replica has, or of nobody.
    pub(super) async fn step_down(&self, own: Vote, later: Option<Vote>) {
        let nobody = LeaderId { term: own.leader_id.term, node_id: NOBODY };
        let leader_id = later.map_or(nobody, |vote| vote.leader_id);
        // openraft has no call for this, but gives way to a candidate whose log cannot be beaten. No candidate
        // is told, so no vote is granted: this only promises to accept no earlier leader.
        let last_log_id = Some(consensus::log_id(u64::MAX, NOBODY, 0));
        let request =
            VoteRequest { vote: Vote { leader_id, committed: false }, last_log_id, leadership_transfer: true };
        let _ = self.0.raft.vote(request).await;
    }
}
