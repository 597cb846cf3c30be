//! The step that reads a few rows repeatedly, and shows them being promoted out of the slow tier.

use std::time::Duration;

use futures::future::try_join_all;
use terrace_client::Table;
use terrace_env::time::Instant;

use super::cluster::Cluster;
use super::rows;
use super::support::print_line;
use crate::commands::output::format_elapsed;
use crate::commands::{Failure, Result};

const READERS: u64 = 8;
/// A round reads each hot row once. The step ends earlier, once nearly all reads avoid the slow tier.
const MAX_ROUNDS: u64 = 20;
/// Rounds are spaced out, so that the servers have time to promote rows and the user to read.
const MIN_ROUND_TIME: Duration = Duration::from_secs(1);
const LAYERS: [&str; 7] =
    ["memtable", "row_cache", "block_cache", "fast_files", "hot_level", "bucket_cache", "slow_tier"];

pub async fn show(cluster: &Cluster, table: &Table) -> Result {
    print_line(format!("   Each round reads the same {} rows, which are spread over the whole table.\n", rows::HOT))?;
    print_line("   round  median get  slow tier  BucketCache  fast files  hot level  memory")?;
    let served = || cluster.metrics(LAYERS.map(|layer| format!("terrace_served_by_{layer}_total")));
    let (mut before, mut store_shares) = (served().await?, Vec::new());
    for round in 1..=MAX_ROUNDS {
        let pause = terrace_env::time::sleep(MIN_ROUND_TIME);
        let mut times = try_join_all((0..READERS).map(|reader| read_share(table, reader))).await?.concat();
        times.sort();
        let after = served().await?;
        let gets: [u64; 7] = std::array::from_fn(|at| after[at].saturating_sub(before[at]));
        let [memtable, rows, blocks, fast, hot, buckets, store] =
            gets.map(|count| 100.0 * count as f64 / gets.iter().sum::<u64>().max(1) as f64);
        let (median, memory) = (format_elapsed(times[times.len() / 2]), memtable + rows + blocks);
        print_line(format!(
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
    print_line(format!(
        "\n   {first:.0}% of these reads went to the slow tier at first, and {last:.0}% do now. Nobody named the rows."
    ))
}

/// Reads one reader's share of the hot rows, checks them, and returns how long each get took.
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
