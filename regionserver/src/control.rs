//! The `Control` service: carries out the masters' steps.

use std::sync::Arc;

use terrace_common::{Error, ErrorKind, RegionId, ReplicaId, Result};
use terrace_proto::cluster::control_server::{Control, ControlServer};
use terrace_proto::cluster::region_command::{Action as Command, Empty};
use terrace_proto::cluster::step::Action;
use terrace_proto::cluster::{Header, RegionDescriptor, RegionState, Step, StepReply};
use terrace_proto::{FIRST_REPLICAS, MAX_REQUEST_BYTES, status};
use terrace_raft::crash_point;
use tonic::{Request, Response, Status};

use crate::host::Host;
use crate::replica::Replica;
use crate::salvage;

pub(crate) fn service(host: Arc<Host>) -> ControlServer<impl Control> {
    ControlServer::new(Service(host)).max_decoding_message_size(MAX_REQUEST_BYTES)
}

struct Service(Arc<Host>);

#[tonic::async_trait]
impl Control for Service {
    async fn run(&self, step: Request<Step>) -> Result<Response<StepReply>, Status> {
        run(&self.0, step.into_inner()).await.map(Response::new).map_err(status)
    }
}

async fn run(host: &Arc<Host>, step: Step) -> Result<StepReply> {
    if Header::check(step.header, Some(host.cluster))? != host.node.id() {
        return Err(Error::unavailable(format!("{} has another data folder now", host.node.address())));
    }
    let id = RegionId(step.region_id);
    let action = step.action.ok_or_else(|| Error::invalid("this server does not know the step"))?;
    let (replica, mut reply) = match action {
        Action::Ping(_) => {
            let (serial, _) = host.told.aside(std::iter::empty());
            host.news.notify_one();
            return Ok(StepReply { serial, ..StepReply::default() });
        }
        Action::RemoveReplica(replica) => {
            return host.remove(id, ReplicaId(replica)).await.map(|()| StepReply::default());
        }
        Action::Inspect(inspect) => return Box::pin(salvage::inspect(host, id, inspect)).await,
        Action::Extract(extract) => return Box::pin(salvage::extract(host, id, extract)).await,
        Action::Reseed(reseed) => {
            let state = reseed.state.unwrap_or_default();
            (host.reseed(id, ReplicaId(reseed.replica_id), state).await?, StepReply::default())
        }
        Action::Create(create) => {
            let is_blank_founder = create.members.is_empty() && create.replica_id <= FIRST_REPLICAS;
            if is_blank_founder
                && create.descriptor.as_ref().is_some_and(|descriptor| is_yet_to_split_off(host, descriptor))
            {
                return Err(Error::unavailable(format!("region {id} is yet to be split off on this server")));
            }
            let state = RegionState { descriptor: create.descriptor, ..RegionState::default() };
            let created = host.create(ReplicaId(create.replica_id), create.members, state).await?;
            let removed = || {
                Error::new(ErrorKind::Denied, format!("replica {} of region {id} has been removed", create.replica_id))
            };
            (created.ok_or_else(removed)?, StepReply::default())
        }
        action => {
            let replica =
                host.replica(id).ok_or_else(|| Error::unavailable(format!("region {id} is not on this server")))?;
            let reply = match action {
                Action::Verify(verify) => Box::pin(replica.verify(verify)).await?,
                action => lead(&replica, step.epoch, step.members_index, action).await?,
            };
            (replica, reply)
        }
    };
    let next = host.replica(replica.machine.head().next);
    (reply.serial, reply.reports) = host.told.aside([replica].into_iter().chain(next));
    host.news.notify_one();
    Ok(reply)
}

/// Whether a replica here has an earlier epoch of the region's first key. It may still seed the region with its
/// files, and could not if a blank replica had taken the place.
fn is_yet_to_split_off(host: &Host, descriptor: &RegionDescriptor) -> bool {
    let (table, start) =
        (descriptor.schema.as_ref().map(|it| it.table_id), terrace_proto::key_range(&descriptor.range).start);
    host.replicas().iter().filter(|replica| replica.id().0 != descriptor.region_id).any(|replica| {
        let (head, view) = replica.machine.outline();
        Some(view.schema().id.0) == table
            && head.epoch.0 < descriptor.epoch
            && view.range().contains(&start)
            && replica.status().failure.is_none()
    })
}

/// The steps that need the region's leader.
async fn lead(replica: &Replica, epoch: u64, members_index: u64, action: Action) -> Result<StepReply> {
    let (stamp, machine, group) = (replica.stamp()?, &replica.machine, &replica.group);
    group.read_barrier().await?;
    let differs = |expected, actual| expected != 0 && expected != actual;
    if differs(epoch, stamp.epoch.0) || differs(members_index, replica.status().members_index) {
        return Err(Error::unavailable(format!("region {} has changed meanwhile", replica.id())));
    }
    let mut reply = StepReply::default();
    let just = |descriptor| Some(RegionState { descriptor: Some(descriptor), ..RegionState::default() });
    match action {
        Action::Alter(schema) if schema.generation <= stamp.generation => {}
        Action::Alter(schema) => replica.propose_flushed(stamp, Command::Alter(schema)).await?,
        Action::Flush(_) => {
            replica.flush(stamp).await?;
            reply.state = just(machine.descriptor());
        }
        Action::Fence(_) => {
            // A job that is not busy now has either proposed its edit, which the fence follows in the log, or
            // has not begun. Jobs of earlier terms can propose nothing any more.
            reply.busy_files = replica.view().busy_files().iter().map(ToString::to_string).collect();
            crash_point("fence", "proposing").await;
            replica.propose(stamp, Command::Fence(Empty {})).await?;
            reply.state = just(replica.checkpoint().await?);
            reply.busy_files.extend(replica.view().busy_files().iter().map(ToString::to_string));
        }
        Action::Split(split) => replica.split(stamp, split).await?,
        Action::Freeze(attempt) => {
            if machine.head().frozen.is_none() {
                replica.propose_flushed(stamp, Command::Freeze(attempt)).await?;
            }
            let thawed = || Error::unavailable(format!("region {} is in another merge", replica.id()));
            reply.state =
                Some(Some(machine.export()).filter(|state| state.frozen == Some(attempt)).ok_or_else(thawed)?);
        }
        Action::Merge(upper) => replica.propose_flushed(stamp, Command::Merge(upper)).await?,
        Action::AbortMerge(_) => replica.propose(stamp, Command::AbortMerge(Empty {})).await?,
        Action::Thaw(attempt) => replica.propose(stamp, Command::Thaw(attempt)).await?,
        Action::AddLearner(member) => group.add_learner(member).await?,
        Action::RemoveLearner(learner) => group.remove_learner(ReplicaId(learner)).await?,
        Action::SetVoters(voters) => group.set_voters(voters.replica_ids.into_iter().map(ReplicaId).collect()).await?,
        Action::TransferLeader(to) => group.transfer_leader(ReplicaId(to)).await?,
        Action::ResetClock(_) => replica.begin_clock_reset(stamp).await?,
        Action::Create(_) | Action::RemoveReplica(_) | Action::Verify(_) | Action::Ping(_) => {
            unreachable!("these need no leader")
        }
        Action::Inspect(_) | Action::Extract(_) | Action::Reseed(_) => unreachable!("these need no replica"),
    }
    Ok(reply)
}
