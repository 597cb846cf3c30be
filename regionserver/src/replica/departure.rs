//! What a replica does when its server shuts down cleanly.
//!
//! Every replica of a server that is leaving asks its leader whether it may go, and repeats that until the process
//! exits. If a quorum stays without the servers that have asked, the leader agrees. Otherwise the whole cluster may be
//! stopping, on disks that vanish with their machines, so the leader first pauses writes, flushes, writes a
//! checkpoint and archives its log. A rolling restart therefore flushes nothing, and a shutdown of all servers flushes everything, in
//! whatever order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{NodeId, Result};
use terrace_engine::scheduler::RegionScheduler;
use terrace_env::time::{Instant, sleep, timeout};
use terrace_raft::{Member, Status};
use tokio_util::sync::CancellationToken;

use super::barrier::WriteBarrier;
use super::changes::Changes;
use super::checkpoint::Checkpointer;
use super::followers::Followers;
use super::peer::{Peer, is_voter};
use crate::feedback;

/// How often a leaving server repeats its request. Ten fit into a request's lifetime, so a few may be lost.
const REQUEST_INTERVAL: Duration = Duration::from_millis(100);
/// A server that has not asked for this long has either exited, and counts as unreachable, or has started again.
const REQUEST_LIFETIME: Duration = Duration::from_secs(1);
/// A leader collects requests for this long before it answers, so that it hears of all servers that leave together.
/// Every clean shutdown takes this much longer.
const COLLECT_TIME: Duration = Duration::from_millis(250);
/// A follower may have no streams to the other followers until it first asks whether they are reachable. This is
/// enough to open them.
const CONNECT_TIME: Duration = Duration::from_millis(250);
/// A region that has had no leader for this long is taken to have lost its quorum, and so cannot flush.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a leader tries to transfer its leadership. After that, the others hold an election when it has exited.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Departure {
    peer: Arc<Peer>,
    scheduler: Arc<RegionScheduler<Peer>>,
    barrier: WriteBarrier,
    checkpointer: Arc<Checkpointer>,
    changes: Arc<Changes>,
    followers: Arc<Followers>,
    replica_stopped: CancellationToken,
    requests: Mutex<Requests>,
}

/// What a leader knows of the servers that are leaving.
#[derive(Default)]
struct Requests {
    /// When each server last asked.
    leaving: HashMap<NodeId, Instant>,
    /// Since when some server has been asking.
    since: Option<Instant>,
    final_flush: FinalFlush,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum FinalFlush {
    #[default]
    NotNeeded,
    UnderWay,
    /// Writes are still paused.
    Done,
}

impl Requests {
    fn remove_expired(&mut self) {
        self.leaving.retain(|_, asked| asked.elapsed() < REQUEST_LIFETIME);
        self.since = self.since.filter(|_| !self.leaving.is_empty());
    }

