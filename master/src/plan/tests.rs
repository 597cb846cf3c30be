//! Tests of the planner, on the simulated cluster.

use std::collections::HashSet;
use std::time::Duration;

use terrace_common::{NodeId, RegionId, ReplicaId};
use terrace_proto::cluster::Freeze;
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::step::split::Place;

use super::loads::{MIN_HOT_TIME, Metric, ServerLoads};
use super::simulation::{Cluster, simulate};
use super::{Action, plan};
use crate::map::{Move, Peer, Region, Replica};

/// Regions on these servers, each led by its first.
fn cluster(zones: &[&str], regions: &[&[u64]]) -> Cluster {
    let mut cluster = Cluster::new(zones.iter().copied());
    (0..).zip(regions).for_each(|(n, nodes)| cluster.add_region(n, n as usize + 1 == regions.len(), nodes));
    cluster.advance(Duration::from_secs(10));
    cluster
}

fn region(cluster: &mut Cluster, id: u64) -> &mut Region {
    cluster.map.region_mut(RegionId(id)).unwrap()
}

fn nodes(cluster: &mut Cluster, id: u64) -> Vec<u64> {
    let region = region(cluster, id);
    assert!(region.peers.iter().all(|peer| !peer.learner));
    let mut nodes: Vec<_> = region.peers.iter().map(|peer| peer.node.0).collect();
    nodes.sort_unstable();
    nodes
}

fn actions(cluster: &Cluster) -> Vec<(u64, Action)> {
    plan(cluster.view()).into_iter().map(|(id, action)| (id.0, action)).collect()
}

#[test]
fn new_servers_get_their_share_with_few_moves_and_then_all_is_quiet() {
    let simulation = simulate(30, 3000);
    assert!(simulation.replica_spread <= 0.1 && simulation.leader_spread <= 0.1, "{simulation:?}");
    // The three new servers' share is 900.
    assert!((800..1100).contains(&simulation.replica_moves), "{simulation:?}");
}

#[test]
fn a_dead_server_is_replaced_after_the_set_time_and_not_before() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    cluster.down.insert(NodeId(2));
    cluster.advance(cluster.policy.heal_after - Duration::from_secs(1));
    assert_eq!(actions(&cluster), []);
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 1, 3]);
}

#[test]
fn a_server_that_returns_with_an_empty_disk_is_refilled_at_once() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    cluster.catalog.servers.get_mut(&3).unwrap().address = "server2".into();
    cluster.down.insert(NodeId(2));
    cluster.advance(Duration::from_secs(3));
    assert_eq!(actions(&cluster), [(0, Action::AddLearner(Move { from: Some(NodeId(2)), to: NodeId(3) }))]);
}

#[test]
fn a_server_that_has_just_returned_with_an_empty_disk_counts_once() {
    for (old, new) in [(2, 3), (3, 2)] {
        let mut cluster = cluster(&[""; 4], &[&[0, 1, old]]);
        cluster.catalog.servers.get_mut(&new).unwrap().address = format!("server{old}");
        cluster.map.servers.get_mut(&NodeId(new)).unwrap().up_since = cluster.now;
        let mut loads = ServerLoads::new(cluster.view());
        assert!(loads.is_up(NodeId(old)) && !loads.accepts_replicas(NodeId(old)));
        assert_eq!(loads.accepting_servers(), 3);
        assert_eq!(loads.place(4), None);
    }
}

#[test]
fn a_drained_leader_ends_with_nothing() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2], &[1, 0, 3]]);
    cluster.catalog.servers.get_mut(&0).unwrap().set_state(State::Draining);
    cluster.run_until_quiet();
    assert_eq!([nodes(&mut cluster, 0), nodes(&mut cluster, 1)], [[1, 2, 3], [1, 2, 3]]);
    assert!(cluster.map.regions.values().flat_map(|region| &region.replicas).all(|replica| replica.node != NodeId(0)));
}

