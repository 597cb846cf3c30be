//! The `Control` service: carries out the *steps* that the master sends. A step does one thing to one region, and can
//! be repeated safely.

use std::sync::Arc;

use terrace_archive::Replayer;
use terrace_common::{Error, ErrorKind, RegionId, ReplicaId, Result};
use terrace_env::crash_point;
use terrace_proto::cluster::control_server::{Control, ControlServer};
use terrace_proto::cluster::region_command::{Action as Command, Empty};
use terrace_proto::cluster::step::Action;
use terrace_proto::cluster::{Header, RegionDescriptor, RegionState, Step, StepReply};
use terrace_proto::{FIRST_REPLICAS, MAX_REQUEST_BYTES, status};
use tonic::{Request, Response, Status};

use crate::host::Host;
use crate::replica::{Replica, verify};
use crate::report_serial::ReportSerial;
use crate::salvage;

pub(crate) fn service(host: Arc<Host>, serial: Arc<ReportSerial>) -> ControlServer<impl Control> {
    ControlServer::new(Service { host, serial }).max_decoding_message_size(MAX_REQUEST_BYTES)
}

struct Service {
    host: Arc<Host>,
    serial: Arc<ReportSerial>,
}

#[tonic::async_trait]
impl Control for Service {
    async fn run(&self, step: Request<Step>) -> Result<Response<StepReply>, Status> {
        run(&self.host, &self.serial, step.into_inner()).await.map(Response::new).map_err(status)
    }
}

async fn run(host: &Arc<Host>, serial: &ReportSerial, step: Step) -> Result<StepReply> {
    if Header::check(step.header, Some(host.server.cluster))? != host.server.node.id() {
        return Err(Error::unavailable(format!("{} has another data directory now", host.server.node.address())));
    }
    let id = RegionId(step.region_id);
    let action = step.action.ok_or_else(|| Error::invalid("this server does not know the step"))?;
    let (replica, mut reply) = match action {
        Action::Ping(_) => {
            let (serial, _) = serial.report_in_reply(std::iter::empty());
            host.server.wake_heartbeat();
            return Ok(StepReply { serial, ..StepReply::default() });
        }
        Action::CheckHealth(_) => {
            return host.server.health.check_fit_to_lead(&host.server).await.map(|()| StepReply::default());
        }
        Action::RemoveReplica(replica) => {
            return host.remove(id, ReplicaId(replica)).await.map(|()| StepReply::default());
        }
        Action::Inspect(inspect) => return Box::pin(salvage::inspect(host, id, inspect)).await,
        Action::Extract(extract) => return Box::pin(salvage::extract(host, id, extract)).await,
        Action::Replay(request) => {
            let replay = Some(host.server.replayer.replay(request).await?);
            return Ok(StepReply { replay, ..StepReply::default() });
        }
        Action::Reseed(reseed) => {
            terrace_env::rare_state("a region is salvaged");
            let mut state = reseed.state.unwrap_or_default();
            // A standby's region may now have more or less than its positions say, so it must be copied again.
            state.descriptor.get_or_insert_default().source_positions.clear();
            (host.reseed(id, ReplicaId(reseed.replica_id), state).await?, StepReply::default())
        }
        Action::Create(create) => {
            // A blank replica has no members yet, and waits for a snapshot. A founder is one of a group's first
            // members, such as a split creates.
            let is_blank_founder = create.members.is_empty() && create.replica_id <= FIRST_REPLICAS;
            if is_blank_founder
                && create.descriptor.as_ref().is_some_and(|descriptor| is_yet_to_split_off(host, descriptor))
            {
                terrace_env::rare_state("a blank replica is refused before its split");
                return Err(Error::unavailable(format!("region {id} is yet to be split off on this server")));
            }
            if is_blank_founder {
                terrace_env::rare_state("a voter that missed a split gets a blank replica");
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
                Action::Verify(task) => Box::pin(verify::run(&replica.peer, task)).await?,
                action => run_on_leader(&replica, step.epoch, step.members_index, action).await?,
            };
            (replica, reply)
        }
    };
    // The next region is reported too, because after a split it is the new one.
    let next = host.replica(replica.peer.machine.meta().next);
    (reply.serial, reply.reports) = serial.report_in_reply([replica].into_iter().chain(next));
    host.server.wake_heartbeat();
    Ok(reply)
}

