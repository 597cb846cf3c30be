//! What read-modify-writes cost, counted in syncs of the log and in reads.

use futures::future::join_all;
use terrace_client::{Condition, Mutation, Outcome};
use terrace_tests::Cluster;

use crate::{key, standalone};

fn increment(row: &str) -> Mutation {
    Mutation::new(row).increment("f", "n", 1)
}

fn counter(outcome: terrace_client::Result<Outcome>) -> i64 {
    outcome.unwrap().cells[0].counter().unwrap()
}

/// Every Raft round syncs the log.
async fn syncs(cluster: &Cluster) -> u64 {
    cluster.total("raft_sync_seconds_count").await
}

#[tokio::test]
async fn concurrent_increments_of_one_counter_share_rounds_and_each_gets_its_own_number() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    let before = syncs(&cluster).await;
    let client = async |client: usize| {
        let mut numbers = Vec::new();
        for _ in 0..20 {
            // Some calls go on to another row.
            let mut batch = vec![increment("hot")];
            batch.extend(client.is_multiple_of(4).then(|| increment("other")));
            numbers.push(counter(table.batch(batch).await.remove(0)));
        }
        assert!(numbers.is_sorted(), "{numbers:?}");
        numbers
    };
    let mut numbers = join_all((0..50).map(client)).await.concat();
    let rounds = syncs(&cluster).await - before;
    println!("1,000 increments took {rounds} syncs");
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter(1..=1000));
    assert!((20..400).contains(&rounds), "{rounds} syncs");

    cluster.all()[0].kill();
    cluster.start_all().await;
    assert_eq!(counter(table.mutate(increment("hot")).await), 1001);
    assert_eq!(counter(table.mutate(increment("other")).await), 13 * 20 + 1);
}

#[tokio::test]
async fn a_batch_increments_one_row_many_times_in_one_round_and_in_order_with_its_puts() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    let before = syncs(&cluster).await;
    let increments = (0..200).map(|n| increment(["a", "b"][n % 2]));
    let reset = Mutation::new("a").put("f", "n", 1000i64.to_be_bytes());
    let mut results = table.batch(increments.chain([reset, increment("a"), increment("b")])).await;
    let rounds = syncs(&cluster).await - before;
    results.remove(200).unwrap();
    let expected = (0..200).map(|n| n / 2 + 1).chain([1001, 101]);
    assert_eq!(Vec::from_iter(results.into_iter().map(counter)), Vec::from_iter(expected));
    assert!((1..20).contains(&rounds), "{rounds} syncs");
}

#[tokio::test]
async fn a_batch_reads_its_rows_concurrently() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    let increments = || (0..1000).map(|n| increment(&key(n)));
    assert!(table.batch(increments()).await.into_iter().all(|outcome| counter(outcome) == 1));
    table.flush().await.unwrap();
    assert!(table.batch(increments()).await.into_iter().all(|outcome| counter(outcome) == 2));
    // Only reads that miss one block at the same time share a read.
    let shared = cluster.total("shared_reads_total").await;
    assert!(shared >= 10, "{shared} shared reads");
}

#[tokio::test]
async fn of_racing_conditional_puts_one_wins_and_racing_appends_may_fill_several_entries() {
    let cluster = standalone(&[]).await;
    let table = cluster.table("t", &[]).await;
    let claim = |n: u8| table.mutate(Mutation::new("claimed").when(Condition::absent("f", "q")).put("f", "q", [n]));
    let won: Vec<_> = join_all((0..30).map(claim)).await.into_iter().map(|outcome| outcome.unwrap().applied).collect();
    let winner = table.get("claimed").await.unwrap().unwrap().value("f", "q").unwrap()[0];
    assert_eq!(won, Vec::from_iter((0..30).map(|n| n == winner)));

    // Each append replicates the whole value, so a few of them fill an entry.
    table.mutate(Mutation::new("long").put("f", "q", vec![0; 500_000])).await.unwrap();
    let appends = |n: u8| table.batch([0, 1].map(|at| Mutation::new("long").append("f", "q", [2 * n + at])));
    join_all((0..10).map(appends)).await.into_iter().flatten().for_each(|outcome| drop(outcome.unwrap()));
    let mut tail = table.get("long").await.unwrap().unwrap().value("f", "q").unwrap()[500_000..].to_vec();
    let position = |byte: u8| tail.iter().position(|other| *other == byte);
    assert!((0..10).all(|n| position(2 * n) < position(2 * n + 1)), "{tail:?}");
    tail.sort();
    assert_eq!(tail, Vec::from_iter(0..20));
}
