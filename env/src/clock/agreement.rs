//! Decides which time a node uses, from its own clocks and the readings of other nodes. It reads no clock itself.
//!
//! Every clock is held as an *offset* from this node's uptime, which stays the same unless that clock jumps.
//!
//! 1. A node's *steady clock* follows its system clock in small steps. It follows a jump only if the system clocks of
//!    most nodes have made the same jump, if the jump leads to the time in use, or if an operator says so.
//! 2. A node uses the time that most steady clocks show. A node that has taken its time from others still shows them its
//!    own steady clock, so one wrong clock cannot gather a majority by being the first to start.
//! 3. In a tie, a time wins if a clock that shows it has agreed with a majority before, or if a peer has taken it from
//!    others. That peer, typically a master, hears nodes that this one does not. Otherwise the time is disputed.

use std::collections::HashMap;

use terrace_common::NodeId;

/// Clocks that differ by more than this disagree, and a larger step of the system clock is a jump. It is far above what
/// NTP leaves and above the error of a reading, and far below any useful time to live.
pub const MAX_SKEW_MS: u64 = 5000;

/// Nodes exchange readings every second. An older one than this is of a node that is down or cut off.
const READING_LIFETIME_MS: u64 = 4000;
/// A silent node counts against confirming a jump for this long, so that a brief partition lets no minority confirm one.
const PEER_LIFETIME_MS: u64 = 60_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Confidence {
    /// The node uses a time that it has no reason to doubt.
    Settled,
    /// The node has just started, and is waiting for a first reading from another.
    Unchecked,
    /// The node has given up waiting, and goes by its own clock alone.
    Unconfirmed,
    /// Equally many clocks show different times.
    Disputed,
}

/// Another node's reading.
#[derive(Debug, Clone, Copy)]
pub(super) struct PeerClock {
    pub system_offset: i64,
    pub steady_offset: i64,
    pub is_vetted: bool,
    /// The time that the peer uses, if it has taken that from others.
    pub adopted_offset: Option<i64>,
    /// This node's uptime when the reading arrived.
    pub heard_ms: u64,
}

#[derive(Debug)]
pub(super) struct Agreement {
    pub steady_offset: i64,
    pub is_vetted: bool,
    pub used_offset: i64,
    pub confidence: Confidence,
    peers: HashMap<NodeId, PeerClock>,
}

fn agree(a: i64, b: i64) -> bool {
    a.abs_diff(b) <= MAX_SKEW_MS
}

impl Agreement {
    pub fn new(system_offset: i64) -> Self {
        Self {
            steady_offset: system_offset,
            is_vetted: false,
            used_offset: system_offset,
            confidence: Confidence::Settled,
            peers: HashMap::new(),
        }
    }

    /// The time in use, if it is not that of this node's steady clock.
    pub fn adopted_offset(&self) -> Option<i64> {
        Some(self.used_offset)
            .filter(|used| self.confidence == Confidence::Settled && !agree(*used, self.steady_offset))
    }

    /// Records a peer's reading. Returns true if there was no recent reading of that peer.
    pub fn record(&mut self, node: NodeId, peer: PeerClock) -> bool {
        let previous = self.peers.insert(node, peer);
        previous.is_none_or(|previous| previous.heard_ms + READING_LIFETIME_MS <= peer.heard_ms)
    }

    /// Applies the three rules to the system clock and the recorded readings.
    pub fn count(&mut self, system_offset: i64, uptime_ms: u64) {
        self.peers.retain(|_, peer| peer.heard_ms + PEER_LIFETIME_MS > uptime_ms);
        let current = self.current_peers(uptime_ms);
        let same_jump = current.iter().filter(|peer| agree(peer.system_offset, system_offset)).count();
        let is_confirmed = same_jump > 0 && 2 * (same_jump + 1) > self.peers.len() + 1;
        let was_used = agree(self.steady_offset, self.used_offset);
        if is_confirmed || agree(system_offset, self.steady_offset) {
            self.steady_offset = system_offset;
        }
        if !current.is_empty() {
            self.choose(&current);
        } else if was_used {
            // A node that has taken the others' time keeps it when it is cut off from them.
            self.used_offset = self.steady_offset;
        }
        if self.confidence == Confidence::Settled && agree(system_offset, self.used_offset) {
            self.steady_offset = system_offset;
            self.used_offset = system_offset;
        }
    }

    /// Makes the system clock the steady one, unless most nodes that are in touch have another time.
    pub fn accept(&mut self, system_offset: i64, uptime_ms: u64) -> bool {
        let current = self.current_peers(uptime_ms);
        let opposed = current.iter().filter(|peer| !agree(peer.steady_offset, system_offset)).count();
        if 2 * opposed > current.len() {
            return false;
        }
        self.steady_offset = system_offset;
        self.used_offset = system_offset;
        self.confidence = Confidence::Settled;
        true
    }

    fn current_peers(&self, uptime_ms: u64) -> Vec<PeerClock> {
        self.peers.values().filter(|peer| peer.heard_ms + READING_LIFETIME_MS > uptime_ms).copied().collect()
    }

