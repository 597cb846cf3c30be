//! The step that kills a node under writes, and checks that each acknowledged write was applied exactly once.

use std::cell::Cell;
use std::time::Duration;

use futures::future::try_join_all;
use terrace_client::{Mutation, Table};
use terrace_env::time::Instant;

use super::cluster::Cluster;
use super::rows;
use super::support::print_line;
use crate::commands::output::{counted, format_elapsed};
use crate::commands::{Failure, Result};

/// Each writer increments a counter of its own. The counters are spread over all regions.
const WRITERS: u64 = 12;
const WRITE_TIME_BEFORE_KILL: Duration = Duration::from_secs(1);
const WRITE_TIME_AFTER_KILL: Duration = Duration::from_secs(2);

pub async fn show(cluster: &mut Cluster, table: &Table) -> Result {
    let regions = table.regions().await?;
    let leads = |server: &str| regions.iter().filter(|region| region.leader.as_deref() == Some(server)).count() as u64;
    // Kill the node that leads the most regions, but not the first, whose master serves the web page that the user has
    // open.
    let (victim, led) =
        cluster.region_servers().map(leads).enumerate().skip(1).max_by_key(|(_, led)| *led).unwrap_or((1, 0));

    let stop = Cell::new(false);
    let writers = try_join_all((0..WRITERS).map(|writer| increment_until_stopped(table, writer, &stop)));
    let killer = async {
        terrace_env::time::sleep(WRITE_TIME_BEFORE_KILL).await;
        cluster.kill(victim);
        print_line(format!("   kill -9 node {}, which led {}.", victim + 1, counted(led, "region")))?;
        terrace_env::time::sleep(WRITE_TIME_AFTER_KILL).await;
        stop.set(true);
        Ok(())
    };
    let (results, ()) = futures::try_join!(writers, killer)?;
    let acknowledged: i64 = results.iter().map(|(count, _)| count).sum();
    let longest = results.iter().map(|(_, longest)| *longest).max().unwrap_or_default();
    print_line(format!(
        "   {acknowledged} increments were acknowledged, none failed, and the slowest took {}.",
        format_elapsed(longest)
    ))?;

    for (writer, (count, _)) in (0..).zip(results) {
        let row = table.get(key(writer)).await?;
        let stored = row.and_then(|row| row.cells.first()?.counter()).unwrap_or(0);
        if stored != count {
            return Err(Failure::failed(format!("counter {writer} is {stored} after {count} increments")));
        }
    }
    print_line(format!("   The counters add up to {acknowledged}: nothing was lost, and nothing was applied twice."))?;

    let started = Instant::now();
    cluster.restart_killed().await?;
    print_line(format!("   Started it again. The cluster was well after {}.", format_elapsed(started.elapsed())))
}

fn key(writer: u64) -> String {
    rows::key(writer * rows::COUNT / WRITERS) + "-visits"
}

/// Returns how many increments were acknowledged, and the longest that one took.
async fn increment_until_stopped(table: &Table, writer: u64, stop: &Cell<bool>) -> Result<(i64, Duration)> {
    let (mut count, mut longest) = (0, Duration::ZERO);
    while !stop.get() {
        let started = Instant::now();
        table.mutate(Mutation::new(key(writer)).increment(rows::FAMILY, "count", 1)).await?;
        (count, longest) = (count + 1, longest.max(started.elapsed()));
    }
    Ok((count, longest))
}
