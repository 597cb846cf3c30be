//! Decides which time a node uses, from its own clocks and the readings of other nodes. It reads no clock itself.
//!
//! Every clock is held as an *offset* from this node's uptime, which stays the same unless that clock jumps.
//!
//! 1. A node's *steady clock* follows its system clock in small steps. It follows a jump only if the system clocks of
//!    most nodes have made the same jump, if the jump leads to the time in use, or if an operator says so.
//! 2. Each node votes with its steady clock, and uses the time with the most votes. It never votes with a time that it
//!    has taken from others, so one wrong clock cannot gather a majority by being the first to start.
//! 3. In a tie, a clock that has agreed with a majority before beats one that has not. Otherwise the time is disputed.

use std::collections::HashMap;

use super::MAX_SKEW_MS;
use crate::NodeId;

/// Nodes exchange readings every second. An older one than this is of a node that is down or cut off.
const BALLOT_LIFETIME_MS: u64 = 4000;
/// A silent node counts against confirming a jump for this long, so that a brief partition lets no minority confirm one.
const VOTER_LIFETIME_MS: u64 = 60_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Confidence {
    Settled,
    Unchecked,
    Disputed,
}

/// Another node's reading.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ballot {
    pub system_offset: i64,
    pub steady_offset: i64,
    pub is_vetted: bool,
    /// This node's uptime when the reading arrived.
    pub heard_ms: u64,
}

#[derive(Debug)]
pub(super) struct Election {
    pub steady_offset: i64,
    pub is_vetted: bool,
    pub used_offset: i64,
    pub confidence: Confidence,
    ballots: HashMap<NodeId, Ballot>,
}

fn agree(a: i64, b: i64) -> bool {
    a.abs_diff(b) <= MAX_SKEW_MS
}

impl Election {
    pub fn new(system_offset: i64) -> Self {
        Self {
            steady_offset: system_offset,
            is_vetted: false,
            used_offset: system_offset,
            confidence: Confidence::Settled,
            ballots: HashMap::new(),
        }
    }

    /// Returns whether the node had no current ballot.
    pub fn cast(&mut self, node: NodeId, ballot: Ballot) -> bool {
        let previous = self.ballots.insert(node, ballot);
        previous.is_none_or(|previous| previous.heard_ms + BALLOT_LIFETIME_MS <= ballot.heard_ms)
    }

    pub fn count(&mut self, system_offset: i64, uptime_ms: u64) {
        self.ballots.retain(|_, ballot| ballot.heard_ms + VOTER_LIFETIME_MS > uptime_ms);
        let current = self.current_ballots(uptime_ms);
        let seconders = current.iter().filter(|ballot| agree(ballot.system_offset, system_offset)).count();
        let is_confirmed = seconders > 0 && 2 * (seconders + 1) > self.ballots.len() + 1;
        let was_used = agree(self.steady_offset, self.used_offset);
        if is_confirmed || agree(system_offset, self.steady_offset) {
            self.steady_offset = system_offset;
        }
        if !current.is_empty() {
            self.choose(&current);
        } else if was_used {
            // A node that has been outvoted, and is then cut off, keeps the others' time.
            self.used_offset = self.steady_offset;
        }
        if self.confidence == Confidence::Settled && agree(system_offset, self.used_offset) {
            self.steady_offset = system_offset;
            self.used_offset = system_offset;
        }
    }

    /// Makes the system clock the steady one, unless most nodes that are in touch have another time.
    pub fn accept(&mut self, system_offset: i64, uptime_ms: u64) -> bool {
        let current = self.current_ballots(uptime_ms);
        let opposed = current.iter().filter(|ballot| !agree(ballot.steady_offset, system_offset)).count();
        if 2 * opposed > current.len() {
            return false;
        }
        self.steady_offset = system_offset;
        self.used_offset = system_offset;
        self.confidence = Confidence::Settled;
        true
    }

    fn current_ballots(&self, uptime_ms: u64) -> Vec<Ballot> {
        self.ballots.values().filter(|ballot| ballot.heard_ms + BALLOT_LIFETIME_MS > uptime_ms).copied().collect()
    }

