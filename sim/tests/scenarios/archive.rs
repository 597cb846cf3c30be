//! The log archive: how soon and at what cost writes reach it, what holds when that fails, and its collection.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use terrace_archive::{Archive, list_all};
use terrace_client::{Alter, ErrorKind, KeyRange, Mutation, Table};
use terrace_env::sim::now;
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::{Catalog, ChangeRecord, Chunk};
use terrace_sim::workloads::bulk_load;
use terrace_sim::{Cluster, Role, scenario, until};
use terrace_store::sim::StoreFault;
use terrace_store::{Store, layout};

use crate::support::{
    COLLECTING, Object, UNBALANCED, arm, cluster, collect, expect, fill, key, lead, objects, reached, standalone,
    value, wait_for_problem,
};

const SECOND: Duration = Duration::from_secs(1);
/// What the manual promises.
const MAX_LAG: Duration = Duration::from_secs(10);

async fn chunks(cluster: &Cluster) -> Vec<Chunk> {
    let store = Store::open(cluster.store()).unwrap();
    let (archive, mut chunks) = (Archive::new(store.clone()), Vec::new());
    for object in list_all(&store).await.unwrap() {
        let index = archive.index(&object).await.unwrap().unwrap_or_default();
        chunks.extend(archive.read_chunks(&Vec::from_iter(&index)).await.unwrap().unwrap_or_default());
    }
    chunks
}

/// The numbers of the rows that the archive has writes of.
async fn archived_rows(cluster: &Cluster) -> BTreeSet<u64> {
    let mut rows = BTreeSet::new();
    for record in chunks(cluster).await.into_iter().flat_map(|chunk| chunk.records) {
        let Some(Change::Writes(writes)) = record.change else { continue };
        for delta in writes.deltas.into_iter().map(terrace_engine::Delta) {
            rows.insert(str::from_utf8(&delta.row().unwrap()["row".len()..]).unwrap().parse().unwrap());
        }
    }
    rows
}

async fn expect_archived_in_time(cluster: &Cluster, rows: Range<u64>) {
    let rows = BTreeSet::from_iter(rows);
    let archived = until("the rows to be archived", async || archived_rows(cluster).await.is_superset(&rows));
    timeout(MAX_LAG, archived).await.expect("the rows are not archived in time");
}

/// A flush that does not wait for the archive, as a client's does.
async fn flush_only(cluster: &Cluster, table: &Table) {
    cluster.client().create_snapshot(table.name(), &format!("s{}", now().as_micros())).await.unwrap();
}

#[test]
fn a_busy_server_uploads_once_a_second_and_little_more_than_was_written_and_an_idle_one_nothing() {
    scenario(async || {
        const SECONDS: u64 = 5;
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let splits = Vec::from_iter((1..8).map(|region| key(1000 * region)));
        let table = cluster.table("t", &Vec::from_iter(splits.iter().map(String::as_str))).await;
        let servers = cluster.region_servers();
        lead(&cluster, &table, &servers[0]).await;
        let (started, mut rows) = (now(), BTreeSet::new());
        while now() - started < SECOND * SECONDS as u32 {
            let next = Vec::from_iter((0..8).map(|region| 1000 * region + rows.len() as u64 / 8));
            fill(&table, next.iter().copied()).await;
            rows.extend(next);
            sleep(SECOND / 10).await;
        }
        sleep(2 * SECOND).await;
        assert_eq!(archived_rows(&cluster).await, rows);
        let uploaded = cluster.objects().list("archive/");
        assert!((SECONDS..=SECONDS + 2).contains(&(uploaded.len() as u64)), "{uploaded:?}");
        let (bytes, written) = (uploaded.iter().map(|(_, size)| size).sum::<u64>(), rows.len() * (key(0).len() + 1024));
        assert!(bytes as f64 <= 1.1 * written as f64, "{bytes} bytes for {written}");
        assert_eq!(cluster.total("archive_uploaded_bytes_total").await, bytes);

        // The followers learn that all is archived, so a new leader has nothing to repeat.
        sleep(4 * SECOND).await;
        lead(&cluster, &table, &servers[1]).await;
        sleep(3 * SECOND).await;
        assert_eq!(cluster.objects().list("archive/"), uploaded);
    });
}

