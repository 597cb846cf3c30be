//! What the scenarios share.

use std::time::Duration;

use terrace_bench::cluster::{Cluster, Result};
use terrace_client::{Family, NewTable, Table};

use crate::writers::key;

/// The fewest runs whose median ignores one disturbed run.
pub const RUNS: usize = 3;

/// Creates the table `t`, cut into even regions.
pub async fn create(cluster: &Cluster, regions: u32) -> Result<Table> {
    let splits = (1..regions).map(|region| key(u32::MAX / regions * region));
    let table = NewTable::new("t").family(Family::new("f")).replicas(cluster.region_servers().len().min(3) as u32);
    cluster.client.create_table(splits.fold(table, NewTable::split)).await?;
    Ok(cluster.client.table("t"))
}

/// Prints the median and the range.
pub fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    let [median, least, most] = [times.len() / 2, 0, times.len() - 1].map(|at| times[at].as_millis());
    println!("{what}: {median} ms ({least} to {most})");
}
