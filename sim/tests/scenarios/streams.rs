//! Change streams.

use std::time::Duration;

use terrace_client::{
    Alter, Change, ChangeEvent, ChangeQuery, ChangeToken, Changes, ErrorKind, Family, KeyRange, Mutation, NewTable,
    Quota, QuotaHolder, Result, RowGroups, Table,
};
use terrace_env::sim::now;
use terrace_env::time::{sleep, timeout, wall_clock_ms};
use terrace_sim::{Cluster, eventually, scenario};

use crate::support::{COLLECTING, UNBALANCED, arm, cluster, kill, reached, refuses, standalone, wipe};

const HOUR: Duration = Duration::from_hours(1);

async fn table_with_history(cluster: &Cluster, name: &str, history: Duration, splits: &[&str]) -> Table {
    let table = NewTable::new(name).family(Family::new("f")).history(history);
    cluster.client().create_table(splits.iter().fold(table, NewTable::split)).await.unwrap();
    cluster.client().table(name)
}

/// Writes the rows with these one-letter keys, in one batch.
async fn put(table: &Table, keys: &str) {
    let results = table.batch(keys.chars().map(|key| Mutation::new(key.to_string()).put("f", "q", "v"))).await;
    results.into_iter().for_each(|result| drop(result.unwrap()));
}

async fn read(table: &Table, query: ChangeQuery) -> Result<Vec<Change>> {
    futures::TryStreamExt::try_collect(table.changes(query)).await
}

/// The changed keys, sorted.
fn keys(changes: &[Change]) -> String {
    let mut keys: Vec<_> = changes.iter().flat_map(|change| change.event.rows()).map(|row| row.row[0]).collect();
    keys.sort_unstable();
    String::from_utf8(keys).unwrap()
}

async fn token_of_now(table: &Table) -> ChangeToken {
    table.changes(ChangeQuery::new().from_now()).next().await.unwrap().unwrap().token
}

async fn next_row(stream: &mut Changes) -> Change {
    loop {
        let change = stream.next().await.unwrap().unwrap();
        if change.event != ChangeEvent::Progress {
            return change;
        }
    }
}

/// Leaves the table's changes only in the archive.
async fn forget_logs(cluster: &Cluster, table: &Table) {
    table.flush().await.unwrap();
    sleep(Duration::from_secs(5)).await;
    kill(cluster);
    cluster.start_all().await;
}

#[test]
fn every_token_resumes_exactly_through_splits_merges_and_failovers_from_the_logs_and_from_the_archive() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let (table, client) = (table_with_history(&cluster, "t", HOUR, &["m"]).await, cluster.client());
        let mut follower = table.changes(ChangeQuery::new().follow());
        put(&table, "abnz").await;
        client.split_table_at("t", "t").await.unwrap();
        put(&table, "nzz").await;
        put(&table, "o").await;
        let leader = cluster.leader(&table, "n").await;
        leader.kill();
        put(&table, "an").await;
        cluster.start_all().await;
        let regions = cluster.regions(&table).await;
        client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
        put(&table, "bn").await;

        let mut followed = Vec::new();
        for _ in 0..12 {
            followed.push(next_row(&mut follower).await);
        }
        assert_eq!(keys(&followed), "aabbnnnnozzz");
        drop(follower);
        for source in ["logs", "archive"] {
            let all = read(&table, ChangeQuery::new()).await.unwrap();
            assert_eq!(keys(&all), "aabbnnnnozzz", "{source}");
            for first in [&all, &followed] {
                for (at, change) in first.iter().enumerate() {
                    let rest = read(&table, ChangeQuery::new().after(change.token.clone())).await.unwrap();
                    assert_eq!(keys(&rest), keys(&first[at + 1..]), "{source}, after {change:?}");
                }
            }
            let part = ChangeQuery::new().after(all[0].token.clone()).range(KeyRange::new("b", "o"));
            assert_eq!(keys(&read(&table, part).await.unwrap()), "bbnnnn", "{source}");
            forget_logs(&cluster, &table).await;
        }
    });
}

