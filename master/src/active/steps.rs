//! Sends steps to region servers. A *step* is one command for one region, and can be repeated without harm.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use terrace_common::{ClusterId, Epoch, Error, NodeId, RegionId, Result, TableId};
use terrace_env::crash_point;
use terrace_env::time::{Instant, timeout};
use terrace_proto::MAX_REQUEST_BYTES;
use terrace_proto::cluster::control_client::ControlClient;
use terrace_proto::cluster::step::Action;
use terrace_proto::cluster::{Header, RegionDescriptor, Step, StepReply};
use terrace_raft::Node;
use tonic::transport::Channel;

use super::state::ClusterState;

/// Long enough for the steps that first flush a region to the store. A server that hangs holds the region's claim for
/// as long.
const STEP_TIMEOUT: Duration = Duration::from_mins(2);
/// For the steps that read all of a region's SSTs, all of a server's logs, or much of the archive.
const VERIFY_TIMEOUT: Duration = Duration::from_hours(1);
/// How many steps one operation has in flight. More would finish sooner on a large table, and start more flushes at
/// once.
pub(crate) const PARALLEL_STEPS: usize = 32;

/// The epoch and the membership that a region must still have, or else it refuses the step. A field that is 0 is not
/// checked.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Precondition {
    pub epoch: Epoch,
    pub members_index: u64,
}

pub(crate) struct StepSender {
    node: Node,
    state: Arc<ClusterState>,
    /// The address that each node was last called at, and the channel to it.
    channels: Mutex<HashMap<NodeId, (String, Channel)>>,
}

impl StepSender {
    pub(super) fn new(node: Node, state: Arc<ClusterState>) -> Self {
        Self { node, state, channels: Mutex::default() }
    }

