//! Scenarios about a server's memory, its local disk and the store.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use terrace_bench::cluster::{Cluster, Result, bytes_under};
use terrace_client::ErrorKind;
use terrace_env::time::Instant;
use terrace_env::time::{interval, sleep};

use crate::common::{RUNS, create, report};
use crate::rows::{self, ROWS_PER_MIB};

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

/// The share of the gets in the next second that avoid the slow tier.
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

/// One server is filled, and then read and written at once. That is repeated with ten times the data, first with the
/// same budgets and then with ten times those.
pub async fn memory(mib: u32) -> Result {
    const TIME: Duration = Duration::from_secs(15);
    for (mib, factor) in [(mib, 1), (10 * mib, 1), (10 * mib, 10)] {
        let settings = [("cache.size", 64 * factor), ("memtable.size", 32 * factor), ("fast.capacity", mib / 2)];
        let mut cluster = Cluster::with(1, &settings.map(|(key, mib)| format!("{key}={mib}MiB"))).await?;
        let (table, server, rows) = (create(&cluster, 4).await?, cluster.region_servers().start, mib * ROWS_PER_MIB);
        let (idle, started) = (cluster.resident_mib(server)?, Instant::now());
        rows::load(&table, rows).await?;
        let (load_rate, loading) =
            (f64::from(rows) / started.elapsed().as_secs_f64(), cluster.peak_resident_mib(server)?);
        // Writes go on, so that both budgets are full at once.
        let rewrite = async {
            let started = Instant::now();
            for first in (0..rows).step_by(64).cycle().take_while(|_| started.elapsed() < TIME) {
                tokio::join!(rows::write(&table, first..first + 64), sleep(SECOND / 100)).0?;
            }
            Ok(())
        };
        tokio::select! {
            done = rewrite => done,
            failed = rows::keep_reading(&table, rows) => failed,
        }?;
        let [cached, hits, misses] =
            cluster.metrics(server, ["cache_bytes", "cache_hits_total", "cache_misses_total"]).await?;
        println!(
            "{mib} MiB of data, {} MiB of budgets: {idle} MiB resident when idle, at most {loading} MiB while loading \
             {load_rate:.0} rows a second, and {} MiB under {:.0} reads a second beside writes, with {:.0} MiB cached",
            96 * factor,
            cluster.peak_resident_mib(server)?,
            (hits + misses) / TIME.as_secs_f64(),
            cached / f64::from(1 << 20)
        );
        let mut times = Vec::new();
        for _ in 0..RUNS {
            let started = Instant::now();
            cluster.respawn(server, "KILL").await?;
            rows::read(&table, 0).await?;
            times.push(started.elapsed());
        }
        report("  from kill -9 to the next read", times);
    }
    Ok(())
}

/// How much of the store the same rows take with one replica and with three, once compacted and collected.
pub async fn footprint(mib: u32) -> Result {
    for replicas in [1, 3] {
        let cluster = Cluster::with(replicas, &["collect.interval=1s".into()]).await?;
        let table = create(&cluster, 3).await?;
        rows::load(&table, mib * ROWS_PER_MIB).await?;
        table.compact().await?;
        let (mut bytes, mut before) = (bytes_under(&cluster.store()), 0);
        while bytes != before {
            sleep(5 * SECOND).await;
            before = std::mem::replace(&mut bytes, bytes_under(&cluster.store()));
        }
        println!("{} rows of 1,004 bytes on {replicas} replicas: {bytes} bytes in the store", mib * ROWS_PER_MIB);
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
