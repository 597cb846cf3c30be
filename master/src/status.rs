//! Describes the cluster's health in sentences, for `terrace status`, the web page and the metrics.

use std::collections::{HashMap, HashSet};

use terrace_common::{ClusterId, ClusterVersion, KeyRange, NodeId, RegionId, text};
use terrace_env::clock::describe_gap;
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::{NodeState, TableRecord};
use terrace_proto::v1;

use crate::active::{ActiveMaster, unadopted_tables};
use crate::map::{Peer, Region};
use crate::plan::{ClusterView, lost_regions};
use crate::{backups, catalog, standby};

/// Further problems are only counted, so that an outage of a large cluster gives a report that can be read.
const MAX_PROBLEMS: usize = 50;
/// More lost regions than this are only counted, to keep the line readable.
const MAX_NAMED_REGIONS: usize = 20;
/// The share of its memtable budget above which a server is reported as holding writes back. It refuses them at 100%.
/// Pacing starts far lower, and is normal under load.
const MEMTABLE_FULL_RATIO: f64 = 0.95;

/// `masters` has the leader's address first. Tables that the caller may not read are only counted. The `unreachable`
/// region servers are reported as down, although their last heartbeats are recent.
pub(crate) fn cluster_status(
    active: &ActiveMaster,
    mut masters: Vec<String>,
    caller: &Caller,
    unreachable: &HashSet<NodeId>,
) -> v1::StatusResponse {
    let leading_master = masters.first().cloned().unwrap_or_default();
    masters.sort();
    let mut problems: Vec<_> =
        absent_masters(active).iter().map(|master| format!("master {master} is down or behind")).collect();
    let members = active.group.status().borrow().members.clone();
    let joining = members.iter().filter(|master| master.learner);
    problems.extend(joining.map(|master| format!("master {} is joining, and does not vote yet", master.address)));
    problems.extend(node_and_store_problems(active));
    problems.extend(active.suspects.describe_damaged(&active.state, &|table| caller.may(Right::Read, table)));
    let standbys = standby::list(active, caller);
    problems.extend(standbys.iter().filter_map(standby::describe_problem));
    active.state.with_view(|view| {
        let exited = unreachable.iter().filter_map(|node| view.catalog.servers.get(&node.0));
        let exited: HashSet<_> = exited.map(|server| &server.address).collect();
        let is_down =
            |server: &v1::Server| server.state() == v1::server::State::Down || exited.contains(&server.address);
        let (down, up): (Vec<_>, Vec<_>) = describe_servers(view).into_iter().partition(is_down);
        problems.extend(down.iter().map(|server| format!("region server {} is down", server.address)));
        problems.extend(sick_servers(view));
        problems.extend((up.is_empty() && down.is_empty()).then(|| "no region server has joined".to_owned()));
        for (address, stats) in active.stats.lock().server_stats(view) {
            if stats.memtable_bytes as f64 > MEMTABLE_FULL_RATIO * stats.memtable_budget as f64 {
                problems.push(format!("region server {address} holds writes back, since its memtables are full"));
            }
        }
        problems.extend(unadopted_tables(view).iter().map(|id| {
            format!("the table with id {id} is yet to be taken into the catalog, and no file is collected until then")
        }));
        for (name, table) in view.catalog.tables.iter().filter(|(name, _)| caller.may(Right::Read, name)) {
            problems.extend(
                table_problems(view, table, active.node.clock().guess_ms())
                    .into_iter()
                    .map(|problem| format!("table {}: {problem}", text::quote(name))),
            );
        }
        let schedules = backups::describe_schedules(view.catalog, active.node.clock().guess_ms(), caller);
        problems.extend(schedules.iter().filter_map(backups::schedule_problem));
        if problems.len() > MAX_PROBLEMS {
            let more = problems.drain(MAX_PROBLEMS..).count();
            problems.push(format!("and {more} more"));
        }
        let version = catalog::cluster_version(view.catalog);
        let upgrade_note = format!(
            "the cluster has version {version}, so servers can still go back to the old binary: \
             run 'terrace upgrade finish' once all have the new one"
        );
        let mut notes = Vec::from_iter((version < ClusterVersion::NEWEST).then_some(upgrade_note));
        notes.extend(outgrown_groups(view, caller));
        notes.extend(schedules.iter().filter_map(backups::schedule_note));
        v1::StatusResponse {
            cluster_version: version.0,
            notes,
            cluster_id: ClusterId(view.catalog.cluster_id).to_string(),
            leading_master,
            masters,
            servers_up: up.len() as u32,
            servers_down: down.len() as u32,
            tables: view.catalog.tables.len() as u32,
            regions: view.map.regions.len() as u64,
            problems,
            standbys,
        }
    })
}

