//! One of three servers loses the store, under steady writes.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures::future::try_join_all;
use terrace_bench::cluster::{Cluster, Result, Setup};
use terrace_bench::store::s3::{LinkFault, S3Link, S3Model};
use terrace_env::time::{MissedTickBehavior, interval, sleep};

use crate::common::create;
use crate::rows;

const SECOND: Duration = Duration::from_secs(1);
const REGIONS: u32 = 6;
const WRITERS: u32 = 16;
/// Each writer offers this many batches a second. A batch has rows for all regions, so one that stalls stops the writer.
const BATCHES_PER_SECOND: u32 = 10;
/// The memtables hold this many seconds of writes. Flushes then never cease, and one that fails is soon felt.
const MEMTABLE_SECONDS: u32 = 3;
const WARM_UP_SECONDS: usize = 4;
const SECONDS_BEFORE: usize = 5;
/// Twice the time within which writes should be back, so that they are seen to stay.
const SECONDS_AFTER: usize = 30;
const RECOVERED_SHARE: f64 = 0.7;

/// Writers offer `rows_per_second` rows of 1 KiB, and do not make up for the time that they have lost.
pub async fn run(fault: LinkFault, rows_per_second: u32) -> Result {
    let model = S3Model::start(S3Model::MEDIAN, 1).await?;
    let link = S3Link::start(&model).await?;
    let mut cluster = Cluster::launch(Setup {
        program: Cluster::terrace()?.get_program().into(),
        masters: 1,
        region_servers: 3,
        settings: vec![format!("memtable.size={}KiB", rows_per_second * MEMTABLE_SECONDS)],
        store: "s3://bench/terrace".into(),
        variables: model.variables().into(),
        isolated: true,
    })
    .await?;
    let victim = cluster.region_servers().start;
    cluster.set_variables(victim, link.variables());
    cluster.restart(victim, "KILL").await?;
    let table = create(&cluster, REGIONS).await?;

    let batch_rows = (rows_per_second / (WRITERS * BATCHES_PER_SECOND)).max(1);
    let (next, written) = (&AtomicU32::new(0), &AtomicU32::new(0));
    let writer = async |number: u32| -> Result {
        sleep(SECOND * number / (WRITERS * BATCHES_PER_SECOND)).await;
        let mut ticks = interval(SECOND / BATCHES_PER_SECOND);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let first = next.fetch_add(batch_rows, Relaxed);
            rows::write(&table, first..first + batch_rows).await?;
            written.fetch_add(batch_rows, Relaxed);
        }
    };
    let led_by_victim = async || Result::<f64>::Ok(cluster.metrics(victim, ["leaders"]).await?[0]);
    let watch = async {
        let before = &rates(written, WARM_UP_SECONDS + SECONDS_BEFORE).await[WARM_UP_SECONDS..];
        let before = f64::from(before.iter().sum::<u32>()) / SECONDS_BEFORE as f64;
        let led = led_by_victim().await?;
        if led == 0.0 {
            return Err("the server that is to be cut off leads no region".into());
        }
        link.set_fault(Some(fault));
        let after = rates(written, SECONDS_AFTER).await;
        println!(
            "before: {before:.0} rows a second, with {led} of {REGIONS} regions led by the server that is cut off"
        );
        println!("each second after: {after:?}");
        match after.iter().rposition(|rate| f64::from(*rate) < RECOVERED_SHARE * before) {
            None => println!("writes never fell below 70% of their rate"),
            Some(last) if last + 1 == SECONDS_AFTER => println!("writes are not back at 70% after {SECONDS_AFTER} s"),
            Some(last) => println!("writes are back at 70% of their rate after {} s, and stay there", last + 1),
        }
        println!("that server now leads {} regions, and no write has failed", led_by_victim().await?);
        Ok(())
    };
    tokio::select! {
        done = watch => done,
        failed = try_join_all((0..WRITERS).map(&writer)) => failed.map(drop),
    }
}

/// The rows that are acknowledged in each of the next seconds.
async fn rates(written: &AtomicU32, seconds: usize) -> Vec<u32> {
    let (mut ticks, mut rates) = (interval(SECOND), Vec::new());
    ticks.tick().await;
    written.store(0, Relaxed);
    while rates.len() < seconds {
        ticks.tick().await;
        rates.push(written.swap(0, Relaxed));
    }
    rates
}