    /// Sends a step to one server. The reports in the reply are applied to the map before the reply is returned.
    pub fn send(
        &self,
        node: NodeId,
        region: RegionId,
        precondition: Precondition,
        action: Action,
    ) -> BoxFuture<'_, Result<StepReply>> {
        Box::pin(self.call(node, region, precondition, action))
    }

    async fn call(
        &self,
        node: NodeId,
        region: RegionId,
        precondition: Precondition,
        action: Action,
    ) -> Result<StepReply> {
        let name = name(&action);
        let copies_files = matches!(&action, Action::Follow(follow) if follow.staging_id != 0);
        let limit = if copies_files
            || matches!(action, Action::Verify(_) | Action::Inspect(_) | Action::Extract(_) | Action::Replay(_))
        {
            VERIFY_TIMEOUT
        } else {
            STEP_TIMEOUT
        };
        crash_point(name, "sending").await;
        let catalog = self.state.catalog();
        let address =
            &catalog.servers.get(&node.0).ok_or_else(|| Error::unavailable(format!("node {node} is unknown")))?.address;
        let channel = self.channel(node, address)?;
        let header = Some(Header::new(Some(ClusterId(catalog.cluster_id)), node));
        let step = Step {
            header,
            region_id: region.0,
            epoch: precondition.epoch.0,
            members_index: precondition.members_index,
            action: Some(action),
        };
        let mut server = ControlClient::new(channel).max_decoding_message_size(MAX_REQUEST_BYTES);
        let reply = timeout(limit, server.run(step)).await;
        let reply = reply.map_err(|_| Error::unavailable(format!("{address} did not answer in time")))?;
        let mut reply = reply.map_err(|status| Error::from(terrace_proto::call_error(address, &status)))?.into_inner();
        crash_point(name, "answered").await;
        self.state.lock().map.apply_step_reply(node, reply.serial, std::mem::take(&mut reply.reports), Instant::now());
        self.state.notify_changed();
        Ok(reply)
    }

    /// The connection to a region server or to another master.
    pub fn channel(&self, node: NodeId, address: &str) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if channels.get(&node).is_none_or(|(known, _)| known != address) {
            let (catalog, masters) = (self.state.catalog(), self.state.other_masters());
            channels.retain(|node, _| {
                catalog.servers.contains_key(&node.0) || masters.iter().any(|it| it.node_id == node.0)
            });
            channels.insert(node, (address.to_owned(), self.node.dialer().channel(address)?));
        }
        Ok(channels[&node].1.clone())
    }

    pub async fn send_to_leader(
        &self,
        region: RegionId,
        precondition: Precondition,
        action: Action,
    ) -> Result<StepReply> {
        let leader = self.state.with_view(|view| view.map.leader(view.map.region(region)?, view.now));
        let leader = leader.ok_or_else(|| Error::unavailable(format!("region {region} has no leader")))?;
        self.send(leader, region, precondition, action).await
    }

    /// Sends a step that returns a descriptor, such as a flush or a fence, to every region of a table. Returns the
    /// descriptors, which cover all keys, and the names of the further SSTs that the regions' reads and jobs are using.
    pub async fn fan_out(&self, table: TableId, action: Action) -> Result<(Vec<RegionDescriptor>, Vec<String>)> {
        let replies = self.fan_out_replies(table, action).await?.into_iter();
        let (descriptors, busy): (Vec<_>, Vec<_>) = replies
            .map(|reply| (reply.state.and_then(|state| state.descriptor).unwrap_or_default(), reply.busy_files))
            .unzip();
        Ok((descriptors, busy.concat()))
    }

    /// As [`Self::fan_out`], with the whole replies in key order.
    pub async fn fan_out_replies(&self, table: TableId, action: Action) -> Result<Vec<StepReply>> {
        let changing = || Error::unavailable("the table's regions are changing, or some are out of reach");
        let ids = self.state.with_view(|view| {
            view.map.contiguous_regions(table).map(|chain| chain.iter().map(|region| region.id).collect::<Vec<_>>())
        });
        let ask = |id| self.send_to_leader(id, Precondition::default(), action.clone());
        let replies: Vec<_> =
            stream::iter(ids.ok_or_else(changing)?).map(ask).buffered(PARALLEL_STEPS).try_collect().await?;
        let descriptors: Vec<_> =
            replies.iter().filter_map(|reply| reply.state.as_ref()?.descriptor.as_ref()).collect();
        // The map may be stale. The regions' own links prove that none was left out, as of the moments when they
        // answered.
        let linked = descriptors.is_sorted_by(|lower, upper| lower.next_region_id == upper.region_id);
        let ends = descriptors.last().is_some_and(|last| last.next_region_id == 0);
        if linked && ends && descriptors.len() == replies.len() { Ok(replies) } else { Err(changing()) }
    }
}

/// A step's name in crash points.
fn name(action: &Action) -> &'static str {
    match action {
        Action::Create(_) => "create",
        Action::RemoveReplica(_) => "remove-replica",
        Action::Verify(_) => "verify",
        Action::Inspect(_) => "inspect",
        Action::Extract(_) => "extract",
        Action::Reseed(_) => "reseed",
        Action::Replay(_) => "replay",
        Action::Alter(_) => "alter",
        Action::Flush(_) => "flush",
        Action::Fence(_) => "fence",
        Action::Archive(_) => "archive-log",
        Action::Split(_) => "split",
        Action::Follow(_) => "follow",
        Action::Locate(_) => "locate",
        Action::Freeze(_) => "freeze",
        Action::Merge(_) => "merge",
        Action::AbortMerge(_) => "abort-merge",
        Action::Thaw(_) => "thaw",
        Action::AddLearner(_) => "add-learner",
        Action::RemoveLearner(_) => "remove-learner",
        Action::SetVoters(_) => "set-voters",
        Action::TransferLeader(_) => "transfer",
        Action::Ping(_) => "ping",
        Action::CheckHealth(_) => "check-health",
        Action::ResetClock(_) => "reset-clock",
    }
}
