//! The index of regions and servers, and how heartbeats update it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{ClusterVersion, Epoch, KeyRange, NodeId, RegionId, ReplicaId, TableId};
use terrace_env::time::Instant;
use terrace_proto::cluster::{Header, Heartbeat, NodeState, Report};

use super::region::{Peer, Region};

/// A server counts as down after this long without a heartbeat, which is four heartbeat intervals. That is soon enough
/// to stop sending clients to it, and a false alarm is cheap, since replicas are rebuilt only after `heal.after`.
const DOWN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct RegionMap {
    pub servers: HashMap<NodeId, ServerState>,
    /// By table and first key. A region that has split may still claim its old range, until it reports again.
    pub regions: BTreeMap<(TableId, Bytes), Region>,
    /// Replicas of regions that have ceased to exist, which the planner removes.
    pub orphans: HashMap<(NodeId, RegionId), ReplicaId>,
    /// Each region's key in `regions`.
    keys: HashMap<RegionId, (TableId, Bytes)>,
}

/// A server that has sent this master a full heartbeat.
#[derive(Debug)]
pub(crate) struct ServerState {
    pub last_heartbeat: Instant,
    /// Since when its heartbeats have arrived without a break or a restart.
    pub up_since: Instant,
    /// It is shutting down, and should be given nothing.
    pub leaving: bool,
    pub disk_full: bool,
    /// The newest cluster version that its binary supports.
    pub newest_version: ClusterVersion,
    pub state: NodeState,
    /// The number of its latest heartbeat. The numbers rise by one, so a gap shows that a heartbeat was lost.
    pub serial: u64,
    /// The regions that it has replicas of.
    hosted: HashSet<RegionId>,
}

impl ServerState {
    /// A binary of the first release reports only a full disk.
    pub fn is_sick(&self) -> bool {
        self.disk_full || !self.state.sickness.is_empty()
    }

    pub fn is_up(&self, now: Instant) -> bool {
        now.duration_since(self.last_heartbeat) < DOWN_TIMEOUT
    }
}

impl RegionMap {
    /// Applies a heartbeat, which is either *full* or has only the changes since the one before. If that earlier one
    /// was missed, this ignores the heartbeat, and returns true to ask for a full one.
    pub fn apply_heartbeat(&mut self, node: NodeId, heartbeat: Heartbeat, now: Instant) -> bool {
        let follows = |server: &ServerState| server.serial + 1 == heartbeat.serial;
        if !heartbeat.full && !self.servers.get(&node).is_some_and(follows) {
            return true;
        }
        let new = || ServerState {
            last_heartbeat: now,
            up_since: now,
            leaving: false,
            disk_full: false,
            newest_version: ClusterVersion::V1,
            state: NodeState::default(),
            serial: 0,
            hosted: HashSet::new(),
        };
        let server = self.servers.entry(node).or_insert_with(new);
        if !server.is_up(now) || heartbeat.serial < server.serial {
            server.up_since = now;
        }
        server.last_heartbeat = now;
        server.serial = heartbeat.serial;
        server.leaving = heartbeat.leaving;
        server.disk_full = heartbeat.disk_full;
        server.newest_version = Header::newest_version(heartbeat.header);
        server.state = heartbeat.state.unwrap_or_default();
        let mut gone: Vec<_> = heartbeat.gone_region_ids.into_iter().map(RegionId).collect();
        if heartbeat.full {
            let present: HashSet<_> = heartbeat.reports.iter().map(|report| RegionId(report.region_id)).collect();
            gone.extend(server.hosted.difference(&present));
        }
        gone.into_iter().for_each(|id| self.forget_replica(node, id));
        heartbeat.reports.into_iter().for_each(|report| self.apply_report(node, report, now));
        false
    }

    /// Applies the reports in a step's reply, which the server made after its heartbeat `serial`. They are ignored if a
    /// later heartbeat has overtaken the reply.
    pub fn apply_step_reply(&mut self, node: NodeId, serial: u64, reports: Vec<Report>, now: Instant) {
        if self.servers.get(&node).is_none_or(|server| server.serial <= serial) {
            reports.into_iter().for_each(|report| self.apply_report(node, report, now));
        }
    }

