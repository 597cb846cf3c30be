//! Transactions are atomic, serializable and applied once, and no split divides a row group.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures::future::join_all;
use terrace_client::{
    Compare, Condition, Error, ErrorKind, Family, KeyRange, Mutation, NewTable, Restore, Row, RowGroups, Scan, Select,
    Table, limits,
};
use terrace_engine::Put;
use terrace_env::task::blocking;
use terrace_env::thread::block_on;
use terrace_env::time::sleep;
use terrace_import::{BulkLoader, Progress, Stage};
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;
use terrace_proto::{ReadDigest, v1};
use terrace_sim::{Cluster, eventually, scan, scenario};

use crate::support::{UNBALANCED, cluster, recovered, refuses, standalone};
use crate::write_ids::exchange;

const GROUPS: RowGroups = RowGroups::Delimiter(b'#');

async fn grouped(cluster: &Cluster) -> Table {
    cluster.client().create_table(NewTable::new("t").family(Family::new("f")).row_groups(GROUPS)).await.unwrap();
    cluster.client().table("t")
}

fn add(row: &str, amount: i64) -> Mutation {
    Mutation::new(row).increment("f", "n", amount)
}

fn at_least(amount: i64) -> Condition {
    Condition::number("f", "n", Compare::GreaterOrEqual, amount)
}

fn counters<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Vec<i64> {
    rows.into_iter().map(|row| row.cell("f", "n").unwrap().counter().unwrap()).collect()
}

async fn balances(table: &Table) -> Vec<i64> {
    counters(&scan(table, Scan::new().prefix("a#")).await)
}

async fn borders(cluster: &Cluster, table: &Table) -> Vec<String> {
    let regions = cluster.regions(table).await;
    regions[1..].iter().map(|region| String::from_utf8_lossy(&region.range.start).into_owned()).collect()
}

struct Silent;

impl Progress for Silent {
    fn begin(&self, _stage: Stage) {}
    fn end(&self) {}
    fn set_total_bytes(&self, _bytes: u64) {}
    fn add_bytes(&self, _bytes: u64) {}
    fn set_rows(&self, _rows: u64) {}
    fn note(&self, _text: &str) {}
}

/// Loads a counter of 0 into each row. An empty table is split about every 1,000 bytes.
async fn bulk_load(cluster: &Cluster, rows: Vec<String>) {
    let client = cluster.client().clone();
    let load = async move {
        let (loader, mut sorter) = BulkLoader::begin(&client, "t", None, Some(1000)).await?;
        for row in rows {
            let put = Put { family: "f".into(), qualifier: b"n"[..].into(), timestamp: None, value: vec![0; 8].into() };
            sorter.add(row.as_bytes(), &[put])?;
        }
        loader.finish(sorter, &Silent).await
    };
    blocking(move || Ok(block_on(load).map_err(|error| error.to_string()))).await.unwrap().unwrap();
}

#[test]
fn a_commit_applies_all_its_mutations_or_none() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = grouped(&cluster).await;
        let commit = table.commit([add("a#1", 50), add("a#2", 1), add("a#1", -20).when(at_least(50))]).await.unwrap();
        assert_eq!(Vec::from_iter(commit.cells.iter().map(|cells| cells[0].counter().unwrap())), [50, 1, 30]);
        let check = |amount| Mutation::new("a#1").when(at_least(amount));
        assert_eq!(table.commit([add("a#2", 1), check(31)]).await.unwrap().failed, Some(1));
        assert!(table.commit([add("a#2", 1), check(30)]).await.unwrap().applied);

        let text = || Mutation::new("a#3").put("f", "n", "text");
        refuses(table.commit([add("a#2", 1), text(), add("a#3", 1)]).await, "mutation 3 of 3: cannot increment");
        refuses(table.commit([text(), add("b#1", 1)]).await, "it uses both 'a#' and 'b#'");
        refuses(table.commit(vec![text(); limits::TRANSACTION_MUTATIONS + 1]).await, "the limit is 4000 mutations");
        let large = Mutation::new("a#3").put("f", "q", vec![0; 9 << 20]);
        refuses(table.commit([large.clone(), large]).await, "the limit is 16 MiB");
        refuses(cluster.table("plain", &[]).await.commit([text()]).await, "has no row groups");
        let scans_on =
            table.transaction(|it| async move { it.scan(Scan::new().start("a#")).await.and(it.delete("a#1")) });
        refuses(scans_on.await, "cannot cross row groups, and it scans");
        let ignores_an_error = table.transaction(|it| async move {
            it.delete("a#1")?;
            it.get("a#1").await.ok();
            Ok::<_, Error>(())
        });
        refuses(ignores_an_error.await, "does not see its own writes");
        assert_eq!(balances(&table).await, [30, 2]);
    });
}

