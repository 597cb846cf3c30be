//! Bulk loads, estimates, descending tables, and the periodic removal of deleted data.

use std::fs;

use terrace_client::{Family, KeyRange, Mutation, NewTable, Scan, Table};
use terrace_tests::{Cluster, files_in, scan, until};

use crate::{COLLECTING, UNBALANCED, cluster, fill, key, standalone};

const ROWS: u64 = 3000;

/// Rows in no order, with a column for each of two families. The first row comes again at the end.
fn write_csv(cluster: &Cluster, value: &str) -> String {
    let lines = (0..ROWS).map(|n| n * 7919 % ROWS).map(|n| format!("{},{value}{n},{n:050}\n", key(n)));
    let text = format!("key,f:q,g:q\n{},first,{:050}\n{}", key(0), 0, lines.collect::<String>());
    fs::write(cluster.path("rows.csv"), text).unwrap();
    cluster.path("rows.csv")
}

async fn two_families(cluster: &Cluster) -> Table {
    cluster.client().create_table(NewTable::new("t").family(Family::new("f")).family(Family::new("g"))).await.unwrap();
    cluster.client().table("t")
}

async fn expect_csv(table: &Table, value: &str) {
    let rows = scan(table, Scan::new()).await;
    assert_eq!(rows.len() as u64, ROWS);
    for (n, row) in (0..).zip(rows) {
        assert!(row.key == key(n) && row.value("g", "q").is_some(), "{row:?}");
        assert_eq!(row.value("f", "q"), Some(format!("{value}{n}").as_bytes()));
    }
}

#[tokio::test]
async fn a_bulk_import_splits_an_empty_table_and_is_the_newest_write_in_a_full_one() {
    let cluster = cluster(1, 3, &[COLLECTING]).await;
    let table = two_families(&cluster).await;
    let printed = cluster.run(&["import", "t", &write_csv(&cluster, "a"), "--bulk", "--region-size", "80KiB"]).await;
    assert_eq!((printed.trim(), cluster.regions(&table).await.len()), ("imported 3001 rows with 6002 cells", 4));
    for server in cluster.region_servers() {
        assert_eq!(server.metric("flushed_bytes_total").await + server.metric("memtable_bytes").await, 0);
    }
    expect_csv(&table, "a").await;

    // The next import must override cached rows, rows in memtables and tombstones.
    for n in [1, 1, 1, 2000] {
        table.get(key(n)).await.unwrap();
    }
    table.put(key(2), "f", "q", "put").await.unwrap();
    table.mutate(Mutation::new(key(3)).delete_row()).await.unwrap();
    cluster.run(&["import", "t", &write_csv(&cluster, "b"), "--bulk"]).await;
    assert_eq!(table.get(key(1)).await.unwrap().unwrap().value("f", "q"), Some(&b"b1"[..]));
    cluster.all().iter().for_each(|server| server.kill());
    cluster.start_all().await;
    expect_csv(&table, "b").await;

    fs::write(cluster.path("bad.csv"), "key,f:q\nnew,1\nbad,1,2\n").unwrap();
    let output = cluster.command(&["import", "t", &cluster.path("bad.csv"), "--bulk"]).await;
    assert!(String::from_utf8_lossy(&output.stderr).contains("Nothing was written"), "{output:?}");
    assert!(table.get("new").await.unwrap().is_none());
    let elsewhere = ["import", "t", &cluster.path("bad.csv"), "--bulk", "--store", &cluster.path("crash-points")];
    cluster.refuses(&elsewhere, "--store").await;
}

