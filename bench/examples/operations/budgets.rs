//! Scenarios about a server's memory and local disk.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use terrace_client::ErrorKind;
use tokio::time::{interval, sleep};

use crate::cluster::Cluster;
use crate::rows::{self, ROWS_PER_MIB};
use crate::{RUNS, Result, create};

const SECOND: Duration = Duration::from_secs(1);

/// A leader is killed once a hot spot has reached local disk, which has room for a tenth of the table.
pub async fn hot(mib: u32) -> Result {
    let settings = [("fast.capacity", mib * 100), ("cache.size", mib * 4), ("memtable.size", mib * 64)];
    let mut cluster = Cluster::with(3, &settings.map(|(key, kib)| format!("{key}={kib}KiB"))).await?;
    let table = create(&cluster, 1).await?;
    rows::load(&table, mib * ROWS_PER_MIB).await?;
    table.compact().await?;
    let watch = async {
        for _ in 0..RUNS {
            let (mut before, mut steady) = (0.0, 0);
            while steady < 3 {
                let now = fast_share(&cluster, None).await?;
                steady = if now > 0.5 && now < before + 0.003 { steady + 1 } else { 0 };
                before = now;
            }
            let leader = cluster.leader_of(&table.regions().await?[0])?;
            cluster.signal(leader, "KILL")?;
            let mut after = Vec::new();
            for _ in 0..5 {
                after.push(format!("{:.1}%", 100.0 * fast_share(&cluster, Some(leader)).await?));
            }
            println!(
                "gets kept from the store: {:.1}%, and each second after the kill {}",
                100.0 * before,
                after.join(", ")
            );
            cluster.restart(leader, "KILL").await?;
        }
        Ok(())
    };
    tokio::select! {
        done = watch => done,
        failed = rows::keep_reading(&table, mib * ROWS_PER_MIB) => failed,
    }
}

/// Over the next second.
async fn fast_share(cluster: &Cluster, dead: Option<usize>) -> Result<f64> {
    let mut counts = [[0.0; 2]; 2];
    for (pause, [all, slow]) in [SECOND, Duration::ZERO].into_iter().zip(&mut counts) {
        for server in cluster.region_servers().filter(|server| Some(*server) != dead) {
            let names = ["cache_hits_total", "cache_misses_total", "served_by_slow_tier_total"];
            let [hits, misses, from_store] = cluster.metrics(server, names).await?;
            (*all, *slow) = (*all + hits + misses, *slow + from_store);
        }
        sleep(pause).await;
    }
    Ok(1.0 - (counts[1][1] - counts[0][1]) / (counts[1][0] - counts[0][0]).max(1.0))
}

/// One server with fixed budgets is filled, and then read, at one size of the data and at ten times that.
pub async fn memory(mib: u32) -> Result {
    for mib in [mib, 10 * mib] {
        let settings =
            ["cache.size=64MiB".into(), "memtable.size=32MiB".into(), format!("fast.capacity={}MiB", mib / 2)];
        let cluster = Cluster::with(1, &settings).await?;
        let (table, server) = (create(&cluster, 4).await?, cluster.region_servers().start);
        let idle = cluster.resident_mib(server)?;
        rows::load(&table, mib * ROWS_PER_MIB).await?;
        let loading = cluster.peak_resident_mib(server)?;
        // Writes go on, so that both budgets are full at once.
        let rewrite = async {
            for first in (0..mib * ROWS_PER_MIB).step_by(64).take(1500) {
                tokio::join!(rows::write(&table, first..first + 64), sleep(SECOND / 100)).0?;
            }
            Ok(())
        };
        tokio::select! {
            done = rewrite => done,
            failed = rows::keep_reading(&table, mib * ROWS_PER_MIB) => failed,
        }?;
        let (peak, [cached]) = (cluster.peak_resident_mib(server)?, cluster.metrics(server, ["cache_bytes"]).await?);
        println!(
            "{mib} MiB of data, 96 MiB of budgets: {idle} MiB resident when idle, at most {loading} MiB while loading and \
             {peak} MiB under reads and writes, with {:.0} MiB cached",
            cached / f64::from(1 << 20)
        );
    }
    Ok(())
}

/// Writers that never pause, with more under way than the memtables hold, rewrite 2 GiB again and again.
pub async fn overload(seconds: u32) -> Result {
    const BATCH: u32 = 512;
    let settings = ["cache.size=64MiB", "memtable.size=16MiB", "fast.capacity=1GiB", "collect.interval=5s"];
    let cluster = Cluster::with(3, &settings.map(String::from)).await?;
    let table = create(&cluster, 3).await?;
    let (next, written, refused) = (AtomicU32::new(0), AtomicU32::new(0), AtomicU32::new(0));
    let writer = || async {
        loop {
            let first = next.fetch_add(BATCH, Relaxed) % (2048 * ROWS_PER_MIB);
            match rows::write(&table, first..first + BATCH).await {
                Ok(()) => written.fetch_add(BATCH, Relaxed),
                Err(error) if error.kind() == ErrorKind::Unavailable => refused.fetch_add(1, Relaxed),
                Err(error) => return Result::<()>::Err(error.into()),
            };
        }
    };
    let watch = async {
        let (mut ticks, mut counts) = (interval(SECOND), Vec::new());
        ticks.tick().await;
        for second in 1..=seconds {
            ticks.tick().await;
            counts.push(written.swap(0, Relaxed));
            if second % (seconds / 10).max(1) == 0 {
                let peaks = cluster.region_servers().map(|server| cluster.peak_resident_mib(server));
                println!("after {second} s, the most resident so far: {:?} MiB", peaks.collect::<Result<Vec<_>>>()?);
            }
        }
        counts.sort_unstable();
        let (least, median) = (counts.first().unwrap_or(&0), counts.get(counts.len() / 2).unwrap_or(&0));
        let stalled = counts.iter().filter(|count| **count == 0).count();
        println!("rows a second: {median} in the median and {least} in the worst; {stalled} seconds had none");
        println!("{} batches were refused", refused.load(Relaxed));
        Ok(())
    };
    tokio::select! {
        done = watch => done,
        failed = futures::future::try_join_all((0..32).map(|_| writer())) => failed.map(drop),
    }
}
