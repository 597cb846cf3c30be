//! Clocks jump, are wrong from the start, and are put right.

use std::time::Duration;

use terrace_client::{ErrorKind, Family, Mutation, NewTable, RegionInfo, Select, Table};
use terrace_env::time::wall_clock_ms;
use terrace_sim::{Cluster, Role, scenario, until};

use crate::support::{COLLECTING, UNBALANCED, arm, cluster, kill, reached, refuses, standalone, wait_for_problem};

const YEAR_MS: i64 = 365 * 24 * 3_600_000;

/// The family `f` keeps three versions for a day.
async fn table(cluster: &Cluster, splits: &[&str]) -> Table {
    let table = NewTable::new("t").family(Family::new("f").versions(3).ttl(Duration::from_hours(24)));
    cluster.client().create_table(splits.iter().fold(table, NewTable::split)).await.unwrap();
    cluster.client().table("t")
}

/// Writes a row, and returns how many years its timestamp is ahead of the true time.
async fn years_ahead(table: &Table, row: &str) -> i64 {
    let cells = table.mutate(Mutation::new(row).increment("f", "n", 1)).await.unwrap().cells;
    let lead_ms = cells[0].timestamp as i64 - wall_clock_ms() as i64;
    let years = (lead_ms + YEAR_MS / 2).div_euclid(YEAR_MS);
    assert!((lead_ms - years * YEAR_MS).abs() < 600_000, "the timestamp is {lead_ms} ms ahead");
    years
}

async fn has(table: &Table, row: &str) -> bool {
    table.get(row).await.unwrap().is_some()
}

#[test]
fn on_a_standalone_server_a_jump_leaves_no_trace_unless_it_is_accepted() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let (table, server) = (table(&cluster, &[]).await, &cluster.all()[0]);
        table.put("old", "f", "q", "v").await.unwrap();
        for (years, direction) in [(1, "365 days ahead"), (-1, "365 days behind")] {
            server.host.set_clock_offset(years * YEAR_MS);
            wait_for_problem(&cluster, direction).await;
            assert_eq!((years_ahead(&table, "new").await, server.metric("clock_wrong").await), (0, 1));
            table.compact().await.unwrap();
            assert!(has(&table, "old").await);
            server.host.set_clock_offset(0);
            cluster.wait_healthy().await;
        }

        server.host.set_clock_offset(YEAR_MS);
        let moved_ms = cluster.client().accept_clock(&server.address).await.unwrap();
        assert!((moved_ms - YEAR_MS).abs() < 60_000, "{moved_ms}");
        cluster.wait_healthy().await;
        assert_eq!((has(&table, "old").await, years_ahead(&table, "new").await), (false, 1));
    });
}

#[test]
fn reads_under_a_clock_that_is_wrong_from_the_start_do_not_move_the_regions_clock() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
        table.put("old", "f", "q", "v").await.unwrap();
        server.stop().await;
        server.host.set_clock_offset(YEAR_MS);
        server.start().await;
        assert!(has(&table, "old").await);
        server.host.set_clock_offset(0);
        cluster.client().accept_clock(&server.address).await.unwrap();
        assert_eq!(years_ahead(&table, "new").await, 0);
    });
}

#[test]
fn a_server_whose_clock_is_far_from_the_others_is_named_and_neither_leads_nor_expires() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = table(&cluster, &["h", "p"]).await;
        table.put("a", "f", "q", "v").await.unwrap();
        let wrong = cluster.leader(&table, "a").await;
        let sole = NewTable::new("sole").family(Family::new("f").ttl(Duration::from_hours(24))).replicas(1);
        cluster.client().create_table(sole).await.unwrap();
        let sole = cluster.client().table("sole");
        cluster.client().move_region(cluster.regions(&sole).await[0].id, &wrong.address, None).await.unwrap();
        sole.put("a", "f", "q", "v").await.unwrap();
        let leads_nothing = async || {
            assert!(wait_for_problem(&cluster, "365 days ahead").await.contains(&wrong.address));
            let led_elsewhere = |region: &RegionInfo| region.leader.as_ref() != Some(&wrong.address);
            cluster.regions_when(&table, "the leaderships to move", |regions| regions.iter().all(led_elsewhere)).await
        };
        wrong.host.set_clock_offset(YEAR_MS);
        let region = leads_nothing().await[0].id;
        assert_eq!(
            cluster.client().move_region(region, &wrong.address, None).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );
        refuses(cluster.client().accept_clock(&wrong.address).await, "disagree");

        // After a restart, the server has no earlier time to compare its clock with. It starts first, and the others join
        // it.
        kill(&cluster);
        wrong.start().await;
        sole.compact().await.unwrap();
        for server in cluster.all().iter().filter(|server| !server.is_running()) {
            server.start().await;
        }
        leads_nothing().await;
        assert_eq!(years_ahead(&table, "b").await, 0);
        table.compact().await.unwrap();
        // A sole replica has to lead, and does so by the others' time.
        assert_eq!((has(&sole, "a").await, years_ahead(&sole, "b").await), (true, 0));
        sole.compact().await.unwrap();

        wrong.host.set_clock_offset(0);
        cluster.wait_healthy().await;
        cluster.client().move_region(region, &wrong.address, None).await.unwrap();
        for table in [table, sole] {
            assert_eq!((has(&table, "a").await, years_ahead(&table, "b").await), (true, 0));
        }
    });
}