/// How often a transaction runs if `meanwhile` comes between its first read and its commit.
async fn runs(table: &Table, read: Scan, meanwhile: impl AsyncFn()) -> u32 {
    let (runs, read, meanwhile) = (&AtomicU32::new(0), &read, &meanwhile);
    let done = table.transaction(|transaction| async move {
        transaction.scan(read.clone()).await?;
        transaction.get("a#x").await?;
        if runs.fetch_add(1, Relaxed) == 0 {
            meanwhile().await;
        }
        transaction.mutate(add("a#z", 1))
    });
    done.await.unwrap();
    runs.load(Relaxed)
}

#[test]
fn a_transaction_runs_again_exactly_if_what_it_read_has_changed() {
    scenario(async || {
        let cluster = cluster(1, 3, &[UNBALANCED]).await;
        let table = &grouped(&cluster).await;
        let (range, write) =
            (|| Scan::new().start("a#1").stop("a#8"), async |row| drop(table.mutate(add(row, 1)).await.unwrap()));
        assert_eq!(runs(table, range(), async || write("a#3").await).await, 2, "a row appears");
        assert_eq!(runs(table, range(), async || write("a#x").await).await, 2, "a missing row appears");
        assert_eq!(runs(table, range(), async || write("a#9").await).await, 1, "a row appears elsewhere");
        assert_eq!(runs(table, range().limit(1), async || write("a#5").await).await, 1, "beyond the limit");
        assert_eq!(runs(table, range().limit(1), async || write("a#2").await).await, 2, "before the limit");
        let last = || Scan::new().range(KeyRange::new("a#1", "a#8")).reverse().limit(1);
        assert_eq!(runs(table, last(), async || write("a#4").await).await, 1, "beyond the limit, in reverse");
        assert_eq!(runs(table, last(), async || write("a#6").await).await, 2, "before the limit, in reverse");
        let delete = async || table.delete_range(KeyRange::new("a#2", "a#4")).await.unwrap();
        assert_eq!(runs(table, range(), delete).await, 2, "a range delete");
        assert_eq!(
            runs(table, range(), async || bulk_load(&cluster, vec!["a#2".into()]).await).await,
            2,
            "a bulk load"
        );
        table.mutate(add("a#7", 1).ttl(Duration::from_secs(2))).await.unwrap();
        assert_eq!(runs(table, range(), async || sleep(Duration::from_secs(3)).await).await, 2, "an expiry");

        let reshape = async || {
            cluster.client().split_table_at("t", "a#").await.unwrap();
            table.compact().await.unwrap();
        };
        assert_eq!(runs(table, range(), reshape).await, 1, "a split and a compaction");
        let fail_over = async || {
            let leader = cluster.leader(table, "a#").await;
            leader.kill();
            table.get("a#1").await.unwrap();
            leader.start().await;
        };
        assert_eq!(runs(table, range(), &fail_over).await, 1, "a failover");
        let write_on_new_leader = async || {
            fail_over().await;
            write("a#1").await;
        };
        assert_eq!(runs(table, range(), write_on_new_leader).await, 2, "a write after a failover");
        assert_eq!(counters(&table.get("a#z").await.unwrap()), [13], "each was applied once");
    });
}

#[test]
fn a_run_that_makes_a_bad_call_because_its_reads_do_not_fit_together_is_repeated() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let (table, runs) = (&grouped(&cluster).await, &AtomicU32::new(0));
        let done = table.transaction(|transaction| async move {
            let first = transaction.get("a#1").await?;
            if runs.fetch_add(1, Relaxed) == 0 {
                table.commit([add("a#1", 1), add("a#2", 1)]).await?;
            }
            let second = transaction.get("a#2").await?;
            transaction.mutate(add(if first.is_some() == second.is_some() { "a#3" } else { "" }, 1))
        });
        done.await.unwrap();
        assert_eq!(runs.load(Relaxed), 2);
        assert_eq!(balances(table).await, [1, 1, 1]);
    });
}

