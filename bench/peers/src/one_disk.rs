//! The engine beside RocksDB, with all files on one disk: a load, and then YCSB's workloads.

use std::path::Path;
use std::time::Instant;

use terrace_bench::Mix;
use terrace_bench::cluster::{Result, bytes_under};
use terrace_bench::experiment::Rig;
use terrace_bench::workload::{Lengths, Loaded, Records, Store};
use terrace_engine::{Budgets, Caching};

use crate::Settings;
use crate::contest::{Figure, Row, Work, contest};
use crate::rocks::{Rocks, Setup};

const RECORDS: u64 = 200_000;
const CACHE_BYTES: u64 = 24 << 20;
const MEMTABLE_BYTES: u64 = 32 << 20;
const CLIENTS: usize = 16;
/// With their targets. Those that add records come last.
const WORKLOADS: [(&str, f64); 6] = [("c", 1.5), ("b", 1.5), ("a", 1.1), ("f", 1.1), ("e", 1.1), ("d", 1.1)];

pub async fn compare(settings: &Settings) -> Result<Vec<Row>> {
    let [cache, memtables] = [CACHE_BYTES, MEMTABLE_BYTES].map(|bytes| settings.scaled(bytes));
    let budgets = Budgets { cache, memtables, fast: 1 << 40 };
    let ours = async || {
        let rig = Rig::open(budgets, Caching::DEFAULT, |_| {}).await?;
        let files = rig.dir().join("store");
        run(settings, rig, &files, async |rig: &mut Rig| Ok(rig.region.flush().await?)).await
    };
    let theirs = async |setup: &Setup| {
        let rocks = Rocks::create(*setup, budgets, false)?;
        let files = rocks.dir.path().to_owned();
        run(settings, rocks, &files, async |rocks: &mut Rocks| rocks.settle()).await
    };
    contest(settings, &Setup::all([4, 16].into_iter()), ours, theirs).await
}

async fn run<S: Store>(
    settings: &Settings,
    mut store: S,
    files: &Path,
    settle: impl AsyncFn(&mut S) -> Result,
) -> Result<Vec<Figure>> {
    let records = Records::new(settings.scaled(RECORDS), 1, Lengths::Fixed(1000));
    let (data_bytes, written_before, started) = (records.total_size() as f64, written_bytes()?, Instant::now());
    for record in 0..records.count {
        store.write(records.insert(&Records::key(record))).await?;
    }
    settle(&mut store).await?;
    let mut figures = vec![
        Figure::rate("Load, rows/s", records.count as f64 / started.elapsed().as_secs_f64(), 1.1),
        Figure::cost("Its write amplification", (written_bytes()? - written_before) as f64 / data_bytes, None),
    ];
    let (table, mut warm_for) = (Loaded::attach(store, records), None);
    for (name, target) in WORKLOADS.into_iter().filter(|(name, _)| settings.wants(name)) {
        let mix = Mix::ALL.into_iter().find(|mix| mix.name == name).ok_or("there is no such workload")?;
        // The caches have to fill, and to do so again when other records become the popular ones.
        let is_new = warm_for.replace(mix.distribution) != Some(mix.distribution);
        let warm_up = if is_new { settings.time().mul_f64(2.0 * settings.scale) } else { settings.time() / 3 };
        let work = Work { clients: CLIENTS, mix, distribution: mix.distribution };
        let timing = work.measure(&table, warm_up, settings.time()).await?;
        figures.push(Figure::rate(
            format!("YCSB {}, operations/s", name.to_uppercase()),
            timing.ops_per_second,
            target,
        ));
        if name == "f" {
            figures.push(Figure::cost(
                "Space amplification after A and F",
                bytes_under(files) as f64 / data_bytes,
                None,
            ));
        }
    }
    Ok(figures)
}

/// What this process has sent to disks.
fn written_bytes() -> Result<u64> {
    let counts = std::fs::read_to_string("/proc/self/io")?;
    Ok(counts.lines().find_map(|line| line.strip_prefix("write_bytes: ")).ok_or("writes are not counted")?.parse()?)
}
