//! Each region server's health and load during one round of planning. Planned moves are counted as done, so that one
//! round does not send too much to the same server.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use terrace_common::{IdMap, NodeId};
use terrace_proto::cluster::server_record::State;

use super::view::ClusterView;
use crate::catalog::table_by_id;
use crate::map::{Peer, Region, ServerState};

/// The limit on the [cost](incoming_cost) of a server's learners, which is up to 64 replicas or about 1 GiB of fast
/// SSTs. A higher limit heals and balances faster, and leaves the server less bandwidth for its clients.
const MAX_INCOMING: u64 = 64;
/// Fetching this many bytes counts as much as creating one empty replica.
const INCOMING_UNIT_BYTES: u64 = 16 << 20;
/// How long a server must have been up before the balancer moves anything to it, so that one which keeps restarting
/// gets nothing. A node whose address another has taken is given up after the same time.
const MIN_STABLE_TIME: Duration = Duration::from_secs(3);

/// How long a region must have been hot before it is split or moved for its load, so that a short burst changes
/// nothing.
pub(super) const MIN_HOT_TIME: Duration = Duration::from_secs(5);

/// What the balancer evens out between servers. It is also an index into [`ServerLoad::totals`].
#[derive(Debug, Clone, Copy)]
pub(super) enum Metric {
    Replicas,
    Leaders,
    /// The load of the hot regions that have a replica on the server.
    ReplicaLoad,
    /// The load of the hot regions that the server leads.
    LeaderLoad,
}

const METRICS: [Metric; 4] = [Metric::Replicas, Metric::Leaders, Metric::ReplicaLoad, Metric::LeaderLoad];

#[derive(Debug)]
pub(super) struct ServerLoad {
    pub node: NodeId,
    /// The zone's number in this round. 0 means that the server has no zone, and so shares one with no other server.
    pub zone: usize,
    pub up: bool,
    /// Its replicas should be rebuilt elsewhere: it is draining, removed or replaced, or has been down for too long.
    pub is_evacuating: bool,
    /// It is up, the [occupant](occupants) of its address, and neither draining nor shutting down, and so can be given
    /// replicas and leaderships.
    pub accepts_replicas: bool,
    /// Its clock is wrong, so it should lead nothing.
    pub has_wrong_clock: bool,
    /// It cannot use the store or flush, or its disk is full or slow. It hands its leaderships over by itself, should be
    /// given none, and gets a replica only if no other server can take it.
    pub is_sick: bool,
    /// It accepts replicas, is not sick, and has been up for [`MIN_STABLE_TIME`].
    pub is_stable: bool,
    /// Indexed by [`Metric`].
    pub totals: [u64; 4],
    /// The total [cost](incoming_cost) of its learners.
    incoming: u64,
    /// How many leaderships it has been given in this round.
    pub transfers: u32,
}

pub(crate) struct ServerLoads<'a> {
    pub(super) view: ClusterView<'a>,
    pub(super) servers: Vec<ServerLoad>,
    /// For each [`Metric`], the cluster's total divided by the number of servers that accept replicas.
    pub(super) means: [f64; 4],
    /// Whether an evacuating server still has replicas.
    pub(super) is_healing: bool,
    /// Each node's index in `servers`.
    positions: IdMap<NodeId, usize>,
    /// The servers that have room for another learner, as pairs of a total and an index in `servers`, least loaded
    /// first. There is one list for [`Metric::Replicas`] and one for [`Metric::ReplicaLoad`], at index `metric / 2`,
    /// each by zone.
    with_room: [Vec<BTreeSet<(u64, usize)>>; 2],
    accepting_servers: usize,
}

impl<'a> ServerLoads<'a> {
    pub fn new(view: ClusterView<'a>) -> Self {
        Self::with_visitor(view, |_, _| {})
    }

