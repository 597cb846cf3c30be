//! Measures how many reads of a table on the slow disk are served at the speed of a fast disk that holds under a tenth
//! of the table.

use std::time::Duration;

use futures::future::LocalBoxFuture;
use terrace_client::{Error, Result};
use terrace_common::text::format_size;
use terrace_engine::{Budgets, Caching, Stats, Tuning};
use terrace_env::time::{Instant, sleep};

use super::rig::{Files, Rig};
use super::runs::{RUNS, scaled};
use crate::measure::{Until, run};
use crate::report::{Figures, Metric, Report, Variant};
use crate::workload::{Distribution, Lengths, Loaded, Mix, Records};

/// At scale 1.
const DATA_BYTES: u64 = 4_600_000 * 1024;
const BUDGETS: Budgets = Budgets { cache: 16 << 20, memtables: 16 << 20, fast: 400 << 20 };
const CLIENTS: usize = 16;
/// The bytes of a row other than its value.
const KEY_BYTES: usize = 24;
/// How near to its final hit ratio a run must come to count as settled.
const SETTLED_MARGIN: f64 = 0.01;
const SAMPLES_PER_SECOND: u32 = 10;

/// What the clients of [`tiering`] do.
#[derive(Debug, Clone, Copy)]
pub struct Tiering {
    pub name: &'static str,
    mix: Mix,
    /// The clients use these in turn.
    distributions: &'static [Distribution],
    row_bytes: usize,
}

impl Tiering {
    pub const ALL: [Self; 10] = {
        use Distribution::{FivePercent, HotRange, PlainZipf, Uniform};
        const HOTSPOT: Tiering =
            Tiering { name: "hotspot", mix: Mix::READS, distributions: &[FivePercent(0)], row_bytes: 1024 };
        [
            HOTSPOT,
            Self { name: "inserts-25", mix: Mix::with_inserts(25), ..HOTSPOT },
            Self { name: "inserts-50", mix: Mix::with_inserts(50), ..HOTSPOT },
            Self { name: "inserts-100", mix: Mix::with_inserts(100), ..HOTSPOT },
            Self { name: "updates-50", mix: Mix::ALL[0], ..HOTSPOT },
            Self { name: "zipf", distributions: &[PlainZipf], ..HOTSPOT },
            Self { name: "uniform", distributions: &[Uniform], ..HOTSPOT },
            Self { name: "moving", distributions: &[FivePercent(0), FivePercent(1)], ..HOTSPOT },
            Self { name: "small-rows", row_bytes: 200, ..HOTSPOT },
            Self { name: "scans", mix: Mix::SCANS, distributions: &[HotRange(5)], ..HOTSPOT },
        ]
    };

    pub const VARIANTS: [&str; 4] = ["no-promotion", "bucket-cache-only", "default", "all-fast"];
}

/// The settings in which the variants differ.
#[derive(Clone, Copy)]
struct Setup {
    caching: Caching,
    is_tiered: bool,
    /// How long the hit ratio takes to settle, with a margin, at scale 1 with rows of 1 KiB.
    seconds: f64,
}

impl Setup {
    fn of(variant: &str) -> Self {
        let (buckets, promotion, is_tiered, seconds) = match variant {
            "no-promotion" => (false, false, true, 150.0),
            "bucket-cache-only" => (true, false, true, 300.0),
            "all-fast" => (true, true, false, 100.0),
            _ => (true, true, true, 550.0),
        };
        Self { caching: Caching { buckets, promotion, ..Caching::DEFAULT }, is_tiered, seconds }
    }
}

struct Experiment {
    workload: Tiering,
    scale: f64,
    budgets: Budgets,
}

/// Loads and compacts the table once for each size of the fast disk. Every run starts from those files with empty
/// caches, and its last tenth is measured.
pub fn tiering<'a>(
    scale: f64,
    workload: Tiering,
    variants: &'a [&str],
    progress: &'a dyn Fn(&str),
) -> LocalBoxFuture<'a, Result<Report>> {
    Box::pin(run_experiment(scale, workload, variants, progress))
}

async fn run_experiment(scale: f64, workload: Tiering, variants: &[&str], progress: &dyn Fn(&str)) -> Result<Report> {
    let [cache, memtables, fast] = [BUDGETS.cache, BUDGETS.memtables, BUDGETS.fast].map(|bytes| scaled(bytes, scale));
    let experiment = Experiment { workload, scale, budgets: Budgets { cache, memtables, fast } };
    let (mut tables, mut runs) = ([None, None], vec![Vec::new(); variants.len()]);
    for round in 1..=RUNS {
        for (name, runs) in variants.iter().zip(&mut runs) {
            let setup = Setup::of(name);
            let table = match &mut tables[usize::from(setup.is_tiered)] {
                Some(table) => table,
                none => {
                    progress("loading");
                    none.insert(experiment.load(setup).await?)
                }
            };
            progress(&format!("run {round} of {RUNS}: {name}"));
            runs.push(experiment.run(setup, table).await.map_err(|error| error.context(name))?);
        }
    }
    let setting = format!(
        "Workload {}: {CLIENTS} clients on {} records, {} in all on the modelled slow disk, with {} of fast disk and a \
         cache of {}. The last tenth of each run; medians of {RUNS} runs.",
        workload.name,
        experiment.records().count,
        format_size(scaled(DATA_BYTES, scale)),
        format_size(fast),
        format_size(cache),
    );
    let variant = |(name, runs): (&&str, Vec<(Figures, Vec<f64>)>)| {
        let (figures, mut timelines): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
        Variant::new(*name, &figures).with_timeline(timelines.swap_remove(0))
    };
    Ok(Report { setting, variants: variants.iter().zip(runs).map(variant).collect() })
}

