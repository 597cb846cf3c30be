//! Measures sustained work: loads, overwrites, and many clients in a closed loop.

use std::cell::Cell;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_client::Table;
use terrace_env::time::{Instant, sleep};

use super::dataset::{self, ROW_BYTES};
use super::subject::{Scannable, Subject};
use super::testbed::Testbed;
use crate::cluster::Result;
use crate::measure::{Until, run};
use crate::report::{Figures, Metric};
use crate::workload::{Distribution, Loaded, Mix};

const HOTSPOT_CLIENTS: usize = 128;
const HOTSPOT: Distribution = Distribution::FivePercent(0);
pub(super) const WITH_INSERTS: Mix = Mix::with_inserts(25);
/// Just under the 95% of reads that go to the hot rows.
const FAST_HIT_TARGET: f64 = 0.93;
/// As in `terrace bench ycsb`.
const IN_MEMORY_CLIENTS: usize = 64;
/// The setting for a cluster that runs [`overwrite`], which would otherwise wait for minutes.
pub(super) const QUICK_COLLECTION: &str = "collect.interval=2s";
/// Several rounds of that collection, since a file is deleted only after two.
const COLLECTION_SECONDS: usize = 10;
/// How many rows are read back after the overwrites. Reading all would take as long as the scenario `scan`.
const CHECKED_ROWS: u64 = 1000;

/// The counters of gets, by the slowest layer that they needed. The store comes last.
const LAYERS: [&str; 7] = [
    "served_by_memtable_total",
    "served_by_row_cache_total",
    "served_by_block_cache_total",
    "served_by_fast_files_total",
    "served_by_hot_level_total",
    "served_by_bucket_cache_total",
    "served_by_slow_tier_total",
];

/// Loads the table and lets it settle. The rate is that of the load alone, and the counts include the settling.
pub(super) async fn load(subject: &Subject<impl Scannable>) -> Result<Figures> {
    let before = subject.model.counts();
    let rows_per_second = subject.write_all(0).await?;
    subject.settle().await?;
    let counts = subject.model.counts().since(before);
    Ok(vec![
        (Metric::RowsPerSecond, rows_per_second),
        (Metric::UploadRatio, counts.put_bytes as f64 / (subject.dataset.rows as f64 * ROW_BYTES)),
        (Metric::Puts, counts.puts as f64),
    ])
}

/// Overwrites every row twice, and measures what the store holds once unused files have been collected.
pub(super) async fn overwrite(subject: &Subject<Table>) -> Result<Figures> {
    const LAST_GENERATION: u32 = 2;
    let (before, rows) = (subject.model.counts(), subject.dataset.rows);
    for generation in 1..=LAST_GENERATION {
        subject.write_all(generation).await?;
    }
    subject.table.flush().await?;
    subject.settle().await?;
    subject.until_quiet(COLLECTION_SECONDS, || subject.model.stored_bytes()).await?;
    let (uploaded, bytes) = (subject.model.counts().since(before).put_bytes as f64, rows as f64 * ROW_BYTES);
    let figures = vec![
        (Metric::LiveRatio, subject.model.stored_bytes() as f64 / bytes),
        (Metric::UploadRatio, uploaded / (f64::from(LAST_GENERATION) * bytes)),
    ];
    let keys = stream::iter((0..rows).step_by(rows.div_ceil(CHECKED_ROWS) as usize).map(dataset::key));
    let check =
        async |key: String| subject.dataset.check(&key, LAST_GENERATION, subject.table.get(&key).await?.as_ref());
    keys.map(Ok).try_for_each_concurrent(HOTSPOT_CLIENTS, &check).await?;
    Ok(figures)
}

/// The gets that the region servers have served.
#[derive(Clone, Copy, Default)]
struct Served {
    all: f64,
    from_store: f64,
}

impl Served {
    async fn now(testbed: &Testbed) -> Result<Self> {
        let mut served = Self::default();
        for server in testbed.cluster.region_servers() {
            let layers @ [.., from_store] = testbed.cluster.metrics(server, LAYERS).await?;
            served.all += layers.iter().sum::<f64>();
            served.from_store += from_store;
        }
        Ok(served)
    }

    /// The share of gets since `earlier` that did not read the store. It is 0 if there were none.
    fn fast_hits_since(self, earlier: Self) -> f64 {
        let all = self.all - earlier.all;
        (all - (self.from_store - earlier.from_store)) / all.max(1.0)
    }
}

/// What the hotspot's clients did.
pub(super) struct HotspotRun {
    ops_per_second: f64,
    /// Over the last quarter.
    final_ops_per_second: f64,
    inserted: u64,
    uploaded_bytes: u64,
    puts: u64,
}

