//! Changes to who is in a group, and to who leads it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::FutureExt;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use terrace_common::{Error, ErrorKind, NodeId, ReplicaId, Result};
use terrace_env::time::{sleep, timeout};

use super::driver::elected;
use super::{Group, Status};
use crate::Member;
use crate::consensus::{self, Host, Membership, NOBODY};

const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a successor has to catch up while writes go on, and again to take over while they are refused.
const TRANSFER_TIMEOUT: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(20);
/// A replica that lacks no more committed entries than this has caught up.
const NEARLY_ALL: u64 = 64;

type Change = ChangeMembers<u64, Host>;

impl Group {
    /// Starts sending the log to a replica, which should have been seeded blank. Does not wait for it to catch up.
    pub async fn add_learner(&self, member: Member) -> Result<()> {
        let (id, host) = (member.replica_id, Host::from(&member));
        self.change_members(|members| match members.get_node(&id) {
            Some(known) if known.node == host.node => Ok(None),
            Some(known) => Err(self.impossible(format!("replica {id} is on node {}", known.node))),
            None if id == NOBODY => Err(self.impossible(format!("the replica id {id} is reserved"))),
            None if members.nodes().any(|(_, other)| other.node == host.node) => {
                Err(self.impossible(format!("node {} holds another of its replicas", host.node)))
            }
            None => Ok(Some(Change::AddNodes(BTreeMap::from([(id, host)])))),
        })
        .await
    }

    pub async fn remove_learner(&self, replica: ReplicaId) -> Result<()> {
        self.change_members(|members| match members.get_node(&replica.0) {
            None => Ok(None),
            Some(_) if consensus::is_voter(members, replica.0) => {
                Err(self.impossible(format!("replica {replica} is a voter")))
            }
            Some(_) => Ok(Some(Change::RemoveNodes(BTreeSet::from([replica.0])))),
        })
        .await
    }

    /// Makes these members the voters. Other voters leave the group, and other learners stay.
    /// A leader that leaves hands over to the voter with the longest log.
    pub async fn set_voters(&self, voters: Vec<ReplicaId>) -> Result<()> {
        let goal: BTreeSet<u64> = voters.iter().map(|id| id.0).collect();
        self.change_members(|members| {
            if goal.is_empty() {
                return Err(self.impossible("it needs a voter".into()));
            }
            if let Some(stranger) = goal.iter().find(|id| members.get_node(id).is_none()) {
                return Err(self.impossible(format!("replica {stranger} is not a member")));
            }
            if *members.get_joint_config() == [goal.clone()] {
                return Ok(None);
            }
            // Once in the log, such a change could be neither committed nor taken back.
            if goal.iter().filter(|id| self.0.replica.can_reach(members, **id)).count() <= goal.len() / 2 {
                let group = self.0.replica.group;
                return Err(Error::unavailable(format!("most of the new voters of group {group} are out of reach")));
            }
            Ok(Some(Change::ReplaceAllVoters(goal)))
        })
        .await
    }

    /// Completes a change of voters that its caller or an earlier leader left half done.
    pub(super) async fn finish_joint_change(self) {
        let finish = |members: &Membership| Ok(consensus::is_joint(members).then(|| Change::AddVoterIds([].into())));
        while self.change_members(finish).await.is_err() {
            sleep(5 * RETRY).await;
        }
    }

    /// Commits the change that `plan` makes of the committed members, if it makes one.
    async fn change_members(&self, plan: impl FnOnce(&Membership) -> Result<Option<Change>> + Send) -> Result<()> {
        let (replica, raft) = (&self.0.replica, &self.0.raft);
        let deposed = self.leading().and_then(|term| replica.standing.end_of(term));
        let deposed = deposed.ok_or_else(|| replica.not_leader())?;
        let unknown = |why: &str| {
            let message = format!("a change to the members of group {} was not confirmed: {why}", replica.group);
            Error::new(ErrorKind::OutcomeUnknown, message)
        };
        let change = async {
            let _turn = self.0.changing.lock().await;
            // Asked of openraft itself, since what it publishes may not show the last change yet.
            let latest = raft.with_raft_state(|state| state.membership_state.effective().clone()).await;
            let latest = latest.map_err(|_| replica.not_leader())?;
            let since = latest.log_id().map_or(0, |id| id.index);
            let _ = self.status().wait_for(|status| status.members_index >= since).await;
            if let Some(change) = plan(latest.membership())? {
                raft.change_membership(change, false).await.map_err(|cause| unknown(&cause.to_string()))?;
            }
            Ok(())
        };
        // A leader that removes itself is deposed by its own change, and its reply may come a moment later.
        let abandoned = deposed.cancelled().then(|()| sleep(10 * RETRY));
        tokio::select! {
            outcome = timeout(CHANGE_TIMEOUT, change.boxed()) => outcome.unwrap_or_else(|_| Err(unknown("it timed out"))),
            () = abandoned => Err(unknown("the leader changed")),
        }
    }

