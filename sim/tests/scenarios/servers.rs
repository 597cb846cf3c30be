//! Servers come and go, and replicas follow.

use std::collections::HashSet;

use terrace_client::{Family, NewTable, RegionInfo, ServerState};
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Header, IdentifyRequest, JoinRequest};
use terrace_sim::{Cluster, LOG_DIRECTORY, Role, Server, eventually, scenario, until};

use crate::support::{Load, UNBALANCED, arm_on, cluster, expect, fill, reached_on, refuses, standalone};

fn avoid(server: &Server) -> impl Fn(&[RegionInfo]) -> bool {
    |regions| regions.iter().all(|it| it.replicas.len() == 3 && !it.replicas.contains(&server.address))
}

#[test]
fn replicas_spread_over_zones_once_there_are_enough() {
    scenario(async || {
        let cluster = Cluster::new(&[]);
        cluster.add(Role::Master);
        for zone in ["a", "a", "a", "b"] {
            cluster.add(Role::RegionServer).arguments.lock().zone = zone.into();
        }
        cluster.start_all().await;
        let table = cluster.table("t", &["m"]).await;
        let (load, b) = (Load::start(&table), &cluster.region_servers()[3]);
        assert!(cluster.regions(&table).await.iter().all(|region| region.replicas.contains(&b.address)));

        let c = cluster.add(Role::RegionServer);
        c.arguments.lock().zone = "c".into();
        c.start().await;
        let spread =
            |it: &RegionInfo| it.replicas.len() == 3 && [b, &c].iter().all(|one| it.replicas.contains(&one.address));
        cluster.regions_when(&table, "a replica in each zone", |regions| regions.iter().all(spread)).await;
        load.verify().await;
    });
}

#[test]
fn a_new_server_gets_its_share_of_replicas_and_leaders() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let table = cluster.table("t", &["c", "e", "g", "i", "k", "m", "o", "q", "s", "u", "x"]).await;
        let load = Load::start(&table);
        cluster.grow(0, 1).await;
        eventually("balance", async || {
            let servers = cluster.client().list_servers().await.unwrap();
            let even = servers.iter().all(|server| server.regions == 9 && (2..=4).contains(&server.leaders));
            if even { Ok(()) } else { Err(format!("{servers:?}")) }
        })
        .await;
        load.verify().await;
    });
}

#[test]
fn a_dead_server_is_replaced_and_drops_its_replicas_when_it_returns() {
    scenario(async || {
        let cluster = cluster(1, 4, &["heal.after=1s", UNBALANCED]).await;
        let table = cluster.table("t", &["e", "m", "t"]).await;
        let (mut load, dead) = (Load::start(&table), cluster.leader(&table, "a").await);
        load.advance().await;
        table.flush().await.unwrap();
        dead.kill();
        cluster.regions_when(&table, "healing", avoid(&dead)).await;
        cluster.leader(&table, "a").await.kill();
        load.advance().await;
        table.flush().await.unwrap();

        // The returning server can replace the second dead one only after it has dropped its own old replicas.
        dead.start().await;
        let refilled = |it: &RegionInfo| it.replicas.len() == 3 && it.replicas.contains(&dead.address);
        cluster.regions_when(&table, "healing", |regions| regions.iter().all(refilled)).await;
        load.verify().await;
    });
}

#[test]
fn servers_rejoin_by_themselves_with_an_empty_disk_or_a_damaged_log() {
    scenario(async || {
        let cluster = cluster(3, 3, &[]).await;
        let table = cluster.table("t", &["m"]).await;
        let mut load = Load::start(&table);
        load.advance().await;
        // In the end no server has the log that it began with.
        for (at, pair) in cluster.masters().into_iter().zip(cluster.region_servers()).enumerate() {
            for server in [&pair.0, &pair.1] {
                server.kill();
                if at == 1 {
                    let disk = server.host.disk().files();
                    assert!(disk.flip_bit(&disk.files_under(LOG_DIRECTORY)[0], 50));
                } else {
                    server.wipe_disk();
                }
                server.start().await;
                assert_eq!(server.log().contains("rejoins as a new one"), at == 1);
            }
            until("the new replicas", async || {
                let servers = cluster.client().list_servers().await.unwrap();
                servers.iter().all(|it| it.regions == 2) && pair.1.metric("memtable_bytes").await > 0
            })
            .await;
            cluster.wait_healthy().await;
            load.advance().await;
        }
        load.verify().await;
        let status = cluster.client().status().await.unwrap();
        assert_eq!((status.masters.len(), status.servers_up, status.servers_down), (3, 3, 0));
    });
}

