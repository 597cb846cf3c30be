//! The planner's output.

use std::time::Duration;

use terrace_common::{NodeId, RegionId, ReplicaId};
use terrace_env::time::Instant;
use terrace_proto::cluster::step::split::Place;

use crate::map::{Move, Region};

/// How long the balancer leaves a region alone after moving one of its replicas or its leadership. A longer time lets
/// caches and load reports settle on the new server; a shorter one balances a cluster sooner.
pub(crate) const BALANCE_COOLDOWN: Duration = Duration::from_secs(30);

/// The next thing to do to one region.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Action {
    /// Creates an empty replica for a peer that has none. The region's leader then fills it.
    Create(NodeId, ReplicaId),
    /// Deletes a replica that is not a member of the region's Raft group.
    Remove(NodeId, ReplicaId),
    /// Gives the region its table's current schema.
    Alter,
    AddLearner(Move),
    RemoveLearner(ReplicaId),
    SetVoters(Vec<ReplicaId>),
    /// Transfers the leadership to this voter.
    Transfer(ReplicaId),
    Split(Place),
    /// Merges the region into this lower neighbour.
    Merge(RegionId),
    /// Lets a region that was frozen for a failed merge serve again.
    Thaw,
}

/// What an action holds exclusively while it runs: a region, or with a node, only that node's replica of the region.
pub(crate) type Claim = (RegionId, Option<NodeId>);

impl Action {
    pub fn claims(&self, region: RegionId) -> Vec<Claim> {
        match self {
            Self::Create(node, _) | Self::Remove(node, _) => vec![(region, Some(*node))],
            Self::Merge(lower) => vec![(region, None), (*lower, None)],
            _ => vec![(region, None)],
        }
    }

    /// Records in `region` the move or leader transfer that this action starts, so that later rounds of planning count it
    /// as done. After such an action the balancer skips the region until `cooldown_until`.
    pub fn record_start(&self, region: &mut Region, cooldown_until: Instant) {
        match self {
            Self::Create(..) | Self::Remove(..) => {}
            Self::AddLearner(moving) => {
                region.moving = Some(*moving);
                region.transfer_target = None;
            }
            Self::Transfer(to) => {
                region.transfer_target = region.peers.iter().find(|peer| peer.id == *to).map(|peer| peer.node);
            }
            _ => region.transfer_target = None,
        }
        if matches!(self, Self::AddLearner(_) | Self::Transfer(_)) {
            region.cooldown_until = region.cooldown_until.max(Some(cooldown_until));
        }
    }
}
