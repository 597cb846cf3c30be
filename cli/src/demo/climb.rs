//! Hot rows leave the slow tier.

use std::time::Duration;

use futures::future::try_join_all;
use terrace_client::Table;
use terrace_env::time::Instant;

use super::cluster::Cluster;
use super::{Result, rows, say};
use crate::commands::Failure;
use crate::commands::output::brief_time;

const READERS: u64 = 8;
/// A round reads each hot row once.
const MOST_ROUNDS: u64 = 20;
const SHORTEST_ROUND: Duration = Duration::from_secs(1);
const LAYERS: [&str; 7] =
    ["memtable", "row_cache", "block_cache", "fast_files", "hot_level", "bucket_cache", "slow_tier"];

pub async fn show(cluster: &Cluster, table: &Table) -> Result {
    say(format!("   Each round reads the same {} rows, which are spread over the whole table.\n", rows::HOT))?;
    say("   round  median get  slow tier  BucketCache  fast files  hot level  memory")?;
    let served = || cluster.metrics(LAYERS.map(|layer| format!("terrace_served_by_{layer}_total")));
    let (mut before, mut store_shares) = (served().await?, Vec::new());
    for round in 1..=MOST_ROUNDS {
        let pause = terrace_env::time::sleep(SHORTEST_ROUND);
        let mut times = try_join_all((0..READERS).map(|reader| read_share(table, reader))).await?.concat();
        times.sort();
        let after = served().await?;
        let gets: [u64; 7] = std::array::from_fn(|at| after[at].saturating_sub(before[at]));
        let [memtable, rows, blocks, fast, hot, buckets, store] =
            gets.map(|count| 100.0 * count as f64 / gets.iter().sum::<u64>().max(1) as f64);
        let (median, memory) = (brief_time(times[times.len() / 2]), memtable + rows + blocks);
        say(format!(
            "   {round:5}  {median:>10}  {store:8.0}%  {buckets:10.0}%  {fast:9.0}%  {hot:8.0}%  {memory:5.0}%"
        ))?;
        before = after;
        store_shares.push(store);
        if store + buckets < 5.0 && hot > 0.0 {
            break;
        }
        pause.await;
    }
    let (first, last) = (store_shares[0], store_shares[store_shares.len() - 1]);
    say(format!(
        "\n   {first:.0}% of these reads went to the slow tier at first, and {last:.0}% do now. Nobody named the rows."
    ))
}

/// How long each get took.
async fn read_share(table: &Table, reader: u64) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    for row in (reader..rows::HOT).step_by(READERS as usize).map(rows::hot) {
        let started = Instant::now();
        let found = table.get(rows::key(row)).await?;
        times.push(started.elapsed());
        if found.is_none_or(|found| found.value(rows::FAMILY, "photo") != Some(&rows::photo(row)[..])) {
            return Err(Failure::failed(format!("{} is not what was written", rows::key(row))));
        }
    }
    Ok(times)
}