#[test]
fn the_only_spare_server_replaces_a_dead_voter_and_not_a_draining_one() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    cluster.catalog.servers.get_mut(&1).unwrap().set_state(State::Draining);
    cluster.down.insert(NodeId(2));
    cluster.advance(cluster.policy.heal_after);
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 1, 3]);
}

/// One region, whose voter on server 1 is being drained, and whose voter on server 2 is down but not yet lost.
fn draining_beside_a_down_voter(servers: usize) -> Cluster {
    let mut cluster = cluster(&vec![""; servers], &[&[0, 1, 2]]);
    cluster.catalog.servers.get_mut(&1).unwrap().set_state(State::Draining);
    cluster.down.insert(NodeId(2));
    cluster.advance(Duration::from_secs(3));
    cluster
}

#[test]
fn the_only_spare_server_replaces_a_down_voter_and_the_drain_ends_once_that_returns() {
    let mut cluster = draining_beside_a_down_voter(4);
    cluster.run_until_quiet();
    assert!(!ServerLoads::new(cluster.view()).is_evacuating(NodeId(2)));
    assert_eq!(nodes(&mut cluster, 0), [0, 1, 3]);
    cluster.down.clear();
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 2, 3]);
}

#[test]
fn a_drain_leaves_a_down_voter_alone_if_a_server_is_left_to_replace_it() {
    let mut cluster = draining_beside_a_down_voter(5);
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 2, 3]);
}

#[test]
fn a_region_sheds_a_down_voter_before_a_draining_one() {
    let mut cluster = draining_beside_a_down_voter(5);
    cluster.catalog.tables.get_mut("t").unwrap().replicas = 2;
    assert_eq!(actions(&cluster), [(0, Action::SetVoters(vec![ReplicaId(1), ReplicaId(2)]))]);
}

#[test]
fn a_failed_replica_is_rebuilt_on_its_own_server_if_there_is_no_other() {
    let mut cluster = cluster(&[""; 3], &[&[0, 1, 2]]);
    let failed = Replica { failure: Some("damaged".into()), ..region(&mut cluster, 0).replicas[2].clone() };
    region(&mut cluster, 0).set_replica(failed.node, Some(failed));
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 1, 2]);
    assert!(region(&mut cluster, 0).replicas.iter().all(|replica| replica.failure.is_none()));
}

#[test]
fn a_new_number_of_replicas_is_reached_with_zones_kept_and_servers_even() {
    let placements: [&[u64]; 6] = [&[0, 2, 4], &[1, 3, 5], &[2, 4, 0], &[3, 5, 1], &[4, 0, 2], &[5, 1, 3]];
    let mut cluster = cluster(&["a", "a", "b", "b", "c", "c"], &placements.repeat(4));
    cluster.policy.balance = false;
    for (replicas, zones) in [(5, 3), (3, 3), (2, 2), (1, 1), (3, 3)] {
        cluster.catalog.tables.get_mut("t").unwrap().replicas = replicas;
        cluster.run_until_quiet();
        let mut counts = [0u32; 6];
        for id in 0..24 {
            let nodes = nodes(&mut cluster, id);
            assert_eq!(nodes.len(), replicas as usize);
            assert_eq!(HashSet::<_>::from_iter(nodes.iter().map(|node| node / 2)).len(), zones, "{nodes:?}");
            nodes.iter().for_each(|node| counts[*node as usize] += 1);
        }
        assert!(counts.iter().all(|count| count.abs_diff(4 * replicas) <= 2), "{replicas}: {counts:?}");
    }
}

#[test]
fn a_region_that_sheds_a_replica_keeps_its_leader_and_those_that_have_caught_up() {
    for lagging in [2, 3] {
        let mut cluster = cluster(&[""; 3], &[&[2, 1, 0]]);
        cluster.catalog.tables.get_mut("t").unwrap().replicas = 2;
        region(&mut cluster, 0).caught_up.retain(|id| *id != lagging);
        assert_eq!(actions(&cluster), [(0, Action::SetVoters(vec![ReplicaId(1), ReplicaId(5 - lagging)]))]);
    }
}

