//! Standbys: a table's copy in a second cluster.

use std::time::Duration;

use terrace_client::{
    Alter, Compression, Error, ErrorKind, Family, KeyRange, Mutation, NewStandby, NewTable, Restore, Row, RowGroups,
    Scan, Select, StandbyState, Table,
};
use terrace_env::time::{Instant, sleep, wall_clock_ms};
use terrace_sim::workloads::bulk_load;
use terrace_sim::{Cluster, eventually, scan, scenario, until};

use crate::support::*;

async fn create(source: &Cluster, other: &Cluster) {
    source.client().create_standby(NewStandby::new("t", other.addresses())).await.unwrap();
}

/// Waits until the copy has every write from before the call.
async fn caught_up(source: &Cluster) {
    let called = Instant::now();
    eventually("the standby to catch up", async || {
        let standby = source.client().list_standbys().await.unwrap().remove(0);
        let is_done = standby.lag.is_some_and(|lag| lag + Duration::from_millis(100) < called.elapsed());
        if is_done { Ok(()) } else { Err(format!("{standby:?}")) }
    })
    .await;
}

async fn all_versions(table: &Table) -> Vec<Row> {
    scan(table, Scan::new().select(Select::new().versions(u32::MAX))).await
}

async fn assert_equal(source: &Cluster, other: &Cluster) {
    let [theirs, ours] = [source, other].map(|cluster| cluster.client().table("t"));
    assert_eq!(all_versions(&ours).await, all_versions(&theirs).await);
    let families = async |cluster: &Cluster| cluster.client().describe_table("t").await.unwrap().families;
    assert_eq!(families(other).await, families(source).await);
}

async fn assert_follows(source: &Cluster, other: &Cluster) {
    caught_up(source).await;
    assert_equal(source, other).await;
}

/// How often the table has been copied in full.
fn copies(source: &Cluster) -> usize {
    1 + source.masters().iter().map(|master| master.log().matches("to its standby again").count()).sum::<usize>()
}

async fn merge_first(cluster: &Cluster) {
    let regions = cluster.regions(&cluster.client().table("t")).await;
    cluster.client().merge_regions(regions[0].id, regions[1].id).await.unwrap();
}

#[test]
fn a_standby_follows_every_kind_of_change_while_both_sides_reshape() {
    scenario(async || {
        let (source, other) = (standalone(&[COLLECTING]).await, standalone(&[COLLECTING]).await);
        let (client, table) = (source.client(), source.client().table("t"));
        client.create_table(NewTable::new("t").family(Family::new("f").versions(2)).split("m")).await.unwrap();
        let write = async |round: u64| {
            for row in ["a", "d", "k", "n", "r", "z"] {
                let put =
                    Mutation::new(row).put_at("f", "old", round, row).increment("f", "n", 1).append("f", "log", "x");
                table.mutate(put).await.unwrap();
            }
        };
        write(1).await;
        create(&source, &other).await;
        assert_equal(&source, &other).await;

        write(2).await;
        table.mutate(Mutation::new("brief").put("f", "q", "v").ttl(Duration::from_secs(20))).await.unwrap();
        table.mutate(Mutation::new("a").delete_newest_version("f", "old")).await.unwrap();
        table.delete("d").await.unwrap();
        other.client().split_table_at("t", "e").await.unwrap();
        client.split_table_at("t", "p").await.unwrap();
        table.delete_range(KeyRange::new("j", "o")).await.unwrap();
        assert_follows(&source, &other).await;

        // All of this reaches the copy in one round, in which one of its regions spans several of the source's.
        merge_first(&other).await;
        merge_first(&other).await;
        other.all()[0].kill();
        write(3).await;
        write(4).await;
        let wider = Alter::new().set_family(Family::new("f").versions(4)).set_family(Family::new("g"));
        client.alter_table("t", wider).await.unwrap();
        write(5).await;
        table.put("z", "g", "q", "dropped").await.unwrap();
        merge_first(&source).await;
        client.alter_table("t", Alter::new().drop_family("g").set_family(Family::new("g"))).await.unwrap();
        let now_ms = wall_clock_ms();
        let loaded = ["b", "q", "y"].map(|row| Mutation::new(row).put_at("g", "q", now_ms, "loaded"));
        bulk_load(client, "t", &loaded).await.unwrap();
        table.mutate(Mutation::new("q").put_at("g", "q", now_ms, "after the load")).await.unwrap();
        other.start_all().await;
        assert_follows(&source, &other).await;

        let copy = other.client().table("t");
        until("the cell to expire in the copy", async || copy.get("brief").await.unwrap().is_none()).await;
        // The collector has run many times since the load, and the restart empties the caches.
        other.all()[0].kill();
        other.start_all().await;
        assert_equal(&source, &other).await;
        table.truncate().await.unwrap();
        write(6).await;
        assert_follows(&source, &other).await;
        assert_eq!((copies(&source), all_versions(&copy).await.len()), (1, 6));
    });
}