    /// Also calls `visit` with each region, and with whether the region is *well placed*: it is not moving, its peers
    /// are in different zones on servers that accept replicas, and its leader's clock is right. The caller thus shares
    /// this pass over the map, where loading a region from memory costs more than all that is done with it.
    pub(super) fn with_visitor(view: ClusterView<'a>, mut visit: impl FnMut(&'a Region, bool)) -> Self {
        let ClusterView { map, catalog, policy, leading_since, now, .. } = view;
        let occupants = occupants(view);
        let mut zones = HashMap::from([("", 0)]);
        let mut servers = Vec::new();
        for (&node, record) in &catalog.servers {
            let node = NodeId(node);
            let reported = map.servers.get(&node);
            let is_active = record.state() == State::Active;
            let up = map.is_up(node, now) && record.state() != State::Removed;
            let silent_for =
                |time| !up && view.has_lasted(Some(reported.map_or(leading_since, |it| it.last_heartbeat)), time);
            let occupant = occupants.get(record.address.as_str()).copied();
            // If another node serves at this node's address, this node has lost its disk.
            let replaced = occupant.is_some() && silent_for(MIN_STABLE_TIME);
            let accepts_replicas = occupant == Some(node) && is_active && reported.is_some_and(|it| !it.leaving);
            let is_sick = reported.is_some_and(ServerState::is_sick);
            let is_stable =
                accepts_replicas && !is_sick && view.has_lasted(reported.map(|it| it.up_since), MIN_STABLE_TIME);
            let is_evacuating = !is_active || replaced || silent_for(policy.heal_after);
            let next_zone = zones.len();
            let zone = *zones.entry(record.zone.as_str()).or_insert(next_zone);
            let has_wrong_clock = reported.is_some_and(|it| !it.state.clock_problem.is_empty());
            servers.push(ServerLoad {
                node,
                zone,
                up,
                is_evacuating,
                accepts_replicas,
                has_wrong_clock,
                is_sick,
                is_stable,
                totals: [0; 4],
                incoming: 0,
                transfers: 0,
            });
        }
        let positions = servers.iter().enumerate().map(|(at, server)| (server.node, at)).collect();
        let accepting_servers = servers.iter().filter(|server| server.accepts_replicas).count();
        let with_room = std::array::from_fn(|_| vec![BTreeSet::new(); zones.len()]);
        let mut loads =
            Self { view, servers, means: [0.0; 4], is_healing: false, positions, with_room, accepting_servers };
        map.regions.values().for_each(|region| visit(region, loads.count(region)));
        loads.is_healing =
            loads.servers.iter().any(|server| server.is_evacuating && server.totals[Metric::Replicas as usize] > 0);
        for metric in METRICS {
            let total: u64 = loads.servers.iter().map(|server| server.totals[metric as usize]).sum();
            loads.means[metric as usize] = total as f64 / accepting_servers.max(1) as f64;
        }
        (0..loads.servers.len()).for_each(|at| loads.set_listed(at, true));
        loads
    }

    /// Adds a region to the servers' totals as it will be once its move or leader transfer is done. Otherwise each
    /// round until then would plan more of the same. Returns whether the region is well placed.
    fn count(&mut self, region: &Region) -> bool {
        let (load, moving) = (self.hot_load(region), region.moving);
        let is_claimed = || self.view.claimed.contains(&(region.id, None));
        let adding = moving.filter(|moving| region.peer_on(moving.to).is_none() && is_claimed());
        // The source stays if the region has no peer to spare, as when its table was given more replicas during the move.
        let has_surplus = || {
            table_by_id(self.view.catalog, region.table)
                .is_some_and(|table| region.peers.len() > table.replicas as usize)
        };
        let leaving = moving
            .filter(|moving| {
                adding.is_some() || region.peer_on(moving.to).is_some_and(|to| to.learner || has_surplus())
            })
            .and_then(|moving| moving.from);
        let successor = moving.filter(|_| leaving.is_some() && leaving == region.leader).map(|moving| moving.to);
        let leader = region.transfer_target.filter(|_| is_claimed()).or(successor).or(region.leader);
        let peers =
            region.peers.iter().map(|peer| (peer.node, peer.learner)).chain(adding.map(|moving| (moving.to, true)));
        // `zones` is a bit set. Zones whose numbers are equal modulo 64 are taken for one, which only makes the planner
        // examine the region.
        let (mut placed, mut zones) = (0, 0u64);
        for (node, learner) in peers.filter(|(node, _)| Some(*node) != leaving) {
            let Some(&at) = self.positions.get(&node) else { continue };
            let (server, leads) = (&mut self.servers[at], u64::from(leader == Some(node)));
            server.totals.iter_mut().zip([1, leads, load, leads * load]).for_each(|(total, more)| *total += more);
            server.incoming += if learner { incoming_cost(region) } else { 0 };
            let zone = u64::from(server.zone != 0) << (server.zone % 64);
            placed +=
                usize::from(server.accepts_replicas && zones & zone == 0 && !(server.has_wrong_clock && leads == 1));
            zones |= zone;
        }
        moving.is_none() && placed == region.peers.len()
    }

    /// A region's load if it has been hot for a while, and else 0.
    pub(super) fn hot_load(&self, region: &Region) -> u64 {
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

    pub fn is_sick(&self, node: NodeId) -> bool {
        self.server(node).is_some_and(|server| server.is_sick)
    }

    /// How many servers can be given replicas.
    pub fn accepting_servers(&self) -> usize {
        self.accepting_servers
    }

    /// Whether the region [works](Region::is_working), and all its peers are on servers that accept replicas.
    pub(super) fn is_healthy(&self, region: &Region) -> bool {
        region.is_working() && region.peers.iter().all(|peer| self.accepts_replicas(peer.node))
    }

    /// How many of `nodes` are in `zone`.
    pub(super) fn count_in_zone(&self, zone: usize, nodes: impl Iterator<Item = NodeId>) -> usize {
        if zone == 0 {
            0
        } else {
            nodes.filter(|node| self.server(*node).is_some_and(|server| server.zone == zone)).count()
        }
    }

    /// The least loaded of the servers that have room for a learner.
    pub(super) fn least_loaded(&self, metric: Metric) -> Option<&ServerLoad> {
        self.with_room[metric as usize / 2].iter().filter_map(BTreeSet::first).min().map(|&(_, at)| &self.servers[at])
    }

    /// The best server with room for one more learner: in the zone that has the fewest of the `staying` nodes, and then
    /// the least loaded. Also returns how many of `staying` are in that zone.
    pub(super) fn best_target(
        &self,
        metric: Metric,
        staying: impl Iterator<Item = NodeId> + Clone,
        excluded: impl Fn(&ServerLoad) -> bool,
    ) -> Option<(&ServerLoad, usize)> {
        let zones = self.with_room[metric as usize / 2].iter().enumerate();
        let best = zones.filter_map(|(zone, servers)| {
            let &(total, at) = servers.iter().find(|(_, at)| !excluded(&self.servers[*at]))?;
            Some((self.count_in_zone(zone, staying.clone()), total, at))
        });
        best.min().map(|(in_zone, _, at)| (&self.servers[at], in_zone))
    }

    /// Whether a healthy server that accepts replicas, with room or not, could take one of `region` in a zone that has fewer
    /// than `in_zone` of the `staying` nodes.
    pub(super) fn has_better_zone(
        &self,
        region: &Region,
        in_zone: usize,
        staying: impl Iterator<Item = NodeId> + Clone,
    ) -> bool {
        let is_better = |server: &ServerLoad| {
            server.accepts_replicas && !server.is_sick && self.count_in_zone(server.zone, staying.clone()) < in_zone
        };
        in_zone > 0 && self.servers.iter().any(|server| is_better(server) && region.peer_on(server.node).is_none())
    }

    /// Whether the region's cooldown has passed.
    pub(super) fn may_move(&self, region: &Region) -> bool {
        region.cooldown_until.is_none_or(|until| until <= self.view.now)
    }

    /// How many other voters are in a voter's zone.
    pub(super) fn same_zone_voters(&self, region: &Region, peer: &Peer) -> usize {
        let others = region.voters().filter(|other| *other != peer).map(|other| other.node);
        self.server(peer.node).map_or(0, |server| self.count_in_zone(server.zone, others))
    }

    /// Chooses the servers for a new region, the leader's first. `None` if there are too few.
    pub fn place(&mut self, replicas: usize) -> Option<Vec<NodeId>> {
        let mut nodes = Vec::new();
        while nodes.len() < replicas {
            let free = self.servers.iter().filter(|server| server.accepts_replicas && !nodes.contains(&server.node));
            let fit = |server: &&ServerLoad| {
                let in_zone = self.count_in_zone(server.zone, nodes.iter().copied());
                (server.is_sick, in_zone, server.totals[Metric::Replicas as usize])
            };
            nodes.push(free.min_by_key(fit)?.node);
        }
        nodes.sort_by_key(|node| {
            self.server(*node).map(|it| (it.is_sick, it.has_wrong_clock, it.totals[Metric::Leaders as usize]))
        });
        for (rank, node) in nodes.iter().enumerate() {
            self.update(*node, |server| {
                server.totals.iter_mut().zip([1, u64::from(rank == 0)]).for_each(|(it, more)| *it += more)
            });
        }
        Some(nodes)
    }

    /// Accounts for a planned move of a replica.
    pub(super) fn record_replica_move(&mut self, region: &Region, from: Option<NodeId>, to: NodeId) {
        self.shift([1, 0, self.hot_load(region), 0], from, to);
        self.update(to, |server| server.incoming += incoming_cost(region));
    }

    /// Accounts for a planned removal of a replica, so that a table which sheds replicas does so evenly.
    pub(super) fn record_replica_removal(&mut self, region: &Region, node: NodeId) {
        // The source of a move is not counted in the first place.
        if region.moving.is_none() {
            let total = Metric::Replicas as usize;
            self.update(node, |server| server.totals[total] = server.totals[total].saturating_sub(1));
        }
    }

    /// Accounts for a planned transfer of leadership.
    pub(super) fn record_leader_transfer(&mut self, region: &Region, to: NodeId) {
        self.shift([0, 1, 0, self.hot_load(region)], region.leader, to);
        self.update(to, |server| server.transfers += 1);
    }

    fn shift(&mut self, amounts: [u64; 4], from: Option<NodeId>, to: NodeId) {
        if let Some(from) = from {
            self.update(from, |server| {
                server.totals.iter_mut().zip(amounts).for_each(|(it, less)| *it = it.saturating_sub(less))
            });
        }
        self.update(to, |server| server.totals.iter_mut().zip(amounts).for_each(|(it, more)| *it += more));
    }

    fn update(&mut self, node: NodeId, change: impl FnOnce(&mut ServerLoad)) {
        if let Some(&at) = self.positions.get(&node) {
            self.set_listed(at, false);
            change(&mut self.servers[at]);
            self.set_listed(at, true);
        }
    }

    /// Adds a server to `with_room` if it has room, or removes it. It must be removed before its totals change.
    fn set_listed(&mut self, at: usize, is_listed: bool) {
        let server = &self.servers[at];
        for (zones, metric) in self.with_room.iter_mut().zip([Metric::Replicas, Metric::ReplicaLoad]) {
            let (set, entry) = (&mut zones[server.zone], (server.totals[metric as usize], at));
            if is_listed && server.accepts_replicas && server.incoming < MAX_INCOMING {
                set.insert(entry);
            } else {
                set.remove(&entry);
            }
        }
    }
}

/// The node that serves at each address. A server that restarts with an empty data directory is a new node, and its old
/// node still counts as up for a moment. They are one server, so only the one that came up last is listed.
fn occupants(view: ClusterView<'_>) -> HashMap<&str, NodeId> {
    let mut up = Vec::new();
    for (&node, record) in &view.catalog.servers {
        if let Some(server) = view.map.servers.get(&NodeId(node)).filter(|server| server.is_up(view.now)) {
            up.push((server.up_since, node, record.address.as_str()));
        }
    }
    up.sort_unstable();
    up.into_iter().map(|(_, node, address)| (address, NodeId(node))).collect()
}

/// The work of filling a new replica: 1, and 1 more for each [`INCOMING_UNIT_BYTES`] of fast SSTs.
fn incoming_cost(region: &Region) -> u64 {
    1 + region.fast_bytes / INCOMING_UNIT_BYTES
}
