//! Memory and local disk stay within their budgets, whatever is written and whether or not the store works.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use terrace_client::{ErrorKind, Mutation};
use terrace_tests::{files_in, until};

use crate::{cluster, expect, fill, key, value};

const MIB: u64 = 1 << 20;

#[tokio::test]
async fn data_beyond_the_budgets_goes_to_the_slow_tier_and_reads_back() {
    const ROWS: u64 = 12 << 10;
    let cluster = cluster(1, 3, &["fast.capacity=4MiB", "memtable.size=1MiB", "cache.size=256KiB"]).await;
    let (table, servers) = (cluster.table("t", &[&key(ROWS / 2)]).await, cluster.region_servers());
    for start in (0..ROWS).step_by(256) {
        fill(&table, (start..start + 256).map(|n| n * 7919 % ROWS)).await;
        for server in &servers {
            let (memory, disk) = (server.metric("memtable_bytes").await, server.metric("local_bytes").await);
            // A follower takes what is in the log before its leader hears of its pressure, and a compaction's
            // inputs outlive its outputs.
            assert!(memory <= 2 * MIB && disk <= 8 * MIB, "{memory} bytes in memtables, and {disk} on disk");
        }
    }
    table.flush().await.unwrap();
    for server in &servers {
        until("local disk to be within its budget", async || server.metric("local_bytes").await <= 4 * MIB).await;
    }
    let is_slow =
        |regions: &[terrace_client::RegionInfo]| regions.iter().map(|it| it.slow_bytes).sum::<u64>() > 7 * MIB;
    cluster.regions_when(&table, "most data to be in the slow tier", is_slow).await;
    expect(&table, 0..ROWS).await;
    let leader = cluster.leader(&table, "a").await;
    assert!(leader.metric("store_reads_total").await > 0 && leader.metric("cache_bytes").await <= 256 << 10);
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

#[tokio::test]
async fn while_the_store_fails_writes_are_refused_as_retryable_and_then_all_resumes() {
    let cluster = cluster(1, 3, &["memtable.size=256KiB"]).await;
    let table = cluster.table("t", &[]).await;
    cluster.set_store_working(false);
    let (hasty, mut written) = (cluster.client().with_timeout(Duration::from_secs(3)).table("t"), 0);
    let mut doubts = 0;
    let refusal = loop {
        assert!(written < 1024, "the memtables take more than their budget");
        let batch = (written..written + 8).map(|n| Mutation::new(key(n)).put("f", "q", value(n)));
        match hasty.batch(batch).await.into_iter().find_map(Result::err) {
            // On a busy machine, a reply may miss so short a deadline.
            Some(error) if error.kind() == ErrorKind::OutcomeUnknown && doubts < 3 => doubts += 1,
            Some(error) => break error,
            None => written += 8,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");
    assert!(written > 0 && refusal.message().contains("flushed"), "{refusal}");
    if doubts > 0 && table.get(key(written)).await.unwrap().is_some() {
        written += 8;
    }
    expect(&table, 0..written).await;

    cluster.set_store_working(true);
    fill(&table, written..1024).await;
    expect(&table, 0..1024).await;
}