#[test]
fn racing_transactions_and_puts_never_overbook_a_group() {
    scenario(async || {
        let cluster = cluster(1, 3, &[]).await;
        let table = &grouped(&cluster).await;
        let book = |seat: u32| {
            table.transaction(move |transaction| async move {
                let is_free = transaction.scan(Scan::new().prefix("a#")).await?.len() < 3;
                if is_free { transaction.put(format!("a#{seat}"), "f", "q", "").map(|()| true) } else { Ok(false) }
            })
        };
        let booked = join_all((0..10).map(book)).await;
        assert_eq!(booked.into_iter().filter(|is_booked| *is_booked.as_ref().unwrap()).count(), 3);
        assert_eq!(table.count(Scan::new()).await, Ok(3));

        // A blind put races with a transaction that depends on its absence. If the put came first, the transaction saw it.
        for round in 0..30 {
            let (flag, copy) = (&format!("b{round}#flag"), &format!("b{round}#copy"));
            let put = async {
                sleep(Duration::from_micros(100 * round)).await;
                let both = [flag, copy].map(|row| Mutation::new(row).put("f", "q", "put"));
                assert!(table.batch(both).await.iter().all(Result::is_ok));
            };
            let claim = table.transaction(|transaction| async move {
                if transaction.get(flag).await?.is_none() { transaction.put(copy, "f", "q", "claim") } else { Ok(()) }
            });
            tokio::join!(put, claim).1.unwrap();
            assert_eq!(table.get(copy).await.unwrap().unwrap().cells[0].value, "put", "round {round}");
        }
    });
}

#[test]
fn a_get_or_a_scan_of_a_group_is_of_one_instant_even_if_it_waits_for_the_store() {
    scenario(async || {
        let cluster = standalone(&["cache.size=0"]).await;
        let family = Family::new("f").placement(terrace_client::Placement::Slow);
        cluster.client().create_table(NewTable::new("t").family(family).row_groups(GROUPS)).await.unwrap();
        let (table, keys) = (&cluster.client().table("t"), &Vec::from_iter((10..90).map(|row| format!("a#{row}"))));
        table.commit(keys.iter().map(|key| add(key, 0).put("f", "ballast", [7; 4000]))).await.unwrap();
        table.compact().await.unwrap();
        let audits = AtomicU32::new(0);
        let transfers = async {
            // These read nothing, so many are applied during one audit.
            let set = |key: &String, balance: i64| Mutation::new(key).put("f", "n", balance.to_be_bytes());
            for amount in (1..).take_while(|_| audits.load(Relaxed) < 3) {
                table.commit([set(&keys[0], -amount), set(&keys[79], amount)]).await.unwrap();
            }
        };
        let audit = async {
            while audits.load(Relaxed) < 3 {
                assert_eq!(balances(table).await.iter().sum::<i64>(), 0);
                let rows = table.get_many(keys, &Select::new()).await;
                assert_eq!(counters(rows.iter().flatten().flatten()).iter().sum::<i64>(), 0);
                audits.fetch_add(1, Relaxed);
            }
        };
        tokio::join!(transfers, audit);
        assert!(terrace_env::sim::rare_states().contains_key("a write disturbs a read of its row group"));
    });
}