#[cfg(debug_assertions)]
#[tokio::test]
async fn a_bulk_import_survives_collection_a_split_and_the_loss_of_its_leader() {
    let cluster = cluster(1, 3, &[COLLECTING, UNBALANCED]).await;
    let (table, file) = (two_families(&cluster).await, write_csv(&cluster, "a"));
    cluster.arm("load.checked");
    let disturb = async {
        let held = cluster.reached("load.checked").await;
        // Once a file that nobody has reserved is gone, the collector has had its chance at the uploaded ones.
        let uploaded = files_in(cluster.path("store/tables"));
        let (table_id, _) = uploaded[0].file_name().unwrap().to_str().unwrap().split_once('-').unwrap();
        let orphan = uploaded[0].with_file_name(format!("{table_id}-{:032x}.sst", 1));
        fs::write(&orphan, "").unwrap();
        until("the collector", async || !orphan.exists()).await;
        assert!(uploaded.iter().all(|file| file.exists()));
        cluster.client().split_table_at("t", key(ROWS / 2)).await.unwrap();
        held.server.kill();
    };
    let arguments = ["import", "t", &file, "--bulk"];
    tokio::join!(cluster.run(&arguments), disturb);
    expect_csv(&table, "a").await;
}

#[tokio::test]
async fn a_range_is_estimated_across_regions() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[&key(300), &key(600)]).await;
    fill(&table, 0..800).await;
    table.flush().await.unwrap();
    fill(&table, 800..900).await;
    let estimate = table.estimate(KeyRange::new(key(100), key(850))).await.unwrap();
    assert!(estimate.rows.abs_diff(750) < 10 && (750 << 10..800 << 10).contains(&estimate.bytes), "{estimate:?}");
    assert!(cluster.run(&["estimate", "t", "--json"]).await.starts_with(r#"{"rows":900,"bytes":"#));
}

#[tokio::test]
async fn a_descending_table_is_scanned_from_its_highest_key_also_after_a_restore() {
    let cluster = standalone(&[]).await;
    cluster.run(&["table", "create", "t", "--family", "f", "--descending", "--split", &key(2)]).await;
    fill(&cluster.client().table("t"), 0..4).await;
    cluster.run(&["snapshot", "create", "t", "s"]).await;
    cluster.run(&["snapshot", "restore", "s", "copy"]).await;
    for name in ["t", "copy"] {
        assert!(cluster.client().describe_table(name).await.unwrap().descending);
        for (wanted, rows) in [
            (Scan::new(), &[3, 2, 1, 0][..]),
            (Scan::new().start(key(2)).stop(key(0)), &[2, 1]),
            (Scan::new().reverse().limit(3), &[0, 1, 2]),
            (Scan::new().ascending().start(key(2)), &[2, 3]),
        ] {
            let found = scan(&cluster.client().table(name), wanted).await;
            assert!(found.iter().map(|row| row.key.clone()).eq(rows.iter().map(|n| key(*n))), "{found:?}");
        }
    }
    // Replace the table through another client, so that the first one still has the old table's order cached.
    let other = cluster.connect().await;
    other.drop_table("t").await.unwrap();
    other.create_table(NewTable::new("t").family(Family::new("f"))).await.unwrap();
    fill(&other.table("t"), 0..2).await;
    assert_eq!(scan(&cluster.client().table("t"), Scan::new()).await[0].key, key(0));
    other.drop_table("t").await.unwrap();
    cluster.run(&["snapshot", "restore", "s", "t"]).await;
    assert_eq!(scan(&cluster.client().table("t"), Scan::new().start(key(2)).stop(key(0))).await.len(), 2);
}

#[tokio::test]
async fn a_deleted_value_leaves_the_store_within_the_period() {
    let cluster = standalone(&[COLLECTING, "compaction.period=1s"]).await;
    let table = cluster.table("t", &[]).await;
    let has_secret = || {
        let files = files_in(cluster.path("store/tables")).into_iter().filter_map(|path| fs::read(path).ok());
        files.into_iter().any(|bytes| bytes.windows(10).any(|window| window == b"top secret"))
    };
    fill(&table, 0..100).await;
    table.put(key(50), "f", "note", "top secret").await.unwrap();
    table.compact().await.unwrap();
    assert!(has_secret());
    table.mutate(Mutation::new(key(50)).delete_column("f", "note")).await.unwrap();
    table.flush().await.unwrap();
    until("the value to be gone", async || !has_secret()).await;
    assert_eq!(table.count(Scan::new()).await.unwrap(), 100);
}