/// Names the row groups that keep their regions above `split.size`. They are notes and not problems: such a region
/// serves as well as any, and a problem that lasts would stop every rolling restart.
fn outgrown_groups(ClusterView { map, catalog, policy, .. }: ClusterView, caller: &Caller) -> Vec<String> {
    let mut notes = Vec::new();
    for (name, table) in &catalog.tables {
        if table.schema.as_ref().is_none_or(|schema| schema.row_groups.is_none()) || !caller.may(Right::Read, name) {
            continue;
        }
        for region in map.overlapping(catalog::table_id(table), &KeyRange::all()) {
            if let Some(refusal) = region.split_refusal.as_ref().filter(|_| region.bytes() > policy.split_bytes) {
                let (name, size) = (text::quote(name), text::format_size(region.bytes()));
                notes.push(format!("table {name}: {refusal}, and at {size} it has outgrown split.size"));
            }
        }
    }
    if notes.len() > MAX_NAMED_REGIONS {
        let more = notes.drain(MAX_NAMED_REGIONS..).count();
        notes.push(format!("and {more} more row groups have outgrown split.size"));
    }
    notes
}

/// Leaves out a server that only cannot use the store, which [`node_and_store_problems`] tells from an outage.
fn sick_servers(ClusterView { map, catalog, now, .. }: ClusterView) -> Vec<String> {
    let mut problems = Vec::new();
    for (node, record) in &catalog.servers {
        let Some(server) = map.servers.get(&NodeId(*node)).filter(|server| server.is_up(now)) else { continue };
        if server.disk_full {
            problems.push(format!("region server {} has a full disk", record.address));
        } else if server.is_sick() && server.state.store_failure.is_empty() {
            problems.push(format!("region server {} {}", record.address, server.state.sickness));
        }
    }
    problems
}

/// The problems that each server reports of itself, and those that the leading master has with the store.
fn node_and_store_problems(active: &ActiveMaster) -> Vec<String> {
    let (health, masters) = {
        let stats = active.stats.lock();
        (stats.store.clone(), stats.masters.clone())
    };
    // If the leading master cannot use the store either, that is one problem and not one for each server.
    let store_failure = active.store.failure().map(|error| error.to_string()).or(health.write_failure);
    let mut problems = Vec::from_iter(store_failure.clone());
    problems
        .extend(health.collection_failure.map(|failure| format!("unused files are not being collected: {failure}")));
    let mut describe = |name: String, state: &NodeState, is_leaving: bool| {
        let cut_off = !state.store_failure.is_empty() && store_failure.is_none();
        let can_use_store = state.store_failure.is_empty() && store_failure.is_none();
        let sentences = [
            (!state.clock_problem.is_empty(), state.clock_problem.clone()),
            (cut_off, format!("cannot use the store: {}", state.store_failure)),
            (can_use_store && !state.archive_problem.is_empty(), state.archive_problem.clone()),
            (state.served_corrupt, "has just met corrupt data in a call: run 'terrace verify'".to_owned()),
            (is_leaving, "is shutting down".to_owned()),
        ];
        problems.extend(sentences.into_iter().filter(|(holds, _)| *holds).map(|(_, rest)| format!("{name} {rest}")));
    };
    // A standalone server is described below, as a region server.
    if !active.state.catalog().servers.contains_key(&active.node.id().0) {
        let own = NodeState::new(active.node.cluster_version(), active.node.clock(), None);
        describe(format!("master {}", active.node.address()), &own, false);
    }
    for (address, identity) in masters {
        describe(format!("master {address}"), &identity.state.unwrap_or_default(), false);
    }
    active.state.with_view(|ClusterView { map, catalog, now, .. }| {
        for (node, record) in &catalog.servers {
            if let Some(server) = map.servers.get(&NodeId(*node)).filter(|server| server.is_up(now)) {
                describe(format!("region server {}", record.address), &server.state, server.leaving);
            }
        }
    });
    problems
}