#[test]
fn a_standby_is_read_only_until_promoted_and_then_has_every_write() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let (table, copy, client) = (source.table("t", &["m"]).await, other.client().table("t"), other.client());
        let created = source.client().create_standby(NewStandby::new("t", other.addresses())).await.unwrap();
        assert_eq!((created.standby.state, created.added_history.is_some()), (StandbyState::Following, true));
        refuses(copy.put("r", "f", "q", "v").await, "terrace standby promote t");
        refuses(copy.truncate().await, "is a standby");
        refuses(copy.begin_load(b"", 1).await, "is a standby");
        refuses(client.alter_table("t", Alter::new().set_family(Family::new("g"))).await, "is a standby");
        refuses(client.drop_table("t").await, "terrace standby remove t");
        refuses(client.create_standby(NewStandby::new("t", source.addresses())).await, "promote it first");
        client.create_snapshot("t", "s").await.unwrap();
        client.restore_snapshot(Restore::new("s", "restored")).await.unwrap();
        client.table("restored").put("r", "f", "q", "v").await.unwrap();

        fill(&table, 0..40).await;
        assert!(client.promote_standby("t").await.unwrap().is_complete);
        expect(&copy, 0..40).await;
        fill(&copy, 40..41).await;
        table.put("late", "f", "q", "v").await.unwrap();
        until("the source to learn of it", async || {
            source.client().list_standbys().await.unwrap()[0].state == StandbyState::Promoted
        })
        .await;
        expect(&copy, 0..41).await;

        // The way back.
        refuses(client.create_standby(NewStandby::new("t", source.addresses())).await, "it has a table named 't'");
        source.client().drop_table("t").await.unwrap();
        create(&other, &source).await;
        assert_eq!(source.client().list_standbys().await.unwrap().len(), 1);
        fill(&copy, 41..42).await;
        assert!(client.promote_standby("t").await.unwrap().is_complete);
        expect(&table, 0..42).await;
        fill(&table, 42..43).await;
    });
}

#[test]
fn a_standby_is_promoted_without_its_source_which_is_fenced_when_it_returns() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let (table, copy) = (source.table("t", &[]).await, other.client().table("t"));
        create(&source, &other).await;
        fill(&table, 0..5).await;
        caught_up(&source).await;
        other.all()[0].kill();
        fill(&table, 5..10).await;
        wait_for_problem(&source, "its standby at").await;
        kill(&source);
        other.all()[0].start().await;
        wait_for_problem(&other, "has not been in contact").await;
        let metrics = other.all()[0].http_get("/metrics").await.unwrap();
        assert!(metrics.contains("terrace_standby_lag_seconds{table=\"t\",role=\"standby\"} 1"), "{metrics}");

        assert!(!other.client().promote_standby("t").await.unwrap().is_complete);
        other.wait_healthy().await;
        source.start_all().await;
        until("the source to learn of it", async || {
            source.client().list_standbys().await.unwrap()[0].state == StandbyState::Promoted
        })
        .await;
        expect(&copy, 0..5).await;
        refuses(source.client().create_standby(NewStandby::new("t", other.addresses())).await, "it has a table named");
    });
}