#[test]
fn a_retry_gets_the_first_outcome_whatever_has_changed_since() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = grouped(&cluster).await;
        let commit = |session: u8, debit: i64| {
            let keys = Some(v1::commit::read::Keys::Row("a#lock".into()));
            Request::Commit(v1::Commit {
                id: Some(v1::WriteId { session: vec![session; 16].into(), sequence: 1 }),
                mutations: vec![add("a#2", debit).into(), add("a#1", -debit).when(at_least(debit)).into()],
                reads: vec![v1::commit::Read { keys, digest: ReadDigest::default().finish(), ..Default::default() }],
            })
        };
        let twice = async |request: Request| match exchange(&cluster, &table, [request.clone(), request]).await {
            [Response::Commit(first), Response::Commit(second)] if first == second => first,
            replies => panic!("{replies:?}"),
        };
        table.mutate(add("a#1", 10)).await.unwrap();
        let (applied, failed) = (twice(commit(1, 7)).await, twice(commit(2, 7)).await);
        table.mutate(add("a#lock", 1)).await.unwrap();
        let conflict = twice(commit(3, 1)).await;
        assert_eq!((applied.results.len(), failed.failed, conflict.conflict), (2, Some(1), true));

        // Each of them would now be applied.
        table.commit([Mutation::new("a#lock").delete_row(), add("a#1", 100)]).await.unwrap();
        table.flush().await.unwrap();
        cluster.all()[0].kill();
        cluster.start_all().await;
        assert_eq!(balances(&table).await, [103, 7]);
        for (request, reply) in [(commit(1, 7), applied), (commit(2, 7), failed), (commit(3, 1), conflict)] {
            assert_eq!(twice(request).await, reply);
        }
        let [Response::Error(reused)] = exchange(&cluster, &table, [commit(1, 8)]).await else {
            panic!("it was accepted")
        };
        assert_eq!(Error::from(reused).kind(), ErrorKind::Invalid);
        assert_eq!(balances(&table).await, [103, 7]);
    });
}

#[test]
fn splits_by_size_leave_a_large_group_whole_and_status_names_it() {
    scenario(async || {
        let cluster = standalone(&["split.size=64KiB"]).await;
        let family = Family::new("f").compression(terrace_client::Compression::None);
        cluster.client().create_table(NewTable::new("t").family(family).row_groups(GROUPS)).await.unwrap();
        let table = cluster.client().table("t");
        let keys = (0..200).map(|row| format!("big#{row}")).chain(["a#1", "a#2", "c", "d#1"].map(String::from));
        assert!(
            table.batch(keys.map(|key| Mutation::new(key).put("f", "q", [7; 1000]))).await.iter().all(Result::is_ok)
        );
        table.flush().await.unwrap();
        eventually("a note on the group", async || {
            let notes = cluster.client().status().await.unwrap().notes.join("; ");
            if notes.contains("only the row group 'big#'") && notes.contains("split.size") {
                Ok(())
            } else {
                Err(notes)
            }
        })
        .await;
        assert_eq!(borders(&cluster, &table).await, ["big#", "big$"]);
        refuses(cluster.client().split_table_at("t", "big#5").await, "would divide the row group 'big#'");

        cluster.client().create_snapshot("t", "s").await.unwrap();
        cluster.client().restore_snapshot(Restore::new("s", "copy")).await.unwrap();
        assert_eq!(cluster.client().describe_table("copy").await.unwrap().row_groups, Some(GROUPS));
        assert!(cluster.client().table("copy").commit([add("big#0", 1), add("big#99", 1)]).await.unwrap().applied);
    });
}

#[test]
fn a_bulk_import_splits_between_groups() {
    scenario(async || {
        let cluster = standalone(&[]).await;
        let table = grouped(&cluster).await;
        bulk_load(&cluster, (0..300).map(|row| format!("g{}#{row:03}", row / 100)).collect()).await;
        assert_eq!(borders(&cluster, &table).await, ["g1#", "g2#"]);
        assert_eq!(table.count(Scan::new()).await, Ok(300));
    });
}

#[test]
fn row_groups_survive_a_recovery_and_a_backup() {
    scenario(async || {
        let old = standalone(&[]).await;
        grouped(&old).await.commit([add("a#1", 1), add("a#2", 2)]).await.unwrap();
        old.client().create_snapshot("t", "s").await.unwrap();
        old.client().export_snapshot("s", "sim://backups").await.unwrap();
        old.all()[0].stop().await;
        let new = recovered(&old).await;
        let client = new.client();
        client.restore_snapshot(Restore::new("s", "copy").from_store("sim://backups")).await.unwrap();
        for name in ["t", "copy"] {
            assert_eq!(client.describe_table(name).await.unwrap().row_groups, Some(GROUPS));
            let table = client.table(name);
            table.commit([add("a#1", 10), add("a#2", 10)]).await.unwrap();
            assert_eq!(balances(&table).await, [11, 12]);
            refuses(client.split_table_at(name, "a#2").await, "would divide the row group 'a#'");
        }
    });
}