#[test]
fn a_server_is_drained_and_removed_whether_it_is_up_or_down() {
    scenario(async || {
        let cluster = cluster(1, 5, &[UNBALANCED]).await;
        let (table, client, servers) =
            (cluster.table("t", &["e", "m", "t"]).await, cluster.client(), cluster.region_servers());
        let (load, up, down) = (Load::start(&table), &servers[0], &servers[1]);
        client.create_table(NewTable::new("single").family(Family::new("f")).replicas(1)).await.unwrap();
        let single = client.table("single");
        fill(&single, 0..10).await;
        client.move_region(cluster.regions(&single).await[0].id, &up.address, None).await.unwrap();
        let state =
            async || client.list_servers().await.unwrap().iter().find(|it| it.address == up.address).map(|it| it.state);
        client.drain_server(&up.address).await.unwrap();
        let regions = cluster.regions(&table).await;
        assert!(avoid(up)(&regions) && state().await == Some(ServerState::Draining));
        let relocate = async || client.move_region(regions[0].id, &up.address, None).await;
        refuses(relocate().await, "drained");
        client.cancel_drain(&up.address).await.unwrap();
        relocate().await.unwrap();

        client.remove_server(&up.address).await.unwrap();
        assert!(up.exit().await.is_err() && state().await.is_none());
        assert!(up.start_expecting_error().await.contains("has been removed"));
        client.move_region(cluster.regions(&single).await[0].id, &servers[2].address, None).await.unwrap();
        down.kill();
        client.remove_server(&down.address).await.unwrap();
        let regions = cluster.regions(&table).await;
        assert!(avoid(up)(&regions) && avoid(down)(&regions));
        expect(&single, 0..10).await;
        cluster.wait_healthy().await;
        load.verify().await;
    });
}

#[test]
fn all_region_servers_come_back_at_other_addresses() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let table = cluster.table("t", &["m"]).await;
        let (mut load, old) = (Load::start(&table), cluster.region_servers());
        load.advance().await;
        old.iter().for_each(|server| server.kill());
        for server in old {
            let moved = cluster.add(Role::RegionServer);
            moved.restore_disk(&server.copy_disk());
            moved.start().await;
        }
        load.verify().await;
        cluster.wait_healthy().await;
    });
}

#[test]
fn a_master_that_is_removed_says_so_and_exits() {
    scenario(async || {
        let cluster = cluster(2, 1, &[]).await;
        let leader = cluster.leading_master().await;
        let follower = cluster.masters().into_iter().find(|master| master.address != leader.address).unwrap();
        cluster.client().remove_server(&follower.address).await.unwrap();
        assert!(follower.exit().await.is_err() && follower.log().contains("has been removed"));
        cluster.wait_healthy().await;
    });
}

#[test]
fn a_late_call_from_a_master_that_was_replaced_leaves_no_member_behind() {
    scenario(async || {
        let cluster = cluster(1, 1, &[]).await;
        let address = cluster.masters()[0].address.clone();
        let mut master = CoordinationClient::new(terrace_proto::channel(&address).unwrap());
        let header = master.identify(IdentifyRequest::default()).await.unwrap().into_inner().header.unwrap();
        let header = Some(Header { node_id: header.node_id ^ 1, ..header });
        assert!(master.enlist(JoinRequest { header, address }).await.unwrap().into_inner().learner);
        cluster.wait_healthy().await;
        assert_eq!(master.identify(IdentifyRequest::default()).await.unwrap().into_inner().members.len(), 1);
    });
}

#[test]
fn an_emptied_first_master_waits_for_peers_that_are_starting() {
    scenario(async || {
        let cluster = cluster(3, 1, &[]).await;
        cluster.wait_healthy().await;
        let mut masters = cluster.masters();
        masters.sort_by_key(|master| master.address.clone());
        masters.iter().for_each(|master| master.kill());
        masters[0].wipe_disk();
        let mut held = Vec::new();
        for master in &masters[1..] {
            arm_on("master.starting", master);
            master.spawn();
            held.push(reached_on("master.starting", master).await);
        }
        let earlier = masters[0].log().len();
        masters[0].spawn();
        until("it waits", async || masters[0].log()[earlier..].contains("waiting for the other masters")).await;
        drop(held);
        cluster.wait_healthy().await;
    });
}

#[test]
fn a_standalone_server_cannot_remove_itself() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        refuses(cluster.client().remove_server(cluster.addresses()).await, "standalone");
        cluster.table("t", &[]).await;
    });
}

#[test]
fn masters_are_added_and_the_first_is_replaced() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let table = cluster.table("t", &[]).await;
        let mut load = Load::start(&table);
        load.advance().await;
        // Do not wait for the new masters to catch up: the removal below must do that itself.
        let joining = [(); 3].map(|()| cluster.add(Role::Master));
        joining.iter().for_each(|master| master.spawn());
        for master in &joining {
            master.ready().await;
        }
        let masters = cluster.masters();
        // The client and the region servers were given only this one.
        cluster.client().remove_server(&masters[0].address).await.unwrap();
        masters[0].kill();
        cluster.leading_master().await.kill();

        cluster.table("later", &[]).await;
        let listed: HashSet<_> = cluster.client().status().await.unwrap().masters.into_iter().collect();
        assert_eq!(listed, masters[1..].iter().map(|master| master.address.clone()).collect());
        load.verify().await;
    });
}