/// Whether another replica here holds the region's first key at an earlier epoch. That replica has yet to apply the
/// split, which creates the region with its files. The split could not do so if a blank replica had been created first.
fn is_yet_to_split_off(host: &Host, descriptor: &RegionDescriptor) -> bool {
    let (table, start) =
        (descriptor.schema.as_ref().map(|schema| schema.table_id), terrace_proto::key_range(&descriptor.range).start);
    host.replicas().iter().filter(|replica| replica.peer.id().0 != descriptor.region_id).any(|replica| {
        let (meta, view) = replica.peer.machine.meta_and_view();
        Some(view.schema().id.0) == table
            && meta.epoch.0 < descriptor.epoch
            && view.range().contains(&start)
            && replica.peer.status().failure.is_none()
    })
}

/// The steps that need the region's leader. `epoch` and `members_index` are what the master planned with, or 0 for any.
async fn run_on_leader(replica: &Replica, epoch: u64, members_index: u64, action: Action) -> Result<StepReply> {
    let (peer, group) = (&replica.peer, &replica.peer.group);
    let preconditions = peer.preconditions()?;
    group.read_barrier().await?;
    let differs = |expected, actual| expected != 0 && expected != actual;
    if differs(epoch, preconditions.epoch.0) || differs(members_index, replica.peer.status().members_index) {
        return Err(Error::unavailable(format!("region {} has changed meanwhile", peer.id())));
    }
    let mut reply = StepReply::default();
    let state_with = |descriptor| Some(RegionState { descriptor: Some(descriptor), ..RegionState::default() });
    match action {
        Action::Alter(schema) => replica.reshaper.alter(preconditions, schema).await?,
        Action::Flush(_) => {
            replica.scheduler.flush(preconditions).await?;
            reply.state = state_with(peer.machine.descriptor());
            reply.head = Some(replica.changes.head());
        }
        Action::Archive(_) => {
            // The descriptor comes first. If it shows a split, the head then includes all that the child lacks.
            reply.state = state_with(peer.machine.descriptor());
            let head = peer.machine.changes(|log| log.head());
            replica.changes.archive_through(head.sequence).await?;
            reply.head = Some(head);
        }
        Action::Fence(_) => {
            // The file collector asks which files the region uses. A job whose files are not busy now has either
            // proposed its edit, which then precedes the fence in the log, or has yet to create a file. Jobs of earlier
            // terms can propose nothing any more.
            reply.busy_files = peer.machine.region.live_files().iter().map(ToString::to_string).collect();
            crash_point("fence", "proposing").await;
            peer.propose(preconditions, Command::Fence(Empty {})).await?;
            reply.state = state_with(replica.checkpointer.write().await?);
            reply.busy_files.extend(peer.machine.region.live_files().iter().map(ToString::to_string));
            reply.busy_files.extend(peer.machine.changes(|log| log.unarchived_files()).iter().map(ToString::to_string));
            reply.head = Some(replica.changes.head());
        }
        Action::Split(split) => replica.reshaper.split(preconditions, split).await?,
        Action::Freeze(attempt) => reply.state = Some(replica.reshaper.freeze(preconditions, attempt).await?),
        Action::Merge(upper) => replica.reshaper.merge(preconditions, upper).await?,
        Action::AbortMerge(_) => peer.propose(preconditions, Command::AbortMerge(Empty {})).await?,
        Action::Thaw(attempt) => peer.propose(preconditions, Command::Thaw(attempt)).await?,
        Action::AddLearner(member) => group.add_learner(member).await?,
        Action::RemoveLearner(learner) => group.remove_learner(ReplicaId(learner)).await?,
        Action::SetVoters(voters) => group.set_voters(voters.replica_ids.into_iter().map(ReplicaId).collect()).await?,
        Action::TransferLeader(to) => group.transfer_leader(ReplicaId(to)).await?,
        Action::Follow(follow) => Box::pin(replica.standby.follow(preconditions, follow)).await?,
        Action::Locate(_) => reply.state = state_with(peer.machine.locate()),
        Action::ResetClock(_) => replica.clock_reset.begin(preconditions).await?,
        Action::Create(_) | Action::RemoveReplica(_) | Action::Verify(_) | Action::Ping(_) => {
            unreachable!("these need no leader")
        }
        Action::Inspect(_) | Action::Extract(_) | Action::Reseed(_) | Action::CheckHealth(_) | Action::Replay(_) => {
            unreachable!("these need no replica")
        }
    }
    Ok(reply)
}
