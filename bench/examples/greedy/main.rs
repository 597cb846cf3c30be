//! Has one server take every kind of greedy client at once, with 1,024 descriptors and under a memory cap of the size that
//! docs/operations.md gives for it. Fails unless the server stays alive, and serves afterwards.
//!
//! ```text
//! cargo build --release && cargo run --release -p terrace-bench --example greedy [PERCENT]
//! ```
//!
//! `PERCENT` shrinks the loads. It needs Linux, and the right to make a cgroup for the cap to be enforced.

mod cgroup;
mod loads;
mod server;
mod thrift;

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;
use terrace_bench::cluster::{Result, peak_resident_mib};
use terrace_client::{Client, Family, NewTable};
use terrace_env::fs;
use terrace_env::thread::runtime_builder;
use terrace_env::time::{Instant, sleep, timeout};

use cgroup::Cgroup;
use loads::{LARGE_BYTES, Loads, retry};
use server::Server;

const DESCRIPTORS: u64 = 1024;
/// Each of `cache.size`, `memtable.size` and `request.memory`.
const BUDGET_MIB: u64 = 64;
/// Several times what a release build needs on two cores.
const TIME_LIMIT: Duration = Duration::from_mins(10);
/// The store goes away once the loads are under way, for longer than the memtables last.
const OUTAGE_START: Duration = Duration::from_secs(3);
const OUTAGE: Duration = Duration::from_secs(10);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

fn main() -> Result {
    let percent = std::env::args().nth(1).map_or(Ok(100), |percent| percent.parse());
    let percent =
        percent.ok().filter(|percent| (1..=100).contains(percent)).ok_or("give a percentage from 1 to 100")?;
    runtime_builder().build()?.block_on(run(percent))
}

/// The formula of docs/operations.md.
fn allowance_mib(replicas: u64) -> u64 {
    BUDGET_MIB * 5 / 4 + 2 * BUDGET_MIB + BUDGET_MIB * 5 / 4 + 12 * (LARGE_BYTES as u64 >> 20) + replicas + 136
}

async fn run(percent: usize) -> Result {
    let (dir, cap_mib) = (TempDir::new()?, allowance_mib(Loads::replicas(percent)));
    let cgroup = Cgroup::create(cap_mib << 20);
    match &cgroup {
        Ok(_) => println!("the server has {DESCRIPTORS} descriptors, and a cgroup of {cap_mib} MiB"),
        Err(cause) => println!("no cgroup ({cause}), so the cap of {cap_mib} MiB is only compared with the peak"),
    }
    fs::create_dir(dir.path().join("store"))?;
    let settings = ["cache.size", "memtable.size", "request.memory"].map(|key| format!("--set={key}={BUDGET_MIB}MiB"));
    let mut arguments = vec!["standalone", "--thrift-listen=127.0.0.1:0", "--http-listen=127.0.0.1:0"];
    arguments.push("--set=balance.enabled=false");
    arguments.extend(settings.iter().map(String::as_str));
    let mut server = Server::start(dir.path(), "capped", &arguments, cgroup.as_ref().ok())?;
    let client = Client::connect(server.address("standalone").await?).await?;
    // The tables are created while the capped server is the only one, so that it gets all their regions.
    let loads = Loads::prepare(client.clone(), server.address("gateway").await?, percent).await?;
    strand_a_region(dir.path(), &mut server, &client).await?;

    let (started, peak_mib, peak_descriptors) = (Instant::now(), Cell::new(0), Cell::new(0));
    let watch = async {
        loop {
            server.check_running()?;
            peak_mib.set(peak_resident_mib(server.pid()).unwrap_or(peak_mib.get()));
            let open = fs::read_dir(format!("/proc/{}/fd", server.pid())).map_or(0, Iterator::count);
            peak_descriptors.set(peak_descriptors.get().max(open));
            sleep(SAMPLE_INTERVAL).await;
        }
    };
    let work = async {
        tokio::try_join!(loads.run(), interrupt_store(dir.path(), OUTAGE * percent as u32 / 100))?;
        loads.verify().await
    };
    let outcome = tokio::select! {
        died = watch => died,
        done = timeout(TIME_LIMIT, work) => done.unwrap_or_else(|_| Err("the loads did not finish in time".into())),
    };
    let (peak_mib, peak_descriptors, seconds) = (peak_mib.get(), peak_descriptors.get(), started.elapsed().as_secs());
    println!(
        "after {seconds} s: at most {peak_mib} of {cap_mib} MiB, and {peak_descriptors} of {DESCRIPTORS} descriptors"
    );
    outcome?;
    if peak_mib > cap_mib {
        return Err("the server has taken more memory than the formula allows".into());
    }
    println!("the server is alive, has every row, and takes writes");
    Ok(())
}

/// Leaves `server` with an unflushed write to a region whose two other replicas are dead.
async fn strand_a_region(dir: &Path, server: &mut Server, client: &Client) -> Result {
    let masters = format!("--masters={}", server.address("standalone").await?);
    let mut others = Vec::new();
    for name in ["second", "third"] {
        let mut other = Server::start(dir, name, &["regionserver", &masters], None)?;
        other.address("regionserver").await?;
        others.push(other);
    }
    let wait_for_servers = async |count| {
        while client.status().await?.servers_up != count {
            sleep(SAMPLE_INTERVAL).await;
        }
        Result::<()>::Ok(())
    };
    timeout(TIME_LIMIT, wait_for_servers(3)).await??;
    client.create_table(NewTable::new("stranded").family(Family::new("f")).replicas(3)).await?;
    retry(async || client.table("stranded").put("row", "f", "q", "value").await).await?;
    drop(others);
    timeout(TIME_LIMIT, wait_for_servers(1)).await?
}

async fn interrupt_store(dir: &Path, outage: Duration) -> Result {
    let (store, away) = (dir.join("store"), dir.join("away"));
    sleep(OUTAGE_START).await;
    fs::rename(&store, &away)?;
    // A plain file keeps the server from making the directory anew.
    fs::write(&store, "")?;
    sleep(outage).await;
    fs::remove_file(&store)?;
    Ok(fs::rename(&away, &store)?)
}