#[test]
fn a_first_copy_goes_on_where_it_was_after_either_side_crashes() {
    scenario(async || {
        let (source, other) = (standalone(&[COLLECTING]).await, standalone(&[COLLECTING]).await);
        let splits: Vec<_> = (1..20).map(key).collect();
        let table = source.table("t", &Vec::from_iter(splits.iter().map(String::as_str))).await;
        fill(&table, 0..20).await;
        let uploads = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
        let seen = uploads.clone();
        other.objects().on_change(move |name, contents, _| {
            seen.lock().extend((name.ends_with(".sst") && contents.is_some()).then(|| name.to_owned()));
        });
        arm("standby.installing");
        arm("standby.sent");
        create(&source, &other).await;
        let held = reached(&source, "standby.sent").await;
        refuses(other.client().promote_standby("t").await, "not complete yet");
        // The snapshot alone now keeps the files that it lists.
        fill(&table, 20..25).await;
        table.compact().await.unwrap();
        sleep(Duration::from_secs(3)).await;
        held.server.kill();
        source.all()[0].start().await;
        let held = reached(&other, "standby.installing").await;
        held.server.lose_power();
        arm("standby.installed");
        other.all()[0].start().await;
        let held = reached(&source, "standby.installed").await;
        held.server.kill();
        assert_eq!(uploads.lock().len(), 20, "each file is sent once: {uploads:?}");
        source.all()[0].start().await;
        assert_follows(&source, &other).await;
        expect(&other.client().table("t"), 0..25).await;
    });
}

#[test]
fn no_row_of_a_standby_goes_back_in_time_through_failovers_and_late_messages() {
    scenario(async || {
        let (source, other) = (cluster(3, 1, &[]).await, cluster(1, 3, &[UNBALANCED]).await);
        source.client().create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
        let (table, copy) = (source.client().table("t"), other.client().table("t"));
        // Any server of the other cluster will do.
        source.client().create_standby(NewStandby::new("t", &other.region_servers()[0].address)).await.unwrap();
        // With one timestamp, whichever put is applied last wins.
        let now_ms = wall_clock_ms();
        let put = async |value: &str| table.mutate(Mutation::new("r").put_at("f", "q", now_ms, value)).await.unwrap();
        arm("follow.sending");
        put("first").await;
        let late = reached(&other, "follow.sending").await;
        let former = source.leading_master().await;
        former.set_stalled(true);
        put("second").await;
        until("another master to send it", async || {
            copy.get("r").await.unwrap().is_some_and(|row| row.value("f", "q") == Some(b"second"))
        })
        .await;
        arm("follow.answered");
        drop(late);
        drop(reached(&other, "follow.answered").await);
        former.set_stalled(false);
        assert_equal(&source, &other).await;

        let mut load = Load::start(&source.client().table("t"));
        table.delete("r").await.unwrap();
        for _ in 0..2 {
            load.advance().await;
            let leader = other.leader(&copy, "").await;
            leader.lose_power();
            sleep(Duration::from_secs(2)).await;
            leader.start().await;
        }
        load.verify().await;
        assert_follows(&source, &other).await;
        assert_eq!(copies(&source), 1);
    });
}