/// Whether a region that has a leader has a running voter which could not take over at once.
pub(crate) fn is_lagging(ClusterView { map, now, .. }: ClusterView, region: &Region) -> bool {
    let lags = |peer: &Peer| {
        let running = region.replica_of(peer).filter(|it| it.failure.is_none() && map.is_up(peer.node, now));
        running.is_some_and(|replica| replica.is_catching_up || !region.caught_up.contains(&peer.id.0))
    };
    map.leader(region, now).is_some() && region.voters().any(lags)
}

/// The addresses of the masters that are down, or have not caught up with the leader's log.
pub(crate) fn absent_masters(active: &ActiveMaster) -> Vec<String> {
    let (members, reachable) = (active.group.status().borrow().members.clone(), active.group.caught_up());
    let absent = members.into_iter().filter(|master| reachable.iter().all(|id| id.0 != master.replica_id));
    absent.map(|master| master.address).collect()
}

/// How many of a region's voters are running on servers that are up.
pub(crate) fn working_replicas(view: ClusterView, region: &Region) -> usize {
    view.map.running_voters(region, view.now)
}

fn table_problems(view: ClusterView, table: &TableRecord, now_ms: u64) -> Vec<String> {
    let ClusterView { map, now, .. } = view;
    let (id, replicas) = (catalog::table_id(table), table.replicas as usize);
    if table.initial_regions.iter().any(|region| region.members.is_empty()) {
        return vec![format!("it is waiting for {replicas} region servers")];
    }
    let regions: Vec<_> = map.overlapping(id, &KeyRange::all()).collect();
    let count =
        |what: &str, wrong: &dyn Fn(&Region) -> bool| match regions.iter().filter(|region| wrong(region)).count() {
            0 => None,
            count => Some(format!("{count} of {} regions {what}", regions.len())),
        };
    let generation = catalog::schema(table).generation;
    let has_surplus = |region: &Region| region.moving.is_none() && region.voters().count() > replicas;
    let failures = regions
        .iter()
        .flat_map(|region| region.replicas.iter().filter_map(|it| Some((region.id, it.failure.as_ref()?))));
    let led = || regions.iter().filter(|region| map.leader(region, now).is_some());
    let job_failure = led().find_map(|region| region.job_failure.as_deref()).unwrap_or_default();
    let clock_lead = describe_gap(led().map(|it| it.future_clock_ms).max().unwrap_or(0).saturating_sub(now_ms));
    [
        map.contiguous_regions(id).is_none().then(|| "no server reports some of its keys".to_owned()),
        table.closing.as_ref().map(|_| "it is being dropped or renamed, and serves nothing".to_owned()),
        describe_lost(&lost_regions(view, table)),
        count("have no leader", &|region| map.leader(region, now).is_none()),
        count(&format!("have fewer than {replicas} working replicas"), &|it| working_replicas(view, it) < replicas),
        count("have replicas that have not caught up", &|region| is_lagging(view, region)),
        count(&format!("have failing background jobs, such as: {job_failure}"), &|region| {
            region.job_failure.is_some() && map.leader(region, now).is_some()
        }),
        count(&format!("have clocks up to {clock_lead} in the future: run 'terrace clock reset'"), &|region| {
            region.future_clock_ms != 0 && map.leader(region, now).is_some()
        }),
        count("are having their clocks reset, and take no writes", &|region| region.is_resetting_clock),
        count("are being moved", &|region| region.peers.len() > replicas && !has_surplus(region)),
        count(&format!("still have more replicas than {replicas}"), &has_surplus),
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

fn describe_lost(lost: &[RegionId]) -> Option<String> {
    let named = lost.iter().take(MAX_NAMED_REGIONS).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    let regions = match lost.len() {
        0 => return None,
        1 => format!("region {named}"),
        2..=MAX_NAMED_REGIONS => format!("regions {named}"),
        count => format!("regions {named} and {} more", count - MAX_NAMED_REGIONS),
    };
    Some(format!(
        "most replicas of {regions} are out of reach: bring their servers back, or else see 'terrace region salvage'"
    ))
}

/// The region servers, one for each address. Where several nodes have had an address, one that is up is preferred.
pub(crate) fn describe_servers(ClusterView { map, catalog, now, .. }: ClusterView) -> Vec<v1::Server> {
    let mut counts: HashMap<NodeId, (u32, u32)> = HashMap::new();
    for (region, peer) in map.regions.values().flat_map(|region| region.voters().map(move |peer| (region, peer))) {
        let (regions, leaders) = counts.entry(peer.node).or_default();
        *regions += 1;
        *leaders += u32::from(map.leader(region, now) == Some(peer.node));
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