    fn is_leaving(&self, node: NodeId) -> bool {
        self.leaving.get(&node).is_some_and(|asked| asked.elapsed() < REQUEST_LIFETIME)
    }
}

impl Departure {
    pub(super) fn new(
        peer: Arc<Peer>,
        scheduler: Arc<RegionScheduler<Peer>>,
        barrier: WriteBarrier,
        checkpointer: Arc<Checkpointer>,
        changes: Arc<Changes>,
        followers: Arc<Followers>,
        replica_stopped: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            peer,
            scheduler,
            barrier,
            checkpointer,
            changes,
            followers,
            replica_stopped,
            requests: Mutex::default(),
        })
    }

    /// On the leader: whether the region can do without `node` now.
    pub fn may_leave(self: &Arc<Self>, node: NodeId) -> bool {
        let requests = &mut *self.requests.lock();
        requests.remove_expired();
        requests.leaving.insert(node, Instant::now());
        let is_alone = self.peer.status().members.len() == 1;
        if requests.since.get_or_insert_with(Instant::now).elapsed() < COLLECT_TIME && !is_alone {
            return false;
        }
        if self.keeps_quorum(requests) {
            return true;
        }
        if requests.final_flush == FinalFlush::NotNeeded {
            requests.final_flush = FinalFlush::UnderWay;
            let departure = self.clone();
            self.peer.server.spawn(async move {
                if let Err(error) = departure.run_final_flush().await {
                    tracing::debug!("region {}: cannot flush before a shutdown: {error}", departure.peer.id());
                }
                departure.requests.lock().final_flush = FinalFlush::NotNeeded;
            });
        }
        requests.final_flush == FinalFlush::Done
    }

    fn keeps_quorum(&self, requests: &Requests) -> bool {
        let server = &self.peer.server;
        let is_this_server_leaving = |node| node == server.node.id() && server.is_leaving();
        self.peer.group.keeps_quorum(|node| requests.leaving.contains_key(&node) || is_this_server_leaving(node))
    }

    /// Pauses writes, flushes, writes a checkpoint and archives. Keeps writes paused until the departures no longer endanger the
    /// quorum, or this replica no longer leads.
    async fn run_final_flush(&self) -> Result<()> {
        let peer = &self.peer;
        let preconditions = peer.preconditions()?;
        let _paused = self.barrier.pause_writes().await;
        self.scheduler.flush_with_permit(preconditions).await?;
        // A region that has been empty since it was created needs no checkpoint.
        if peer.view().manifest().files().next().is_some() || peer.machine.manifest_index() > 1 {
            self.checkpointer.write().await?;
        }
        self.changes.archive_and_mark(preconditions.term).await?;
        terrace_env::rare_state("a region flushes because its quorum is leaving");
        self.requests.lock().final_flush = FinalFlush::Done;
        let is_still_needed = || {
            let requests = &mut *self.requests.lock();
            requests.remove_expired();
            !requests.leaving.is_empty()
                && !self.keeps_quorum(requests)
                && peer.group.leading() == Some(preconditions.term)
        };
        while is_still_needed() {
            sleep(REQUEST_INTERVAL).await;
        }
        Ok(())
    }

    /// On a leaving server: returns once the server may exit as far as this region is concerned. Returns false if the
    /// region may have writes that are not in the store, and has no leader to flush them.
    pub async fn ask_to_leave(&self) -> bool {
        let peer = &self.peer;
        let (started, mut leader_seen) = (Instant::now(), Instant::now());
        while !self.replica_stopped.is_cancelled() {
            let status = peer.status();
            if !is_voter(&status) {
                break;
            }
            if status.leader.is_some() {
                leader_seen = Instant::now();
            } else {
                // While a quorum runs, an election may be under way, as in every transfer. Empty memtables then prove
                // nothing: the log may have writes that this replica has not applied, and the checkpoint may be old.
                // Otherwise the leader has exited, which it does only when a quorum stays or its checkpoint is written.
                let has_leader_exited = !peer.group.keeps_quorum(|_| false) && leader_seen.elapsed() > CONNECT_TIME;
                let is_flushed = peer.has_caught_up() && peer.view().is_flushed();
                if (has_leader_exited && is_flushed) || leader_seen.elapsed() > ELECTION_TIMEOUT {
                    return is_flushed;
                }
            }
            let has_successors = status.leading.is_some() && self.keeps_quorum(&self.requests.lock());
            if has_successors && started.elapsed() < TRANSFER_TIMEOUT {
                self.transfer_leadership().await;
            } else if self.leader_agrees().await {
                break;
            }
            sleep(REQUEST_INTERVAL / 4).await;
        }
        true
    }

    async fn leader_agrees(&self) -> bool {
        let answer = self.peer.group.send_feedback_and_wait(feedback::encode_leaving());
        timeout(REQUEST_LIFETIME, answer).await == Ok(Some(true))
    }

    /// Transfers the leadership to the first other voter that is staying and accepts it. Sick ones are tried last.
    async fn transfer_leadership(&self) {
        let Status { members, replica, .. } = self.peer.status();
        let stays = |member: &&Member| !member.learner && !self.requests.lock().is_leaving(NodeId(member.node_id));
        let is_staying_voter = |id: u64| members.iter().filter(stays).any(|member| member.replica_id == id);
        let mut targets: Vec<_> =
            self.peer.group.caught_up().into_iter().filter(|id| *id != replica && is_staying_voter(id.0)).collect();
        // Regions differ in which target they try first, so that the leaderships spread over the other servers.
        let first = self.peer.id().0 as usize % targets.len().max(1);
        targets.rotate_left(first);
        let is_sick = |member: &Member| self.followers.is_sick(NodeId(member.node_id));
        targets.sort_by_cached_key(|id| members.iter().any(|member| member.replica_id == id.0 && is_sick(member)));
        for target in targets {
            if self.peer.group.transfer_leader(target).await.is_ok() {
                return;
            }
        }
    }

    /// Keeps the leader from counting on this server while the server waits for its other regions. Never returns.
    pub async fn announce_loop(&self) {
        loop {
            self.peer.group.send_feedback(feedback::encode_leaving());
            sleep(REQUEST_INTERVAL).await;
        }
    }
}
