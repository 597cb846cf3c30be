use std::collections::HashMap;
use std::sync::Arc;

use terrace_common::{Error, NodeId, Result, text};
use terrace_proto::cluster::server_record::State;
use terrace_proto::v1;
use terrace_raft::Node;

use crate::catalog;
use crate::office::Office;
use crate::plan::{Fleet, Situation};

/// The region server at an address: the one that is up, if several nodes have had it.
pub(super) fn find(Situation { map, catalog, now, .. }: Situation, address: &str) -> Result<NodeId> {
    let nodes =
        catalog.servers.iter().filter(|(_, server)| server.address == address && server.state() != State::Removed);
    let node = nodes.map(|(node, _)| NodeId(*node)).max_by_key(|node| map.is_up(*node, now));
    node.ok_or_else(|| {
        Error::not_found(format!("there is no server at {}: see 'terrace server list'", text::quote(address)))
    })
}

/// One entry for each address.
pub(crate) fn describe(Situation { map, catalog, now, .. }: Situation) -> Vec<v1::Server> {
    let mut counts: HashMap<NodeId, (u32, u32)> = HashMap::new();
    for (region, seat) in map.regions.values().flat_map(|region| region.voters().map(move |seat| (region, seat))) {
        let (regions, leaders) = counts.entry(seat.node).or_default();
        (*regions, *leaders) = (*regions + 1, *leaders + u32::from(map.leader(region, now) == Some(seat.node)));
    }
    let mut servers = Vec::new();
    for (&node, record) in catalog.servers.iter().filter(|(_, record)| record.state() != State::Removed) {
        let state = match record.state() {
            _ if !map.is_up(NodeId(node), now) => v1::server::State::Down,
            State::Draining => v1::server::State::Draining,
            _ => v1::server::State::Up,
        };
        let (regions, leaders) = counts.get(&NodeId(node)).copied().unwrap_or_default();
        servers.push(v1::Server {
            address: record.address.clone(),
            state: state.into(),
            regions,
            leaders,
            zone: record.zone.clone(),
        });
    }
    servers.sort_by_key(|server| (server.address.clone(), server.state() == v1::server::State::Down));
    servers.dedup_by(|later, first| later.address == first.address);
    servers
}

pub(super) async fn list(office: Arc<Office>) -> Result<v1::ListServersResponse> {
    office.listen().await;
    Ok(v1::ListServersResponse { servers: office.look(describe) })
}

pub(super) async fn drain(office: Arc<Office>, request: v1::DrainServerRequest) -> Result<v1::DrainServerResponse> {
    office.listen().await;
    let node = office.look(|situation| find(situation, &request.address))?;
    match request.cancel {
        true => set_state(&office, 0, node, State::Active).await?,
        false => empty(&office, node, &request.address).await?,
    }
    Ok(v1::DrainServerResponse {})
}

pub(super) async fn remove(
    office: Arc<Office>,
    me: Node,
    request: v1::RemoveServerRequest,
) -> Result<v1::RemoveServerResponse> {
    office.listen().await;
    let masters = office.group.status().borrow().members.clone();
    let master = masters.iter().find(|master| me.address_of(master) == request.address);
    match (office.look(|situation| find(situation, &request.address)), master) {
        (Ok(node), _) if node == me.id() => {
            return Err(Error::invalid(format!("{} is a standalone server, and cannot be removed", request.address)));
        }
        (Ok(node), _) => {
            empty(&office, node, &request.address).await?;
            set_state(&office, request.request_id, node, State::Removed).await?;
            office.board.lock().map.forget_server(node);
        }
        (Err(_), Some(master)) => {
            office.edit(request.request_id, |_| Ok(())).await?;
            office.dismiss(master).await?;
        }
        (Err(_), None) if office.catalog().requests.contains(&request.request_id) => {}
        (Err(unknown), None) => return Err(unknown),
    }
    Ok(v1::RemoveServerResponse {})
}

/// Marks a server as draining if the others can take its replicas, and waits until they have.
async fn empty(office: &Office, node: NodeId, address: &str) -> Result<()> {
    office
        .edit(0, |catalog| {
            let others = office.look(|situation| {
                let fleet = Fleet::new(situation);
                fleet.takers() - usize::from(fleet.takes(node))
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
    let is_empty = |Situation { map, catalog, .. }: Situation| {
        let chains = catalog.tables.values().map(|table| map.chain(catalog::table_id(table)));
        let free = chains
            .into_iter()
            .all(|chain| chain.is_some_and(|chain| chain.iter().all(|region| region.seat_on(node).is_none())));
        free || catalog.servers.get(&node.0).is_none_or(|server| server.state() != State::Draining)
    };
    office.until_done("the drain", is_empty).await?;
    match office.catalog().servers.get(&node.0).map(|server| server.state()) {
        Some(State::Active) => Err(Error::invalid(format!("the drain of {address} has been cancelled"))),
        _ => Ok(()),
    }
}

async fn set_state(office: &Office, request_id: u64, node: NodeId, state: State) -> Result<()> {
    office
        .edit(request_id, |catalog| Ok(_ = catalog.servers.entry(node.0).and_modify(|server| server.set_state(state))))
        .await
}
