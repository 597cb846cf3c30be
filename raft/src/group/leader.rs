//! What a leader does in place of heartbeats. It sends each follower one *announcement* that it leads, and a
//! resignation when it no longer does. It steps down when it cannot reach a quorum.

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use openraft::async_runtime::WatchReceiver;
use terrace_env::time::{Instant, sleep_until};
use terrace_proto::cluster::raft_reply::Body as Reply;
use terrace_proto::cluster::raft_request::Body;
use tokio::task::JoinSet;

use super::instance::RaftInstance;
use super::membership::MembershipManager;
use super::replica::Followers;
use crate::consensus::{self, Membership, Vote};
use crate::encoding::Encoded;
use crate::transport::Connection;

/// How long a leader goes on after it notices that no quorum is reachable. It lets a dropped connection be reopened
/// without an election, and pending writes wait as long to learn that their outcome is unknown.
const QUORUM_LOSS_TIMEOUT: Duration = Duration::from_secs(1);

/// The state of one term as leader. Dropping it sends the resignations.
pub struct LeaderState<'a> {
    instance: &'a RaftInstance,
    members: &'a Arc<MembershipManager>,
    pub vote: Vote,
    /// The connection on which each follower got its announcement. A new connection needs a new announcement.
    announced_on: BTreeMap<u64, Arc<Connection>>,
    announcement_replies: FuturesUnordered<BoxFuture<'static, (u64, Option<Reply>)>>,
    quorum_lost_at: Option<Instant>,
    superseded_by: Option<Vote>,
    is_stepping_down: bool,
    /// At most one task, which completes a joint membership change.
    joint_change: JoinSet<()>,
}

impl<'a> LeaderState<'a> {
    pub fn new(instance: &'a RaftInstance, members: &'a Arc<MembershipManager>, vote: Vote) -> Self {
        *instance.replica.followers.lock() = Followers::default();
        if consensus::is_joint(instance.membership().membership()) {
            terrace_env::rare_state("a leader is elected in a joint configuration");
        }
        Self {
            instance,
            members,
            vote,
            announced_on: BTreeMap::new(),
            announcement_replies: FuturesUnordered::new(),
            quorum_lost_at: None,
            superseded_by: None,
            is_stepping_down: false,
            joint_change: JoinSet::new(),
        }
    }

    /// Sends the announcements that are due, and then waits for a reason to step down. The driver cancels this and
    /// calls it again whenever something changes.
    pub async fn run(&mut self, membership: &Membership) {
        if !self.is_stepping_down && self.lead(membership).await {
            return;
        }
        self.is_stepping_down = true;
        self.instance.replica.soft_state.stop_leading(self.vote.leader_id);
        self.instance.step_down(self.vote, self.superseded_by).await;
        pending().await
    }

    /// Returns whether to go on leading.
    async fn lead(&mut self, membership: &Membership) -> bool {
        let replica = &self.instance.replica;
        self.announce(membership).await;
        while self.joint_change.try_join_next().is_some() {}
        if consensus::is_joint(membership) && self.joint_change.is_empty() {
            self.joint_change.spawn(self.members.clone().finish_joint_change());
        }
        let has_quorum = consensus::is_quorum(membership, |id| replica.can_reach(membership, id));
        self.quorum_lost_at = if has_quorum { None } else { self.quorum_lost_at.or_else(|| Some(Instant::now())) };

        while self.superseded_by.is_none() {
            let deadline = self.quorum_lost_at.map(|at| at + QUORUM_LOSS_TIMEOUT);
            tokio::select! {
                Some((follower, reply)) = self.announcement_replies.next() => match reply {
                    Some(Reply::Superseded(later)) => self.superseded_by = replica.later_vote(self.vote, later),
                    Some(Reply::Accepted(_)) => replica.mark_running(follower),
                    _ => {}
                },
                Some(_) = self.joint_change.join_next() => return true,
                () = async { sleep_until(deadline.unwrap_or_else(Instant::now)).await }, if deadline.is_some() => {
                    terrace_env::rare_state("a leader without a quorum steps down");
                    tracing::warn!("stepping down as leader of group {}: no quorum is in reach", replica.group);
                    break;
                }
                else => pending().await,
            }
        }
        false
    }

    async fn announce(&mut self, membership: &Membership) {
        let replica = &self.instance.replica;
        let removed: Vec<_> = self.announced_on.extract_if(.., |id, _| membership.get_node(id).is_none()).collect();
        for (id, connection) in &removed {
            self.send_resignation(*id, connection);
        }

        let mut announced = Vec::new();
        for (&id, host) in membership.nodes().filter(|(id, _)| **id != replica.id) {
            let Some(connection) = replica.transport.peer(host).control.connection() else { continue };
            let is_requested = replica.followers.lock().need_announcement.remove(&id);
            if is_requested || !self.announced_on.get(&id).is_some_and(|earlier| Arc::ptr_eq(earlier, &connection)) {
                let reply = connection.call(replica.request(id, self.announcement(id)));
                self.announcement_replies.push(reply.map(move |reply| (id, reply.ok())).boxed());
                self.announced_on.insert(id, connection);
                announced.push(id);
            }
        }
        if !announced.is_empty() {
            // These followers have just become reachable, so replication to them need not wait out its backoff.
            let _ = self.instance.raft.trigger().reset_backoff(announced).await;
        }
    }

    /// An announcement is an empty append. It carries the commit index, which a restarted follower needs to apply its
    /// log.
    fn announcement(&self, follower: u64) -> Body {
        let metrics = self.instance.raft.metrics();
        let metrics = metrics.borrow_watched();
        let progress = metrics.replication.as_ref().filter(|_| metrics.vote == self.vote);
        let matched = progress.and_then(|progress| *progress.get(&follower)?);
        let committed = progress.and(metrics.cluster_committed);
        Body::Announce(self.instance.replica.append_message(self.vote, matched, committed, &[]))
    }

    fn send_resignation(&self, follower: u64, connection: &Connection) {
        drop(connection.call(self.instance.replica.request(follower, Body::Resign(self.vote.encode()))));
    }
}

impl Drop for LeaderState<'_> {
    fn drop(&mut self) {
        for (id, connection) in &self.announced_on {
            self.send_resignation(*id, connection);
        }
    }
}