    /// Applies one replica's report, and marks as obsolete the regions that it proves to have been merged away.
    pub fn apply_report(&mut self, node: NodeId, report: Report, now: Instant) {
        let (id, table, epoch) = (RegionId(report.region_id), TableId(report.table_id), Epoch(report.epoch));
        // The keys are copied, since slices of the heartbeat would keep its whole buffer in memory.
        let range = report.range.as_ref().map_or_else(KeyRange::all, |range| KeyRange::new(&range.start, &range.end));
        let key = (table, range.start.clone());
        if let Some(server) = self.servers.get_mut(&node) {
            server.hosted.insert(id);
        }
        if self.region_for_key(table, &range.start).is_some_and(|holder| holder.id != id && holder.epoch > epoch) {
            self.orphans.insert((node, id), ReplicaId(report.replica_id));
            return;
        }
        if self.regions.get(&key).is_none_or(|known| known.id != id || known.epoch < epoch) {
            let covered =
                self.regions.range(key.clone()..).take_while(|((of, start), _)| *of == table && range.contains(start));
            let superseded = covered
                .filter(|(_, other)| other.id != id && (other.epoch < epoch || other.range.start == range.start));
            superseded.map(|(_, other)| other.id).collect::<Vec<_>>().into_iter().for_each(|id| self.mark_obsolete(id));
            self.keys.insert(id, key.clone());
        }
        self.regions.entry(key).or_insert_with(|| Region::new(id, table, now)).update(node, range, report, now);
    }

    pub fn forget_replica(&mut self, node: NodeId, id: RegionId) {
        self.orphans.remove(&(node, id));
        if let Some(server) = self.servers.get_mut(&node) {
            server.hosted.remove(&id);
        }
        if let Some(region) = self.region_mut(id) {
            region.set_replica(node, None);
            region.leader = region.leader.filter(|leader| *leader != node);
        }
    }

    pub fn forget_server(&mut self, node: NodeId) {
        let hosted = self.servers.remove(&node).map(|server| server.hosted).unwrap_or_default();
        hosted.into_iter().for_each(|id| self.forget_replica(node, id));
    }

    /// Removes a region that has ceased to exist. Its replicas become orphans.
    pub fn mark_obsolete(&mut self, id: RegionId) {
        if let Some(region) = self.keys.remove(&id).and_then(|key| self.regions.remove(&key)) {
            self.orphans.extend(region.replicas.iter().map(|replica| ((replica.node, id), replica.id)));
        }
    }

    pub fn region(&self, id: RegionId) -> Option<&Region> {
        self.regions.get(self.keys.get(&id)?)
    }

    pub fn region_mut(&mut self, id: RegionId) -> Option<&mut Region> {
        self.regions.get_mut(self.keys.get(&id)?)
    }

    pub fn region_for_key(&self, table: TableId, key: &Bytes) -> Option<&Region> {
        let (_, region) = self.regions.range(..=(table, key.clone())).next_back()?;
        (region.table == table && region.range.contains(key)).then_some(region)
    }