impl HotspotRun {
    pub async fn measure(
        subject: &Subject<impl Scannable>,
        mix: Mix,
        duration: Duration,
        before_last_quarter: impl AsyncFnOnce() -> Result,
    ) -> Result<Self> {
        let table = Loaded::attach(subject.table.clone(), subject.dataset.records());
        let clients = table.clients(HOTSPOT_CLIENTS, mix, HOTSPOT);
        let (start, before) = (Instant::now(), subject.model.counts());
        let (clients, earlier) = run(clients, Until::Elapsed(duration * 3 / 4)).await?;
        before_last_quarter().await?;
        let (_, last_quarter) = run(clients, Until::Elapsed(duration / 4)).await?;
        let counts = subject.model.counts().since(before);
        Ok(Self {
            ops_per_second: (earlier.operations + last_quarter.operations) as f64 / start.elapsed().as_secs_f64(),
            final_ops_per_second: last_quarter.ops_per_second,
            inserted: table.inserted(),
            uploaded_bytes: counts.put_bytes,
            puts: counts.puts,
        })
    }

    /// Reads start from cold, so only their last quarter counts.
    pub fn figures_of_reads(&self) -> Figures {
        vec![(Metric::OpsPerSecond, self.final_ops_per_second)]
    }

    pub fn figures_of_inserts(&self) -> Figures {
        vec![
            (Metric::OpsPerSecond, self.ops_per_second),
            (Metric::FinalOpsPerSecond, self.final_ops_per_second),
            (Metric::UploadRatio, self.uploaded_bytes as f64 / (self.inserted as f64 * ROW_BYTES)),
            (Metric::Puts, self.puts as f64),
        ]
    }
}

/// Runs the hotspot on a cluster. Also returns the share of fast hits in the last quarter.
async fn run_with_fast_hits(testbed: &Testbed, mix: Mix, duration: Duration) -> Result<(HotspotRun, f64)> {
    let mut before = Served::default();
    let sample = async || Served::now(testbed).await.map(|served| before = served);
    let run = HotspotRun::measure(&testbed.subject, mix, duration, sample).await?;
    Ok((run, Served::now(testbed).await?.fast_hits_since(before)))
}

pub(super) async fn hotspot(testbed: &Testbed, duration: Duration) -> Result<Figures> {
    // When the first second with `FAST_HIT_TARGET` ended.
    let (start, seconds_to_target) = (Instant::now(), Cell::new(f64::INFINITY));
    let watch = async {
        let mut previous = Served::now(testbed).await?;
        while seconds_to_target.get().is_infinite() {
            sleep(Duration::from_secs(1)).await;
            let current = Served::now(testbed).await?;
            if current.fast_hits_since(previous) >= FAST_HIT_TARGET {
                seconds_to_target.set(start.elapsed().as_secs_f64());
            }
            previous = current;
        }
        std::future::pending().await
    };
    let (run, fast_hits) = tokio::select! {
        failed = watch => failed,
        finished = run_with_fast_hits(testbed, Mix::READS, duration) => finished,
    }?;
    let mut figures = run.figures_of_reads();
    figures.extend([
        (Metric::FastHitRatio, fast_hits),
        (Metric::SecondsToFastHitTarget, seconds_to_target.get()),
        (Metric::PeakMemoryMib, testbed.peak_memory_mib()?),
    ]);
    Ok(figures)
}

/// Runs after [`hotspot`], so the hot rows are already on local disk.
pub(super) async fn inserts(testbed: &Testbed, duration: Duration) -> Result<Figures> {
    let (run, fast_hits) = run_with_fast_hits(testbed, WITH_INSERTS, duration).await?;
    let mut figures = run.figures_of_inserts();
    figures.extend([(Metric::FastHitRatio, fast_hits), (Metric::PeakMemoryMib, testbed.peak_memory_mib()?)]);
    Ok(figures)
}

/// Uniform requests to a table that fits in memory, after a warm-up of a fifth of `duration`.
pub(super) async fn in_memory(testbed: &Testbed, mix: Mix, duration: Duration) -> Result<Figures> {
    let table = Loaded::attach(testbed.subject.table.clone(), testbed.subject.dataset.records());
    let clients = table.clients(IN_MEMORY_CLIENTS, mix, Distribution::Uniform);
    let (clients, _) = run(clients, Until::Elapsed(duration / 5)).await?;
    Ok(run(clients, Until::Elapsed(duration)).await?.1.figures())
}