#[test]
fn a_standby_that_cannot_follow_is_copied_again_and_serves_meanwhile() {
    scenario(async || {
        let (source, other) = (standalone(&[COLLECTING]).await, standalone(&[COLLECTING]).await);
        let (client, table, copy) = (source.client(), source.client().table("t"), other.client().table("t"));
        let family = |seconds| Family::new("f").ttl(Duration::from_secs(seconds));
        client.create_table(NewTable::new("t").family(family(3600))).await.unwrap();
        fill(&table, 0..5).await;
        create(&source, &other).await;

        sleep(Duration::from_secs(1)).await;
        let first_copy = std::time::UNIX_EPOCH + Duration::from_millis(wall_clock_ms());

        // The history runs out.
        other.all()[0].kill();
        fill(&table, 5..10).await;
        refuses(client.alter_table("t", Alter::new().history(Duration::ZERO)).await, "terrace standby remove t");
        client.alter_table("t", Alter::new().history(Duration::from_secs(1))).await.unwrap();
        table.flush().await.unwrap();
        until("the archive to go", async || source.objects().list("archive/").is_empty()).await;
        arm("standby.installing");
        other.all()[0].start().await;
        let held = reached(&other, "standby.installing").await;
        // The source may have read the later rows before they left the archive, and then sends them first.
        let served = copy.count(terrace_client::Scan::new()).await.unwrap();
        assert!([5, 10].contains(&served), "{served} rows");
        expect(&copy, 0..served).await;
        client.alter_table("t", Alter::new().history(Duration::from_hours(1))).await.unwrap();
        drop(held);
        assert_follows(&source, &other).await;
        let before = copies(&source);
        assert!(before >= 2);
        other.client().restore_table("t", "former", first_copy).await.unwrap();
        expect(&other.client().table("former"), 0..5).await;

        // The cell expires in the copy before that learns of the longer time to live.
        other.all()[0].kill();
        client.alter_table("t", Alter::new().set_family(family(5))).await.unwrap();
        fill(&table, 10..11).await;
        client.alter_table("t", Alter::new().set_family(family(3600))).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        other.all()[0].start().await;
        assert_follows(&source, &other).await;
        assert!(copy.get(key(10)).await.unwrap().is_some() && copies(&source) == before + 1);
    });
}

#[test]
fn a_standby_is_copied_again_after_its_cluster_is_recovered() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let table = source.table("t", &[]).await;
        create(&source, &other).await;
        fill(&table, 0..5).await;
        caught_up(&source).await;
        kill(&other);
        recover(&other).await;
        wipe(&other.all()).await;
        fill(&table, 5..10).await;
        assert_follows(&source, &other).await;
        refuses(other.client().table("t").delete("r").await, "is a standby");
        assert_eq!(copies(&source), 2);
    });
}

#[test]
fn a_standby_is_removed_on_either_cluster_and_can_go_on_later() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let (table, copy, client) = (source.table("t", &[]).await, other.client().table("t"), source.client());
        let to = |address: &str| NewStandby::new("t", address);
        refuses(client.create_standby(to(&source.addresses())).await, "own cluster");
        refuses(client.create_standby(to("nowhere")).await, "is no address");
        refuses(client.create_standby(to(&other.addresses()).replicas(0)).await, "replica");
        refuses(client.create_standby(NewStandby::new("absent", other.addresses())).await, "there is no table");
        refuses(client.promote_standby("t").await, "has no standby");
        for (remover, rows) in [(&source, 1), (&other, 2)] {
            create(&source, &other).await;
            let again = client.create_standby(to(&other.addresses())).await;
            assert_eq!(again.unwrap_err().kind(), ErrorKind::AlreadyExists);
            caught_up(&source).await;
            assert_eq!(remover.client().remove_standby("t").await.unwrap(), None);
            for cluster in [&source, &other] {
                until("the standby to go", async || cluster.client().list_standbys().await.unwrap().is_empty()).await;
                refuses(cluster.client().remove_standby("t").await, "has no standby");
            }
            fill(&table, rows - 1..rows).await;
            sleep(Duration::from_secs(3)).await;
            expect(&copy, 0..rows - 1).await;
            refuses(copy.delete("r").await, "is a standby");
        }
        create(&source, &other).await;
        assert_follows(&source, &other).await;
        assert_eq!(copies(&source), 1);

        // A new table of the same name never takes the copy's place.
        client.drop_table("t").await.unwrap();
        source.table("t", &[]).await;
        wait_for_problem(&other, "has been dropped or replaced").await;
        assert!(!other.client().promote_standby("t").await.unwrap().is_complete);
        expect(&copy, 0..2).await;
    });
}