    /// Rules 2 and 3: takes the time that most steady clocks show.
    fn choose(&mut self, peers: &[PeerClock]) {
        let mut clocks: Vec<_> = peers.iter().map(|peer| (peer.steady_offset, peer.is_vetted)).collect();
        clocks.push((self.steady_offset, self.is_vetted));
        clocks.sort_unstable();
        let adopted: Vec<_> = peers.iter().filter_map(|peer| peer.adopted_offset).collect();
        let support = |offset: i64| {
            let first = clocks.partition_point(|(other, _)| *other < offset && !agree(*other, offset));
            let end = clocks.partition_point(|(other, _)| *other < offset || agree(*other, offset));
            let is_vetted = clocks[first..end].iter().any(|(_, is_vetted)| *is_vetted);
            (end - first, is_vetted || adopted.iter().any(|other| agree(*other, offset)))
        };
        let best_support = clocks.iter().map(|(offset, _)| support(*offset)).max().unwrap_or_default();
        let winners: Vec<_> =
            clocks.iter().map(|(offset, _)| *offset).filter(|it| support(*it) == best_support).collect();
        let middle = winners[winners.len() / 2];
        if !winners.iter().all(|winner| agree(*winner, middle)) {
            self.confidence = Confidence::Disputed;
            return;
        }
        let is_right = agree(self.steady_offset, middle);
        self.is_vetted = is_right && (self.is_vetted || 2 * best_support.0 > clocks.len());
        self.used_offset = if is_right { self.steady_offset } else { middle };
        self.confidence = Confidence::Settled;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RIGHT: i64 = 1_800_000_000_000;
    const WRONG: i64 = RIGHT + 365 * 24 * 3_600_000;

    /// Counts at `second`, with a fresh reading for each `(system, steady, vetted)`, and returns the time in use.
    fn count(agreement: &mut Agreement, second: u64, system: i64, others: &[(i64, i64, bool)]) -> Option<i64> {
        for (node, &(system_offset, steady_offset, is_vetted)) in (1..).zip(others) {
            agreement.record(
                NodeId(node),
                PeerClock { system_offset, steady_offset, is_vetted, adopted_offset: None, heard_ms: second * 1000 },
            );
        }
        agreement.count(system, second * 1000);
        (agreement.confidence == Confidence::Settled).then_some(agreement.used_offset)
    }

    #[test]
    fn a_lone_node_follows_small_steps_and_a_jump_only_when_it_is_accepted() {
        let mut agreement = Agreement::new(RIGHT);
        assert_eq!(count(&mut agreement, 1, RIGHT + 900, &[]), Some(RIGHT + 900));
        assert_eq!(count(&mut agreement, 2, WRONG, &[]), Some(RIGHT + 900));
        assert_eq!(count(&mut agreement, 3, RIGHT, &[]), Some(RIGHT));
        assert!(agreement.accept(WRONG, 4000));
        assert_eq!(count(&mut agreement, 5, WRONG, &[]), Some(WRONG));
    }

    #[test]
    fn a_jump_is_followed_once_most_nodes_have_made_it() {
        let (mut agreement, unmoved, jumped) = (Agreement::new(RIGHT), (RIGHT, RIGHT, true), (WRONG, RIGHT, true));
        assert_eq!(count(&mut agreement, 1, WRONG, &[jumped, unmoved, unmoved]), Some(RIGHT));
        assert!(!agreement.accept(WRONG, 1000));
        // The two that did not jump are cut off, and still count.
        assert_eq!(count(&mut agreement, 10, WRONG, &[jumped]), Some(RIGHT));
        let confirmed = (WRONG, WRONG, true);
        assert_eq!(count(&mut agreement, 11, WRONG, &[confirmed, confirmed, unmoved]), Some(WRONG));
    }

    #[test]
    fn a_node_that_starts_with_a_wrong_clock_keeps_the_others_time_until_it_is_corrected() {
        let mut agreement = Agreement::new(WRONG);
        assert_eq!(count(&mut agreement, 1, WRONG, &[(RIGHT, RIGHT, true)]), Some(RIGHT));
        assert_eq!(count(&mut agreement, 100, WRONG, &[]), Some(RIGHT));
        assert_eq!(agreement.steady_offset, WRONG);
        assert_eq!(count(&mut agreement, 101, RIGHT + 7, &[]), Some(RIGHT + 7));
        assert_eq!(agreement.steady_offset, RIGHT + 7);
    }

    #[test]
    fn a_tie_between_unvetted_clocks_is_disputed_until_a_third_node_breaks_it() {
        let (mut agreement, wrong) = (Agreement::new(RIGHT), (WRONG, WRONG, false));
        assert_eq!(count(&mut agreement, 1, RIGHT, &[wrong]), None);
        assert_eq!(count(&mut agreement, 2, RIGHT, &[wrong, (RIGHT, RIGHT, false)]), Some(RIGHT));
        assert_eq!(count(&mut agreement, 10, RIGHT, &[wrong]), Some(RIGHT));
    }
}