    fn impossible(&self, why: String) -> Error {
        Error::invalid(format!("cannot change group {}: {why}", self.0.replica.group))
    }

    /// On the leader, the replicas that are in reach and have nearly all of the log, the leader included.
    pub fn caught_up(&self) -> Vec<ReplicaId> {
        let replica = &self.0.replica;
        let metrics = self.0.raft.metrics().borrow_watched().clone();
        let committed = metrics.local_committed.map_or(0, |id| id.index);
        let progress = metrics.replication.filter(|_| self.leading().is_some()).unwrap_or_default();
        let close = progress.into_iter().filter(|(id, matched)| {
            *id == replica.id || matched.is_some_and(|matched| matched.index + NEARLY_ALL >= committed)
        });
        let members = metrics.membership_config.membership();
        close.filter(|(id, _)| replica.can_reach(members, *id)).map(|(id, _)| ReplicaId(id)).collect()
    }

    /// On the leader, the most entries that any follower or learner lacks. Elsewhere 0.
    pub(crate) fn max_follower_lag(&self) -> u64 {
        if self.leading().is_none() {
            return 0;
        }
        let metrics = self.0.raft.metrics();
        let metrics = metrics.borrow_watched();
        let followers = metrics.replication.iter().flatten().filter(|(id, _)| **id != self.0.replica.id);
        // A follower that has not answered this leader yet is taken to lack all entries that the log still has.
        let slowest = followers.map(|(_, matched)| matched.or(metrics.purged).map_or(0, |id| id.index)).min();
        slowest.map_or(0, |slowest| metrics.last_log_index.unwrap_or(0).saturating_sub(slowest))
    }

    /// On the leader, whether the voters that are in reach would still be a quorum without those on the nodes that `leave`.
    pub fn keeps_quorum(&self, leaves: impl Fn(NodeId) -> bool) -> bool {
        let stored = self.membership();
        let members = stored.membership();
        let stays = |id| members.get_node(&id).is_some_and(|host| !leaves(host.node));
        consensus::is_quorum(members, |id| stays(id) && self.0.replica.can_reach(members, id))
    }

    /// Hands the leadership to another voter. If that voter does not take it in time, the group elects anew.
    pub async fn transfer_leader(&self, to: ReplicaId) -> Result<()> {
        let replica = &self.0.replica;
        let led_by_target = move |status: &Status| status.leader.as_ref().is_some_and(|it| it.replica_id == to.0);
        if led_by_target(&self.status().borrow()) {
            return Ok(());
        }
        let failed = |why| Error::unavailable(format!("replica {to} did not take over group {}: {why}", replica.group));
        let vote = elected(&self.0.server.borrow_watched()).filter(|_| self.leading().is_some());
        let vote = vote.ok_or_else(|| replica.not_leader())?;
        if !consensus::is_voter(self.membership().membership(), to.0) {
            return Err(self.impossible(format!("replica {to} is not a voter, and so cannot lead")));
        }
        let catch_up = async {
            while !self.caught_up().contains(&to) {
                sleep(RETRY).await;
            }
        };
        timeout(TRANSFER_TIMEOUT, catch_up).await.map_err(|_| failed("it is behind or out of reach"))?;

        // In a task of its own: openraft refuses writes from here on, until this leadership ends.
        let group = self.clone();
        let handover = tokio::spawn(async move {
            let _ = group.0.raft.trigger().transfer_leader(to.0).await;
            let done = timeout(TRANSFER_TIMEOUT, group.status().wait_for(led_by_target)).await.is_ok();
            if !done {
                group.step_down(vote, None).await;
            }
            done
        });
        if handover.await.unwrap_or(false) { Ok(()) } else { Err(failed("it was not elected in time")) }
    }
}