impl Experiment {
    fn records(&self) -> Records {
        let row_bytes = self.workload.row_bytes;
        Records::new(scaled(DATA_BYTES / row_bytes as u64, self.scale), 1, Lengths::Fixed(row_bytes - KEY_BYTES))
    }

    /// The tuning follows the tiered budgets in every variant, so that all have files of the same size.
    fn settings(&self, setup: Setup) -> (Budgets, Tuning) {
        let fast = if setup.is_tiered { self.budgets.fast } else { 64 * scaled(DATA_BYTES, self.scale) };
        (Budgets { fast, ..self.budgets }, Tuning { caching: setup.caching, ..Tuning::for_budgets(self.budgets) })
    }

    async fn load(&self, setup: Setup) -> Result<Files> {
        let (budgets, tuning) = self.settings(Setup { caching: Caching::DEFAULT, ..setup });
        Rig::write_files(&self.records(), budgets, tuning).await
    }

    /// Also returns the share of reads that avoided the slow disk, for each second.
    async fn run(&self, setup: Setup, files: &Files) -> Result<(Figures, Vec<f64>)> {
        let (Tiering { mix, distributions, row_bytes, .. }, (budgets, tuning)) = (self.workload, self.settings(setup));
        let table = Loaded::attach(Rig::reopen(files, true, budgets, tuning).await?, self.records());
        // Compactions take their share of the slow disk, and so a mix with writes settles later.
        let write_stretch = if mix.reads() && mix.writes() { 2.0 } else { 1.0 };
        let stretch = write_stretch * 1024.0 / row_bytes as f64;
        let (rig, time) = (&table.store, Duration::from_secs_f64(setup.seconds * self.scale * stretch));
        let (mut sampler, mut phase_start, traffic_before) = (Sampler::default(), 0, rig.traffic());
        let work = async {
            let (mut clients, started) = (Vec::new(), Instant::now());
            for (at, distribution) in (1..).zip(distributions) {
                phase_start = started.elapsed().as_secs() as usize;
                // A hot spot that has moved must first outweigh the old one.
                let warm_up = if at == distributions.len() { time.mul_f64(0.9 * at as f64) } else { time };
                clients = run(table.clients(CLIENTS, mix, *distribution), Until::Elapsed(warm_up)).await?.0;
            }
            let before = rig.region.engine().stats();
            let figures = rig.measure(clients, Until::Elapsed(time / 10)).await?;
            Ok::<_, Error>((figures, fast_hit_ratio(before, rig.region.engine().stats())))
        };
        let (mut figures, hit_ratio) = tokio::select! {
            measured = work => measured?,
            never = sampler.run(rig) => match never {},
        };
        let settled =
            sampler.timeline.iter().skip(phase_start).take_while(|ratio| **ratio < hit_ratio - SETTLED_MARGIN).count();
        figures.extend([
            (Metric::FastHitRatio, hit_ratio),
            (Metric::SecondsToSettle, settled as f64),
            (Metric::FastDiskRatio, sampler.max_disk_bytes as f64 / budgets.fast as f64),
            (Metric::TrackerMemoryRatio, sampler.max_tracker_bytes as f64 / scaled(DATA_BYTES, self.scale) as f64),
        ]);
        // Only in a workload without reads are all requests to the store caused by writes.
        if !mix.reads() {
            let (written, traffic) = ((table.inserted() * row_bytes as u64).max(1) as f64, rig.traffic());
            let [reads, read_bytes, writes, written_bytes] =
                std::array::from_fn(|at| (traffic[at] - traffic_before[at]) as f64 / written);
            figures.extend([
                (Metric::StoreReadsPerGib, reads * f64::from(1 << 30)),
                (Metric::StoreReadRatio, read_bytes),
                (Metric::StoreWritesPerGib, writes * f64::from(1 << 30)),
                (Metric::StoreWriteRatio, written_bytes),
            ]);
        }
        Ok((figures, sampler.timeline))
    }
}

/// Samples the hit ratio, the disk usage and the tracker's memory throughout a run.
#[derive(Default)]
struct Sampler {
    timeline: Vec<f64>,
    max_disk_bytes: u64,
    max_tracker_bytes: u64,
}

impl Sampler {
    async fn run(&mut self, rig: &Rig) -> std::convert::Infallible {
        let (engine, started) = (rig.region.engine(), Instant::now());
        let mut before = engine.stats();
        loop {
            sleep(Duration::from_secs(1) / SAMPLES_PER_SECOND).await;
            let now = engine.stats();
            self.max_disk_bytes = self.max_disk_bytes.max(rig.fast_disk_bytes() + now.tracker_disk_bytes);
            self.max_tracker_bytes = self.max_tracker_bytes.max(now.tracker_memory_bytes);
            if started.elapsed().as_secs() as usize > self.timeline.len() {
                self.timeline.push(fast_hit_ratio(std::mem::replace(&mut before, now), now));
            }
        }
    }
}

/// The share of gets and pages of scans that did not touch the slow disk.
fn fast_hit_ratio(from: Stats, to: Stats) -> f64 {
    let all = |stats: Stats| stats.cache_hits + stats.cache_misses + stats.scan_hits + stats.scan_misses;
    let slow = |stats: Stats| stats.served_by_slow_tier + stats.slow_scans;
    1.0 - (slow(to) - slow(from)) as f64 / (all(to) - all(from)).max(1) as f64
}
