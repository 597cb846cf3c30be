//! What a leader does about [sick](crate::health) followers.
//!
//! A healthy follower's pressure slows the region's writes, which keeps that follower within its budgets and up to date.
//! A sick one is *left behind* instead, as long as the others are a quorum:
//!
//! | The follower | Slows writes | Is sent |
//! | --- | --- | --- |
//! | Is healthy, or a quorum needs it | Yes | Everything |
//! | Is sick | No | Everything, as fast as it takes it |
//! | Is sick, and over its memtable budget | No | Only snapshots, which empty its memtable |
//! | Has a full disk | No | Nothing |
//!
//! A sick follower repeats its feedback a few times a second, and each message makes the leader decide anew.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{NodeId, ReplicaId};
use terrace_engine::scheduler::Feedback;
use terrace_env::time::Instant;
use terrace_raft::{Member, Status, Withheld};

use super::peer::Peer;

/// A report lapses after this long, in which a follower sends at least two.
const REPORT_LIFETIME: Duration = Duration::from_secs(1);
/// A follower that lags does not see the flushes and demotions that it has asked for, and keeps asking. It is heeded
/// only this often, or it would have the leader flush every few writes.
const LAGGARD_REQUEST_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) struct Followers {
    peer: Arc<Peer>,
    sick: Mutex<BTreeMap<NodeId, SickFollower>>,
}

#[derive(Debug, Default)]
struct SickFollower {
    feedback: Feedback,
    /// When it last said that it is sick, and that its disk is full. A binary of the first release says only the second,
    /// and in messages of its own.
    sick_at: Option<Instant>,
    full_at: Option<Instant>,
    /// When the leader last heeded its requests while it lagged.
    heeded_at: Option<Instant>,
    withheld: Option<Withheld>,
}

fn is_fresh(reported: Option<Instant>) -> bool {
    reported.is_some_and(|at| at.elapsed() < REPORT_LIFETIME)
}

impl SickFollower {
    fn record(&mut self, feedback: Feedback) {
        self.feedback = feedback;
        self.sick_at = feedback.is_sick.then(Instant::now);
        self.full_at = feedback.is_disk_full.then(Instant::now).or(self.full_at);
    }

    fn is_sick(&self) -> bool {
        is_fresh(self.sick_at) || is_fresh(self.full_at)
    }

    /// What it has no room for.
    fn lacks_room(&self) -> Option<Withheld> {
        if is_fresh(self.full_at) {
            return Some(Withheld::EntriesAndSnapshots);
        }
        self.feedback.is_out_of_memory.then_some(Withheld::Entries)
    }
}

/// The followers to leave behind: as many as the quorum allows, those that would slow writes most first. Among those that
/// lack room, one that is already behind stays so, since catching up would take room too.
///
/// A leader that is sick itself, as in an outage of the store, gains nothing by outrunning its followers.
fn choose(
    sick: &BTreeMap<NodeId, SickFollower>,
    is_leader_sick: bool,
    keeps_quorum_without: impl Fn(&[NodeId]) -> bool,
) -> Vec<NodeId> {
    let mut candidates = Vec::from_iter(sick.iter().filter(|(_, it)| !is_leader_sick || is_fresh(it.full_at)));
    candidates.sort_by(|(_, a), (_, b)| {
        let by_room = (b.lacks_room(), b.withheld).cmp(&(a.lacks_room(), a.withheld));
        by_room.then(b.feedback.pressure.total_cmp(&a.feedback.pressure))
    });
    let mut behind = Vec::new();
    for (node, _) in candidates {
        behind.push(*node);
        if !keeps_quorum_without(&behind) {
            behind.pop();
        }
    }
    behind
}

impl Followers {
    pub(super) fn new(peer: Arc<Peer>) -> Arc<Self> {
        Arc::new(Self { peer, sick: Mutex::default() })
    }

