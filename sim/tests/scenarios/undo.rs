//! Restores to a moment, undrops, renames and purges, and the bases that they rest on.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use terrace_client::{Alter, Client, Family, KeyRange, NewTable, Quota, QuotaHolder, Row, Scan, Table, Undrop};
use terrace_engine::Put;
use terrace_env::task::blocking;
use terrace_env::thread::block_on;
use terrace_env::time::{sleep, wall_clock_ms};
use terrace_import::{BulkLoader, Progress, Stage};
use terrace_sim::{Cluster, scan, scenario, until};

use crate::support::{
    COLLECTING, arm, cluster, collect, expect, fill, key, objects, reached, recovered, refuses, standalone, value, wipe,
};

const HOUR: Duration = Duration::from_hours(1);
/// Gives history to the tables of [`Cluster::table`].
const WITH_HISTORY: &str = "history.default=1h";

/// A moment after every write so far, and before any other.
async fn moment() -> SystemTime {
    sleep(Duration::from_millis(5)).await;
    let moment = UNIX_EPOCH + Duration::from_millis(wall_clock_ms());
    sleep(Duration::from_millis(5)).await;
    moment
}

async fn rows_at(client: &Client, table: &str, at: SystemTime) -> Vec<Row> {
    client.restore_table(table, "restored", at).await.unwrap();
    let rows = scan(&client.table("restored"), Scan::new()).await;
    client.purge_table("restored").await.unwrap();
    rows
}

/// A moment, with the rows that a table has at it.
async fn state(table: &Table) -> (SystemTime, Vec<Row>) {
    (moment().await, scan(table, Scan::new()).await)
}

async fn assert_restores(client: &Client, table: &str, states: &[(SystemTime, Vec<Row>)]) {
    for (index, (at, rows)) in states.iter().enumerate().rev() {
        let restored = rows_at(client, table, *at).await;
        assert!(restored == *rows, "state {index} has {} rows, and its restore {}", rows.len(), restored.len());
    }
}

struct NoProgress;

impl Progress for NoProgress {
    fn begin(&self, _stage: Stage) {}
    fn end(&self) {}
    fn set_total_bytes(&self, _bytes: u64) {}
    fn add_bytes(&self, _bytes: u64) {}
    fn set_rows(&self, _rows: u64) {}
    fn note(&self, _text: &str) {}
}

async fn bulk_load(client: Client, row: u64) {
    let load = async move {
        let (loader, mut sorter) = BulkLoader::begin(&client, "t", None, None).await.unwrap();
        let put = Put { family: "f".into(), qualifier: b"q"[..].into(), timestamp: None, value: value(row).into() };
        sorter.add(key(row).as_bytes(), &[put]).unwrap();
        loader.finish(sorter, &NoProgress).await
    };
    blocking(move || Ok(block_on(load))).await.unwrap().unwrap();
}

/// Waits until the store has nothing of any table.
async fn wait_until_erased(cluster: &Cluster) {
    let is_erased = async || ["tables/", "images/", "archive/"].iter().all(|it| objects(cluster, it).is_empty());
    until("the store to have no table's data", is_erased).await;
}

#[test]
fn a_table_is_restored_to_each_moment_across_every_kind_of_change() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (client, before_creation) = (cluster.client(), moment().await);
        client.create_table(NewTable::new("t").family(Family::new("f")).history(HOUR)).await.unwrap();
        let table = client.table("t");
        let mut states = vec![state(&table).await];
        fill(&table, 0..20).await;
        states.push(state(&table).await);
        let upper = client.split_table_at("t", key(10)).await.unwrap();
        fill(&table, 20..25).await;
        table.delete(key(3)).await.unwrap();
        states.push(state(&table).await);
        client.alter_table("t", Alter::new().set_family(Family::new("g"))).await.unwrap();
        table.increment(key(4), "g", "n", 7).await.unwrap();
        table.delete_range(KeyRange::new(key(8), key(12))).await.unwrap();
        states.push(state(&table).await);
        client.merge_regions(cluster.regions(&table).await[0].id, upper).await.unwrap();
        bulk_load(client.clone(), 9).await;
        states.push(state(&table).await);
        client.alter_table("t", Alter::new().drop_family("g")).await.unwrap();
        states.push(state(&table).await);
        table.truncate().await.unwrap();
        states.push(state(&table).await);
        fill(&table, 30..32).await;
        table.compact().await.unwrap();
        collect(&cluster).await;
        // Nothing has had the time to put this write into the archive.
        fill(&table, 32..33).await;
        states.push(state(&table).await);
        assert_restores(client, "t", &states).await;

        refuses(client.restore_table("t", "u", before_creation).await, "outside its history. It can be restored to");
        refuses(client.restore_table("t", "u", moment().await + HOUR).await, "is in the future");
        refuses(client.restore_table("t", "t", states[1].0).await, "already exists");
        expect(&table, 30..33).await;
    });
}

