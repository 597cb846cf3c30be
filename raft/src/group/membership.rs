//! Membership changes, leadership transfers, and how far the followers have got. [`Group`](crate::Group) documents the
//! calls.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use openraft::ChangeMembers;
use openraft::async_runtime::WatchReceiver;
use terrace_common::{Error, ErrorKind, NodeId, ReplicaId, Result};
use terrace_env::time::{sleep, timeout};

use super::instance::RaftInstance;
use super::soft_state::Status;
use super::withholding::Withheld;
use crate::Member;
use crate::consensus::{self, Host, Membership, NO_REPLICA};

/// A change takes a few round trips and syncs, so this is generous. It bounds how long a slow quorum can hold up the
/// caller, who then hears that the outcome is unknown, and the changes that wait behind this one.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);
/// A leader that removes itself loses its leadership by its own change, and openraft's reply can come a moment later.
/// Waiting this long for the reply avoids reporting a successful change as unknown.
const LATE_REPLY_TIMEOUT: Duration = Duration::from_millis(200);
/// The delay between attempts to finish a joint change, which fail only while a quorum is slow or the leader changes.
const JOINT_CHANGE_RETRY_DELAY: Duration = Duration::from_millis(100);
/// How long a transfer's target has to catch up while writes go on, and then again to win its election while writes are
/// refused. More would let slower targets succeed, and lengthen the outage when a transfer fails.
const TRANSFER_TIMEOUT: Duration = Duration::from_millis(1500);
/// A transfer starts at most this long after its target has caught up.
const CATCH_UP_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A replica that lacks at most this many committed entries has caught up. It is not 0 because the followers of a busy
/// group always trail a little, and it is small because writes are refused while a transfer's target fetches the rest.
const MAX_CAUGHT_UP_LAG: u64 = 64;

type Change = ChangeMembers<u64, Host>;

pub struct MembershipManager {
    instance: Arc<RaftInstance>,
    /// Held for the whole of a change, since openraft allows only one at a time.
    change_lock: tokio::sync::Mutex<()>,
}

impl MembershipManager {
    pub fn new(instance: Arc<RaftInstance>) -> Self {
        Self { instance, change_lock: tokio::sync::Mutex::new(()) }
    }

    pub async fn add_learner(&self, member: Member) -> Result<()> {
        let (id, host) = (member.replica_id, Host::from(&member));
        self.change_members(|members| match members.get_node(&id) {
            Some(known) if known.node == host.node => Ok(None),
            Some(known) => Err(self.invalid_change(format!("replica {id} is on node {}", known.node))),
            None if id == NO_REPLICA => Err(self.invalid_change(format!("the replica id {id} is reserved"))),
            None if members.nodes().any(|(_, other)| other.node == host.node) => {
                Err(self.invalid_change(format!("node {} holds another of its replicas", host.node)))
            }
            None => Ok(Some(Change::AddNodes(BTreeMap::from([(id, host)])))),
        })
        .await
    }

    pub async fn remove_learner(&self, replica: ReplicaId) -> Result<()> {
        self.change_members(|members| match members.get_node(&replica.0) {
            None => Ok(None),
            Some(_) if consensus::is_voter(members, replica.0) => {
                Err(self.invalid_change(format!("replica {replica} is a voter")))
            }
            Some(_) => Ok(Some(Change::RemoveNodes(BTreeSet::from([replica.0])))),
        })
        .await
    }

    pub async fn set_voters(&self, voters: Vec<ReplicaId>) -> Result<()> {
        let target: BTreeSet<u64> = voters.iter().map(|id| id.0).collect();
        self.change_members(|members| {
            if target.is_empty() {
                return Err(self.invalid_change("it needs a voter".into()));
            }
            if let Some(unknown) = target.iter().find(|id| members.get_node(id).is_none()) {
                return Err(self.invalid_change(format!("replica {unknown} is not a member")));
            }
            if *members.get_joint_config() == [target.clone()] {
                return Ok(None);
            }
            // Once in the log, a change without a quorum of its new voters could be neither committed nor undone.
            if target.iter().filter(|id| self.instance.replica.can_reach(members, **id)).count() <= target.len() / 2 {
                let group = self.instance.replica.group;
                return Err(Error::unavailable(format!("most of the new voters of group {group} are out of reach")));
            }
            Ok(Some(Change::ReplaceAllVoters(target)))
        })
        .await
    }

    /// Completes a change of voters that its caller or an earlier leader left half done.
    pub async fn finish_joint_change(self: Arc<Self>) {
        // Any change takes openraft out of a joint configuration, even one that adds no voter.
        let finish = |members: &Membership| Ok(consensus::is_joint(members).then(|| Change::AddVoterIds([].into())));
        while self.change_members(finish).await.is_err() {
            sleep(JOINT_CHANGE_RETRY_DELAY).await;
        }
    }

