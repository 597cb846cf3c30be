//! A table on the slow disk, with a fast disk of under a tenth of its size.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use terrace_bench::cluster::{Cluster, Result, bytes_under};
use terrace_bench::experiment::Rig;
use terrace_bench::workload::{FAMILY, Lengths, Loaded, Records, Store};
use terrace_bench::{Distribution, Mix};
use terrace_client::{Family, NewTable};
use terrace_engine::{Budgets, Tuning};

use crate::Settings;
use crate::contest::{Figure, Row, Work, contest};
use crate::rocks::{Rocks, Setup};

/// A tenth of `terrace bench tiering`, which `--scale 10` gives.
const RECORDS: u64 = 460_000;
const BUDGETS: [u64; 3] = [(16 << 20) / 10, (16 << 20) / 10, 40 << 20];
const HOTSPOT: Work = Work { clients: 16, mix: Mix::READS, distribution: Distribution::FivePercent(0) };

struct Workload {
    name: &'static str,
    title: &'static str,
    work: Work,
    target: f64,
    /// How long Terrace takes to bring the hot rows up from the slow disk, with a margin.
    warm_up: Duration,
}

const WORKLOADS: [Workload; 3] = [
    Workload {
        name: "hotspot",
        title: "Hotspot, reads/s",
        work: HOTSPOT,
        target: 8.0,
        warm_up: Duration::from_secs(35),
    },
    Workload {
        name: "inserts",
        title: "Hotspot with 25% inserts, operations/s",
        work: Work { mix: Mix::with_inserts(25), ..HOTSPOT },
        target: 4.0,
        warm_up: Duration::from_secs(60),
    },
    Workload {
        name: "zipf",
        title: "Zipfian, reads/s",
        work: Work { distribution: Distribution::PlainZipf, ..HOTSPOT },
        target: 2.0,
        warm_up: Duration::from_secs(70),
    },
];
const ALL_FAST: &str = "The same, RocksDB wholly on the fast disk";

fn records(settings: &Settings) -> Records {
    Records::new(settings.scaled(RECORDS), 1, Lengths::Fixed(1000))
}

fn budgets(settings: &Settings) -> Budgets {
    let [cache, memtables, fast] = BUDGETS.map(|bytes| settings.scaled(bytes));
    Budgets { cache, memtables, fast }
}

pub async fn compare(settings: &Settings) -> Result<Vec<Row>> {
    let (budgets, workloads) = (budgets(settings), WORKLOADS.iter().filter(|workload| settings.wants(workload.name)));
    let tuning = Tuning::for_budgets(budgets);
    let files = Rig::write_files(&records(settings), budgets, tuning).await?;
    let ours = async || {
        let mut figures = Vec::new();
        for workload in workloads.clone() {
            let table = Loaded::attach(Rig::reopen(&files, false, budgets, tuning).await?, records(settings));
            let warm_up = workload.warm_up.mul_f64(settings.scale);
            figures.push(workload.measure(&table, warm_up, settings).await?);
            if workload.name == "hotspot" {
                figures.push(Figure::rate(ALL_FAST, figures[0].value, 0.9));
            }
        }
        Ok(figures)
    };

    let (mut loaded, for_loading) = (Vec::new(), Budgets { memtables: 2 * budgets.fast, ..budgets });
    for block_kib in [4, 8, 16].into_iter().filter(|_| !settings.alone) {
        let rocks = Rocks::create(Setup { block_kib, has_row_cache: false }, for_loading, true)?;
        let mut rocks = Arc::into_inner(Loaded::new(rocks, records(settings)).await?).ok_or("it is shared")?.store;
        rocks.settle()?;
        let [indexes, fast] = [rocks.index_bytes()?, bytes_under(&rocks.dir.path().join("fast"))];
        eprintln!("RocksDB, {block_kib} KiB blocks: {indexes} bytes of indexes and filters, {fast} on the fast disk");
        loaded.push((block_kib, rocks));
    }
    let theirs = async |setup: &Setup| {
        let (_, original) = loaded.iter().find(|(kib, _)| *kib == setup.block_kib).ok_or("it was not loaded")?;
        // RocksDB promotes no rows, so only its caches have to fill, which is quick.
        let (mut figures, warm_up) = (Vec::new(), Duration::from_secs(2).mul_f64(settings.scale));
        for workload in workloads.clone() {
            let table = Loaded::attach(original.copy(*setup, budgets)?, records(settings));
            figures.push(workload.measure(&table, warm_up, settings).await?);
            if workload.name == "hotspot" {
                let timing = HOTSPOT.measure(&table, warm_up / 2, settings.time()).await?;
                figures.push(Figure::rate(ALL_FAST, timing.ops_per_second, 0.9));
            }
        }
        Ok(figures)
    };
    contest(settings, &Setup::all(loaded.iter().map(|(block_kib, _)| *block_kib)), ours, theirs).await
}

impl Workload {
    async fn measure<S: Store>(
        &self,
        table: &Arc<Loaded<S>>,
        warm_up: Duration,
        settings: &Settings,
    ) -> Result<Figure> {
        let _slow = SlowDisk::switch_on()?;
        Ok(Figure::rate(
            self.title,
            self.work.measure(table, warm_up, settings.time()).await?.ops_per_second,
            self.target,
        ))
    }
}

/// The hotspot on three replicas. Each server has the budgets that the engine has alone, and they share the slow disk.
pub async fn in_cluster(settings: &Settings) -> Result<Vec<Row>> {
    let Budgets { cache, fast, .. } = budgets(settings);
    // The large memtables speed up loading, and are empty during the measurement.
    let sizes = [("cache.size", cache), ("memtable.size", 64 << 20), ("fast.capacity", fast)];
    let cluster = Cluster::with(3, &sizes.map(|(key, bytes)| format!("{key}={bytes}"))).await?;
    cluster.client.create_table(NewTable::new("t").family(Family::new(FAMILY))).await?;
    let table = Loaded::new(cluster.client.table("t"), records(settings)).await?;
    table.store.compact().await?;
    let (_slow, started) = (SlowDisk::switch_on()?, Instant::now());
    let ours = async || {
        let warm_up = WORKLOADS[0].warm_up.mul_f64(1.5 * settings.scale).saturating_sub(started.elapsed());
        let timing = Work { clients: 64, ..HOTSPOT }.measure(&table, warm_up, settings.time()).await?;
        Ok(vec![
            Figure::rate("Hotspot, reads/s", timing.ops_per_second, None),
            Figure::cost("p50, µs", timing.p50_us, None),
        ])
    };
    contest::<Setup>(settings, &[], ours, async |_| Ok(Vec::new())).await
}

/// While this lives, the preloaded library slows down every store.
struct SlowDisk(File);

impl SlowDisk {
    fn switch_on() -> Result<Self> {
        let dir = std::env::var_os("SLOW_DISK").ok_or("there is no slow disk: start this through bench/peers/run")?;
        let state = File::options().write(true).create(true).truncate(false).open(Path::new(&dir).join("state"))?;
        state.write_all_at(&[1], 0)?;
        Ok(Self(state))
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.0.write_all_at(&[0], 0).ok();
    }
}
