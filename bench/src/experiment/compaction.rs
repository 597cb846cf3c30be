//! Measures how compactions affect reads of a hot range, when a cache miss goes to the slow disk.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use terrace_client::Result;
use terrace_common::text::format_size;
use terrace_engine::{Budgets, Caching, Engine};
use terrace_env::time::{Instant, sleep, sleep_until};

use super::rig::Rig;
use super::runs::{RUNS, compare, scaled};
use crate::measure::{Until, run};
use crate::report::{Figures, Metric, Report};
use crate::workload::{Distribution, Lengths, Loaded, Mix, Records, Worker};

const RECORDS: u64 = 64_000;
const CLIENTS: usize = 16;
/// Every sixteenth row is updated each second, so that compactions replace the hot range's files every few seconds.
const UPDATES_PER_SECOND: u32 = 4000;

const VARIANTS: [(&str, Caching); 3] = [
    ("unbuffered", Caching::LRU),
    ("buffered", Caching { buffer_percent: Caching::DEFAULT.buffer_percent, ..Caching::LRU }),
    ("default", Caching { buckets: false, promotion: false, ..Caching::DEFAULT }),
];

/// The measured part lasts until half as many rows have been updated as there are. The warm-up lasts as long.
pub fn compaction<'a>(scale: f64, scans: bool, progress: &'a dyn Fn(&str)) -> LocalBoxFuture<'a, Result<Report>> {
    Box::pin(run_experiment(scale, scans, progress))
}

async fn run_experiment(scale: f64, scans: bool, progress: &dyn Fn(&str)) -> Result<Report> {
    let count = scaled(RECORDS, scale);
    let records = || Records::new(count, 1, Lengths::Fixed(1000));
    let data_bytes = records().total_size();
    let budgets = Budgets { cache: data_bytes * 3 / 10, memtables: data_bytes / 32, fast: data_bytes / 4 };
    let (mix, time) = (if scans { Mix::SCANS } else { Mix::READS }, pace(count / 2));

    let variants = compare(&VARIANTS, &["only"], progress, async |&caching| {
        let table = Loaded::new(Rig::open_slow(budgets, caching).await?, records()).await?;
        table.store.region.compact().await?;
        let mut writer = table.clients(1, Mix::UPDATES, Distribution::Uniform).remove(0);
        let readers = table.clients(CLIENTS, mix, Distribution::HotRange(15));
        let ((readers, _), _) = tokio::try_join!(run(readers, Until::Elapsed(time)), update(&mut writer, time))?;
        let mut buffer_bytes = 0;
        let (mut figures, updates): (Figures, _) = tokio::select! {
            both = async {
                tokio::try_join!(table.store.measure(readers, Until::Elapsed(time)), update(&mut writer, time))
            } => both?,
            never = watch_buffer(table.store.region.engine(), &mut buffer_bytes) => match never {},
        };
        let usage = table.store.region.view().usage();
        figures.push((Metric::UpdatesPerSecond, updates as f64 / time.as_secs_f64()));
        figures.push((Metric::BufferDiskRatio, buffer_bytes as f64 / (usage.fast_bytes + usage.slow_bytes) as f64));
        Ok(vec![figures])
    });
    let setting = format!(
        "{CLIENTS} clients {} a hot range of {count} records, {} in all on the modelled slow disk, with a cache of {}, \
         beside up to {UPDATES_PER_SECOND} updates a second. Medians of {RUNS} runs.",
        if scans { "scan" } else { "read" },
        format_size(data_bytes),
        format_size(budgets.cache),
    );
    Ok(Report { setting, variants: variants.await? })
}

/// How long this many updates take at the target rate.
fn pace(updates: u64) -> Duration {
    Duration::from_secs_f64(updates as f64 / f64::from(UPDATES_PER_SECOND))
}

/// Updates rows at the target rate, and catches up after a write that was paced. Returns how many updates it made.
async fn update(writer: &mut Worker<Rig>, time: Duration) -> Result<u64> {
    let (start, mut updates) = (Instant::now(), 0);
    while start.elapsed() < time {
        writer.step().await?;
        updates += 1;
        if pace(updates) > start.elapsed() {
            sleep_until(start + pace(updates)).await;
        }
    }
    Ok(updates)
}

/// Records the largest size of the compaction buffer.
async fn watch_buffer(engine: &Engine, max_bytes: &mut u64) -> std::convert::Infallible {
    loop {
        *max_bytes = engine.stats().buffer_bytes.max(*max_bytes);
        sleep(Duration::from_millis(5)).await;
    }
}