#[test]
fn replicas_spread_over_zones_and_stay_so() {
    let mut cluster = cluster(&["a", "a", "a", "b", "c"], &[&[0u64, 1, 2][..]; 12]);
    cluster.run_until_quiet();
    for id in 0..12 {
        assert_eq!(nodes(&mut cluster, id)[1..], [3, 4]);
    }
}

#[test]
fn hot_regions_are_spread_by_load() {
    let mut cluster = cluster(&[""; 3], &[&[0, 1, 2], &[0, 1, 2], &[0, 1, 2], &[1, 0, 2], &[1, 0, 2], &[2, 0, 1]]);
    for id in 0..3 {
        let now = cluster.now;
        (region(&mut cluster, id).load, region(&mut cluster, id).hot_since) = (5000, Some(now));
    }
    cluster.advance(MIN_HOT_TIME);
    cluster.run_until_quiet();
    let leaders: HashSet<_> = (0..3).map(|id| region(&mut cluster, id).leader).collect();
    assert_eq!(leaders.len(), 3);
}

#[test]
fn a_region_in_its_cooldown_is_not_balanced() {
    let mut cluster = cluster(&[""; 3], &[&[0, 1, 2], &[0, 1, 2]]);
    assert_eq!(actions(&cluster), [(0, Action::Transfer(ReplicaId(2)))]);
    let until = Some(cluster.now + Duration::from_secs(1));
    cluster.map.regions.values_mut().for_each(|region| region.cooldown_until = until);
    assert_eq!(actions(&cluster), []);
}

#[test]
fn transfers_that_are_under_way_are_not_planned_again() {
    let mut cluster = cluster(&[""; 3], &[&[0u64, 1, 2][..]; 9]);
    let (planned, now) = (actions(&cluster), cluster.now);
    assert_eq!(planned.len(), 6);
    for (id, action) in planned {
        cluster.claimed.extend(action.claims(RegionId(id)));
        action.record_start(region(&mut cluster, id), now);
    }
    assert_eq!(actions(&cluster), []);
}

#[test]
fn large_and_hot_regions_split_and_small_idle_neighbours_merge() {
    let mut cluster = cluster(&[""; 3], &[&[0, 1, 2], &[1, 2, 0], &[2, 0, 1], &[0, 1, 2], &[1, 2, 0]]);
    let (policy, now) = (cluster.policy, cluster.now);
    region(&mut cluster, 0).slow_bytes = policy.split_bytes + 1;
    let hot = region(&mut cluster, 1);
    (hot.load, hot.hot_since, hot.idle_since) = (policy.split_load + 1, Some(now), None);
    assert_eq!(actions(&cluster), [(0, Action::Split(Place::Size))]);
    cluster.advance(policy.merge_after);
    cluster.policy.balance = false;
    assert_eq!(
        actions(&cluster),
        [(0, Action::Split(Place::Size)), (1, Action::Split(Place::Load)), (3, Action::Merge(RegionId(2)))]
    );
}

#[test]
fn a_frozen_region_thaws_only_once_its_neighbour_cannot_take_it() {
    let mut cluster = cluster(&[""; 3], &[&[0, 1, 2], &[1, 2, 0]]);
    region(&mut cluster, 1).frozen = Some(Freeze { target_epoch: 1 });
    assert_eq!(actions(&cluster), [(1, Action::Merge(RegionId(0)))]);
    region(&mut cluster, 0).epoch.0 = 2;
    assert_eq!(actions(&cluster), [(1, Action::Thaw)]);
    // The neighbour has absorbed the region and split again, and the new region has not reported yet.
    region(&mut cluster, 0).next = RegionId(9);
    assert_eq!(actions(&cluster), []);
}

#[test]
fn only_the_promotion_of_a_learner_completes_a_move() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    let region = region(&mut cluster, 0);
    region.peers.push(Peer { id: ReplicaId(9), node: NodeId(3), learner: true });
    let to = NodeId(3);
    assert_eq!(region.move_completed_by(&[1, 2].map(ReplicaId)), None);
    assert_eq!(region.move_completed_by(&[1, 2, 9].map(ReplicaId)), Some(Move { from: Some(NodeId(2)), to }));
    assert_eq!(region.move_completed_by(&[1, 2, 3, 9].map(ReplicaId)), Some(Move { from: None, to }));
    region.moving = Some(Move { from: region.leader, to });
    assert_eq!(region.move_completed_by(&[1, 2, 3, 9].map(ReplicaId)), region.moving);
}

