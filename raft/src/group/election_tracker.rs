//! Counts the elections in which a replica is the candidate, and writes each one's outcome to the event log.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_env::time::Instant;

use crate::GroupId;
use crate::consensus::LeaderId;
use crate::metrics::ElectionMetrics;

/// Why a replica became a candidate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ElectionCause {
    /// The replica has known no leader since it started.
    Startup,
    /// The leader fell silent, lost its connection or resigned.
    Timeout,
    /// The leader asked this replica to take over.
    Transfer,
}

impl ElectionCause {
    fn name(self) -> &'static str {
        match self {
            Self::Startup => "startup",
            Self::Timeout => "timeout",
            Self::Transfer => "transfer",
        }
    }
}

#[derive(Debug, Clone, Copy)]
struct Candidacy {
    term: u64,
    cause: ElectionCause,
    started: Instant,
}

/// Elections are counted from the votes that openraft publishes, because openraft may ignore a request to start one.
pub struct ElectionTracker {
    group: GroupId,
    replica: u64,
    metrics: Arc<ElectionMetrics>,
    state: Mutex<State>,
}

struct State {
    latest_vote: Option<LeaderId>,
    /// Why and when openraft was last asked to start an election.
    requested: Option<(ElectionCause, Instant)>,
    undecided: Option<Candidacy>,
}

impl ElectionTracker {
    /// `stored_vote` is the vote that the replica starts with, which is no new election.
    pub fn new(group: GroupId, replica: u64, stored_vote: Option<LeaderId>, metrics: Arc<ElectionMetrics>) -> Self {
        let state = Mutex::new(State { latest_vote: stored_vote, requested: None, undecided: None });
        Self { group, replica, metrics, state }
    }

    /// Called just before openraft is asked to start an election.
    pub fn record_request(&self, cause: ElectionCause) {
        self.state.lock().requested = Some((cause, Instant::now()));
    }

    /// Takes in the vote that openraft has published, and whether this replica leads under it.
    pub fn observe(&self, vote: LeaderId, is_elected: bool) {
        for (Candidacy { term, cause, started }, outcome) in self.advance(vote, is_elected) {
            let (group, replica, cause) = (self.group.0, self.replica, cause.name());
            terrace_telemetry::event!(Election, duration = started.elapsed(), group, replica, term, outcome, cause);
        }
    }

    /// Returns the candidacies that have just ended, each with its outcome.
    fn advance(&self, vote: LeaderId, is_elected: bool) -> Vec<(Candidacy, &'static str)> {
        let mut state = self.state.lock();
        let mut ended = Vec::new();
        if Some(vote) > state.latest_vote {
            state.latest_vote = Some(vote);
            ended.extend(state.undecided.take().map(|candidacy| (candidacy, "lost")));
            if vote.node_id == self.replica
                && let Some((cause, started)) = state.requested
            {
                self.metrics.started.fetch_add(1, Relaxed);
                state.undecided = Some(Candidacy { term: vote.term, cause, started });
            }
        }
        if is_elected && let Some(candidacy) = state.undecided.take() {
            self.metrics.won.fetch_add(1, Relaxed);
            ended.push((candidacy, "won"));
        }
        ended
    }
}

#[cfg(test)]
mod tests {
    use super::ElectionCause::{Startup, Timeout, Transfer};
    use super::*;

    #[test]
    fn each_candidacy_ends_once_with_its_term_cause_and_outcome() {
        let metrics = Arc::new(ElectionMetrics::default());
        let tracker = ElectionTracker::new(GroupId(1), 1, Some(LeaderId { term: 1, node_id: 1 }), metrics.clone());
        let observe = |term, node_id, is_elected| -> Vec<_> {
            let ended = tracker.advance(LeaderId { term, node_id }, is_elected);
            ended.into_iter().map(|(candidacy, outcome)| (candidacy.term, candidacy.cause, outcome)).collect()
        };
        tracker.record_request(Startup);
        assert_eq!(observe(1, 1, false), []);
        assert_eq!(observe(2, 1, false), []);
        assert_eq!(observe(2, 3, false), [(2, Startup, "lost")]);

        tracker.record_request(Transfer);
        assert_eq!(observe(3, 1, false), []);
        tracker.record_request(Timeout);
        assert_eq!(observe(4, 1, true), [(3, Transfer, "lost"), (4, Timeout, "won")]);
        assert_eq!(observe(4, 1, true), []);
        assert_eq!((metrics.started.load(Relaxed), metrics.won.load(Relaxed)), (3, 1));
    }
}
