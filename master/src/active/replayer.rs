//! Has region servers replay the archive, since a master has no engine.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures::future::BoxFuture;
use terrace_archive::Replayer;
use terrace_common::{Error, NodeId, RegionId, Result};
use terrace_proto::cluster::step::Action;
use terrace_proto::cluster::{ReplayProgress, ReplayRequest};

use super::state::ClusterState;
use super::steps::{Precondition, StepSender};

/// Spreads requests over the servers that are up. A request that fails goes to the next server, until each has had it.
///
/// The caller keeps the collector from deleting the new SSTs, which no region holds.
pub(crate) struct RemoteReplayer<'a> {
    state: &'a ClusterState,
    steps: &'a StepSender,
    requests: AtomicUsize,
}

impl<'a> RemoteReplayer<'a> {
    pub fn new(state: &'a ClusterState, steps: &'a StepSender) -> Self {
        Self { state, steps, requests: AtomicUsize::new(0) }
    }

    async fn send(&self, request: ReplayRequest) -> Result<ReplayProgress> {
        let mut servers: Vec<_> = self.state.with_view(|view| {
            view.catalog.servers.keys().copied().map(NodeId).filter(|node| view.map.is_up(*node, view.now)).collect()
        });
        let first = self.requests.fetch_add(1, Relaxed) % servers.len().max(1);
        servers.rotate_left(first);
        let mut failure = Error::unavailable("no region server is up to replay the archive");
        for server in servers {
            let step = Action::Replay(request.clone());
            match self.steps.send(server, RegionId(0), Precondition::default(), step).await {
                Ok(reply) => return Ok(reply.replay.unwrap_or_default()),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl Replayer for RemoteReplayer<'_> {
    fn replay(&self, request: ReplayRequest) -> BoxFuture<'_, Result<ReplayProgress>> {
        Box::pin(self.send(request))
    }
}
