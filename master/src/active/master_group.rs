//! Changes the membership of the masters' own Raft group.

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

/// How long a joining master gets to catch up before it is presumed dead. The catalog is small, and a removal of a
/// master waits this long for one that has died.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// A learner's progress raises no notification, so it is polled, and only while the membership is changing.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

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

    /// Makes each learner a voter once it has caught up. It replaces any voter at its address that has not caught up,
    /// which is the same master before it lost its disk.
    pub(super) async fn promote_learners_loop(self: Arc<Self>) {
        let mut status = self.group.status();
        while status.wait_for(|status| status.members.iter().any(|member| member.learner)).await.is_ok() {
            let editing = self.writer.lock().await;
            let (members, caught_up) = (status.borrow().members.clone(), self.group.caught_up());

            if let Some(learner) = members.iter().find(|member| member.learner && caught_up.contains(&id(member))) {
                let stays = |member: &&Member| {
                    !member.learner && (member.address != learner.address || caught_up.contains(&id(member)))
                };
                self.group.set_voters(members.iter().filter(stays).chain([learner]).map(id).collect()).await.ok();
            }
            drop(editing);
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Removes each learner whose address belongs to a voter that keeps answering. Such a learner arises when a master
    /// asks to join and loses its disk, and the request arrives after that of the master's next incarnation.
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
            // A voter that has just lost its disk still counts as caught up for a moment, so the condition must last.
            let (candidate, since) = (superseded(), Instant::now());
            while let Some(learner) = candidate.filter(|_| superseded() == candidate) {
                if since.elapsed() > CATCH_UP_TIMEOUT {
                    let _editing = self.writer.lock().await;
                    self.group.remove_learner(learner).await.ok();
                }
                sleep(POLL_INTERVAL).await;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Removes a master from the group. Masters that have just joined must first be able to take its place: the region
    /// servers must know their addresses, and they must become voters.
    pub async fn remove_master(&self, master: &Member) -> Result<()> {
        // Each reply to a heartbeat lists the masters, and a server sends its next heartbeat only after that reply. So
        // after two heartbeats, a server has the current list.
        for _ in 0..2 {
            let since = Instant::now();
            let have_sent_heartbeats = |ClusterView { map, now, .. }: ClusterView| {
                map.servers.values().all(|server| server.last_heartbeat > since || !server.is_up(now))
            };
            while !self.state.with_view(have_sent_heartbeats) {
                sleep(POLL_INTERVAL).await;
            }
        }
        let since = Instant::now();
        let is_behind = |member: &Member| {
            member.learner && id(member) != id(master) && !self.group.caught_up().contains(&id(member))
        };
        let members = || self.group.status().borrow().members.clone();
        while members().iter().any(is_behind) && since.elapsed() < CATCH_UP_TIMEOUT {
            sleep(POLL_INTERVAL).await;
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

fn id(member: &Member) -> ReplicaId {
    ReplicaId(member.replica_id)
}
