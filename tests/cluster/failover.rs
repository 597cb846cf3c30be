//! Real processes are killed, and no acknowledged write is lost.

use std::collections::BTreeMap;
use std::fs;

use terrace_client::Scan;
use terrace_tests::{Load, scan};

use crate::cluster;

#[tokio::test]
async fn no_write_is_lost_or_fails_when_a_leader_the_master_and_then_everything_is_killed() {
    let cluster = cluster(3, 3, &["memtable.size=128KiB"]).await;
    let table = cluster.table("t", &["m"]).await;
    let mut load = Load::start(&table);
    load.advance().await;
    for victim in [cluster.leader(&table, "a").await, cluster.leading_master().await] {
        victim.kill();
        load.advance().await;
        table.flush().await.unwrap();
        cluster.client().create_snapshot("t", victim.address.replace(':', "-")).await.unwrap();
        cluster.start_all().await;
    }
    load.advance().await;
    cluster.all().iter().for_each(|server| server.kill());
    cluster.start_all().await;
    load.verify().await;
    assert_eq!(cluster.client().list_snapshots().await.unwrap().len(), 2);
}

#[tokio::test]
#[ignore = "needs Debian's unicode-data"]
async fn unicode_data_scans_back_equal_after_a_kill_a_flush_and_a_compaction() {
    const FILE: &str = "/usr/share/unicode/UnicodeData.txt";
    const COLUMNS: &str = "code,c01,c02,c03,c04,c05,c06,c07,c08,c09,c10,c11,c12,c13,c14";
    let text = fs::read_to_string(FILE).unwrap();
    let lines: BTreeMap<_, _> = text.lines().map(|line| (line.split(';').next(), line)).collect();
    assert!(lines.len() > 30_000);

    let cluster = cluster(1, 3, &[]).await;
    let table = cluster.table("unicode", &["1", "2"]).await;
    cluster.run(&["import", "unicode", FILE, "--family", "f", "--delimiter", ";", "--columns", COLUMNS]).await;
    cluster.leader(&table, "1").await.kill();
    for command in ["count", "flush", "compact"] {
        cluster.run(&[command, "unicode"]).await;
        let rows = scan(&table, Scan::new()).await;
        assert_eq!(rows.len(), lines.len());
        for (row, line) in rows.iter().zip(lines.values()) {
            let fields = COLUMNS.split(',').skip(1).map(|column| row.value("f", column).unwrap_or_default());
            let found = [&row.key[..]].into_iter().chain(fields).collect::<Vec<_>>().join(&b';');
            assert_eq!(String::from_utf8_lossy(&found), *line, "after {command}");
        }
    }
}
