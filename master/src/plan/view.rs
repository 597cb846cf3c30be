//! The planner's input.

use std::collections::HashSet;
use std::time::Duration;

use terrace_common::NodeId;
use terrace_env::time::Instant;
use terrace_proto::cluster::Catalog;

use super::action::Claim;
use crate::map::RegionMap;
use crate::options::Policy;

/// A read-only view of all that the active master knows at one instant. Besides the planner, the services read it.
#[derive(Clone, Copy)]
pub(crate) struct ClusterView<'a> {
    pub map: &'a RegionMap,
    pub catalog: &'a Catalog,
    pub policy: Policy,
    /// What the actions that are under way hold.
    pub claimed: &'a HashSet<Claim>,
    /// When this master became active. A server that it has never heard from counts as silent since then.
    pub leading_since: Instant,
    pub now: Instant,
}

impl ClusterView<'_> {
    /// Whether a condition that began at `since`, if it holds at all, has held for `time`.
    pub(super) fn has_lasted(&self, since: Option<Instant>, time: Duration) -> bool {
        since.is_some_and(|since| self.now.duration_since(since) >= time)
    }

    /// Whether a node that is up has this address. A server that restarts with an empty data directory is a new node.
    pub fn is_serving(&self, address: &str) -> bool {
        self.catalog
            .servers
            .iter()
            .any(|(node, server)| server.address == address && self.map.is_up(NodeId(*node), self.now))
    }

    /// A region server's address for a message, or its node id if the catalog no longer has the server.
    pub fn server_name(&self, node: NodeId) -> String {
        crate::catalog::server_name(self.catalog, node)
    }
}