#[test]
fn a_waiting_reader_gets_a_change_at_once_and_an_idle_table_gives_watermarks_without_writing() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = table_with_history(&cluster, "t", HOUR, &["m"]).await;
        put(&table, "a").await;
        let mut stream = table.changes(ChangeQuery::new().from_now().follow());
        assert_eq!(stream.next().await.unwrap().unwrap().event, ChangeEvent::Progress);
        sleep(Duration::from_millis(300)).await;
        put(&table, "z").await;
        let acknowledged = now();
        assert_eq!(keys(&[next_row(&mut stream).await]), "z");
        assert!(now() - acknowledged < Duration::from_millis(20));

        // A slow reader has no call under way, and misses nothing.
        sleep(Duration::from_secs(20)).await;
        let logged = cluster.total("raft_log_written_bytes_total").await;
        let mut watermarks = Vec::new();
        for _ in 0..6 {
            watermarks.push(stream.next().await.unwrap().unwrap().token.watermark_ms());
        }
        assert!(watermarks.is_sorted_by(|a, b| a < b) && wall_clock_ms() - watermarks[5] < 1500, "{watermarks:?}");
        assert!(logged > 0 && cluster.total("raft_log_written_bytes_total").await == logged);
    });
}

#[test]
fn a_stream_starts_at_a_moment_or_at_a_snapshot() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = table_with_history(&cluster, "t", HOUR, &[]).await;
        let mut moments = vec![0];
        for keys in ["an", "bo", "cp"] {
            put(&table, keys).await;
            cluster.client().create_snapshot("t", keys).await.unwrap();
            sleep(Duration::from_secs(15)).await;
            moments.push(wall_clock_ms());
            cluster.client().split_table_at("t", &keys[1..]).await.unwrap();
        }
        for source in ["logs", "archive"] {
            for (moment, expected) in moments.iter().zip(["abcnop", "bcop", "cp", ""]) {
                assert_eq!(
                    keys(&read(&table, ChangeQuery::new().from_moment(*moment)).await.unwrap()),
                    expected,
                    "{source}"
                );
            }
            assert_eq!(keys(&read(&table, ChangeQuery::new().from_snapshot("an")).await.unwrap()), "bcop", "{source}");
            forget_logs(&cluster, &table).await;
        }
        refuses(read(&table, ChangeQuery::new().from_moment(wall_clock_ms() + 60_000)).await, "in the future");
        refuses(read(&table, ChangeQuery::new().from_snapshot("absent")).await, "has no snapshot");
    });
}

#[test]
fn a_start_that_can_never_work_is_refused_with_its_cause() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (client, plain) = (cluster.client(), cluster.table("plain", &[]).await);
        let before_history = wall_clock_ms();
        put(&plain, "a").await;
        refuses(read(&plain, ChangeQuery::new()).await, "--history");
        sleep(Duration::from_secs(1)).await;
        client.alter_table("plain", Alter::new().history(HOUR)).await.unwrap();
        put(&plain, "b").await;
        assert_eq!(keys(&read(&plain, ChangeQuery::new()).await.unwrap()), "b");
        let (replaced, before_truncation) =
            (table_with_history(&cluster, "replaced", HOUR, &[]).await, wall_clock_ms());
        put(&replaced, "a").await;
        client.disable_table("replaced").await.unwrap();
        client.create_table(NewTable::new("replaced").family(Family::new("f")).replace()).await.unwrap();
        refuses(read(&replaced, ChangeQuery::new().from_moment(before_truncation)).await, "older than the history");
        refuses(read(&plain, ChangeQuery::new().from_moment(before_history)).await, "older than the history");

        let table = table_with_history(&cluster, "t", Duration::from_secs(10), &[]).await;
        let after = |token: &ChangeToken| ChangeQuery::new().after(token.clone());
        let token = token_of_now(&table).await;
        refuses(read(&plain, after(&token)).await, "another table");
        let narrow = read(&table, after(&token).prefix("a")).await.unwrap().remove(0).token;
        refuses(read(&table, after(&narrow).prefix("b")).await, "do not include");
        put(&table, "a").await;
        sleep(Duration::from_secs(12)).await;
        put(&table, "b").await;
        let error = read(&table, after(&token)).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("older than the history"), "{error}");
        assert_eq!(keys(&read(&table, ChangeQuery::new()).await.unwrap()), "b");

        let mut stream = table.changes(ChangeQuery::new().from_now().follow());
        stream.next().await.unwrap().unwrap();
        client.alter_table("t", Alter::new().history(Duration::ZERO)).await.unwrap();
        refuses(futures::TryStreamExt::try_collect::<Vec<_>>(stream).await, "--history");
    });
}