#[test]
fn region_servers_that_hear_only_from_a_master_with_a_wrong_clock_keep_their_own_time() {
    scenario(async || {
        let cluster = Cluster::new(&[]);
        let servers =
            [Role::Master, Role::RegionServer, Role::RegionServer, Role::RegionServer].map(|role| cluster.add(role));
        servers[0].host.set_clock_offset(YEAR_MS);
        for server in &servers {
            server.start().await;
        }
        let client = cluster.connect().await;
        client.create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
        assert_eq!(years_ahead(&client.table("t"), "a").await, 0);
        let named = format!("master {} has a system clock that is 365 days ahead", servers[0].address);
        until(
            "only the master to be named",
            async || matches!(&client.status().await.unwrap().problems[..], [problem] if problem.starts_with(&named)),
        )
        .await;
    });
}

#[test]
fn a_jump_that_most_servers_make_is_followed() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let table = table(&cluster, &[]).await;
        cluster.all().iter().for_each(|server| server.host.set_clock_offset(YEAR_MS));
        until("the jump to be confirmed", async || years_ahead(&table, "a").await == 1).await;
        cluster.wait_healthy().await;
    });
}

#[test]
fn a_region_whose_clock_is_in_the_future_is_reset_with_its_timestamps_also_across_a_failover() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = table(&cluster, &["m"]).await;
        let restart_at = async |offset_ms| {
            kill(&cluster);
            cluster.all().iter().for_each(|server| server.host.set_clock_offset(offset_ms));
            cluster.all().iter().for_each(|server| server.spawn());
        };
        let values = async |row| {
            let cells =
                table.get_with(row, &Select::new().versions(9)).await.unwrap().map_or(Vec::new(), |row| row.cells);
            cells.iter().map(|cell| String::from_utf8_lossy(&cell.value).into_owned()).collect::<Vec<_>>()
        };
        table.put("hidden", "f", "q", "before").await.unwrap();
        restart_at(YEAR_MS).await;
        table.put("row", "f", "q", "in the other region").await.unwrap();
        let ahead = wall_clock_ms() + YEAR_MS as u64;
        table.mutate(Mutation::new("a").put_at("f", "q", ahead - 9000, "first")).await.unwrap();
        table.put("a", "f", "q", "second").await.unwrap();
        restart_at(0).await;
        wait_for_problem(&cluster, "2 of 2 regions have clocks up to 365 days in the future").await;
        table.flush().await.unwrap();
        assert_eq!((values("hidden").await.len(), years_ahead(&table, "b").await), (0, 1));

        arm("reset-clock.proposing");
        let interrupt = async {
            let held = reached(&cluster, "reset-clock.proposing").await;
            held.server.kill();
        };
        let (reset, ()) = tokio::join!(cluster.client().reset_clocks("t"), interrupt);
        reset.unwrap();
        cluster.start_all().await;
        table.put("a", "f", "q", "third").await.unwrap();
        assert_eq!(values("a").await, ["third", "second", "first"]);
        assert_eq!(values("hidden").await, ["before"]);
        assert_eq!((years_ahead(&table, "b").await, years_ahead(&table, "z").await), (0, 0));

        restart_at(0).await;
        cluster.start_all().await;
        assert_eq!((values("a").await.len(), years_ahead(&table, "b").await), (3, 0));
        assert!(cluster.client().reset_clocks("t").await.unwrap().is_empty());
    });
}
