//! The data model's promises, through real servers.

use std::cell::RefCell;
use std::time::Duration;

use futures::future::join_all;
use terrace_client::{Comparator, Compare, Condition, ErrorKind, Filter, Mutation, Scan, Select};
use terrace_tests::{Cluster, Port, Proxy, Role, scan, until};

use crate::{BINARY, cluster, fill, key, standalone, value};

#[tokio::test]
async fn sixteen_clients_count_exactly_while_replies_are_lost_and_leaders_are_killed() {
    const EACH: usize = 30;
    let (cluster, ports) = (Cluster::new(BINARY, &[]).await, [(); 3].map(|()| Port::reserve()));
    cluster.add(Role::Master, None);
    let mut proxies = Vec::new();
    for front in ports.iter().map(Port::address) {
        proxies.push(Proxy::start(&front, &cluster.add(Role::RegionServer, Some(&front)).listen).await);
    }
    cluster.start_all().await;
    let (table, seen) = (cluster.table("t", &[]).await, RefCell::new(Vec::new()));
    let count = async || {
        let table = cluster.connect().await.table("t");
        for _ in 0..EACH {
            // The condition always holds. It marks the call for the proxy, and is not replicated.
            let add = Mutation::new("counter").increment("f", "n", 1).when(Condition::absent("f", Proxy::MARK));
            let outcome = table.mutate(add).await.unwrap();
            seen.borrow_mut().push(outcome.cells[0].counter().unwrap());
        }
    };
    let kill = async {
        for done in [2, 6, 10] {
            until("increments", async || seen.borrow().len() >= done * EACH).await;
            cluster.leader(&table, "counter").await.kill();
            cluster.start_all().await;
        }
    };
    tokio::join!(join_all((0..16).map(|_| count())), kill);
    let (mut seen, total) = (seen.take(), 16 * EACH as i64);
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(1..=total));
    assert_eq!(table.get("counter").await.unwrap().unwrap().cells[0].counter(), Some(total));
    assert!(proxies.iter().map(Proxy::lost).sum::<u64>() >= 16);
}

#[tokio::test]
async fn a_paused_scan_survives_a_leader_change_a_split_and_a_merge() {
    const ROWS: u64 = 8000;
    let cluster = cluster(1, 3, &[]).await;
    let (table, client) = (cluster.table("t", &[]).await, cluster.client());
    fill(&table, 0..ROWS).await;
    let (mut forward, mut backward) = (table.scan(Scan::new()), table.scan(Scan::new().reverse()));
    for n in 0..ROWS {
        match n {
            10 => cluster.leader(&table, "a").await.kill(),
            2000 => drop(client.split_table_at("t", key(ROWS / 2)).await.unwrap()),
            4500 => {
                let regions = cluster.regions(&table).await;
                client.merge_regions(regions[0].id, regions[1].id).await.unwrap();
            }
            _ => {}
        }
        assert_eq!(forward.next().await.unwrap().unwrap().key, key(n));
        assert_eq!(backward.next().await.unwrap().unwrap().key, key(ROWS - 1 - n));
    }
    assert!(forward.next().await.is_none() && backward.next().await.is_none());
}

#[tokio::test]
async fn a_scan_pages_through_a_row_of_a_million_columns() {
    const COLUMNS: u32 = 1_000_000;
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    for start in (0..COLUMNS).step_by(50_000) {
        let columns = (start..start + 50_000).map(u32::to_be_bytes);
        table.mutate(columns.fold(Mutation::new("wide"), |put, column| put.put("f", column, "v"))).await.unwrap();
    }
    let (mut pieces, mut next) = (table.scan(Scan::new().max_cells(10_000)), 0u32);
    while let Some(piece) = pieces.next().await {
        let piece = piece.unwrap();
        assert!(piece.cells.len() <= 10_000);
        for cell in &piece.cells {
            assert_eq!(cell.qualifier, next.to_be_bytes()[..]);
            next += 1;
        }
        assert_eq!(piece.partial, next < COLUMNS);
        if next == 10_000 {
            table.flush().await.unwrap();
        }
    }
    assert_eq!(next, COLUMNS);
}

