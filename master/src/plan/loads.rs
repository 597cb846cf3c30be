//! The servers as one round of planning sees them: their health, and how much each carries.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use terrace_common::IdMap;
use terrace_common::NodeId;
use terrace_proto::cluster::server_record::State;

use super::view::ClusterView;
use crate::map::Region;

/// How much a server takes in at once: a replica counts 1, and 1 more for each 16 MiB of fast files.
const MAX_INCOMING: u64 = 64;
const INCOMING_UNIT_BYTES: u64 = 16 << 20;
/// How long a server must have been up before anything is moved to it for the sake of balance.
const MIN_STABLE_TIME: Duration = Duration::from_secs(3);

/// How long a region must have been hot.
pub(super) const MIN_HOT_TIME: Duration = Duration::from_secs(5);

/// What is evened out between servers.
#[derive(Debug, Clone, Copy)]
pub(super) enum Metric {
    Replicas,
    Leaders,
    /// The load of the hot regions that have a replica on the server, and of those that it leads.
    ReplicaLoad,
    LeaderLoad,
}

const METRICS: [Metric; 4] = [Metric::Replicas, Metric::Leaders, Metric::ReplicaLoad, Metric::LeaderLoad];

#[derive(Debug)]
pub(super) struct ServerLoad {
    pub node: NodeId,
    /// 0 is no zone, and clashes with none.
    pub zone: usize,
    pub up: bool,
    /// Its replicas should be replaced: it is being drained, or has been down for too long.
    pub is_evacuating: bool,
    /// It is up and staying, and so can be given replicas and leaders.
    pub accepts_replicas: bool,
    /// Its clock is wrong, so it should lead nothing.
    pub has_wrong_clock: bool,
    pub is_stable: bool,
    pub totals: [u64; 4],
    incoming: u64,
    /// How many leaderships it has been given in this round.
    pub transfers: u32,
}

pub(crate) struct ServerLoads<'a> {
    pub(super) view: ClusterView<'a>,
    pub(super) servers: Vec<ServerLoad>,
    /// Over the servers that take.
    pub(super) means: [f64; 4],
    /// Whether a server that has been given up on still has replicas.
    pub(super) is_healing: bool,
    positions: IdMap<NodeId, usize>,
    /// For replicas and for their load, and for each zone: the servers that have room, least loaded first.
    open: [Vec<BTreeSet<(u64, usize)>>; 2],
    takers: usize,
}

impl<'a> ServerLoads<'a> {
    pub fn new(view: ClusterView<'a>) -> Self {
        Self::with_visitor(view, |_, _| {})
    }