#[test]
fn flushed_writes_are_archived_although_the_server_crashes_first() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
        arm("archive.uploading");
        fill(&table, 0..10).await;
        let held = reached(&cluster, "archive.uploading").await;
        for round in 1..4 {
            fill(&table, 10 * round..10 * round + 10).await;
            flush_only(&cluster, &table).await;
        }
        server.lose_power();
        drop(held);
        assert!(archived_rows(&cluster).await.is_empty());
        server.start().await;
        expect_archived_in_time(&cluster, 0..40).await;
        expect(&table, 0..40).await;
    });
}

#[test]
fn writes_are_archived_in_time_when_the_leader_dies_or_loses_the_store() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        for (rows, fault) in [(0..10, StoreFault::Fail), (10..20, StoreFault::Hang)] {
            let leader = cluster.leader(&table, "").await;
            let fault = cluster.objects().begin(Some(&leader.host), fault, 1.0);
            fill(&table, rows.clone()).await;
            expect_archived_in_time(&cluster, rows).await;
            drop(fault);
            cluster.wait_healthy().await;
        }
        arm("archive.uploading");
        fill(&table, 20..30).await;
        let held = reached(&cluster, "archive.uploading").await;
        flush_only(&cluster, &table).await;
        held.server.kill();
        expect_archived_in_time(&cluster, 20..30).await;
    });
}

#[test]
fn the_last_replica_of_a_region_archives_what_it_has_applied() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = cluster.table("t", &[]).await;
        arm("archive.uploading");
        fill(&table, 0..10).await;
        let held = reached(&cluster, "archive.uploading").await;
        // Followers hear of a commit a little later.
        sleep(SECOND / 2).await;
        let follower = cluster.region_servers().into_iter().find(|server| server.host != held.server.host).unwrap();
        held.server.kill();
        follower.kill();
        expect_archived_in_time(&cluster, 0..10).await;
    });
}

#[test]
fn a_clean_stop_archives_everything_and_a_restart_uploads_nothing_again() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
        fill(&table, 0..10).await;
        server.stop().await;
        assert_eq!(archived_rows(&cluster).await, (0..10).collect());
        server.start().await;
        expect(&table, 0..10).await;
        sleep(2 * SECOND).await;
        assert_eq!(server.metric("archive_uploads_total").await, 0);
    });
}

#[test]
fn while_the_archive_is_stuck_status_says_so_and_only_the_table_that_fills_the_log_is_refused() {
    scenario(async || {
        const LOG_BYTES: u64 = 256 << 10;
        let cluster = standalone(&["memtable.size=256KiB", "raft.log_size=256KiB"]).await;
        let (table, quiet) = (cluster.table("t", &[]).await, cluster.table("quiet", &[]).await);
        arm("archive.uploading");
        fill(&table, 0..1).await;
        let held = reached(&cluster, "archive.uploading").await;
        // Overwrites fill the log, and not the memtable.
        let impatient = cluster.client().with_timeout(SECOND).table("t");
        let (large, mut written) = (value(0).repeat(8), 0);
        let refusal = loop {
            match impatient.put(key(1), "f", "q", large.clone()).await {
                Ok(_) => written += large.len() as u64,
                Err(error) => break error,
            }
            assert!(written <= LOG_BYTES + 2 * large.len() as u64, "the backlog is not bounded");
        };
        assert!(refusal.kind() == ErrorKind::Unavailable && refusal.message().contains("archived"), "{refusal}");
        fill(&quiet, 2..3).await;
        wait_for_problem(&cluster, "behind with the log archive").await;

        drop(held);
        fill(&table, 3..4).await;
        expect_archived_in_time(&cluster, 0..4).await;
        cluster.wait_healthy().await;
        until("the log to shrink", async || cluster.all()[0].metric("raft_log_bytes").await <= LOG_BYTES).await;
    });
}

