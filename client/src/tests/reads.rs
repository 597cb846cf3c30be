use std::time::Duration;

use futures::TryStreamExt;

use super::mock::{Fault, cluster};
use crate::{ErrorKind, Mutation, Scan, Select, Table};

async fn fill(table: &Table) {
    table.batch(('a'..='j').map(|row| Mutation::new([row as u8]).put("f", "", [row as u8]))).await;
}

async fn keys(table: &Table, scan: Scan) -> String {
    table.scan(scan).map_ok(|row| row.key[0] as char).try_collect().await.unwrap()
}

#[tokio::test]
async fn scans_cross_regions_in_both_directions() {
    let (_, _, table) = cluster(&["c", "cc", "f", "h"]).await;
    fill(&table).await;
    assert_eq!(keys(&table, Scan::new()).await, "abcdefghij");
    table.routes.clear();
    assert_eq!(keys(&table, Scan::new().reverse()).await, "jihgfedcba");
    assert_eq!(keys(&table, Scan::new().reverse().start("f").stop("b")).await, "fedc");
    assert_eq!(keys(&table, Scan::new().start("b").limit(3)).await, "bcd");
    assert_eq!(keys(&table, Scan::new().limit(0)).await, "");
    assert_eq!(keys(&table, Scan::new().start("f").stop("b")).await, "");
    assert_eq!(table.count(Scan::new().stop("h")).await.unwrap(), 7);
    assert_eq!(table.count(Scan::new().limit(4)).await.unwrap(), 4);
}

#[tokio::test]
async fn a_scan_goes_on_after_a_split_and_a_new_leader_and_ends_at_an_error() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&table).await;
    let mut rows = table.scan(Scan::new());
    assert_eq!(rows.next().await.unwrap().unwrap().key, "a");
    mock.lock().reshape(&["b"]);
    mock.lock().leader = 2;
    assert_eq!(rows.next().await.unwrap().unwrap().key, "b");
    mock.lock().script(|_, _| Some(Fault::Refuse(ErrorKind::Corrupt)));
    assert_eq!(rows.next().await.unwrap().unwrap_err().kind(), ErrorKind::Corrupt);
    assert!(rows.next().await.is_none() && rows.next().await.is_none());
}

#[tokio::test]
async fn a_multi_get_answers_in_the_callers_order_through_short_replies_and_a_split() {
    let (mock, _, table) = cluster(&[]).await;
    fill(&table).await;
    mock.lock().reshape(&["e"]);
    let rows = ["j", "a", "x", "", "b", "i", "c", "a", "d", "h"];
    let results = tokio::spawn(async move { table.get_many(rows, &Select::new()).await }).await.unwrap();
    let shown = results.into_iter().map(|result| match result {
        Ok(Some(row)) => row.cells[0].value[0] as char,
        Ok(None) => '-',
        Err(_) => '!',
    });
    assert_eq!(shown.collect::<String>(), "ja-!bicadh");
}

#[tokio::test]
async fn reads_that_allow_staleness_are_spread_and_leave_the_leader_known() {
    let (mock, _, table) = cluster(&[]).await;
    for _ in 0..3 {
        table.get_with("a", &Select::new().max_staleness(Duration::from_secs(1))).await.unwrap();
    }
    table.get("a").await.unwrap();
    assert_eq!(mock.lock().servers_called(), [0, 1, 2, 0]);
}

#[tokio::test]
async fn an_unknown_table_fails_every_row_after_one_look_up() {
    let (mock, client, _) = cluster(&[]).await;
    let results = client.table("other").get_many(["a", "b"], &Select::new()).await;
    assert!(results.iter().all(|result| result.as_ref().unwrap_err().kind() == ErrorKind::NotFound));
    assert_eq!((results.len(), mock.lock().listings), (2, 1));
}
