//! `terrace usage`: its counts beside those of the S3 model, and its lines through restarts, snapshots and drops.

use std::fs;
use std::time::Duration;

use futures::{StreamExt, stream};
use serde_json::Value;
use terrace_bench::store::s3::S3Model;
use terrace_client::{Family, NewTable, Placement, Restore, StoreTraffic, StoreUsage, Usage};
use terrace_tests::{Cluster, Role, eventually, files_in, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{BINARY, COLLECTING, UNBALANCED, cluster, expect, fill, standalone};

fn of_table(usage: &Usage, name: &str) -> StoreUsage {
    usage.tables.iter().find(|table| table.name == name).expect(name).usage
}

/// Reads, writes, lists, deletes, uploaded bytes and downloaded bytes.
type Figures = [u64; 6];

fn counted(usage: &Usage) -> Figures {
    let StoreTraffic { reads, writes, lists, deletes, uploaded_bytes, downloaded_bytes } = usage.total().traffic;
    [reads, writes, lists, deletes, uploaded_bytes, downloaded_bytes]
}

fn received(model: &S3Model) -> Figures {
    let counts = model.counts();
    [counts.gets + counts.heads, counts.puts, counts.lists, counts.deletes, counts.put_bytes, counts.get_bytes]
}

/// The cluster's usage and the model's figures, at a moment when no request is under way or unreported.
async fn at_rest(cluster: &Cluster, model: &S3Model) -> (Usage, Figures) {
    eventually("a pause in the requests", async || {
        let mut seen = Vec::new();
        for _ in 0..3 {
            seen.push((cluster.client().usage().await.unwrap(), received(model)));
        }
        // Each call lists the store itself, so the lists on both sides need only rise alike.
        let figures = |(usage, received): &(Usage, Figures)| {
            let (mut counted, mut received) = (counted(usage), *received);
            (counted[2], received[2]) = (received[2].wrapping_sub(counted[2]), 0);
            (counted, received)
        };
        let figures: Vec<_> = seen.iter().map(figures).collect();
        if figures.iter().all(|it| *it == figures[0]) { Ok(seen.remove(2)) } else { Err(format!("{figures:?}")) }
    })
    .await
}

/// Puts an empty object into the model, behind the cluster's back.
async fn put_empty(model: &S3Model, key: String) {
    let [(_, endpoint), ..] = model.variables();
    let mut socket = tokio::net::TcpStream::connect(endpoint.trim_start_matches("http://")).await.unwrap();
    socket.write_all(format!("PUT /pail/{key} HTTP/1.0\r\ncontent-length: 0\r\n\r\n").as_bytes()).await.unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).await.unwrap();
    assert!(reply.contains(" 200 "), "{reply}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_counts_are_those_that_the_s3_model_receives() {
    // Enough for a multipart upload, and for a listing of two pages.
    const ROWS: u64 = 9000;
    const FOREIGN_OBJECTS: u64 = 1000;
    let model = S3Model::start(Duration::from_millis(1), 1).await.unwrap();
    let cluster = Cluster::new(BINARY, &[UNBALANCED, "collect.interval=1h"]).await;
    for role in [Role::Master, Role::Master, Role::RegionServer, Role::RegionServer] {
        cluster.add(role, None).option("--store", "s3://pail").set_environment(&model.variables());
    }
    cluster.start_all().await;
    let client = cluster.client();
    let (before, received_before) = at_rest(&cluster, &model).await;

    for (name, placement, rows) in
        [("large", Placement::Fast, ROWS), ("small", Placement::Slow, 100), ("idle", Placement::Fast, 0)]
    {
        client
            .create_table(NewTable::new(name).family(Family::new("f").placement(placement)).replicas(2))
            .await
            .unwrap();
        fill(&client.table(name), 0..rows).await;
        client.table(name).compact().await.unwrap();
    }
    client.verify_table("small").await.unwrap();
    let (usage, _) = at_rest(&cluster, &model).await;
    let [large, small, idle] = ["large", "small", "idle"].map(|name| of_table(&usage, name));
    assert!(large.stored_bytes > ROWS << 10 && large.traffic.uploaded_bytes >= large.stored_bytes, "{large:?}");
    assert!((100 << 10..1 << 20).contains(&small.stored_bytes) && small.traffic.reads > 0, "{small:?}");
    assert_eq!(idle, StoreUsage::default());
    assert!(usage.overhead.stored_bytes > 0 && usage.overhead.traffic.writes > 0);
    // The marker is not listed.
    assert!((1..100).contains(&(model.stored_bytes() - usage.total().stored_bytes)));
    let mut multipart_steps = 0;
    for server in cluster.region_servers() {
        multipart_steps += server.metrics().await.unwrap().matches("requests_total{kind=\"multipart\"").count();
    }
    assert!(multipart_steps > 0);

    let puts = stream::iter(0..FOREIGN_OBJECTS).map(|n| put_empty(&model, format!("tables/foreign-{n}")));
    puts.buffer_unordered(16).count().await;
    let lists = model.counts().lists;
    let (after, mut received_after) = at_rest(&cluster, &model).await;
    assert!(model.counts().lists >= lists + 5, "three listings of one page, and one of two");
    received_after[1] -= FOREIGN_OBJECTS;
    let rise = |before: Figures, after: Figures| -> Figures { std::array::from_fn(|at| after[at] - before[at]) };
    assert_eq!(rise(counted(&before), counted(&after)), rise(received_before, received_after));
}

#[tokio::test]
async fn a_servers_restart_keeps_the_counts_and_a_new_leading_master_begins_a_new_period() {
    let cluster = cluster(3, 1, &[]).await;
    let client = cluster.client();
    client.create_table(NewTable::new("t").family(Family::new("f")).replicas(1)).await.unwrap();
    fill(&client.table("t"), 0..100).await;
    client.table("t").flush().await.unwrap();
    let before = client.usage().await.unwrap();
    let flushed = of_table(&before, "t");
    assert!(flushed.traffic.writes > 0 && flushed.stored_bytes > 100 << 10, "{flushed:?}");
    assert_eq!(flushed.traffic.uploaded_bytes, flushed.stored_bytes, "a hard link counts as an upload");

    cluster.region_servers()[0].kill();
    cluster.start_all().await;
    let restarted = client.usage().await.unwrap();
    assert!(restarted.period > before.period);
    assert_eq!(of_table(&restarted, "t").traffic.writes, flushed.traffic.writes);

    let leader = cluster.leading_master().await;
    let killed = std::time::Instant::now();
    leader.kill();
    let after = client.usage().await.unwrap();
    assert!(after.period <= killed.elapsed() && after.notes.iter().any(|note| note.contains("took over")));
    assert_eq!((of_table(&after, "t").stored_bytes, of_table(&after, "t").traffic.writes), (flushed.stored_bytes, 0));
}

#[tokio::test]
async fn shared_files_count_once_through_a_restore_and_drops() {
    let cluster = standalone(&[COLLECTING]).await;
    let client = cluster.client();
    fill(&cluster.table("t", &[]).await, 0..100).await;
    client.create_snapshot("t", "s").await.unwrap();
    client.restore_snapshot(Restore::new("s", "copy")).await.unwrap();
    expect(&client.table("copy"), 0..100).await;
    // The table's archived changes count too, until they are collected.
    client.table("t").flush().await.unwrap();
    until("an empty archive", async || files_in(cluster.path("store/archive")).is_empty()).await;
    let bytes: u64 = files_in(cluster.path("store/tables")).iter().map(|file| file.metadata().unwrap().len()).sum();

    let usage = client.usage().await.unwrap();
    assert_eq!([of_table(&usage, "t"), of_table(&usage, "copy")].map(|it| it.stored_bytes), [bytes, 0]);
    assert!(usage.notes.iter().any(|note| note.contains("'copy' shares with 't'")), "{:?}", usage.notes);
    client.drop_table("t").await.unwrap();
    let usage = client.usage().await.unwrap();
    assert_eq!((of_table(&usage, "copy").stored_bytes, usage.dropped), (bytes, StoreUsage::default()));
    client.drop_table("copy").await.unwrap();
    // A new table does not inherit the figures of the dropped one that had its name.
    cluster.table("t", &[]).await;
    let usage = client.usage().await.unwrap();
    assert_eq!((of_table(&usage, "t").traffic.writes, usage.dropped.stored_bytes), (0, bytes));

    client.delete_snapshot("s").await.unwrap();
    eventually("the files to be collected", async || {
        let dropped = client.usage().await.unwrap().dropped;
        if dropped.stored_bytes == 0 && dropped.traffic.deletes > 0 { Ok(()) } else { Err(format!("{dropped:?}")) }
    })
    .await;
}

#[tokio::test]
async fn a_file_replaces_the_masters_prices() {
    // A byte costs 1 to keep.
    let cluster = standalone(&["prices.currency=EUR", "prices.storage_per_gib_month=1073741824"]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..10).await;
    table.flush().await.unwrap();
    let prices = cluster.path("prices.toml");
    fs::write(&prices, "writes_per_1000 = 1000\nreads_per_1000 = 0\nlists_per_1000 = 0").unwrap();

    let usage: Value = serde_json::from_str(&cluster.run(&["usage", "--json", "--prices", &prices]).await).unwrap();
    let (line, number) = (&usage["tables"][0], |value: &Value| value.as_f64().unwrap());
    assert_eq!((line["table"].as_str(), usage["prices"]["currency"].as_str()), (Some("t"), Some("EUR")));
    assert_eq!(number(&line["monthly_cost"]["storage"]), number(&line["stored_bytes"]));
    let writes_in_a_month = number(&line["requests"]["writes"]) * 730.0 * 3_600_000.0 / number(&usage["period_ms"]);
    assert!(writes_in_a_month > 0.0 && (number(&line["monthly_cost"]["requests"]) - writes_in_a_month).abs() < 0.01);

    let printed = cluster.run(&["usage"]).await;
    let names: Vec<_> = printed.lines().map_while(|line| line.split_whitespace().next()).collect();
    assert_eq!(names, ["TABLE", "t", "(overhead)", "(total)"]);
    assert!(printed.contains("EUR for a month") && printed.contains("0.005 writes"), "{printed}");
}