#[test]
fn an_undropped_copy_is_neither_replaced_nor_fed_by_the_standby_of_another_table() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        fill(&source.table("t", &[]).await, 0..3).await;
        create(&source, &other).await;
        source.client().remove_standby("t").await.unwrap();
        for cluster in [&source, &other] {
            cluster.client().drop_table("t").await.unwrap();
        }
        source.table("t", &[]).await;
        arm("standby.installing");
        create(&source, &other).await;
        let held = reached(&other, "standby.installing").await;
        other.client().undrop_table("t").await.unwrap();
        drop(held);
        wait_for_problem(&source, "it has a table named").await;
        source.client().remove_standby("t").await.unwrap();
        refuses(source.client().create_standby(NewStandby::new("t", other.addresses())).await, "it has a table named");
        expect(&other.client().table("t"), 0..3).await;
    });
}

#[test]
fn a_reader_of_a_standby_sees_only_whole_transactions() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let groups = RowGroups::Delimiter(b'/');
        source.client().create_table(NewTable::new("t").family(Family::new("f")).row_groups(groups)).await.unwrap();
        let (table, copy) = (source.client().table("t"), other.client().table("t"));
        create(&source, &other).await;
        assert_eq!(other.client().describe_table("t").await.unwrap().row_groups, Some(groups));
        let write = |transaction: terrace_client::Transaction, round: u8| async move {
            ["g/a", "g/b", "g/c"].into_iter().try_for_each(|row| transaction.put(row, "f", "q", [round]))
        };
        for round in 1..=4 {
            table.transaction::<_, Error, _>(|transaction| write(transaction, round)).await.unwrap();
            until("the transaction to arrive", async || {
                let rows = scan(&copy, Scan::new().prefix("g/")).await;
                let values: Vec<_> = rows.iter().map(|row| row.cells[0].value[0]).collect();
                assert!(values.is_empty() || values == [values[0]; 3], "{values:?}");
                values.first() == Some(&round)
            })
            .await;
        }
        refuses(copy.transaction::<_, Error, _>(|transaction| write(transaction, 9)).await, "is a standby");
    });
}

#[test]
fn a_file_of_several_parts_and_a_large_change_reach_a_standby() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let family = Family::new("f").compression(Compression::None);
        source.client().create_table(NewTable::new("t").family(family)).await.unwrap();
        let (table, value) = (source.client().table("t"), vec![7; 9 << 20]);
        table.put("copied", "f", "q", &value).await.unwrap();
        create(&source, &other).await;
        table.put("followed", "f", "q", &value[..5 << 20]).await.unwrap();
        caught_up(&source).await;
        let rows = scan(&other.client().table("t"), Scan::new()).await;
        assert!(rows.iter().map(|row| &row.cells[0].value[..]).eq([&value[..], &value[..5 << 20]]));
        assert_eq!(copies(&source), 1);
    });
}

#[test]
fn a_forced_promotion_does_not_wait_for_a_source_that_is_in_contact() {
    scenario(async || {
        let (source, other) = (standalone(&[]).await, standalone(&[]).await);
        let (table, copy) = (source.table("t", &[]).await, other.client().table("t"));
        fill(&table, 0..3).await;
        create(&source, &other).await;
        caught_up(&source).await;
        assert!(!other.client().force_promote_standby("t").await.unwrap().is_complete);
        table.put("late", "f", "q", "v").await.unwrap();
        fill(&copy, 3..4).await;
        until("the source to learn of it", async || {
            source.client().list_standbys().await.unwrap()[0].state == StandbyState::Promoted
        })
        .await;
        expect(&copy, 0..4).await;
    });
}

#[test]
fn a_standby_is_copied_again_after_its_source_is_salvaged() {
    scenario(async || {
        let (source, other) = (cluster(1, 3, &[]).await, standalone(&[]).await);
        let table = source.table("t", &[]).await;
        source.client().create_standby(NewStandby::new("t", other.addresses()).replicas(1)).await.unwrap();
        fill(&table, 0..3).await;
        table.flush().await.unwrap();
        caught_up(&source).await;
        let region = source.regions(&table).await[0].id;
        wipe(&source.region_servers()).await;
        let salvage = async || source.client().salvage_region(region).await.map_err(|error| error.to_string());
        terrace_sim::eventually("the salvage", salvage).await;
        fill(&table, 3..5).await;
        assert_follows(&source, &other).await;
        expect(&other.client().table("t"), 0..5).await;
        assert_eq!(copies(&source), 2);
    });
}
