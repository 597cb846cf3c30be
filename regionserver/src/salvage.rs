//! A region server's part in salvaging a region: it replays what it has stored of the region, outside Raft.

use std::sync::Arc;

use terrace_common::{Error, RegionId, Result};
use terrace_proto::cluster::step::{Extract, Inspect};
use terrace_proto::cluster::{RaftLogId, RegionDescriptor, RegionState, StepReply, Survivor};
use terrace_raft::StoredReplica;

use crate::host::Host;
use crate::machine::Machine;

/// Lists this server's survivors of a region. It changes nothing.
pub(crate) async fn inspect(host: &Arc<Host>, id: RegionId, Inspect { table_id }: Inspect) -> Result<StepReply> {
    let mut reply = StepReply::default();
    let mut stored = Vec::from_iter(host.node.read_replica(id).await?.map(|replica| (String::new(), replica, false)));
    for name in host.node.set_aside_logs().await? {
        match host.node.read_set_aside_log(&name, id).await {
            Ok(log) => {
                let images =
                    log.other_snapshots.into_iter().filter(|(group, _)| group.0 != 0).filter_map(|(_, data)| {
                        terrace_proto::load::<RegionState>("a snapshot", data).ok()?.descriptor
                    });
                let of_table =
                    images.filter(|descriptor| descriptor.schema.as_ref().is_some_and(|it| it.table_id == table_id));
                reply.neighbours.extend(of_table.map(outline));
                if log.is_damaged && log.replica.is_none() {
                    reply.problems.push(format!("the log {name} is damaged, and has no intact snapshot of the region"));
                }
                stored.extend(log.replica.map(|replica| (name, replica, log.is_damaged)));
            }
            Err(error) => reply.problems.push(error.to_string()),
        }
    }
    for (log, replica, is_damaged) in stored {
        match replay(host, log, replica).await {
            Ok((machine, mut survivor)) => {
                survivor.state =
                    Some(RegionState { descriptor: machine.export().descriptor, ..RegionState::default() });
                if is_damaged {
                    survivor.problems.push("its log is damaged, so its last entries may be missing".into());
                }
                reply.survivors.push(survivor);
            }
            Err(error) => reply.problems.push(format!("a replica cannot be opened: {error}")),
        }
    }
    Ok(reply)
}

/// Writes one survivor's unflushed rows to files in the store, and returns its state. The survivor stays as it is.
pub(crate) async fn extract(host: &Arc<Host>, id: RegionId, Extract { log }: Extract) -> Result<StepReply> {
    let stored = match log.is_empty() {
        true => host.node.read_replica(id).await?,
        false => host.node.read_set_aside_log(&log, id).await?.replica,
    };
    let gone = || Error::unavailable(format!("{} no longer has that replica of region {id}", host.node.address()));
    let (machine, survivor) = replay(host, log, stored.ok_or_else(gone)?).await?;
    machine.flush_outside_raft(host.node.clock().guess_ms()).await?;
    let survivors = vec![Survivor { state: Some(machine.export()), ..survivor }];
    Ok(StepReply { survivors, ..StepReply::default() })
}

/// Applies a stored replica's commands to a machine of its own, as far as they can be applied. The survivor that it
/// returns has no state yet.
async fn replay(host: &Arc<Host>, log: String, stored: StoredReplica) -> Result<(Machine, Survivor)> {
    let machine = Machine::open(host, stored.snapshot)?;
    let mut survivor = Survivor { log, last: Some(stored.last), ..Survivor::default() };
    for (position, command) in stored.commands {
        match machine.apply_outside_raft(&position, command).await {
            Ok(child) => survivor.children.extend(child),
            Err(error) => {
                let index = position.index();
                survivor.problems.push(format!("its entries from {index} on cannot be applied: {error}"));
                survivor.last = survivor.last.map(|last| RaftLogId { index: index - 1, ..last });
                break;
            }
        }
        // Yield, so that a long replay does not delay the Raft pings that share this thread.
        tokio::task::coop::consume_budget().await;
    }
    Ok((machine, survivor))
}

/// An image with only what says where the region lies.
fn outline(RegionDescriptor { region_id, epoch, range, .. }: RegionDescriptor) -> RegionDescriptor {
    RegionDescriptor { region_id, epoch, range, ..RegionDescriptor::default() }
}