#[test]
fn a_drop_that_loses_its_master_is_finished_by_the_next_and_keeps_every_acknowledged_write() {
    scenario(async || {
        let cluster = cluster(3, 3, &[COLLECTING, WITH_HISTORY]).await;
        let (client, table) = (cluster.client(), cluster.table("t", &[&key(2)]).await);
        fill(&table, 0..3).await;
        let before = state(&table).await;
        arm("base.written");
        let write_until_dropped = async {
            let mut rows = 3;
            while table.put(key(rows), "f", "q", value(rows)).await.is_ok() {
                rows += 1;
            }
            rows
        };
        let kill_master = async { reached(&cluster, "base.written").await.server.kill() };
        let (rows, dropped, ()) = tokio::join!(write_until_dropped, client.drop_table("t"), kill_master);
        dropped.unwrap();
        assert!(rows > 3 && client.list_tables().await.unwrap().is_empty());

        fill(&cluster.table("t", &[]).await, 100..101).await;
        refuses(client.undrop_table("t").await, "already exists");
        assert_restores(client, "t", std::slice::from_ref(&before)).await;
        client.undrop_table(Undrop::new("t").new_name("back")).await.unwrap();
        expect(&client.table("back"), 0..rows).await;
        expect(&table, 100..101).await;
        assert_restores(client, "back", &[before]).await;
        assert_eq!(client.list_dropped_tables().await.unwrap(), []);
    });
}

#[test]
fn a_client_with_cached_routes_follows_a_name_to_the_table_that_is_swapped_in() {
    scenario(async || {
        let cluster = standalone(&[WITH_HISTORY]).await;
        let client = cluster.client();
        cluster.table("t", &[&key(5)]).await;
        let quota = client.set_quota(QuotaHolder::Table("t".into()), Quota::new().writes(9000)).await.unwrap();
        let application = cluster.connect().await.table("t");
        fill(&application, 0..10).await;
        let good = state(&application).await;
        application.delete_range(KeyRange::new(key(1), "")).await.unwrap();

        client.restore_table("t", "fixed", good.0).await.unwrap();
        refuses(client.rename_table("fixed", "t").await, "already exists");
        client.rename_table("t", "broken").await.unwrap();
        client.rename_table("fixed", "t").await.unwrap();
        fill(&application, 10..11).await;
        expect(&client.table("t"), 0..11).await;
        expect(&client.table("broken"), 0..1).await;
        assert_restores(client, "broken", &[good]).await;
        let quotas = client.list_quotas().await.unwrap();
        assert!(quotas.iter().any(|it| it.holder == QuotaHolder::Table("t".into()) && it.quota == quota), "{quotas:?}");
    });
}

#[test]
fn a_table_leaves_the_store_if_it_is_purged_or_expires_or_has_no_history() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let client = cluster.client();
        for (history, purges) in [(HOUR, true), (Duration::from_secs(4), false), (Duration::ZERO, false)] {
            client.create_table(NewTable::new("t").family(Family::new("f")).history(history)).await.unwrap();
            fill(&client.table("t"), 0..3).await;
            until("the archive to have the rows", async || !objects(&cluster, "archive/").is_empty()).await;
            client.drop_table("t").await.unwrap();
            assert_eq!(client.list_dropped_tables().await.unwrap().len(), usize::from(!history.is_zero()));
            if purges {
                collect(&cluster).await;
                assert!(!objects(&cluster, "tables/").is_empty());
                client.purge_table("t").await.unwrap();
            }
            wait_until_erased(&cluster).await;
            refuses(client.undrop_table("t").await, "there is no dropped table");
        }
    });
}

