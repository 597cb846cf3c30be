//! Measures what failures, reshaping, load and age cost a cluster of real processes on this machine.
//!
//! ```text
//! cargo build --release && cargo run --release -p terrace-bench --example operations -- SCENARIO
//! ```
//!
//! [`SCENARIOS`] lists them. It needs Linux.

mod budgets;
mod common;
mod cut_off;
mod data;
mod isolation;
mod rows;
mod writers;

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use terrace_bench::cluster::{Cluster, Result};
use terrace_bench::store::s3::LinkFault;
use terrace_client::{Mutation, Table};
use terrace_env::thread::runtime_builder;
use terrace_env::time::{Instant, sleep};

use common::{RUNS, create, report};
use writers::{Writers, key};

const SCENARIOS: &str = "failover, restart, idle [REGIONS], reshape [MIB], hot [MIB], memory [MIB], overload [SECONDS], \
                         store-refusing [ROWS_PER_SECOND], store-silent [ROWS_PER_SECOND], \
                         footprint [MIB], isolation [SECONDS], import [THOUSAND_ROWS], \
                         parquet [THOUSAND_ROWS] or deletes [THOUSAND_ROWS]";

fn main() -> Result {
    runtime_builder().build()?.block_on(run_scenario())
}

async fn run_scenario() -> Result {
    let size = std::env::args().nth(2).map(|size| size.parse()).transpose()?;
    match std::env::args().nth(1).as_deref() {
        Some("failover") => failover().await,
        Some("restart") => restart().await,
        Some("store-refusing") => cut_off::run(LinkFault::Refusing, size.unwrap_or(8000)).await,
        Some("store-silent") => cut_off::run(LinkFault::Silent, size.unwrap_or(8000)).await,
        Some("idle") => idle(size.unwrap_or(1000)).await,
        Some("reshape") => reshape(size.unwrap_or(100)).await,
        Some("hot") => budgets::hot(size.unwrap_or(200)).await,
        Some("memory") => budgets::memory(size.unwrap_or(100)).await,
        Some("footprint") => budgets::footprint(size.unwrap_or(100)).await,
        Some("overload") => budgets::overload(size.unwrap_or(600)).await,
        Some("isolation") => isolation::isolation(size.unwrap_or(10)).await,
        Some("import") => data::import(size.unwrap_or(500)).await,
        Some("parquet") => data::parquet(size.unwrap_or(2000)).await,
        Some("deletes") => data::deletes(size.unwrap_or(1000)).await,
        _ => Err(format!("give a scenario: {SCENARIOS}").into()),
    }
}

/// A leader's process dies, or hangs as if its machine had been cut off.
async fn failover() -> Result {
    let mut cluster = Cluster::start(3).await?;
    let table = create(&cluster, 6).await?;
    let writers = Writers::start(&table);
    for signal in ["KILL", "STOP"] {
        let mut pauses = Vec::new();
        for _ in 0..RUNS {
            let leader = cluster.leader_of(&table.regions().await?[0])?;
            pauses.push(writers.longest_during(async { cluster.signal(leader, signal) }).await?.1);
            cluster.restart(leader, "KILL").await?;
        }
        report(&format!("longest write after SIG{signal} of a leader"), pauses);
    }
    writers.finish().await
}

async fn restart() -> Result {
    let mut cluster = Cluster::start(3).await?;
    let writers = Writers::start(&create(&cluster, 12).await?);
    let mut pauses = Vec::new();
    for _ in 0..RUNS {
        let roll = async {
            for server in cluster.servers() {
                cluster.restart(server, "TERM").await?;
            }
            Ok(())
        };
        pauses.push(writers.longest_during(roll).await?.1);
    }
    report("longest write in a rolling restart of all six servers", pauses);
    writers.finish().await
}

async fn idle(regions: u32) -> Result {
    const WINDOW: Duration = Duration::from_secs(10);
    let cluster = Cluster::start(3).await?;
    let table = create(&cluster, regions).await?;
    let touch_all = async |value: &str| {
        let rows = (0..regions).map(|region| Mutation::new(key(u32::MAX / regions * region)).put("f", "q", value));
        table.batch(rows).await.into_iter().try_for_each(|outcome| outcome.map(drop))
    };
    touch_all("before").await?;
    sleep(WINDOW / 2).await;
    let before = cluster.region_servers().map(|server| cluster.cpu_time(server)).collect::<Result<Vec<_>>>()?;
    sleep(WINDOW).await;
    for (server, before) in cluster.region_servers().zip(before) {
        let share = (cluster.cpu_time(server)? - before).div_duration_f64(WINDOW) * 100.0;
        println!("a server with {regions} idle regions: {share:.1}% of a core, {} MiB", cluster.resident_mib(server)?);
    }
    let (leader, started) = (cluster.leader_of(&table.regions().await?[0])?, Instant::now());
    cluster.signal(leader, "STOP")?;
    touch_all("after").await?;
    println!("every region took a write {} ms after SIGSTOP of one server", started.elapsed().as_millis());
    Ok(())
}

async fn reshape(mib: u32) -> Result {
    let cluster = Cluster::start(4).await?;
    let (client, table) = (&cluster.client, create(&cluster, 1).await?);
    load(&table, mib).await?;
    table.flush().await?;
    let writers = Writers::start(&table);
    let mut results: [Vec<_>; 3] = Default::default();
    for _ in 0..RUNS {
        results[0].push(writers.longest_during(async { Ok(client.split_table("t").await.map(drop)?) }).await?);
        let halves = table.regions().await?;
        results[1].push(
            writers
                .longest_during(async { Ok(client.merge_regions(halves[0].id, halves[1].id).await.map(drop)?) })
                .await?,
        );
        let region = table.regions().await?.remove(0);
        let spare = cluster.region_servers().map(Cluster::address).find(|address| !region.replicas.contains(address));
        let spare = spare.ok_or("every server has a replica")?;
        results[2].push(writers.longest_during(async { Ok(client.move_region(region.id, spare, None).await?) }).await?);
    }
    for (what, results) in ["split", "merge", "move of the leader"].into_iter().zip(results) {
        let (times, pauses) = results.into_iter().unzip();
        report(&format!("{what} at {mib} MiB takes"), times);
        report("  longest write meanwhile", pauses);
    }
    writers.finish().await
}

/// Writes incompressible rows of 16 KiB, spread evenly over the keys.
async fn load(table: &Table, mib: u32) -> Result {
    let rows = mib * 64;
    let batch = |first: u32| {
        let mut random = SmallRng::seed_from_u64(first.into());
        let row = |row| {
            let mut value = vec![0u8; 16 << 10];
            random.fill(&mut value[..]);
            Mutation::new(key(u32::MAX / rows * row)).put("f", "bulk", value)
        };
        let batch = table.batch((first..first + 64).map(row).collect::<Vec<_>>());
        async move { batch.await.into_iter().try_for_each(|outcome| outcome.map(drop)) }
    };
    Ok(stream::iter((0..rows).step_by(64)).map(batch).buffer_unordered(4).try_collect::<()>().await?)
}
