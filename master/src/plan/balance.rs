//! Evens out replicas and leaders: hot regions by their load, and all others by their number.
//!
//! A move is made only if it leaves the receiver with less than the giver had by a margin, so no sequence of
//! moves comes back to where it began.

use super::Action;
use super::fleet::{Fleet, Measure, Server};
use super::members::has_replica;
use crate::map::{Move, Region};

/// How far from the mean a server may be before anything is moved: by number, and by load, which is noisy.
const COUNT_TOLERANCE: f64 = 0.05;
const LOAD_TOLERANCE: f64 = 0.25;
const TRANSFERS_PER_ROUND: u32 = 32;

impl Fleet<'_> {
    /// For a region that is sound.
    pub(super) fn balance(&mut self, region: &Region) -> Option<Action> {
        if !self.may_move(region) {
            return None;
        }
        match self.load(region) {
            0 => self
                .move_replica(region, Measure::Replicas, 1)
                .or_else(|| self.move_leader(region, Measure::Leaders, 1)),
            load => self
                .move_leader(region, Measure::LeaderLoad, load)
                .or_else(|| self.move_replica(region, Measure::ReplicaLoad, load)),
        }
    }

    pub(super) fn may_move(&self, region: &Region) -> bool {
        region.rests_until.is_none_or(|until| until <= self.situation.now)
    }

    fn move_replica(&mut self, region: &Region, measure: Measure, weight: u64) -> Option<Action> {
        // Repairs have first call on the servers' room for new replicas.
        if self.healing {
            return None;
        }
        let givers = region.voters().filter_map(|seat| Some((seat, self.server(seat.node)?)));
        let (seat, giver) = givers.max_by_key(|(_, server)| server.carries[measure as usize])?;
        // Most regions end here, before the costlier search for a taker that suits their zones.
        let above_mean = giver.carries[measure as usize] as f64 > self.means[measure as usize];
        if !above_mean || !giver.steady || !self.is_worth(measure, weight, giver, self.least_loaded(measure)?) {
            return None;
        }
        let staying = region.voters().filter(|other| *other != seat).map(|other| other.node);
        let (taker, sharing) =
            self.target(measure, staying, |server| !server.steady || has_replica(region, server.node))?;
        if !self.is_worth(measure, weight, giver, taker) || sharing > self.crowding(region, seat) {
            return None;
        }
        let (from, to) = (Some(giver.node), taker.node);
        self.shift_replica(region, from, to);
        Some(Action::AddLearner(Move { from, to }))
    }

    fn move_leader(&mut self, region: &Region, measure: Measure, weight: u64) -> Option<Action> {
        let takers = region.voters().filter_map(|seat| Some((seat, self.server(seat.node)?)));
        let takers = takers
            .filter(|(_, server)| server.steady && !server.has_wrong_clock && server.transfers < TRANSFERS_PER_ROUND);
        let (seat, taker) = takers.min_by_key(|(_, server)| server.carries[measure as usize])?;
        if !self.is_worth(measure, weight, self.server(region.leader?)?, taker)
            || !region.caught_up.contains(&seat.id.0)
        {
            return None;
        }
        self.shift_leader(region, seat.node);
        Some(Action::Transfer(seat.id))
    }

    fn is_worth(&self, measure: Measure, weight: u64, giver: &Server, taker: &Server) -> bool {
        let tolerance =
            if matches!(measure, Measure::Replicas | Measure::Leaders) { COUNT_TOLERANCE } else { LOAD_TOLERANCE };
        let [more, less] = [giver, taker].map(|server| server.carries[measure as usize] as f64);
        let mean = self.means[measure as usize];
        more - less >= 1.5 * weight as f64 && (more > mean * (1.0 + tolerance) || less < mean * (1.0 - tolerance))
    }
}
