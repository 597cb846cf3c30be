//! Divides a rate among servers by max-min fairness: a server that wants less than an even share gets what it wants,
//! and the others share the rest evenly.

use std::collections::BTreeMap;

use terrace_common::NodeId;
use terrace_proto::cluster::quota_demands::Rate;

/// A server that is not throttled counts as wanting this much more than it uses, so that noise does not throttle it.
const HEADROOM: f64 = 1.1;
/// Every server gets at least this part of an even share, so that one which takes over a region while the masters are
/// down can serve it. It is not taken from the others, since a server that uses it soon reports a demand.
const MIN_SHARE_RATIO: f64 = 0.1;

/// Rows a second for each server.
#[derive(Debug)]
pub(super) struct Shares {
    busy: BTreeMap<NodeId, f64>,
    /// For a server that has reported no demand.
    idle: f64,
}

impl Shares {
    /// `servers` counts all that are up, with or without a demand.
    pub fn divide(limit: u64, servers: usize, demands: impl Iterator<Item = (NodeId, Rate)>) -> Self {
        let wanted = |rate: Rate| if rate.is_throttled { f64::INFINITY } else { HEADROOM * rate.rows_per_second };
        let mut demands: Vec<_> = demands.map(|(node, rate)| (node, wanted(rate).max(0.0))).collect();
        demands.sort_by(|a, b| a.1.total_cmp(&b.1));
        let (mut left, mut busy) = (limit as f64, BTreeMap::new());
        for (served, &(node, wanted)) in demands.iter().enumerate() {
            let share = wanted.min(left / (demands.len() - served) as f64);
            busy.insert(node, share);
            left -= share;
        }
        let servers = servers.max(1) as f64;
        let (spare, min_share) = (left.max(0.0) / servers, MIN_SHARE_RATIO * limit as f64 / servers);
        busy.values_mut().for_each(|share| *share = min_share.max(*share + spare));
        Self { busy, idle: min_share.max(spare) }
    }

    pub fn of(&self, node: NodeId) -> f64 {
        self.busy.get(&node).copied().unwrap_or(self.idle)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shares of three servers in a limit of 900. `None` is a server that is throttled.
    fn shares(demands: &[Option<f64>]) -> [u64; 3] {
        let rate = |used: &Option<f64>| Rate { rows_per_second: used.unwrap_or(1.0), is_throttled: used.is_none() };
        let shares = Shares::divide(900, 3, (0..).map(NodeId).zip(demands.iter().map(rate)));
        [0, 1, 2].map(|node| shares.of(NodeId(node)).round() as u64)
    }

    #[test]
    fn the_limit_goes_where_the_demand_is() {
        assert_eq!(shares(&[]), [300, 300, 300]);
        assert_eq!(shares(&[None]), [900, 30, 30]);
        assert_eq!(shares(&[None, None, None]), [300, 300, 300]);
        assert_eq!(shares(&[None, Some(100.0), None]), [395, 110, 395]);
        assert_eq!(shares(&[Some(300.0)]), [520, 190, 190]);
        assert_eq!(shares(&[Some(5000.0), Some(f64::NAN)]), [900, 30, 30]);
    }
}