#[test]
fn a_writer_that_is_faster_than_the_store_is_slowed_long_before_the_log_is_full() {
    scenario(async || {
        // An object then has up to 1 MiB, and takes about a second.
        let cluster = standalone(&["memtable.size=8MiB", "raft.log_size=1GiB"]).await;
        let (table, server) = (cluster.table("t", &[]).await, &cluster.all()[0]);
        cluster.objects().set_latency(SECOND);
        let (started, large) = (now(), value(0).repeat(128));
        // Unless it is slowed, this writes 48 MiB.
        while now() - started < 12 * SECOND {
            table.put(key(0), "f", "q", large.clone()).await.unwrap();
            sleep(SECOND / 32).await;
        }
        let backlog = server.metric("archive_backlog_bytes").await;
        assert!((1 << 20..12 << 20).contains(&backlog), "the backlog has {backlog} bytes");
    });
}

#[test]
fn the_first_write_after_an_upgrade_gets_the_earlier_ones_flushed() {
    scenario(async || {
        // The masters keep the version of a recovered catalog.
        let cluster = Cluster::new(&[]);
        let catalog = terrace_proto::encode_stored(&Catalog { version: 1, next_id: 1, ..Catalog::default() });
        Store::open(cluster.store()).unwrap().put_document(layout::RECOVERY, &catalog).await.unwrap();
        cluster.add(Role::Standalone);
        cluster.start_all().await;
        let table = cluster.table("t", &[]).await;
        fill(&table, 0..10).await;
        sleep(2 * SECOND).await;
        assert!(objects(&cluster, "archive/").is_empty() && objects(&cluster, "tables/").is_empty());

        cluster.client().finish_upgrade().await.unwrap();
        fill(&table, 10..20).await;
        expect_archived_in_time(&cluster, 10..20).await;
        until("a flush", async || !objects(&cluster, "tables/").is_empty()).await;
    });
}

#[test]
fn a_history_keeps_the_files_of_a_bulk_load_before_and_after_its_record_is_archived() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING, "history.default=1h"]).await;
        let (table, client) = (cluster.table("t", &[]).await, cluster.client());
        arm("archive.uploading");
        bulk_load(client, "t", &[Mutation::new(key(0)).put("f", "q", "loaded")]).await.unwrap();
        let held = reached(&cluster, "archive.uploading").await;
        let loaded = objects(&cluster, "tables/");
        table.delete_range(KeyRange::all()).await.unwrap();
        sleep(3 * SECOND).await;
        assert!(!loaded.is_empty() && loaded.iter().all(Object::exists));
        drop(held);
        sleep(3 * SECOND).await;
        assert!(loaded.iter().all(Object::exists));

        client.alter_table("t", Alter::new().history(Duration::ZERO)).await.unwrap();
        until("the files to go", async || objects(&cluster, "tables/").is_empty()).await;
    });
}

#[test]
fn changes_are_numbered_through_a_split_a_range_delete_and_a_merge() {
    scenario(async || {
        let cluster = standalone(&[UNBALANCED]).await;
        let (table, client) = (cluster.table("t", &[]).await, cluster.client());
        fill(&table, [1]).await;
        client.split_table_at("t", key(5)).await.unwrap();
        for row in [2, 6, 7] {
            fill(&table, [row]).await;
        }
        table.delete_range(KeyRange::new(key(7), key(8))).await.unwrap();
        let regions = cluster.regions(&table).await;
        client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
        fill(&table, [8]).await;
        expect_archived_in_time(&cluster, 8..9).await;

        let mut changes = BTreeSet::new();
        for Chunk { range, records, .. } in chunks(&cluster).await {
            let range = terrace_proto::key_range(&range);
            let keys =
                if range == KeyRange::all() { "all" } else { ["upper", "lower"][usize::from(range.start.is_empty())] };
            for ChangeRecord { sequence, change, .. } in records {
                let change = match change.unwrap() {
                    Change::Writes(_) => "write".to_owned(),
                    Change::DeleteRanges(_) => "delete".to_owned(),
                    Change::Merge(merge) => format!("merge of {} and {}", merge.lower_sequence, merge.upper_sequence),
                    other => panic!("{other:?}"),
                };
                changes.insert(format!("{sequence} {keys} {change}"));
            }
        }
        let expected = [
            "1 all write",
            "2 lower write",
            "2 upper write",
            "3 upper write",
            "4 upper delete",
            "5 all merge of 2 and 4",
            "6 all write",
        ];
        assert_eq!(Vec::from_iter(changes), expected);
    });
}