/// The replicas that the balancer counts on each server.
fn counted_replicas(cluster: &Cluster) -> Vec<u64> {
    ServerLoads::new(cluster.view()).servers.iter().map(|server| server.totals[Metric::Replicas as usize]).collect()
}

#[test]
fn a_move_is_over_once_its_learner_has_replaced_another_voter() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    cluster.apply(RegionId(0), Action::AddLearner(Move { from: Some(NodeId(1)), to: NodeId(3) }));
    assert_eq!(counted_replicas(&cluster), [1, 0, 1, 1]);
    cluster.down.insert(NodeId(2));
    cluster.advance(cluster.policy.heal_after);
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 1, 3]);
    assert_eq!(region(&mut cluster, 0).moving, None);
    assert_eq!(counted_replicas(&cluster), [1, 1, 0, 1]);
}

#[test]
fn the_move_of_a_leader_goes_on_after_its_learner_is_promoted() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    cluster.apply(RegionId(0), Action::AddLearner(Move { from: Some(NodeId(0)), to: NodeId(3) }));
    let voters = region(&mut cluster, 0).peers.iter().map(|peer| peer.id).collect();
    cluster.apply(RegionId(0), Action::SetVoters(voters));
    assert_eq!(counted_replicas(&cluster), [0, 1, 1, 1]);
}

#[test]
fn the_source_of_a_move_counts_again_if_its_table_keeps_it_as_a_further_replica() {
    let mut cluster = cluster(&[""; 4], &[&[0, 1, 2]]);
    cluster.apply(RegionId(0), Action::AddLearner(Move { from: Some(NodeId(1)), to: NodeId(3) }));
    cluster.catalog.tables.get_mut("t").unwrap().replicas = 4;
    cluster.run_until_quiet();
    assert_eq!(nodes(&mut cluster, 0), [0, 1, 2, 3]);
    assert_eq!(counted_replicas(&cluster), [1, 1, 1, 1]);
}

fn make_sick(cluster: &mut Cluster, node: u64) {
    cluster.map.servers.get_mut(&NodeId(node)).unwrap().state.sickness = "has a slow disk".into();
}

#[test]
fn a_sick_server_is_given_no_leadership_and_no_replica_until_it_is_well() {
    let mut cluster = cluster(&[""; 4], &[&[0u64, 1, 2][..]; 12]);
    [2, 3].into_iter().for_each(|node| make_sick(&mut cluster, node));
    cluster.run_until_quiet();
    let leaders =
        |cluster: &Cluster| HashSet::from_iter(cluster.map.regions.values().filter_map(|it| Some(it.leader?.0)));
    assert_eq!(leaders(&cluster), HashSet::from([0, 1]));
    assert!((0..12).all(|id| nodes(&mut cluster, id) == [0, 1, 2]));
    let placed = super::ServerLoads::new(cluster.view()).place(3).unwrap();
    assert!(placed[0].0 < 2 && placed[1].0 < 2, "{placed:?}");

    cluster.map.servers.values_mut().for_each(|server| server.state.sickness.clear());
    cluster.run_until_quiet();
    assert_eq!(leaders(&cluster), HashSet::from([0, 1, 2, 3]));
}

#[test]
fn a_lost_replica_is_rebuilt_on_a_sick_server_only_if_there_is_no_other() {
    for (servers, rebuilt_on) in [(5, 4), (4, 3)] {
        let mut cluster = cluster(&vec![""; servers], &[&[0, 1, 2]]);
        make_sick(&mut cluster, 3);
        cluster.down.insert(NodeId(2));
        cluster.advance(cluster.policy.heal_after);
        cluster.run_until_quiet();
        assert_eq!(nodes(&mut cluster, 0), [0, 1, rebuilt_on]);
    }
}