    fn choose(&mut self, ballots: &[Ballot]) {
        let mut votes: Vec<_> = ballots.iter().map(|ballot| (ballot.steady_offset, ballot.is_vetted)).collect();
        votes.push((self.steady_offset, self.is_vetted));
        votes.sort_unstable();
        let support = |offset: i64| {
            let first = votes.partition_point(|(other, _)| *other < offset && !agree(*other, offset));
            let end = votes.partition_point(|(other, _)| *other < offset || agree(*other, offset));
            (end - first, votes[first..end].iter().any(|(_, is_vetted)| *is_vetted))
        };
        let most = votes.iter().map(|(offset, _)| support(*offset)).max().unwrap_or_default();
        let winners: Vec<_> = votes.iter().map(|(offset, _)| *offset).filter(|it| support(*it) == most).collect();
        let middle = winners[winners.len() / 2];
        if !winners.iter().all(|winner| agree(*winner, middle)) {
            self.confidence = Confidence::Disputed;
            return;
        }
        let is_right = agree(self.steady_offset, middle);
        self.is_vetted = is_right && (self.is_vetted || 2 * most.0 > votes.len());
        self.used_offset = if is_right { self.steady_offset } else { middle };
        self.confidence = Confidence::Settled;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RIGHT: i64 = 1_800_000_000_000;
    const WRONG: i64 = RIGHT + 365 * 24 * 3_600_000;

    /// Counts at `second`, with a fresh ballot for each `(system, steady, vetted)`, and returns the time in use.
    fn count(election: &mut Election, second: u64, system: i64, others: &[(i64, i64, bool)]) -> Option<i64> {
        for (node, &(system_offset, steady_offset, is_vetted)) in (1..).zip(others) {
            election.cast(NodeId(node), Ballot { system_offset, steady_offset, is_vetted, heard_ms: second * 1000 });
        }
        election.count(system, second * 1000);
        (election.confidence == Confidence::Settled).then_some(election.used_offset)
    }

    #[test]
    fn a_lone_node_follows_small_steps_and_a_jump_only_when_it_is_accepted() {
        let mut election = Election::new(RIGHT);
        assert_eq!(count(&mut election, 1, RIGHT + 900, &[]), Some(RIGHT + 900));
        assert_eq!(count(&mut election, 2, WRONG, &[]), Some(RIGHT + 900));
        assert_eq!(count(&mut election, 3, RIGHT, &[]), Some(RIGHT));
        assert!(election.accept(WRONG, 4000));
        assert_eq!(count(&mut election, 5, WRONG, &[]), Some(WRONG));
    }

    #[test]
    fn a_jump_is_followed_once_most_nodes_have_made_it() {
        let (mut election, unmoved, jumped) = (Election::new(RIGHT), (RIGHT, RIGHT, true), (WRONG, RIGHT, true));
        assert_eq!(count(&mut election, 1, WRONG, &[jumped, unmoved, unmoved]), Some(RIGHT));
        assert!(!election.accept(WRONG, 1000));
        // The two that did not jump are cut off, and still count.
        assert_eq!(count(&mut election, 10, WRONG, &[jumped]), Some(RIGHT));
        let confirmed = (WRONG, WRONG, true);
        assert_eq!(count(&mut election, 11, WRONG, &[confirmed, confirmed, unmoved]), Some(WRONG));
    }

    #[test]
    fn a_node_that_starts_with_a_wrong_clock_keeps_the_others_time_until_it_is_corrected() {
        let mut election = Election::new(WRONG);
        assert_eq!(count(&mut election, 1, WRONG, &[(RIGHT, RIGHT, true)]), Some(RIGHT));
        assert_eq!(count(&mut election, 100, WRONG, &[]), Some(RIGHT));
        assert_eq!(election.steady_offset, WRONG);
        assert_eq!(count(&mut election, 101, RIGHT + 7, &[]), Some(RIGHT + 7));
        assert_eq!(election.steady_offset, RIGHT + 7);
    }

    #[test]
    fn a_tie_between_unvetted_clocks_is_disputed_until_a_third_node_breaks_it() {
        let (mut election, wrong) = (Election::new(RIGHT), (WRONG, WRONG, false));
        assert_eq!(count(&mut election, 1, RIGHT, &[wrong]), None);
        assert_eq!(count(&mut election, 2, RIGHT, &[wrong, (RIGHT, RIGHT, false)]), Some(RIGHT));
        assert_eq!(count(&mut election, 10, RIGHT, &[wrong]), Some(RIGHT));
    }
}
