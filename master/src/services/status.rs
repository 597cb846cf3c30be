//! Says in words what is wrong.

use std::sync::Arc;

use terrace_common::{ClusterId, KeyRange, Result, text};
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::TableRecord;
use terrace_proto::v1;

use super::servers;
use crate::catalog;
use crate::map::{Region, Seat};
use crate::office::Office;
use crate::plan::Situation;

const MOST_PROBLEMS: usize = 50;
/// The share of its memtable budget from which a server all but refuses writes.
const NEARLY_FULL: f64 = 0.95;

pub(super) async fn status(office: Arc<Office>, masters: Vec<String>, caller: Caller) -> Result<v1::StatusResponse> {
    office.listen().await;
    Ok(examine(&office, masters, &caller))
}

/// `masters` has the leader's address first. Tables that the caller may not read are only counted.
pub(crate) fn examine(office: &Office, mut masters: Vec<String>, caller: &Caller) -> v1::StatusResponse {
    let leading_master = masters.first().cloned().unwrap_or_default();
    masters.sort();
    let mut problems: Vec<_> =
        absent_masters(office).iter().map(|master| format!("master {master} is down or behind")).collect();
    let members = office.group.status().borrow().members.clone();
    let joining = members.iter().filter(|master| master.learner);
    problems.extend(joining.map(|master| format!("master {} is joining, and does not vote yet", master.address)));
    problems.extend(office.pulse.lock().store_failure.clone());
    problems.extend(office.damaged_files(|table| caller.may(Right::Read, table)));
    office.look(|situation| {
        let (down, up): (Vec<_>, Vec<_>) =
            servers::describe(situation).into_iter().partition(|it| it.state() == v1::server::State::Down);
        problems.extend(down.iter().map(|server| format!("region server {} is down", server.address)));
        let full = situation.map.servers.iter().filter(|(_, server)| server.disk_full && server.is_up(situation.now));
        problems.extend(
            full.filter_map(|(node, _)| situation.catalog.servers.get(&node.0)).map(|server| {
                format!("region server {} has a full disk, so its regions refuse writes", server.address)
            }),
        );
        problems.extend((up.is_empty() && down.is_empty()).then(|| "no region server has joined".to_owned()));
        for (address, vitals) in office.pulse.lock().vitals(situation) {
            if vitals.memtable_bytes as f64 > NEARLY_FULL * vitals.memtable_budget as f64 {
                problems.push(format!("region server {address} holds writes back, since its memtables are full"));
            }
        }
        problems.extend(crate::office::unadopted_tables(situation).iter().map(|id| {
            format!("the table with id {id} is yet to be taken into the catalog, and no file is collected until then")
        }));
        for (name, table) in situation.catalog.tables.iter().filter(|(name, _)| caller.may(Right::Read, name)) {
            problems.extend(
                table_problems(situation, table)
                    .into_iter()
                    .map(|problem| format!("table {}: {problem}", text::quote(name))),
            );
        }
        if problems.len() > MOST_PROBLEMS {
            let more = problems.drain(MOST_PROBLEMS..).count();
            problems.push(format!("and {more} more"));
        }
        v1::StatusResponse {
            cluster_id: ClusterId(situation.catalog.cluster_id).to_string(),
            leading_master,
            masters,
            servers_up: up.len() as u32,
            servers_down: down.len() as u32,
            tables: situation.catalog.tables.len() as u32,
            regions: situation.map.regions.len() as u64,
            problems,
        }
    })
}

pub(crate) fn absent_masters(office: &Office) -> Vec<String> {
    let (members, reachable) = (office.group.status().borrow().members.clone(), office.group.caught_up());
    let absent = members.into_iter().filter(|master| reachable.iter().all(|id| id.0 != master.replica_id));
    absent.map(|master| master.address).collect()
}

/// How many of a region's voters are up and running.
pub(crate) fn working_replicas(Situation { map, now, .. }: Situation, region: &Region) -> usize {
    let runs = |seat: &Seat| region.replica_in(seat).is_some_and(|replica| replica.failure.is_none());
    region.voters().filter(|seat| map.is_up(seat.node, now) && runs(seat)).count()
}

fn table_problems(situation: Situation, table: &TableRecord) -> Vec<String> {
    let Situation { map, now, .. } = situation;
    let (id, replicas) = (catalog::table_id(table), table.replicas as usize);
    if table.founders.iter().any(|founder| founder.members.is_empty()) {
        return vec![format!("it is waiting for {replicas} region servers")];
    }
    let regions: Vec<_> = map.overlapping(id, &KeyRange::all()).collect();
    let count =
        |what: &str, wrong: &dyn Fn(&Region) -> bool| match regions.iter().filter(|region| wrong(region)).count() {
            0 => None,
            count => Some(format!("{count} of {} regions {what}", regions.len())),
        };
    let generation = catalog::schema(table).generation;
    let failures = regions
        .iter()
        .flat_map(|region| region.replicas.iter().filter_map(|it| Some((region.id, it.failure.as_ref()?))));
    [
        map.chain(id).is_none().then(|| "no server reports some of its keys".to_owned()),
        count("have no leader", &|region| map.leader(region, now).is_none()),
        count(&format!("have fewer than {replicas} working replicas"), &|it| {
            working_replicas(situation, it) < replicas
        }),
        count("are being moved", &|region| region.seats.len() > replicas),
        count("are being merged", &|region| region.frozen.is_some()),
        count("have not taken the table's last change", &|region| {
            region.leader.is_some() && region.generation < generation
        }),
    ]
    .into_iter()
    .flatten()
    .chain(failures.map(|(region, failure)| format!("a replica of region {region} has stopped: {failure}")))
    .collect()
}