    /// Shows `visit` each region as it is counted, and whether its members are on servers that are staying, in
    /// different zones. Fetching a region from memory costs more than all that is done with it.
    pub(super) fn with_visitor(view: ClusterView<'a>, mut visit: impl FnMut(&'a Region, bool)) -> Self {
        let ClusterView { map, catalog, policy, leading_since, now, .. } = view;
        let in_use: BTreeSet<_> = catalog
            .servers
            .iter()
            .filter(|(node, _)| map.is_up(NodeId(**node), now))
            .map(|(_, it)| &it.address)
            .collect();
        let mut zones = HashMap::from([("", 0)]);
        let mut servers = Vec::new();
        for (&node, record) in &catalog.servers {
            let (node, count) = (NodeId(node), zones.len());
            let (heard, active) = (map.servers.get(&node), record.state() == State::Active);
            let up = map.is_up(node, now) && record.state() != State::Removed;
            let silent_for =
                |time| !up && view.has_lasted(Some(heard.map_or(leading_since, |it| it.last_heartbeat)), time);
            // Another data folder at its address means that it has lost its disk.
            let replaced = in_use.contains(&record.address) && silent_for(MIN_STABLE_TIME);
            let accepts_replicas = up && active && heard.is_some_and(|it| !it.leaving);
            let is_stable = accepts_replicas && view.has_lasted(heard.map(|it| it.up_since), MIN_STABLE_TIME);
            let (zone, is_evacuating) = (
                *zones.entry(record.zone.as_str()).or_insert(count),
                !active || replaced || silent_for(policy.heal_after),
            );
            let has_wrong_clock = heard.is_some_and(|it| !it.state.clock_problem.is_empty());
            servers.push(ServerLoad {
                node,
                zone,
                up,
                is_evacuating,
                accepts_replicas,
                has_wrong_clock,
                is_stable,
                totals: [0; 4],
                incoming: 0,
                transfers: 0,
            });
        }
        let positions = servers.iter().enumerate().map(|(at, server)| (server.node, at)).collect();
        let takers = servers.iter().filter(|server| server.accepts_replicas).count();
        let open = std::array::from_fn(|_| vec![BTreeSet::new(); zones.len()]);
        let mut loads = Self { view, servers, means: [0.0; 4], is_healing: false, positions, open, takers };
        map.regions.values().for_each(|region| visit(region, loads.count(region)));
        loads.is_healing =
            loads.servers.iter().any(|server| server.is_evacuating && server.totals[Metric::Replicas as usize] > 0);
        for metric in METRICS {
            let total: u64 = loads.servers.iter().map(|server| server.totals[metric as usize]).sum();
            loads.means[metric as usize] = total as f64 / takers.max(1) as f64;
        }
        (0..loads.servers.len()).for_each(|at| loads.set_open(at, true));
        loads
    }

    /// Counts a region as it will be once its move or its transfer is done. Otherwise each round until then would
    /// plan more of the same. Returns whether it is well placed.
    fn count(&mut self, region: &Region) -> bool {
        let (load, moving) = (self.load(region), region.moving);
        let is_claimed = || self.view.claimed.contains(&(region.id, None));
        let adding = moving.filter(|moving| region.peer_on(moving.to).is_none() && is_claimed());
        let leaving = moving
            .filter(|moving| adding.is_some() || region.peer_on(moving.to).is_some())
            .and_then(|moving| moving.from);
        let successor = moving.filter(|_| leaving.is_some() && leaving == region.leader).map(|moving| moving.to);
        let leader = region.transfer_target.filter(|_| is_claimed()).or(successor).or(region.leader);
        let peers =
            region.peers.iter().map(|peer| (peer.node, peer.learner)).chain(adding.map(|moving| (moving.to, true)));
        // Zones that share their low bits are taken for one here, which only costs a closer look.
        let (mut placed, mut zones) = (0, 0u64);
        for (node, learner) in peers.filter(|(node, _)| Some(*node) != leaving) {
            let Some(&at) = self.positions.get(&node) else { continue };
            let (server, leads) = (&mut self.servers[at], u64::from(leader == Some(node)));
            server.totals.iter_mut().zip([1, leads, load, leads * load]).for_each(|(carried, more)| *carried += more);
            server.incoming += if learner { incoming(region) } else { 0 };
            let zone = u64::from(server.zone != 0) << (server.zone % 64);
            placed +=
                usize::from(server.accepts_replicas && zones & zone == 0 && !(server.has_wrong_clock && leads == 1));
            zones |= zone;
        }
        moving.is_none() && placed == region.peers.len()
    }

    /// A region's load if it has been hot for a while, and else 0.
    pub(super) fn load(&self, region: &Region) -> u64 {
        if self.view.has_lasted(region.hot_since, MIN_HOT_TIME) { region.load } else { 0 }
    }

    pub(super) fn server(&self, node: NodeId) -> Option<&ServerLoad> {
        self.positions.get(&node).map(|&at| &self.servers[at])
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.server(node).is_some_and(|server| server.up)
    }

    /// Whether a server's replicas should be replaced.
    pub fn is_evacuating(&self, node: NodeId) -> bool {
        self.server(node).is_none_or(|server| server.is_evacuating)
    }

    /// Whether a server can be given replicas.
    pub fn accepts_replicas(&self, node: NodeId) -> bool {
        self.server(node).is_some_and(|server| server.accepts_replicas)
    }

    pub fn has_wrong_clock(&self, node: NodeId) -> bool {
        self.server(node).is_some_and(|server| server.has_wrong_clock)
    }

    /// How many servers can be given replicas.
    pub fn accepting_servers(&self) -> usize {
        self.takers
    }

    /// Whether every member votes, exists, and is on a server that is staying.
    pub(super) fn is_healthy(&self, region: &Region) -> bool {
        region.is_working() && region.peers.iter().all(|peer| self.accepts_replicas(peer.node))
    }

    /// How many of `nodes` are in `zone`.
    pub(super) fn in_zone(&self, zone: usize, nodes: impl Iterator<Item = NodeId>) -> usize {
        if zone == 0 {
            0
        } else {
            nodes.filter(|node| self.server(*node).is_some_and(|server| server.zone == zone)).count()
        }
    }

    /// Of the servers that have room for a replica.
    pub(super) fn least_loaded(&self, metric: Metric) -> Option<&ServerLoad> {
        self.open[metric as usize / 2].iter().filter_map(BTreeSet::first).min().map(|&(_, at)| &self.servers[at])
    }

    /// The best server with room for one more replica: in the zone that has fewest of `staying`, and then the
    /// one that carries least. Returns it with that number.
    pub(super) fn target(
        &self,
        metric: Metric,
        staying: impl Iterator<Item = NodeId> + Clone,
        excluded: impl Fn(&ServerLoad) -> bool,
    ) -> Option<(&ServerLoad, usize)> {
        let zones = self.open[metric as usize / 2].iter().enumerate();
        let best = zones.filter_map(|(zone, open)| {
            let &(carried, at) = open.iter().find(|(_, at)| !excluded(&self.servers[*at]))?;
            Some((self.in_zone(zone, staying.clone()), carried, at))
        });
        best.min().map(|(in_zone, _, at)| (&self.servers[at], in_zone))
    }

    /// Whether some server that takes replicas, with room or not, is in a zone that has fewer than `in_zone` of `staying`.
    pub(super) fn has_better_zone(
        &self,
        region: &Region,
        in_zone: usize,
        staying: impl Iterator<Item = NodeId> + Clone,
    ) -> bool {
        let is_better =
            |server: &ServerLoad| server.accepts_replicas && self.in_zone(server.zone, staying.clone()) < in_zone;
        in_zone > 0 && self.servers.iter().any(|server| is_better(server) && region.peer_on(server.node).is_none())
    }

    /// Chooses the servers for a new region, the leader's first. `None` if there are too few.
    pub fn place(&mut self, replicas: usize) -> Option<Vec<NodeId>> {
        let mut nodes = Vec::new();
        while nodes.len() < replicas {
            let free = self.servers.iter().filter(|server| server.accepts_replicas && !nodes.contains(&server.node));
            let fit = |server: &&ServerLoad| {
                (self.in_zone(server.zone, nodes.iter().copied()), server.totals[Metric::Replicas as usize])
            };
            nodes.push(free.min_by_key(fit)?.node);
        }
        nodes
            .sort_by_key(|node| self.server(*node).map(|it| (it.has_wrong_clock, it.totals[Metric::Leaders as usize])));
        for (rank, node) in nodes.iter().enumerate() {
            self.change(*node, |server| {
                server.totals.iter_mut().zip([1, u64::from(rank == 0)]).for_each(|(it, more)| *it += more)
            });
        }
        Some(nodes)
    }

    /// Accounts for a planned move of a replica.
    pub(super) fn record_replica_move(&mut self, region: &Region, from: Option<NodeId>, to: NodeId) {
        self.shift([1, 0, self.load(region), 0], from, to);
        self.change(to, |server| server.incoming += incoming(region));
    }

    /// Accounts for a planned transfer of leadership.
    pub(super) fn record_leader_transfer(&mut self, region: &Region, to: NodeId) {
        self.shift([0, 1, 0, self.load(region)], region.leader, to);
        self.change(to, |server| server.transfers += 1);
    }

    fn shift(&mut self, amounts: [u64; 4], from: Option<NodeId>, to: NodeId) {
        if let Some(from) = from {
            self.change(from, |server| {
                server.totals.iter_mut().zip(amounts).for_each(|(it, less)| *it = it.saturating_sub(less))
            });
        }
        self.change(to, |server| server.totals.iter_mut().zip(amounts).for_each(|(it, more)| *it += more));
    }

    fn change(&mut self, node: NodeId, change: impl FnOnce(&mut ServerLoad)) {
        if let Some(&at) = self.positions.get(&node) {
            self.set_open(at, false);
            change(&mut self.servers[at]);
            self.set_open(at, true);
        }
    }

    fn set_open(&mut self, at: usize, open: bool) {
        let server = &self.servers[at];
        for (zones, metric) in self.open.iter_mut().zip([Metric::Replicas, Metric::ReplicaLoad]) {
            let (set, entry) = (&mut zones[server.zone], (server.totals[metric as usize], at));
            if open && server.accepts_replicas && server.incoming < MAX_INCOMING {
                set.insert(entry);
            } else {
                set.remove(&entry);
            }
        }
    }
}

fn incoming(region: &Region) -> u64 {
    1 + region.fast_bytes / INCOMING_UNIT_BYTES
}