#[test]
fn a_reader_waits_for_the_changes_that_a_split_regions_parent_has_yet_to_archive() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = table_with_history(&cluster, "t", HOUR, &[]).await;
        let query = ChangeQuery::new().after(token_of_now(&table).await).range(KeyRange::new("m", ""));
        arm("archive.uploading");
        put(&table, "az").await;
        let upload = reached(&cluster, "archive.uploading").await;
        cluster.client().split_table_at("t", "m").await.unwrap();
        put(&table, "y").await;
        let impatient = cluster.client().with_timeout(Duration::from_secs(1)).table("t");
        refuses(read(&impatient, query.clone()).await, "not in the archive yet");
        let mut reading = std::pin::pin!(read(&table, query));
        assert!(timeout(Duration::from_secs(1), &mut reading).await.is_err());
        drop(upload);
        assert_eq!(keys(&reading.await.unwrap()), "yz");
    });
}

#[test]
fn a_reader_that_pauses_for_longer_than_the_history_is_told_so_and_skips_nothing() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let table = table_with_history(&cluster, "t", Duration::from_secs(4), &[]).await;
        let mut stream = table.changes(ChangeQuery::new().from_now().follow());
        stream.next().await.unwrap().unwrap();
        // By then its one call has been answered.
        sleep(Duration::from_secs(2)).await;
        for key in ["a", "b", "c"] {
            put(&table, key).await;
            sleep(Duration::from_secs(10)).await;
        }
        let error = loop {
            match stream.next().await.unwrap() {
                Ok(change) => assert_eq!(change.event, ChangeEvent::Progress),
                Err(error) => break error,
            }
        };
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains("older than the history"), "{error}");
    });
}

#[test]
fn a_token_from_before_a_salvage_is_refused_and_a_later_moment_works() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = table_with_history(&cluster, "t", HOUR, &[]).await;
        put(&table, "a").await;
        let (token, region) = (token_of_now(&table).await, cluster.regions(&table).await[0].id);
        wipe(&cluster.region_servers()[1..]).await;
        eventually("the salvage", async || cluster.client().salvage_region(region).await.map_err(|it| it.to_string()))
            .await;
        put(&table, "b").await;
        refuses(read(&table, ChangeQuery::new().after(token)).await, "salvage");

        sleep(Duration::from_secs(20)).await;
        let moment = wall_clock_ms();
        put(&table, "c").await;
        assert_eq!(keys(&read(&table, ChangeQuery::new().from_moment(moment)).await.unwrap()), "c");
    });
}

#[test]
fn a_transaction_is_one_event_and_a_batch_is_not() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let new = NewTable::new("t").family(Family::new("f")).history(HOUR).row_groups(RowGroups::Bytes(1));
        cluster.client().create_table(new).await.unwrap();
        let (table, mutations) =
            (cluster.client().table("t"), ["a1", "a2"].map(|key| Mutation::new(key).put("f", "q", "v")));
        table.commit(mutations.clone()).await.unwrap();
        assert!(table.batch(mutations).await.iter().all(Result::is_ok));
        let sizes = async |query| {
            let changes = read(&table, query).await.unwrap();
            Vec::from_iter(changes.iter().map(|change| change.event.rows().len()).filter(|rows| *rows > 0))
        };
        assert_eq!(sizes(ChangeQuery::new()).await, [2, 1, 1]);
        assert_eq!(sizes(ChangeQuery::new().prefix("a2")).await, [1, 1]);
    });
}

#[test]
fn changes_count_towards_the_quota_of_reads() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = table_with_history(&cluster, "t", HOUR, &[]).await;
        put(&table, &"a".repeat(300)).await;
        cluster.client().set_quota(QuotaHolder::Table("t".into()), Quota::new().reads(50)).await.unwrap();
        sleep(Duration::from_secs(2)).await;
        let began = now();
        assert_eq!(keys(&read(&table, ChangeQuery::new()).await.unwrap()).len(), 300);
        assert!((4..8).contains(&(now() - began).as_secs()), "{:?}", now() - began);
    });
}