    /// The known regions that start in `range` or hold its first key, in key order.
    pub fn overlapping(&self, table: TableId, range: &KeyRange) -> impl DoubleEndedIterator<Item = &Region> + use<'_> {
        let first = self.region_for_key(table, &range.start).map_or(&range.start, |holder| &holder.range.start).clone();
        let end = if range.end.is_empty() {
            (TableId(table.0.saturating_add(1)), Bytes::new())
        } else {
            (table, range.end.clone().max(first.clone()))
        };
        self.regions.range((Bound::Included((table, first)), Bound::Excluded(end))).map(|(_, region)| region)
    }

    /// All of a table's regions in key order, provided that they cover every key and each names the next as its upper
    /// neighbour.
    pub fn contiguous_regions(&self, table: TableId) -> Option<Vec<&Region>> {
        let regions: Vec<_> = self.overlapping(table, &KeyRange::all()).collect();
        let whole = regions.first()?.range.start.is_empty() && regions.last()?.range.end.is_empty();
        (whole && regions.is_sorted_by(|lower, upper| lower.next == upper.id)).then_some(regions)
    }

    /// The size of a table's SSTs and memtables, as far as its regions have reported.
    pub fn table_bytes(&self, table: TableId) -> u64 {
        self.overlapping(table, &KeyRange::all()).map(Region::bytes).sum()
    }

    pub fn is_up(&self, node: NodeId, now: Instant) -> bool {
        self.servers.get(&node).is_some_and(|server| server.is_up(now))
    }

    /// The servers that are up.
    pub fn up_servers(&self, now: Instant) -> Vec<NodeId> {
        self.servers.iter().filter(|(_, server)| server.is_up(now)).map(|(node, _)| *node).collect()
    }

    /// How many of a region's voters have a replica that has not failed, on a server that is up.
    pub fn running_voters(&self, region: &Region, now: Instant) -> usize {
        let runs = |peer: &&Peer| {
            self.is_up(peer.node, now) && region.replica_of(peer).is_some_and(|replica| replica.failure.is_none())
        };
        region.voters().filter(runs).count()
    }

    /// The ids of all of a table's regions, if they are contiguous and each has a leader that is up.
    pub fn led_regions(&self, table: TableId, now: Instant) -> Option<Vec<RegionId>> {
        self.contiguous_regions(table)?.iter().map(|region| self.leader(region, now).map(|_| region.id)).collect()
    }

    /// A region's leader, if its server is up.
    pub fn leader(&self, region: &Region, now: Instant) -> Option<NodeId> {
        region.leader.filter(|leader| self.is_up(*leader, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(id: u64, epoch: u64, start: &str, end: &str, next_region_id: u64) -> Report {
        let range = Some(KeyRange::new(start, end).into());
        Report { region_id: id, table_id: 1, replica_id: 1, epoch, range, next_region_id, ..Report::default() }
    }

    #[test]
    fn reports_in_any_order_give_the_same_regions() {
        // 1 splits at m, takes 2 back in, and splits at m again.
        let history = [
            report(1, 1, "", "", 0),
            report(1, 2, "", "m", 2),
            report(2, 2, "m", "", 0),
            report(1, 3, "", "", 0),
            report(1, 4, "", "m", 3),
            report(3, 4, "m", "", 0),
        ];
        for mut order in 0..720 {
            let (mut map, mut left) = (RegionMap::default(), history.to_vec());
            while !left.is_empty() {
                let at = order % left.len();
                order /= left.len();
                map.apply_report(NodeId(left.len() as u64), left.remove(at), Instant::now());
            }
            let ids: Vec<_> = map.contiguous_regions(TableId(1)).unwrap().iter().map(|region| region.id.0).collect();
            assert_eq!(ids, [1, 3]);
            assert_eq!(map.orphans.keys().map(|(_, id)| id.0).collect::<Vec<_>>(), [2]);
        }
    }

    #[test]
    fn a_former_neighbour_does_not_make_the_regions_contiguous() {
        let mut map = RegionMap::default();
        map.apply_report(NodeId(1), report(1, 4, "", "m", 3), Instant::now());
        map.apply_report(NodeId(1), report(2, 2, "m", "", 0), Instant::now());
        assert!(map.contiguous_regions(TableId(1)).is_none());
    }

    #[test]
    fn a_late_reply_does_not_undo_a_heartbeat() {
        let (mut map, now, follower) = (RegionMap::default(), Instant::now(), report(1, 1, "", "", 0));
        let reports = vec![Report { leading: true, ..follower.clone() }];
        map.apply_heartbeat(NodeId(1), Heartbeat { serial: 5, full: true, reports, ..Heartbeat::default() }, now);
        for (serial, leader) in [(4, Some(NodeId(1))), (5, None)] {
            map.apply_step_reply(NodeId(1), serial, vec![follower.clone()], now);
            assert_eq!(map.region(RegionId(1)).unwrap().leader, leader);
        }
    }

    #[test]
    fn a_missed_heartbeat_is_noticed_and_a_full_one_drops_what_it_leaves_out() {
        let (mut map, now) = (RegionMap::default(), Instant::now());
        let heartbeat = |serial, full, reports| Heartbeat { serial, full, reports, ..Heartbeat::default() };
        assert!(map.apply_heartbeat(NodeId(1), heartbeat(1, false, vec![]), now));
        assert!(!map.apply_heartbeat(NodeId(1), heartbeat(2, true, vec![report(1, 1, "", "", 0)]), now));
        assert!(!map.apply_heartbeat(NodeId(1), heartbeat(3, false, vec![]), now));
        assert_eq!(map.region(RegionId(1)).unwrap().replicas.len(), 1);
        assert!(map.apply_heartbeat(NodeId(1), heartbeat(5, false, vec![]), now));
        assert!(!map.apply_heartbeat(NodeId(1), heartbeat(6, true, vec![]), now));
        assert!(map.region(RegionId(1)).unwrap().replicas.is_empty());
    }
}