#[test]
fn deleted_rows_leave_the_store_once_the_history_has_passed_them() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (client, table) = (cluster.client(), cluster.table("t", &[]).await);
        fill(&table, 0..3).await;
        refuses(client.restore_table("t", "u", moment().await).await, "has no history");
        client.alter_table("t", Alter::new().history(Duration::from_secs(8))).await.unwrap();
        let full = state(&table).await;
        table.truncate().await.unwrap();
        collect(&cluster).await;
        assert_restores(client, "t", std::slice::from_ref(&full)).await;
        until("the rows to go", async || objects(&cluster, "tables/").is_empty()).await;
        refuses(client.restore_table("t", "u", full.0).await, "is outside its history");
        let bases = objects(&cluster, "images/");
        sleep(Duration::from_secs(10)).await;
        assert!(bases.len() == 1 && objects(&cluster, "images/") == bases, "an idle table needs one base: {bases:?}");
        assert_eq!(rows_at(client, "t", moment().await).await, []);
        client.alter_table("t", Alter::new().history(Duration::ZERO)).await.unwrap();
        wait_until_erased(&cluster).await;
    });
}

#[test]
fn histories_and_dropped_tables_survive_a_recovery_and_a_replacement() {
    scenario(async || {
        let old = standalone(&[COLLECTING, WITH_HISTORY]).await;
        fill(&old.table("dropped", &[]).await, 0..2).await;
        old.client().drop_table("dropped").await.unwrap();
        let table = old.table("t", &[]).await;
        fill(&table, 0..2).await;
        let mut states = vec![state(&table).await];
        // This is HBase's truncation.
        old.client().disable_table("t").await.unwrap();
        old.client().create_table(NewTable::new("t").family(Family::new("f")).replace()).await.unwrap();
        fill(&table, 2..5).await;
        states.push(state(&table).await);
        fill(&table, 5..6).await;
        old.all()[0].stop().await;

        let new = recovered(&old).await;
        let (client, table) = (new.client(), new.client().table("t"));
        until("the table to start", async || table.put(key(6), "f", "q", value(6)).await.is_ok()).await;
        states.push(state(&table).await);
        sleep(Duration::from_secs(3)).await;
        assert_restores(client, "t", &states).await;
        client.undrop_table("dropped").await.unwrap();
        expect(&client.table("dropped"), 0..2).await;
    });
}

#[test]
fn a_table_with_a_lost_region_can_only_be_purged_and_its_history_goes_on_after_a_salvage() {
    scenario(async || {
        let cluster = cluster(1, 3, &[WITH_HISTORY]).await;
        let (client, table) = (cluster.client(), cluster.table("t", &[]).await);
        cluster.table("other", &[]).await;
        fill(&table, 0..2).await;
        let mut states = vec![state(&table).await];
        fill(&table, 2..3).await;
        table.flush().await.unwrap();
        // The restore puts every write into the archive.
        assert_restores(client, "t", &states).await;
        let region = cluster.regions(&table).await[0].id;
        wipe(&cluster.region_servers()).await;
        refuses(client.with_timeout(Duration::from_secs(20)).drop_table("other").await, "drop --purge");
        client.purge_table("other").await.unwrap();

        client.salvage_region(region).await.unwrap();
        fill(&table, 3..4).await;
        states.push(state(&table).await);
        assert_restores(client, "t", &states).await;
    });
}

#[test]
fn a_restore_fails_if_the_archive_has_lost_changes() {
    scenario(async || {
        let cluster = standalone(&[WITH_HISTORY]).await;
        let (client, table) = (cluster.client(), cluster.table("t", &[]).await);
        fill(&table, 0..2).await;
        until("the archive to have the rows", async || !objects(&cluster, "archive/").is_empty()).await;
        objects(&cluster, "archive/").iter().for_each(|object| object.remove());
        refuses(client.restore_table("t", "u", moment().await).await, "the archive lacks some of their changes");
    });
}

#[test]
fn a_restore_fails_at_a_change_that_is_dated_in_the_future() {
    scenario(async || {
        let cluster = standalone(&[WITH_HISTORY]).await;
        let (client, table) = (cluster.client(), cluster.table("t", &[]).await);
        fill(&table, 0..1).await;
        let before = state(&table).await;
        fill(&table, 1..2).await;
        // The clock is wrong by less than a base interval.
        for (offset_ms, row) in [(600_000, 2), (0, 3)] {
            cluster.all()[0].kill();
            cluster.all()[0].host.set_clock_offset(offset_ms);
            cluster.all()[0].spawn();
            fill(&table, [row]).await;
        }
        refuses(client.restore_table("t", "u", moment().await).await, "by a clock that was in the future");
        assert_restores(client, "t", &[before]).await;
    });
}
