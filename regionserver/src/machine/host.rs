//! What a state machine needs from the server that hosts it.

use std::sync::Arc;

use futures::future::BoxFuture;
use terrace_common::{NodeId, RegionId, ReplicaId, Result};
use terrace_engine::scheduler::Feedback;
use terrace_proto::cluster::RegionState;
use terrace_raft::Member;

pub(crate) trait MachineHost: Send + Sync {
    /// Durably creates and starts this server's replica of a split's child, unless it has or has had one.
    fn create_child(
        self: Arc<Self>,
        replica: ReplicaId,
        members: Vec<Member>,
        state: RegionState,
    ) -> BoxFuture<'static, Result<()>>;

    /// Whether this server has a replica of `region` whose group has yet to commit an entry.
    fn is_uncommitted(&self, region: RegionId) -> bool;

    /// Whether `region`, which this server leads, can do without the server `node`, which is shutting down.
    fn may_leave(&self, region: RegionId, node: NodeId) -> bool;

    /// Takes the feedback of the server `from` for `region`, which this server leads.
    fn on_feedback(&self, region: RegionId, from: NodeId, feedback: Feedback);

    /// Has the changes of `region` archived soon, if this server leads it.
    fn hurry_archive(&self, region: RegionId);

    /// Reports a change to the master at once.
    fn wake_heartbeat(&self);
}