/// Writes a row of each table, so that both are in one object.
async fn fill_together(cluster: &Cluster, writes: [(&Table, u64); 2]) {
    let before = objects(cluster, "archive/0/").len();
    arm("archive.uploading");
    fill(writes[0].0, [writes[0].1]).await;
    let held = reached(cluster, "archive.uploading").await;
    for (table, row) in writes {
        fill(table, [row]).await;
    }
    drop(held);
    until("a shared object", async || objects(cluster, "archive/0/").len() > before).await;
}

#[test]
fn a_flush_or_a_drop_erases_a_tables_changes_and_leaves_those_of_another() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (kept, flushed) = (cluster.table("kept", &[]).await, cluster.table("flushed", &[]).await);
        let dropped = cluster.table("dropped", &[]).await;
        fill_together(&cluster, [(&flushed, 1), (&kept, 10)]).await;
        fill_together(&cluster, [(&dropped, 2), (&kept, 11)]).await;
        let before = objects(&cluster, "archive/");
        collect(&cluster).await;
        assert!(before.iter().all(|object| object.exists()), "what a recovery needs is not rewritten");

        let has_only = async |rows: &[u64]| archived_rows(&cluster).await.iter().eq(rows);
        flushed.flush().await.unwrap();
        until("the flushed row to go", async || has_only(&[2, 10, 11]).await).await;
        cluster.client().drop_table("dropped").await.unwrap();
        until("the dropped row to go", async || has_only(&[10, 11]).await).await;
        kept.flush().await.unwrap();
        until("an empty archive", async || objects(&cluster, "archive/").is_empty()).await;
    });
}

#[test]
fn old_objects_that_must_stay_become_one_for_each_table_and_a_damaged_one_goes_in_the_end() {
    scenario(async || {
        let cluster = standalone(&[COLLECTING]).await;
        let (a, b, server) = (cluster.table("a", &[]).await, cluster.table("b", &[]).await, &cluster.all()[0]);
        for round in 0..3 {
            fill_together(&cluster, [(&a, round), (&b, 10 + round)]).await;
        }
        let intact = objects(&cluster, "archive/0/").remove(0).name;
        Object::new(&cluster, format!("{}-7", intact.rsplit_once('-').unwrap().0))
            .write("only its name is that of an object");
        until("the damage to be found", async || server.metric("cluster_archive_damaged_objects").await == 1).await;

        server.host.set_clock_offset(3_600_000);
        cluster.client().accept_clock(&server.address).await.unwrap();
        until("two objects", async || objects(&cluster, "archive/").len() == 2).await;
        let shapes = Vec::from_iter(chunks(&cluster).await.iter().map(|chunk| chunk.records.len()));
        assert!(shapes == [6, 3] || shapes == [3, 6], "each table has one chunk, and not {shapes:?}");
        assert_eq!(archived_rows(&cluster).await, [0, 1, 2, 10, 11, 12].into());
        let rewritten = objects(&cluster, "archive/");
        sleep(2 * SECOND).await;
        assert_eq!(objects(&cluster, "archive/"), rewritten, "they are not rewritten again");
    });
}
