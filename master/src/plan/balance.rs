//! Evens out replicas and leaders: hot regions by their load, and all others by their number.
//!
//! A move is made only if it leaves the receiver with less than the giver had by a margin, so no sequence of
//! moves comes back to where it began.

use super::action::Action;
use super::loads::{Metric, ServerLoad, ServerLoads};
use super::membership::has_replica;
use crate::map::{Move, Region};

/// How far from the mean a server may be before anything is moved: by number, and by load, which is noisy.
const COUNT_TOLERANCE: f64 = 0.05;
const LOAD_TOLERANCE: f64 = 0.25;
const MAX_TRANSFERS_PER_ROUND: u32 = 32;

impl ServerLoads<'_> {
    /// For a region that is sound.
    pub(super) fn balance(&mut self, region: &Region) -> Option<Action> {
        if !self.may_move(region) {
            return None;
        }
        match self.load(region) {
            0 => {
                self.move_replica(region, Metric::Replicas, 1).or_else(|| self.move_leader(region, Metric::Leaders, 1))
            }
            load => self
                .move_leader(region, Metric::LeaderLoad, load)
                .or_else(|| self.move_replica(region, Metric::ReplicaLoad, load)),
        }
    }

    pub(super) fn may_move(&self, region: &Region) -> bool {
        region.cooldown_until.is_none_or(|until| until <= self.view.now)
    }

    fn move_replica(&mut self, region: &Region, metric: Metric, weight: u64) -> Option<Action> {
        // Repairs have first call on the servers' room for new replicas.
        if self.is_healing {
            return None;
        }
        let sources = region.voters().filter_map(|peer| Some((peer, self.server(peer.node)?)));
        let (peer, source) = sources.max_by_key(|(_, server)| server.totals[metric as usize])?;
        // Most regions end here, before the costlier search for a taker that suits their zones.
        let above_mean = source.totals[metric as usize] as f64 > self.means[metric as usize];
        if !above_mean || !source.is_stable || !self.is_worth_moving(metric, weight, source, self.least_loaded(metric)?)
        {
            return None;
        }
        let staying = region.voters().filter(|other| *other != peer).map(|other| other.node);
        let (target, in_zone) =
            self.target(metric, staying, |server| !server.is_stable || has_replica(region, server.node))?;
        if !self.is_worth_moving(metric, weight, source, target) || in_zone > self.same_zone_voters(region, peer) {
            return None;
        }
        let (from, to) = (Some(source.node), target.node);
        self.record_replica_move(region, from, to);
        Some(Action::AddLearner(Move { from, to }))
    }

    fn move_leader(&mut self, region: &Region, metric: Metric, weight: u64) -> Option<Action> {
        let takers = region.voters().filter_map(|peer| Some((peer, self.server(peer.node)?)));
        let takers = takers.filter(|(_, server)| {
            server.is_stable && !server.has_wrong_clock && server.transfers < MAX_TRANSFERS_PER_ROUND
        });
        let (peer, target) = takers.min_by_key(|(_, server)| server.totals[metric as usize])?;
        if !self.is_worth_moving(metric, weight, self.server(region.leader?)?, target)
            || !region.caught_up.contains(&peer.id.0)
        {
            return None;
        }
        self.record_leader_transfer(region, peer.node);
        Some(Action::Transfer(peer.id))
    }

    fn is_worth_moving(&self, metric: Metric, weight: u64, source: &ServerLoad, target: &ServerLoad) -> bool {
        let tolerance =
            if matches!(metric, Metric::Replicas | Metric::Leaders) { COUNT_TOLERANCE } else { LOAD_TOLERANCE };
        let [more, less] = [source, target].map(|server| server.totals[metric as usize] as f64);
        let mean = self.means[metric as usize];
        more - less >= 1.5 * weight as f64 && (more > mean * (1.0 + tolerance) || less < mean * (1.0 - tolerance))
    }
}
