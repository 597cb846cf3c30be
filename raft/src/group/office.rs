//! What a leader does in place of heartbeats: it tells each follower once that it leads, takes that back when it
//! no longer does, and steps down when it cannot reach a quorum.

use std::collections::BTreeMap;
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

use super::Group;
use crate::consensus::{self, Membership, Vote};
use crate::encoding::Encoded;
use crate::transport::Connection;

/// How long a leader carries on after it notices that no quorum is in reach.
const PATIENCE: Duration = Duration::from_secs(1);

/// One leadership. Dropping it resigns.
pub struct Office<'a> {
    group: &'a Group,
    pub vote: Vote,
    /// The followers that have been told, and on which connection.
    told: BTreeMap<u64, Arc<Connection>>,
    answers: FuturesUnordered<BoxFuture<'static, (u64, Option<Reply>)>>,
    cut_off_since: Option<Instant>,
    superseded_by: Option<Vote>,
    is_over: bool,
    finishing: JoinSet<()>,
}

impl<'a> Office<'a> {
    pub fn new(group: &'a Group, vote: Vote) -> Self {
        *group.0.replica.followers.lock() = Default::default();
        let (told, answers, finishing) = Default::default();
        Self { group, vote, told, answers, cut_off_since: None, superseded_by: None, is_over: false, finishing }
    }

    /// Does what is due, and waits for more. It may be cancelled and called again.
    pub async fn hold(&mut self, membership: &Membership) {
        if !self.is_over && self.serve(membership).await {
            return;
        }
        self.is_over = true;
        self.group.0.replica.standing.abdicate(self.vote.leader_id);
        self.group.step_down(self.vote, self.superseded_by).await;
        std::future::pending().await
    }

    /// Returns whether to go on leading.
    async fn serve(&mut self, membership: &Membership) -> bool {
        let replica = &self.group.0.replica;
        self.announce(membership).await;
        while self.finishing.try_join_next().is_some() {}
        if consensus::is_joint(membership) && self.finishing.is_empty() {
            self.finishing.spawn(self.group.clone().finish_joint_change());
        }
        let in_reach = consensus::is_quorum(membership, |id| replica.can_reach(membership, id));
        self.cut_off_since = if in_reach { None } else { self.cut_off_since.or_else(|| Some(Instant::now())) };

        while self.superseded_by.is_none() {
            let give_up = self.cut_off_since.map(|since| since + PATIENCE);
            tokio::select! {
                Some((follower, reply)) = self.answers.next() => match reply {
                    Some(Reply::Superseded(later)) => self.superseded_by = replica.later_vote(self.vote, later),
                    Some(Reply::Accepted(_)) => replica.set_absent(follower, false),
                    _ => {}
                },
                Some(_) = self.finishing.join_next() => return true,
                () = async { sleep_until(give_up.unwrap_or_else(Instant::now)).await }, if give_up.is_some() => {
                    tracing::warn!("stepping down as leader of group {}: no quorum is in reach", replica.group);
                    break;
                }
                else => std::future::pending().await,
            }
        }
        false
    }

    async fn announce(&mut self, membership: &Membership) {
        let replica = &self.group.0.replica;
        let left: Vec<_> = self.told.extract_if(.., |id, _| membership.get_node(id).is_none()).collect();
        left.iter().for_each(|(id, connection)| self.resign(*id, connection));

        let mut returned = Vec::new();
        for (&id, host) in membership.nodes().filter(|(id, _)| **id != replica.id) {
            let Some(connection) = replica.transport.peer(host).control.connection() else { continue };
            let uninformed = replica.followers.lock().uninformed.remove(&id);
            if uninformed || !self.told.get(&id).is_some_and(|told| Arc::ptr_eq(told, &connection)) {
                let answer = connection.ask(replica.request(id, self.lead(id)));
                self.answers.push(answer.map(move |reply| (id, reply.ok())).boxed());
                self.told.insert(id, connection);
                returned.push(id);
            }
        }
        if !returned.is_empty() {
            let _ = self.group.0.raft.trigger().reset_backoff(returned).await;
        }
    }

    /// The claim to lead, with what a follower that has restarted needs to apply its log again.
    fn lead(&self, follower: u64) -> Body {
        let metrics = self.group.0.raft.metrics();
        let metrics = metrics.borrow_watched();
        let progress = metrics.replication.as_ref().filter(|_| metrics.vote == self.vote);
        let matched = progress.and_then(|progress| *progress.get(&follower)?);
        let committed = progress.and(metrics.cluster_committed);
        Body::Lead(self.group.0.replica.append(self.vote, matched, committed, &[]))
    }

    fn resign(&self, follower: u64, connection: &Connection) {
        drop(connection.ask(self.group.0.replica.request(follower, Body::Resign(self.vote.encode()))));
    }
}

impl Drop for Office<'_> {
    fn drop(&mut self) {
        self.told.iter().for_each(|(id, connection)| self.resign(*id, connection));
    }
}
