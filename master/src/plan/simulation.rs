//! Runs the planner against a made-up cluster in which every step succeeds at once.

use std::collections::HashSet;
use std::time::Duration;

use terrace_common::{KeyRange, NodeId, RegionId, ReplicaId};
use terrace_env::time::Instant;
use terrace_proto::cluster::{Catalog, Heartbeat, Member, Report, Schema, ServerRecord, TableRecord};

use super::{Action, Fleet, Situation, plan};
use crate::Policy;
use crate::map::{Map, Region, Replica, Seat};
use crate::office::REST;

/// The simulated time from one round to the next.
const ROUND: Duration = Duration::from_secs(1);

/// How the planner fared.
#[derive(Debug, Clone, Copy)]
pub struct Simulation {
    pub rounds: u32,
    pub slowest_round: Duration,
    pub replica_moves: u64,
    pub leader_transfers: u64,
    /// How far the most uneven server ends up from the mean, as a share of the mean.
    pub replica_spread: f64,
    pub leader_spread: f64,
}

/// Places regions of three replicas on nine tenths of the servers, in three zones, and lets the planner bring
/// in the rest. It needs at least three of the former.
pub fn simulate(servers: u64, regions: u64) -> Simulation {
    let mut cluster = Cluster::new((0..servers).map(|n| ["a", "b", "c"][n as usize % 3]));
    let per_zone = (servers * 9 / 10 / 3).max(1);
    for n in 0..regions {
        let random = |salt: u64| {
            (n * 4 + salt).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
        };
        let mut nodes: Vec<_> = (0..3).map(|zone| random(zone) % per_zone * 3 + zone).collect();
        nodes.rotate_left(random(3) as usize % 3);
        cluster.add_region(n, n + 1 == regions, &nodes);
    }
    let mut simulation = cluster.settle();
    let fleet = Fleet::new(cluster.situation());
    let spread = |measure: usize| {
        let deviations =
            fleet.servers.iter().map(|server| (server.carries[measure] as f64 / fleet.means[measure] - 1.0).abs());
        deviations.fold(0.0, f64::max)
    };
    (simulation.replica_spread, simulation.leader_spread) = (spread(0), spread(1));
    simulation
}

/// Servers and regions are numbered from 0, and the one table has three replicas.
pub(super) struct Cluster {
    pub map: Map,
    pub catalog: Catalog,
    pub policy: Policy,
    pub down: HashSet<NodeId>,
    pub now: Instant,
    started: Instant,
    pub claimed: HashSet<super::Claim>,
}

impl Cluster {
    pub fn new<'a>(zones: impl IntoIterator<Item = &'a str>) -> Self {
        let record =
            |(n, zone): (u64, &str)| (n, ServerRecord { address: format!("server{n}"), zone: zone.into(), state: 0 });
        let schema = Some(Schema { table_id: 1, generation: 1, ..Schema::default() });
        let tables = [("t".into(), TableRecord { schema, replicas: 3, ..TableRecord::default() })].into();
        let catalog = Catalog { servers: (0..).zip(zones).map(record).collect(), tables, ..Catalog::default() };
        let (map, down, claimed, now) = (Map::default(), HashSet::new(), HashSet::new(), Instant::now());
        let mut cluster = Self { map, catalog, policy: Policy::default(), down, now, started: now, claimed };
        for &node in cluster.catalog.servers.keys() {
            cluster.map.hear(NodeId(node), Heartbeat { full: true, ..Heartbeat::default() }, now);
        }
        cluster
    }

    /// The first of `nodes` leads.
    pub fn add_region(&mut self, n: u64, last: bool, nodes: &[u64]) {
        let end = if last { Vec::new() } else { (n + 1).to_be_bytes().to_vec() };
        let range = KeyRange::new(if n == 0 { Vec::new() } else { n.to_be_bytes().to_vec() }, end);
        let members: Vec<_> = (1..)
            .zip(nodes)
            .map(|(replica_id, &node_id)| Member { replica_id, node_id, ..Member::default() })
            .collect();
        for member in &members {
            let report = Report {
                region_id: n,
                table_id: 1,
                replica_id: member.replica_id,
                epoch: 1,
                range: Some(range.clone().into()),
                next_region_id: n + 1,
                generation: 1,
                members: members.clone(),
                members_index: 1,
                leading: member.replica_id == 1,
                warm: true,
                caught_up: members.iter().map(|member| member.replica_id).collect(),
                ..Report::default()
            };
            self.map.report(NodeId(member.node_id), report, self.now);
        }
    }

    pub fn situation(&self) -> Situation<'_> {
        let Self { map, catalog, policy, claimed, .. } = self;
        Situation { map, catalog, policy, claimed, listening_since: self.started, now: self.now }
    }

    pub fn pass(&mut self, time: Duration) {
        self.now += time;
        self.map
            .servers
            .iter_mut()
            .filter(|(node, _)| !self.down.contains(node))
            .for_each(|(_, server)| server.heard = self.now);
    }

    /// Plans and acts until a whole rest has passed with nothing to do.
    pub fn settle(&mut self) -> Simulation {
        let (rounds, slowest_round, replica_moves, leader_transfers, replica_spread, leader_spread) =
            Default::default();
        let mut result =
            Simulation { rounds, slowest_round, replica_moves, leader_transfers, replica_spread, leader_spread };
        let mut was_quiet = false;
        loop {
            let started = Instant::now();
            let actions = plan(self.situation());
            result.slowest_round = result.slowest_round.max(started.elapsed());
            if actions.is_empty() && was_quiet {
                return result;
            }
            (result.rounds, was_quiet) = (result.rounds + 1, actions.is_empty());
            for (id, action) in actions {
                result.replica_moves += u64::from(matches!(action, Action::AddLearner(_)));
                result.leader_transfers += u64::from(matches!(action, Action::Transfer(_)));
                self.act(id, action);
            }
            self.pass(if was_quiet { REST } else { ROUND });
        }
    }

    fn act(&mut self, id: RegionId, action: Action) {
        let now = self.now;
        let region: &mut Region = self.map.region_mut(id).expect("no region is merged away");
        let before = region.seats.clone();
        region.note(&action, now + REST);
        match action {
            Action::Create(node, id) => {
                region.set_replica(node, Some(Replica { id, node, warm: true, is_catching_up: false, failure: None }))
            }
            Action::Remove(node, _) => region.set_replica(node, None),
            Action::AddLearner(to) => region.seats.push(Seat { id: region.next_replica(), node: to.to, learner: true }),
            Action::RemoveLearner(id) => region.seats.retain(|seat| seat.id != id),
            Action::SetVoters(voters) => {
                region.seats.retain(|seat| voters.contains(&seat.id));
                region.seats.iter_mut().for_each(|seat| seat.learner = false);
            }
            Action::Transfer(to) => {
                region.leader = region.seats.iter().find(|seat| seat.id == to).map(|seat| seat.node)
            }
            other => unreachable!("nothing here calls for {other:?}"),
        }
        if region.seats != before {
            let seats = std::mem::take(&mut region.seats);
            region.set_seats(seats, region.members_index + 1, now);
        }
        region.caught_up = region.replicas.iter().map(|replica| replica.id).map(|ReplicaId(id)| id).collect();
    }
}
