//! The handlers that list, drain and remove servers.

use std::sync::Arc;

use terrace_common::{Error, NodeId, Result, text};
use terrace_proto::cluster::server_record::State;
use terrace_proto::v1;

use crate::active::ActiveMaster;
use crate::catalog;
use crate::plan::{ClusterView, ServerLoads};
use crate::status::describe_servers;

/// The region server at an address: the one that was heard from last, if several nodes have had it.
pub(super) fn find(ClusterView { map, catalog, .. }: ClusterView, address: &str) -> Result<NodeId> {
    let nodes =
        catalog.servers.iter().filter(|(_, server)| server.address == address && server.state() != State::Removed);
    let node =
        nodes.map(|(node, _)| NodeId(*node)).max_by_key(|node| map.servers.get(node).map(|it| it.last_heartbeat));
    node.ok_or_else(|| {
        Error::not_found(format!("there is no server at {}: see 'terrace server list'", text::quote(address)))
    })
}

pub(super) async fn list(active: Arc<ActiveMaster>) -> Result<v1::ListServersResponse> {
    active.state.wait_for_first_heartbeats().await;
    Ok(v1::ListServersResponse { servers: active.state.with_view(describe_servers) })
}

pub(super) async fn drain(
    active: Arc<ActiveMaster>,
    request: v1::DrainServerRequest,
) -> Result<v1::DrainServerResponse> {
    active.state.wait_for_first_heartbeats().await;
    let node = active.state.with_view(|view| find(view, &request.address))?;
    if request.cancel {
        set_state(&active, 0, node, State::Active).await?;
    } else {
        drain_and_wait(&active, node, &request.address).await?;
    }
    Ok(v1::DrainServerResponse {})
}

pub(super) async fn remove(
    active: Arc<ActiveMaster>,

    request: v1::RemoveServerRequest,
) -> Result<v1::RemoveServerResponse> {
    active.state.wait_for_first_heartbeats().await;
    let masters = active.group.status().borrow().members.clone();
    let master = masters.iter().find(|master| active.node.address_of(master) == request.address);
    match (active.state.with_view(|view| find(view, &request.address)), master) {
        (Ok(node), _) if node == active.node.id() => {
            return Err(Error::invalid(format!("{} is a standalone server, and cannot be removed", request.address)));
        }
        (Ok(node), _) => {
            drain_and_wait(&active, node, &request.address).await?;
            set_state(&active, request.request_id, node, State::Removed).await?;
            active.state.lock().map.forget_server(node);
        }
        (Err(_), Some(master)) => {
            active.writer.record_request(request.request_id).await?;
            active.masters.remove_master(master).await?;
        }
        (Err(_), None) if active.state.catalog().requests.contains(&request.request_id) => {}
        (Err(unknown), None) => return Err(unknown),
    }
    Ok(v1::RemoveServerResponse {})
}

/// Marks a server as draining, provided that the others can take its replicas, and waits until they have.
async fn drain_and_wait(active: &ActiveMaster, node: NodeId, address: &str) -> Result<()> {
    active.writer.edit(0, |catalog| {
            let others = active.state.with_view(|view| {
                let loads = ServerLoads::new(view);
                loads.accepting_servers() - usize::from(loads.accepts_replicas(node))
            });
            if let Some((name, table)) = catalog.tables.iter().find(|(_, table)| table.replicas as usize > others) {
                let (name, replicas) = (text::quote(name), table.replicas);
                return Err(Error::invalid(format!(
                    "cannot drain {address}: table {name} keeps {replicas} replicas, and only {others} other servers could hold them"
                )));
            }
            catalog.servers.entry(node.0).and_modify(|server| server.set_state(State::Draining));
            Ok(())
        })
        .await?;
    let is_empty = |ClusterView { map, catalog, .. }: ClusterView| {
        let mut tables = catalog.tables.values().map(|table| map.contiguous_regions(catalog::table_id(table)));
        let free = tables
            .all(|regions| regions.is_some_and(|regions| regions.iter().all(|region| region.peer_on(node).is_none())));
        free || catalog.servers.get(&node.0).is_none_or(|server| server.state() != State::Draining)
    };
    active.state.wait_until_done("the drain", is_empty).await?;
    match active.state.catalog().servers.get(&node.0).map(|server| server.state()) {
        Some(State::Active) => Err(Error::invalid(format!("the drain of {address} has been cancelled"))),
        _ => Ok(()),
    }
}

async fn set_state(active: &ActiveMaster, request_id: u64, node: NodeId, state: State) -> Result<()> {
    active
        .writer
        .edit(request_id, |catalog| {
            catalog.servers.entry(node.0).and_modify(|server| server.set_state(state));
            Ok(())
        })
        .await
}
