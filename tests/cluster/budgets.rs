//! Memory and local disk stay within their budgets, whatever is written and whether or not the store works.

use std::os::unix::fs::MetadataExt;

use futures::stream;
use terrace_client::{ErrorKind, Mutation, Result, Table};
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::data_client::DataClient;
use terrace_proto::v1::reply::Response;
use terrace_tests::{Cluster, eventually, files_in, until};

use crate::{cluster, expect, fill, key, value};

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn data_beyond_the_budgets_goes_to_the_slow_tier_and_reads_back() {
    const ROWS: u64 = 12 << 10;
    let cluster = cluster(1, 3, &["fast.capacity=4MiB", "memtable.size=1MiB", "cache.size=256KiB"]).await;
    let (table, servers) = (cluster.table("t", &[&key(ROWS / 2)]).await, cluster.region_servers());
    let (mut peak_memory, mut peak_disk) = (0, 0);
    for start in (0..ROWS).step_by(256) {
        fill(&table, (start..start + 256).map(|n| n * 7919 % ROWS)).await;
        for server in &servers {
            peak_memory = peak_memory.max(server.metric("memtable_bytes").await);
            peak_disk = peak_disk.max(server.metric("local_bytes").await);
        }
    }
    println!("at most {peak_memory} bytes in memtables, and {peak_disk} on disk");
    // Writes are refused only once the budget is full, so those already admitted overshoot it. A follower also applies
    // what is in the log before its leader hears of its pressure.
    assert!((1..=MIB + MIB / 4).contains(&peak_memory), "{peak_memory} bytes in memtables");
    // A file that is being linked from the store reserves no room, so a job's output can take the same room meanwhile.
    assert!((1..=5 * MIB).contains(&peak_disk), "{peak_disk} bytes on disk");
    table.flush().await.unwrap();
    let is_slow =
        |regions: &[terrace_client::RegionInfo]| regions.iter().map(|it| it.slow_bytes).sum::<u64>() > 7 * MIB;
    cluster.regions_when(&table, "most data to be in the slow tier", is_slow).await;
    expect(&table, 0..ROWS).await;
    assert!(cluster.total("store_reads_total").await > 0);
    for server in &servers {
        until("local disk to be within its budget", async || server.metric("local_bytes").await <= 4 * MIB).await;
        assert!(server.metric("cache_bytes").await <= 256 << 10);
    }
}

#[tokio::test]
async fn a_fast_file_is_one_file_with_a_link_in_the_store_and_on_each_replica() {
    let cluster = cluster(1, 3, &[]).await;
    let table = cluster.table("t", &[]).await;
    fill(&table, 0..100).await;
    table.flush().await.unwrap();
    let [file] = &files_in(cluster.path("store/tables"))[..] else { panic!("a flush writes one file") };
    let inode = file.metadata().unwrap().ino();
    for server in cluster.region_servers() {
        let local = server.data.join("fast").join(file.file_name().unwrap());
        until("the link", async || local.metadata().is_ok_and(|local| local.ino() == inode)).await;
    }
}

/// Puts row `n` with a raw gRPC call, and returns the leader's answer however late it is. The client would report a late
/// refusal as an unknown outcome, which would make the result depend on the machine's load.
async fn put_without_timeout(cluster: &Cluster, table: &Table, n: u64) -> Result<()> {
    let id = Some(v1::WriteId { session: vec![7; 16].into(), sequence: n + 1 });
    let write = v1::Write { id, mutations: vec![Mutation::new(key(n)).put("f", "q", value(n)).into()] };
    eventually("an answer from the leader", async || {
        let region = cluster.regions(table).await.remove(0);
        let request = Some(Request::Write(write.clone()));
        let call = v1::Call { id: 1, region_id: region.id, epoch: 1, request, ..Default::default() };
        let mut leader = DataClient::new(terrace_proto::channel(&region.leader.unwrap()).unwrap());
        let replies =
            leader.exchange(stream::iter([v1::Calls { calls: vec![call], cancelled: Vec::new() }])).await.unwrap();
        match replies.into_inner().message().await.unwrap().unwrap().replies.remove(0).response.unwrap() {
            // The leader has changed.
            Response::Error(error) if error.redirect.is_some() => Err(error.message),
            Response::Error(error) => Ok(Err(error.into())),
            Response::Write(mut reply) => Ok(reply.results.remove(0).error.map_or(Ok(()), |error| Err(error.into()))),
            other => panic!("{other:?}"),
        }
    })
    .await
}

#[tokio::test]
async fn while_the_store_fails_writes_are_refused_as_retryable_and_then_all_resumes() {
    let cluster = cluster(1, 3, &["memtable.size=256KiB"]).await;
    let table = cluster.table("t", &[]).await;
    cluster.set_store_working(false);
    let mut written = 0;
    let refusal = loop {
        assert!(written < 1024, "the memtables take more than their budget");
        match put_without_timeout(&cluster, &table, written).await {
            Ok(()) => written += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");
    assert!(written > 0 && refusal.message().contains("flushed"), "{refusal}");
    expect(&table, 0..written).await;

    cluster.set_store_working(true);
    fill(&table, written..1024).await;
    expect(&table, 0..1024).await;
}
