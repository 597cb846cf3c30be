//! A region server's part in salvaging a region that has lost its majority.
//!
//! A *survivor* is a stored replica of the region, either in this node's log or in an old log that the node has set
//! aside. The server replays a survivor's entries outside Raft.

use std::sync::Arc;

use terrace_common::{Error, RegionId, Result};
use terrace_proto::cluster::step::{Extract, Inspect};
use terrace_proto::cluster::{RaftLogId, RegionDescriptor, RegionState, StepReply, Survivor};
use terrace_raft::{GroupId, StoredReplica};

use crate::host::{Host, MASTER_GROUP};
use crate::machine::Machine;

/// Lists this server's survivors of a region. It changes nothing.
pub(crate) async fn inspect(host: &Arc<Host>, id: RegionId, Inspect { table_id }: Inspect) -> Result<StepReply> {
    let mut reply = StepReply::default();
    // Each survivor with the name of its log, which is empty for the current one, and whether that log is damaged.
    let mut stored = Vec::from_iter(
        host.server.node.read_replica(GroupId(id.0)).await?.map(|replica| (String::new(), replica, false)),
    );
    for name in host.server.node.set_aside_logs().await? {
        match host.server.node.read_set_aside_log(&name, GroupId(id.0)).await {
            Ok(log) => {
                let descriptors =
                    log.other_snapshots.into_iter().filter(|(group, _)| *group != MASTER_GROUP).filter_map(
                        |(_, data)| terrace_proto::decode_stored::<RegionState>("a snapshot", data).ok()?.descriptor,
                    );
                let of_table = descriptors
                    .filter(|descriptor| descriptor.schema.as_ref().is_some_and(|it| it.table_id == table_id));
                reply.neighbours.extend(of_table.map(without_contents));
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
    let stored = if log.is_empty() {
        host.server.node.read_replica(GroupId(id.0)).await?
    } else {
        host.server.node.read_set_aside_log(&log, GroupId(id.0)).await?.replica
    };
    let gone =
        || Error::unavailable(format!("{} no longer has that replica of region {id}", host.server.node.address()));
    let (machine, survivor) = replay(host, log, stored.ok_or_else(gone)?).await?;
    machine.flush_outside_raft(host.server.node.clock().guess_ms()).await?;
    let survivors = vec![Survivor { state: Some(machine.export()), ..survivor }];
    Ok(StepReply { survivors, ..StepReply::default() })
}

/// Applies a stored replica's commands to a machine of its own, as far as they can be applied. The survivor that it
/// returns has no state yet.
async fn replay(host: &Arc<Host>, log: String, stored: StoredReplica) -> Result<(Machine, Survivor)> {
    let machine = host.open_machine(stored.snapshot)?;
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

/// Keeps only the fields that say which keys the region holds, and since when.
fn without_contents(RegionDescriptor { region_id, epoch, range, .. }: RegionDescriptor) -> RegionDescriptor {
    RegionDescriptor { region_id, epoch, range, ..RegionDescriptor::default() }
}