    /// Waits until the latest membership is applied, gives it to `plan`, and commits the change that `plan` returns, if
    /// any.
    async fn change_members(&self, plan: impl FnOnce(&Membership) -> Result<Option<Change>> + Send) -> Result<()> {
        let RaftInstance { replica, raft, .. } = &*self.instance;
        let leadership_lost = replica.soft_state.leading().and_then(|term| replica.soft_state.leadership_token(term));
        let leadership_lost = leadership_lost.ok_or_else(|| replica.not_leader())?;
        let unknown = |why: &str| {
            let message = format!("a change to the members of group {} was not confirmed: {why}", replica.group);
            Error::new(ErrorKind::OutcomeUnknown, message)
        };
        let change = async {
            let _lock = self.change_lock.lock().await;
            // This reads openraft's own state, since its published metrics may not show the last change yet.
            let latest = raft.with_raft_state(|state| state.membership_state.effective().clone()).await;
            let latest = latest.map_err(|_| replica.not_leader())?;
            let since = latest.log_id().map_or(0, |id| id.index);
            let _ = replica.soft_state.status().wait_for(|status| status.members_index >= since).await;
            if let Some(change) = plan(latest.membership())? {
                raft.change_membership(change, false).await.map_err(|cause| unknown(&cause.to_string()))?;
            }
            Ok(())
        };
        let abandoned = leadership_lost.cancelled().then(|()| sleep(LATE_REPLY_TIMEOUT));
        tokio::select! {
            outcome = timeout(CHANGE_TIMEOUT, change.boxed()) => outcome.unwrap_or_else(|_| Err(unknown("it timed out"))),
            () = abandoned => Err(unknown("the leader changed")),
        }
    }

    fn invalid_change(&self, why: String) -> Error {
        Error::invalid(format!("cannot change group {}: {why}", self.instance.replica.group))
    }

    pub fn caught_up(&self) -> Vec<ReplicaId> {
        let replica = &self.instance.replica;
        let metrics = self.instance.raft.metrics().borrow_watched().clone();
        let committed = metrics.local_committed.map_or(0, |id| id.index);
        let progress = metrics.replication.filter(|_| replica.soft_state.leading().is_some()).unwrap_or_default();
        let caught_up = progress.into_iter().filter(|(id, matched)| {
            *id == replica.id || matched.is_some_and(|matched| matched.index + MAX_CAUGHT_UP_LAG >= committed)
        });
        let members = metrics.membership_config.membership();
        let is_left_behind = |id: &u64| {
            members.get_node(id).is_some_and(|host| replica.withholding.covers(host.node, Withheld::Entries))
        };
        let ids = caught_up.map(|(id, _)| id);
        ids.filter(|id| replica.can_reach(members, *id) && !is_left_behind(id)).map(ReplicaId).collect()
    }

    pub fn max_follower_lag(&self) -> u64 {
        if self.instance.replica.soft_state.leading().is_none() {
            return 0;
        }
        let metrics = self.instance.raft.metrics();
        let metrics = metrics.borrow_watched();
        let followers = metrics.replication.iter().flatten().filter(|(id, _)| **id != self.instance.replica.id);
        // A follower that has not answered this leader yet is taken to lack all entries that the log still has.
        let slowest = followers.map(|(_, matched)| matched.or(metrics.purged).map_or(0, |id| id.index)).min();
        slowest.map_or(0, |slowest| metrics.last_log_index.unwrap_or(0).saturating_sub(slowest))
    }

    pub fn keeps_quorum(&self, leaves: impl Fn(NodeId) -> bool) -> bool {
        let stored = self.instance.membership();
        let members = stored.membership();
        let stays = |id| members.get_node(&id).is_some_and(|host| !leaves(host.node));
        consensus::is_quorum(members, |id| stays(id) && self.instance.replica.can_reach(members, id))
    }

    pub async fn transfer_leader(&self, to: ReplicaId) -> Result<()> {
        let replica = &self.instance.replica;
        let led_by_target = move |status: &Status| status.leader.as_ref().is_some_and(|it| it.replica_id == to.0);
        if led_by_target(&replica.soft_state.status().borrow()) {
            return Ok(());
        }
        let failed = |why| Error::unavailable(format!("replica {to} did not take over group {}: {why}", replica.group));
        let vote = self.instance.leader_vote().filter(|_| replica.soft_state.leading().is_some());
        let vote = vote.ok_or_else(|| replica.not_leader())?;
        if !consensus::is_voter(self.instance.membership().membership(), to.0) {
            return Err(self.invalid_change(format!("replica {to} is not a voter, and so cannot lead")));
        }
        let catch_up = async {
            while !self.caught_up().contains(&to) {
                sleep(CATCH_UP_POLL_INTERVAL).await;
            }
        };
        timeout(TRANSFER_TIMEOUT, catch_up).await.map_err(|_| failed("it is behind or out of reach"))?;

        // openraft refuses writes from the trigger until this leadership ends. So the rest runs in a task of its own,
        // which ends the leadership even if the caller stops waiting.
        let instance = self.instance.clone();
        let handover = tokio::spawn(async move {
            let _ = instance.raft.trigger().transfer_leader(to.0).await;
            let done =
                timeout(TRANSFER_TIMEOUT, instance.replica.soft_state.status().wait_for(led_by_target)).await.is_ok();
            if !done {
                terrace_env::rare_state("a transfer of leadership fails halfway");
                instance.step_down(vote, None).await;
            }
            done
        });
        if handover.await.unwrap_or(false) { Ok(()) } else { Err(failed("it was not elected in time")) }
    }
}
