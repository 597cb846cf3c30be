//! Changes the masters' own group.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::{Error, NodeId, ReplicaId, Result};
use terrace_env::time::{Instant, sleep};
use terrace_proto::FIRST_REPLICAS;
use terrace_proto::cluster::Member;
use terrace_raft::{Group, Node};

use super::catalog_writer::CatalogWriter;
use super::state::ClusterState;
use crate::plan::ClusterView;

/// How long a master that is joining, and may have died, is waited for.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct MasterGroup {
    pub(super) node: Node,
    pub(super) group: Group,
    pub(super) state: Arc<ClusterState>,
    pub(super) writer: Arc<CatalogWriter>,
}

impl MasterGroup {
    /// Adds a node as a learner, unless it is a member.
    pub async fn add_master(&self, node: NodeId, address: String) -> Result<Member> {
        let _editing = self.writer.lock().await;
        let members = self.group.status().borrow().members.clone();
        if let Some(member) = members.iter().find(|member| member.node_id == node.0) {
            return Ok(member.clone());
        }
        for abandoned in members.iter().filter(|member| member.learner && member.address == address) {
            self.group.remove_learner(ReplicaId(abandoned.replica_id)).await?;
        }
        self.group.read_barrier().await?;
        let replica_id = FIRST_REPLICAS + self.group.status().borrow().members_index;
        let member = Member { replica_id, node_id: node.0, address, learner: true };
        self.group.add_learner(member.clone()).await.map(|()| member)
    }

    /// Lets each learner vote once it has caught up. It takes the place of a voter at its address, which has
    /// lost its disk.
    pub(super) async fn promote_learners_loop(self: Arc<Self>) {
        let mut status = self.group.status();
        while status.wait_for(|status| status.members.iter().any(|member| member.learner)).await.is_ok() {
            let editing = self.writer.lock().await;
            let (members, caught_up) = (status.borrow().members.clone(), self.group.caught_up());
            let id = |member: &Member| ReplicaId(member.replica_id);
            if let Some(learner) = members.iter().find(|member| member.learner && caught_up.contains(&id(member))) {
                let stays = |member: &&Member| {
                    !member.learner && (member.address != learner.address || caught_up.contains(&id(member)))
                };
                self.group.set_voters(members.iter().filter(stays).chain([learner]).map(id).collect()).await.ok();
            }
            drop(editing);
            sleep(PAUSE).await;
        }
    }

    /// Removes each learner at whose address a voter keeps answering. The call of a master that has since lost its
    /// disk can arrive after its successor's.
    pub(super) async fn remove_superseded_learners_loop(self: Arc<Self>) {
        let node = &self.node;
        let mut status = self.group.status();
        let superseded = || {
            let (members, caught_up) = (self.group.status().borrow().members.clone(), self.group.caught_up());
            let (present, absent): (Vec<_>, Vec<_>) =
                members.iter().partition(|member| caught_up.contains(&ReplicaId(member.replica_id)));
            let is_taken = |address| present.iter().any(|it| !it.learner && node.address_of(it) == address);
            absent.iter().find(|it| it.learner && is_taken(node.address_of(it))).map(|it| ReplicaId(it.replica_id))
        };
        while status.wait_for(|status| status.members.iter().any(|member| member.learner)).await.is_ok() {
            // A voter that has just lost its disk still seems to be in reach.
            let (suspect, since) = (superseded(), Instant::now());
            while let Some(learner) = suspect.filter(|_| superseded() == suspect) {
                if since.elapsed() > CATCH_UP_TIMEOUT {
                    let _editing = self.writer.lock().await;
                    self.group.remove_learner(learner).await.ok();
                }
                sleep(PAUSE).await;
            }
            sleep(PAUSE).await;
        }
    }

    /// Takes a master out of the group. Those that have just joined must be able to take its place: the region servers
    /// must know them, and they must vote.
    pub async fn remove_master(&self, master: &Member) -> Result<()> {
        // A server sends its next heartbeat only once it has the reply, which names the masters, to the last.
        for _ in 0..2 {
            let since = Instant::now();
            let have_sent_heartbeats = |ClusterView { map, now, .. }: ClusterView| {
                map.servers.values().all(|server| server.last_heartbeat > since || !server.is_up(now))
            };
            while !self.state.with_view(have_sent_heartbeats) {
                sleep(PAUSE).await;
            }
        }
        let (id, since) = (|member: &Member| ReplicaId(member.replica_id), Instant::now());
        let is_behind = |member: &Member| {
            member.learner && id(member) != id(master) && !self.group.caught_up().contains(&id(member))
        };
        let members = || self.group.status().borrow().members.clone();
        while members().iter().any(is_behind) && since.elapsed() < CATCH_UP_TIMEOUT {
            sleep(PAUSE).await;
        }
        let _editing = self.writer.lock().await;
        let (members, caught_up) = (members(), self.group.caught_up());
        if members.iter().any(|member| id(member) == id(master) && member.learner) {
            return self.group.remove_learner(id(master)).await;
        }
        let stays = |member: &&Member| id(member) != id(master) && (!member.learner || caught_up.contains(&id(member)));
        let others: Vec<_> = members.iter().filter(stays).map(id).collect();
        if others.is_empty() {
            return Err(Error::invalid(format!("{} is the only master: start another first", master.address)));
        }
        self.group.set_voters(others).await
    }
}