#[tokio::test]
async fn a_filter_that_rejects_nearly_everything_makes_progress() {
    const ROWS: u64 = 20_000;
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[&key(ROWS / 2)]).await;
    fill(&table, 0..ROWS).await;
    let last = Filter::Value(Compare::Equal, Comparator::binary(value(ROWS - 1)));
    let found = scan(&table, Scan::new().filter(last)).await;
    assert_eq!(found.iter().map(|row| &row.key[..]).collect::<Vec<_>>(), [key(ROWS - 1).as_bytes()]);
}

#[tokio::test]
async fn every_condition_of_a_mutation_must_hold() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    table.put("row", "f", "a", "1").await.unwrap();
    let (holds, fails) = (Condition::equals("f", "a", "1"), Condition::present("f", "b"));
    let put = |conditions: &[&Condition]| {
        conditions.iter().copied().cloned().fold(Mutation::new("row").put("f", "c", "2"), Mutation::when)
    };
    for conditions in [[&fails, &holds], [&holds, &fails]] {
        assert!(!table.mutate(put(&conditions)).await.unwrap().applied);
    }
    assert_eq!(table.get("row").await.unwrap().unwrap().cells.len(), 1);
    let unknown = table.mutate(put(&[&Condition::absent("g", "a"), &holds])).await.unwrap_err();
    assert_eq!(unknown.kind(), ErrorKind::NotFound);
    assert!(table.mutate(put(&[&holds; 1025])).await.unwrap_err().message().contains("the limit is 1024"));
    assert!(table.mutate(put(&[&holds; 1024])).await.unwrap().applied);
    assert!(table.mutate(put(&[&holds, &Condition::absent("f", "b")])).await.unwrap().applied);
}

#[tokio::test]
async fn every_filter_of_a_read_applies() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    for row in ["a", "b"] {
        table.mutate(Mutation::new(row).put("f", "x", "").put("f", "y", "")).await.unwrap();
    }
    let (row, column) = (|| Filter::Prefix("a".into()), || Filter::ColumnPrefix("x".into()));
    for both in [
        Scan::new().filter(row()).filter(column()),
        Scan::new().select(Select::new().filter(row()).filter(column())),
        Scan::new().select(Select::new().filter(row())).filter(column()),
        Scan::new().filter(row()).select(Select::new().filter(column())),
        Scan::new().filter(row()).filter(column()).select(Select::new().family("f")),
    ] {
        let rows = scan(&table, both.clone()).await;
        assert!(rows.len() == 1 && rows[0].cells.len() == 1, "{both:?}: {rows:?}");
    }
}

#[tokio::test]
async fn a_put_beneath_an_expired_one_gives_the_same_row_in_a_batch_as_in_turn() {
    let cluster = standalone(&[]).await;
    let put = |timestamp: u64| Mutation::new("row").put_at("f", "q", timestamp, timestamp.to_string());
    let expired = |timestamp| put(timestamp).ttl(Duration::from_millis(1));
    let cases = [vec![expired(200), put(100)], vec![expired(100), expired(300), put(200)]];
    for (case, mutations) in cases.into_iter().enumerate() {
        // A region that has had no expiring version takes these as blind writes, so each gets a new table.
        let in_turn = cluster.table(&format!("turn{case}"), &[]).await;
        let in_batch = cluster.table(&format!("batch{case}"), &[]).await;
        for mutation in mutations.clone() {
            in_turn.mutate(mutation).await.unwrap();
        }
        assert!(in_batch.batch(mutations).await.iter().all(Result::is_ok));
        let expected = in_turn.get("row").await.unwrap();
        assert!(expected.is_some());
        assert_eq!(in_batch.get("row").await.unwrap(), expected);
    }
}
