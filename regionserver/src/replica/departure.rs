//! What a replica does when its server shuts down cleanly.
//!
//! Every replica of a server that is leaving asks its leader whether it may go, and repeats that until the process exits.
//! If a quorum stays without the servers that have asked, the leader agrees. Otherwise the whole cluster may be stopping,
//! on disks that vanish with their machines, so the leader first pauses writes, flushes, and writes a checkpoint. A
//! rolling restart therefore flushes nothing, and a shutdown of all servers flushes everything, in whatever order.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use terrace_common::{NodeId, Result};
use terrace_env::time::Instant;
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::FollowerFeedback;

use super::Replica;

const ASK_EVERY: Duration = Duration::from_millis(100);
/// A server that has not asked for this long has exited, and counts as out of reach, or has started again.
const REQUEST_LIFETIME: Duration = Duration::from_secs(1);
/// A leader collects requests for this long before it answers, so that it hears of all servers that leave together.
const COLLECT_TIME: Duration = Duration::from_millis(250);
/// A region that has had no leader for this long has lost its quorum, and cannot flush.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a leader tries to pass its leadership on. After that the others hold an election when it has exited.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(5);

/// The leader's side.
#[derive(Default)]
pub(super) struct Departures(Mutex<State>);

#[derive(Default)]
struct State {
    /// When each server last asked.
    leaving: HashMap<NodeId, Instant>,
    /// When the first of them began to.
    since: Option<Instant>,
    last_flush: LastFlush,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum LastFlush {
    #[default]
    NotNeeded,
    UnderWay,
    /// Writes are still paused.
    Done,
}

impl State {
    fn forget_silent(&mut self) {
        self.leaving.retain(|_, asked| asked.elapsed() < REQUEST_LIFETIME);
        self.since = self.since.filter(|_| !self.leaving.is_empty());
    }
}

impl Departures {
    pub fn includes(&self, node: NodeId) -> bool {
        self.0.lock().leaving.get(&node).is_some_and(|asked| asked.elapsed() < REQUEST_LIFETIME)
    }
}

impl Replica {
    /// On the leader: whether the region can do without `node` now.
    pub fn lets_leave(self: &Arc<Self>, node: NodeId) -> bool {
        let state = &mut *self.departures.0.lock();
        state.forget_silent();
        state.leaving.insert(node, Instant::now());
        let is_alone = self.status().members.len() == 1;
        if state.since.get_or_insert_with(Instant::now).elapsed() < COLLECT_TIME && !is_alone {
            return false;
        }
        if self.keeps_quorum(state) {
            return true;
        }
        if state.last_flush == LastFlush::NotNeeded {
            state.last_flush = LastFlush::UnderWay;
            let replica = self.clone();
            self.host.spawn(async move {
                if let Err(error) = replica.flush_last().await {
                    tracing::debug!("region {}: cannot flush before a shutdown: {error}", replica.id());
                }
                replica.departures.0.lock().last_flush = LastFlush::NotNeeded;
            });
        }
        state.last_flush == LastFlush::Done
    }

    fn keeps_quorum(&self, state: &State) -> bool {
        let is_leaving_too = |node| node == self.host.node.id() && self.host.is_leaving();
        self.group.keeps_quorum(|node| state.leaving.contains_key(&node) || is_leaving_too(node))
    }

    /// Returns once writes may go on.
    async fn flush_last(&self) -> Result<()> {
        let stamp = self.stamp()?;
        let _gate = self.gate.write().await;
        {
            let _permit = self.host.flushes.acquire().await;
            self.flush(stamp).await?;
        }
        if self.view().manifest().files().next().is_some() || self.machine.manifest_index() > 1 {
            self.checkpoint().await?;
        }
        self.departures.0.lock().last_flush = LastFlush::Done;
        let is_still_needed = || {
            let state = &mut *self.departures.0.lock();
            state.forget_silent();
            !state.leaving.is_empty() && !self.keeps_quorum(state) && self.group.leading() == Some(stamp.term)
        };
        while is_still_needed() {
            sleep(ASK_EVERY).await;
        }
        Ok(())
    }

    /// Returns once this server may exit as far as the region is concerned. Returns false if the region may have writes
    /// that are not in the store, and has no leader to flush them.
    pub async fn ask_to_leave(&self) -> bool {
        let (started, mut led_at) = (Instant::now(), Instant::now());
        while !self.stopped.is_cancelled() {
            let status = self.status();
            if !status.members.iter().any(|member| member.replica_id == status.replica.0 && !member.learner) {
                break;
            }
            if status.leader.is_some() {
                led_at = Instant::now();
            } else if self.has_caught_up.load(Relaxed) && self.view().is_flushed() {
                // The leader has exited, which it does only when a quorum stays or its checkpoint is written.
                break;
            } else if led_at.elapsed() > ELECTION_TIMEOUT {
                return false;
            }
            let has_successors = status.leading.is_some() && self.keeps_quorum(&self.departures.0.lock());
            if has_successors && started.elapsed() < HANDOVER_TIMEOUT {
                self.hand_over().await;
            } else if timeout(REQUEST_LIFETIME, self.group.ask_leader(leaving_note())).await == Ok(Some(true)) {
                break;
            }
            sleep(ASK_EVERY / 4).await;
        }
        true
    }

    /// Keeps the leader from counting on this server while it waits for its other regions. Never returns.
    pub async fn keep_announcing_departure(&self) {
        loop {
            self.group.tell_leader(leaving_note());
            sleep(ASK_EVERY).await;
        }
    }
}

fn leaving_note() -> bytes::Bytes {
    FollowerFeedback { leaving: true, ..FollowerFeedback::default() }.encode_to_vec().into()
}