    /// Passes a follower's feedback to the scheduler, or as much of it as counts.
    pub fn on_feedback(&self, from: NodeId, feedback: Feedback) {
        let (group, signals) = (&self.peer.group, &self.peer.machine.signals);
        let sick = &mut *self.sick.lock();
        sick.entry(from).or_default().record(feedback);
        for (node, _) in sick.extract_if(.., |_, follower| !follower.is_sick()).filter(|(_, it)| it.withheld.is_some())
        {
            group.withhold(node, None);
        }
        if sick.is_empty() {
            return signals.on_feedback(from, feedback);
        }

        let is_leader_sick = self.peer.server.health.has_symptom();
        let behind = choose(sick, is_leader_sick, |nodes| group.keeps_quorum(|node| nodes.contains(&node)));
        for (node, follower) in sick.iter_mut() {
            follower.withheld = follower.lacks_room().filter(|_| behind.contains(node));
            if follower.withheld.is_some() {
                terrace_env::rare_state("a leader withholds its log from a follower");
            }
            group.withhold(*node, follower.withheld);
        }
        behind.iter().for_each(|node| signals.disregard(*node));
        match sick.get_mut(&from).filter(|_| behind.contains(&from)) {
            None => signals.on_feedback(from, feedback),
            Some(follower) => {
                terrace_env::rare_state("a sick follower is left behind");
                let Feedback { wants_seal, wants_demotion, wants_eviction, .. } = feedback;
                let requests = Feedback { wants_seal, wants_demotion, wants_eviction, ..Feedback::default() };
                if requests != Feedback::default() && self.heeds(from, follower) {
                    signals.on_feedback(from, requests);
                }
            }
        }
    }

    /// Whether to act on the requests of a follower that is left behind.
    fn heeds(&self, node: NodeId, follower: &mut SickFollower) -> bool {
        if follower.withheld == Some(Withheld::EntriesAndSnapshots) {
            return false;
        }
        if self.caught_up_voters().any(|member| member.node_id == node.0) {
            return true;
        }
        let is_due = follower.heeded_at.is_none_or(|at| at.elapsed() >= LAGGARD_REQUEST_INTERVAL);
        if is_due {
            follower.heeded_at = Some(Instant::now());
        }
        is_due
    }

    pub fn is_sick(&self, node: NodeId) -> bool {
        self.sick.lock().get(&node).is_some_and(SickFollower::is_sick)
    }

    /// The other voters that could take over at once, and have not said that they are sick.
    pub fn healthy_successors(&self) -> Vec<Member> {
        self.caught_up_voters().filter(|member| !self.is_sick(NodeId(member.node_id))).collect()
    }

    fn caught_up_voters(&self) -> impl Iterator<Item = Member> {
        let (Status { members, replica, .. }, caught_up) = (self.peer.status(), self.peer.group.caught_up());
        let others = members.into_iter().filter(move |member| !member.learner && member.replica_id != replica.0);
        others.filter(move |member| caught_up.contains(&ReplicaId(member.replica_id)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn follower(feedback: Feedback) -> SickFollower {
        let mut follower = SickFollower::default();
        follower.record(Feedback { is_sick: true, ..feedback });
        follower
    }

    fn pressed(pressure: f32) -> SickFollower {
        follower(Feedback { pressure, ..Feedback::default() })
    }

    fn full() -> SickFollower {
        follower(Feedback { is_disk_full: true, ..Feedback::default() })
    }

    /// The positions of the followers that are left behind, if the quorum can do without `spare` of them.
    fn behind<const N: usize>(followers: [SickFollower; N], spare: usize, is_leader_sick: bool) -> Vec<u64> {
        let sick = (0..).map(NodeId).zip(followers).collect();
        choose(&sick, is_leader_sick, |nodes| nodes.len() <= spare).iter().map(|node| node.0).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn the_worst_followers_are_left_behind_and_never_one_that_the_quorum_needs() {
        assert_eq!(behind([pressed(1.0)], 1, false), [0]);
        assert!(behind([full()], 0, false).is_empty());
        assert_eq!(behind([pressed(0.2), pressed(0.9)], 1, false), [1]);
        assert_eq!(behind([pressed(0.5), pressed(1.0), full()], 2, false), [2, 1]);
        let already_behind = SickFollower { withheld: Some(Withheld::EntriesAndSnapshots), ..full() };
        assert_eq!(behind([full(), already_behind], 1, false), [1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_sick_leader_leaves_only_a_full_disk_behind() {
        assert_eq!(behind([pressed(1.0), full()], 2, true), [1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_follower_under_pressure_is_not_sick_and_a_report_of_sickness_lapses() {
        let mut follower = pressed(1.0);
        follower.record(Feedback { pressure: 1.0, ..Feedback::default() });
        assert!(!follower.is_sick());

        let follower = full();
        assert!(follower.is_sick());
        terrace_env::time::sleep(REPORT_LIFETIME).await;
        assert!(!follower.is_sick());
    }
}
