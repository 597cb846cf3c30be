//! Runs the planner against a made-up cluster in which every step succeeds at once.

use std::collections::HashSet;
use std::time::Duration;

use terrace_common::{KeyRange, NodeId, RegionId, ReplicaId};
use terrace_env::time::Instant;
use terrace_proto::cluster::{Catalog, Heartbeat, Member, Report, Schema, ServerRecord, TableRecord};

use super::action::{Action, BALANCE_COOLDOWN, Claim};
use super::loads::{Metric, ServerLoads};
use super::planner::plan;
use super::view::ClusterView;
use crate::map::{Peer, Region, RegionMap, Replica};
use crate::options::Policy;

/// The simulated time from one round to the next.
const ROUND: Duration = Duration::from_secs(1);

/// The result of [`simulate`].
#[derive(Debug, Clone, Copy, Default)]
pub struct Simulation {
    pub rounds: u32,
    pub slowest_round: Duration,
    pub replica_moves: u64,
    pub leader_transfers: u64,
    /// How far the most uneven server ends up from the mean, as a share of the mean.
    pub replica_spread: f64,
    pub leader_spread: f64,
}

/// Places regions of three replicas on nine tenths of the servers, in three zones, and lets the planner balance them
/// over all servers. Those nine tenths must be at least three servers.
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
    let mut simulation = cluster.run_until_quiet();
    let loads = ServerLoads::new(cluster.view());
    let spread = |metric: Metric| {
        let deviations = loads
            .servers
            .iter()
            .map(|server| (server.totals[metric as usize] as f64 / loads.means[metric as usize] - 1.0).abs());
        deviations.fold(0.0, f64::max)
    };
    simulation.replica_spread = spread(Metric::Replicas);
    simulation.leader_spread = spread(Metric::Leaders);
    simulation
}

/// A simulated cluster. Servers and regions are numbered from 0, and the one table has three replicas.
pub(crate) struct Cluster {
    pub map: RegionMap,
    pub catalog: Catalog,
    pub policy: Policy,
    pub down: HashSet<NodeId>,
    pub now: Instant,
    started: Instant,
    pub claimed: HashSet<Claim>,
}

impl Cluster {
    pub fn new<'a>(zones: impl IntoIterator<Item = &'a str>) -> Self {
        let record =
            |(n, zone): (u64, &str)| (n, ServerRecord { address: format!("server{n}"), zone: zone.into(), state: 0 });
        let schema = Some(Schema { table_id: 1, generation: 1, ..Schema::default() });
        let tables = [("t".into(), TableRecord { schema, replicas: 3, ..TableRecord::default() })].into();
        let catalog = Catalog { servers: (0..).zip(zones).map(record).collect(), tables, ..Catalog::default() };
        let (map, down, claimed, now) = (RegionMap::default(), HashSet::new(), HashSet::new(), Instant::now());
        let mut cluster = Self { map, catalog, policy: Policy::default(), down, now, started: now, claimed };
        for &node in cluster.catalog.servers.keys() {
            cluster.map.apply_heartbeat(NodeId(node), Heartbeat { full: true, ..Heartbeat::default() }, now);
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
            self.map.apply_report(NodeId(member.node_id), report, self.now);
        }
    }

    pub fn view(&self) -> ClusterView<'_> {
        let Self { map, catalog, policy, claimed, .. } = self;
        ClusterView { map, catalog, policy: *policy, claimed, leading_since: self.started, now: self.now }
    }

    /// Advances the clock. Every server that is not `down` sends a heartbeat.
    pub fn advance(&mut self, time: Duration) {
        self.now += time;
        self.map
            .servers
            .iter_mut()
            .filter(|(node, _)| !self.down.contains(node))
            .for_each(|(_, server)| server.last_heartbeat = self.now);
    }

    /// Plans and applies actions until a whole cooldown has passed with nothing to do.
    pub fn run_until_quiet(&mut self) -> Simulation {
        let mut result = Simulation::default();
        let mut was_quiet = false;
        loop {
            let started = Instant::now();
            let actions = plan(self.view());
            result.slowest_round = result.slowest_round.max(started.elapsed());
            if actions.is_empty() && was_quiet {
                return result;
            }
            result.rounds += 1;
            was_quiet = actions.is_empty();
            for (id, action) in actions {
                result.replica_moves += u64::from(matches!(action, Action::AddLearner(_)));
                result.leader_transfers += u64::from(matches!(action, Action::Transfer(_)));
                self.apply(id, action);
            }
            self.advance(if was_quiet { BALANCE_COOLDOWN } else { ROUND });
        }
    }

    pub(super) fn apply(&mut self, id: RegionId, action: Action) {
        let now = self.now;
        let region: &mut Region = self.map.region_mut(id).expect("no region is merged away");
        let before = region.peers.clone();
        action.record_start(region, now + BALANCE_COOLDOWN);
        match action {
            Action::Create(node, id) => {
                region.set_replica(node, Some(Replica { id, node, warm: true, is_catching_up: false, failure: None }))
            }
            Action::Remove(node, _) => region.set_replica(node, None),
            Action::AddLearner(moving) => {
                region.peers.push(Peer { id: region.next_replica(), node: moving.to, learner: true })
            }
            Action::RemoveLearner(id) => region.peers.retain(|peer| peer.id != id),
            Action::SetVoters(voters) => {
                region.peers.retain(|peer| voters.contains(&peer.id));
                region.peers.iter_mut().for_each(|peer| peer.learner = false);
            }
            Action::Transfer(to) => {
                region.leader = region.peers.iter().find(|peer| peer.id == to).map(|peer| peer.node)
            }
            other => unreachable!("nothing here calls for {other:?}"),
        }
        if region.peers != before {
            let peers = std::mem::replace(&mut region.peers, before);
            region.set_peers(peers, region.members_index + 1, now);
        }
        region.caught_up = region.replicas.iter().map(|replica| replica.id).map(|ReplicaId(id)| id).collect();
    }
}
