//! The engine beside RocksDB, with all files on one disk: loads, and YCSB's workloads.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use terrace_bench::Mix;
use terrace_bench::cluster::{Result, bytes_under};
use terrace_bench::experiment::Rig;
use terrace_bench::workload::{Lengths, Loaded, Records, Store};
use terrace_engine::{Budgets, Caching};

use crate::Settings;
use crate::contest::{Figure, Row, Work, contest, screen};
use crate::rocks::{Rocks, Setup};

const RECORDS: u64 = 200_000;
const CACHE_BYTES: u64 = 24 << 20;
const MEMTABLE_BYTES: u64 = 32 << 20;
const CLIENTS: usize = 16;
const BLOCK_KIBS: [usize; 2] = [4, 16];
const LOAD_TARGET: f64 = 1.1;
/// Each load's name, title, and multiple of [`RECORDS`]. The first takes about a second, in which a tree is not steady yet.
const LOADS: [(&str, &str, u64); 2] =
    [("load", "Load, rows/s", 1), ("long-load", "Load of five times as many, rows/s", 5)];
/// Long enough for the clients to read ten times the size of the cache.
const WARM_UP: Duration = Duration::from_secs(3);
/// Screening takes this part of the usual times.
const SCREENING_SHARE: f64 = 0.3;

#[derive(Clone, Copy)]
struct Workload {
    name: &'static str,
    target: f64,
    /// A workload that updates records runs through at least one compaction of level 0.
    seconds: u64,
}

/// The workloads of a group follow one another on one newly loaded table, after one warm-up.
const GROUPS: [&[Workload]; 4] = [
    &[Workload { name: "c", target: 1.0, seconds: 5 }, Workload { name: "b", target: 1.0, seconds: 10 }],
    &[Workload { name: "a", target: 1.1, seconds: 8 }, Workload { name: "f", target: 1.1, seconds: 8 }],
    &[Workload { name: "e", target: 1.1, seconds: 5 }],
    &[Workload { name: "d", target: 1.1, seconds: 5 }],
];

/// An engine under test.
trait Engine: Store {
    /// The directory that has each of its SSTs once.
    fn files(&self) -> PathBuf;
    /// Flushes, and waits until no compaction is due.
    async fn finish_load(&mut self) -> Result;
}

impl Engine for Rig {
    fn files(&self) -> PathBuf {
        self.dir().join("store")
    }

    async fn finish_load(&mut self) -> Result {
        Ok(self.region.flush().await?)
    }
}

impl Engine for Rocks {
    fn files(&self) -> PathBuf {
        self.dir.path().to_owned()
    }

    async fn finish_load(&mut self) -> Result {
        self.settle()
    }
}

pub async fn compare(settings: &Settings) -> Result<Vec<Row>> {
    let [cache, memtables] = [CACHE_BYTES, MEMTABLE_BYTES].map(|bytes| settings.scaled(bytes));
    let budgets = Budgets { cache, memtables, fast: 1 << 40 };
    let terrace = async || Rig::open(budgets, Caching::DEFAULT, |_| {}).await;
    let rocks = |setup: &Setup| Rocks::create(*setup, budgets, false);
    let mut rows = Vec::new();

    // A row cache makes no difference to a load.
    let setups = BLOCK_KIBS.map(|block_kib| Setup { block_kib, has_row_cache: false });
    for (_, title, multiple) in LOADS.into_iter().filter(|(name, ..)| settings.wants(name)) {
        let records = records(settings, multiple);
        let ours = async || measure_load(title, terrace().await?, &records).await;
        let theirs = async |setup: &Setup| measure_load(title, rocks(setup)?, &records).await;
        // The short load is cheap, and too noisy to be screened by one run.
        let setups = if multiple == 1 { setups.to_vec() } else { screen(settings, &setups, &theirs).await? };
        rows.extend(contest(settings, &setups, ours, theirs).await?);
    }

    for group in GROUPS {
        let group = Vec::from_iter(group.iter().copied().filter(|workload| settings.wants(workload.name)));
        if group.is_empty() {
            continue;
        }
        let briefly = async |setup: &Setup| measure_group(settings, rocks(setup)?, &group, SCREENING_SHARE).await;
        let setups = screen(settings, &Setup::all(BLOCK_KIBS.into_iter()), briefly).await?;
        let ours = async || measure_group(settings, terrace().await?, &group, 1.0).await;
        let theirs = async |setup: &Setup| measure_group(settings, rocks(setup)?, &group, 1.0).await;
        rows.extend(contest(settings, &setups, ours, theirs).await?);
    }
    Ok(rows)
}

fn records(settings: &Settings, multiple: u64) -> Records {
    Records::new(settings.scaled(multiple * RECORDS), 1, Lengths::Fixed(1000))
}

/// One client writes the records in no order of their keys. Each write may be paced, as any user's is.
async fn load(engine: &mut impl Engine, records: &Records) -> Result {
    for record in 0..records.count {
        engine.write(records.insert(&Records::key(record))).await?;
    }
    engine.finish_load().await
}

async fn measure_load(title: &str, mut engine: impl Engine, records: &Records) -> Result<Vec<Figure>> {
    let (data_bytes, written_before, started) = (records.total_size() as f64, written_bytes()?, Instant::now());
    load(&mut engine, records).await?;
    Ok(vec![
        Figure::rate(title, records.count as f64 / started.elapsed().as_secs_f64(), LOAD_TARGET),
        Figure::cost("Its write amplification", (written_bytes()? - written_before) as f64 / data_bytes, None),
    ])
}

/// `time_share` multiplies all times.
async fn measure_group(
    settings: &Settings,
    mut engine: impl Engine,
    group: &[Workload],
    time_share: f64,
) -> Result<Vec<Figure>> {
    let records = records(settings, 1);
    load(&mut engine, &records).await?;
    let (files, data_bytes) = (engine.files(), records.total_size() as f64);
    let (table, mut figures) = (Loaded::attach(engine, records), Vec::new());
    let mut warm_up = WARM_UP.mul_f64(settings.scale * time_share);
    for &Workload { name, target, seconds } in group {
        let mix = Mix::ALL.into_iter().find(|mix| mix.name == name).ok_or("there is no such workload")?;
        let work = Work { clients: CLIENTS, mix, distribution: mix.distribution };
        let time = settings.time(seconds).mul_f64(time_share);
        let rate = work.measure(&table, std::mem::take(&mut warm_up), time).await?.ops_per_second;
        figures.push(Figure::rate(format!("YCSB {}, operations/s", name.to_uppercase()), rate, target));
        if name == "f" {
            let amplification = bytes_under(&files) as f64 / data_bytes;
            figures.push(Figure::cost("Space amplification after A and F", amplification, None));
        }
    }
    Ok(figures)
}

/// What this process has sent to disks.
fn written_bytes() -> Result<u64> {
    let counts = std::fs::read_to_string("/proc/self/io")?;
    Ok(counts.lines().find_map(|line| line.strip_prefix("write_bytes: ")).ok_or("writes are not counted")?.parse()?)
}
