//! A table on the slow disk, with a fast disk of under a tenth of its size.
//!
//! Each table has a slow disk of its own. That disk bounds the warm-ups and the screening, so those run side by side.
//! The measurements then have the machine to themselves.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use terrace_bench::cluster::{Cluster, Result, bytes_under};
use terrace_bench::experiment::Rig;
use terrace_bench::measure::Until;
use terrace_bench::workload::{FAMILY, Lengths, Loaded, Records, Store};
use terrace_bench::{Distribution, Mix};
use terrace_client::{Family, NewTable};
use terrace_engine::{Budgets, Tuning};

use crate::Settings;
use crate::contest::{Figure, Kind, Row, Work, contest};
use crate::report::number;
use crate::rocks::{Rocks, Setup};

/// As in `terrace bench tiering`.
const RECORDS: u64 = 4_600_000;
const BUDGETS: Budgets = Budgets { cache: 16 << 20, memtables: 16 << 20, fast: 400 << 20 };
const BLOCK_KIBS: [usize; 3] = [4, 8, 16];
/// The cluster has this part of the records and budgets, since its three replicas share the machine.
const CLUSTER_SHARE: f64 = 0.1;

const HOTSPOT: Work = Work { clients: 16, mix: Mix::READS, distribution: Distribution::FivePercent(0) };
const INSERTS: Work = Work { mix: Mix::with_inserts(25), ..HOTSPOT };
const ZIPF: Work = Work { distribution: Distribution::PlainZipf, ..HOTSPOT };

/// Terrace's warm-ups, in reads for each record. The hotspot's reads each hot row eleven times on average, and a row is
/// promoted at its second read. Zipfian reads go on gaining a little for much longer than theirs.
const HOTSPOT_WARM_UP: f64 = 0.6;
const ZIPF_WARM_UP: f64 = 1.0;
/// RocksDB promotes no rows, so only its caches have to fill. The slow disk delivers that much in 8 s.
const PEER_WARM_UP: Duration = Duration::from_secs(20);
/// Precedes a measurement on a table that has been idle.
const RUN_IN: Duration = Duration::from_secs(1);
/// Long enough for Terrace to replace its fast levels several times, and to start merging slow runs.
const INSERTS_WARM_UP: Duration = Duration::from_secs(50);
const READ_SECONDS: u64 = 10;
const INSERT_SECONDS: u64 = 30;

type Table<S> = Arc<Loaded<S>>;

/// A set-up of RocksDB, warmed up.
struct Peer {
    setup: Setup,
    table: Table<Rocks>,
}

pub async fn compare(settings: &Settings) -> Result<Vec<Row>> {
    let [wants_hotspot, wants_inserts, wants_zipf] = ["hotspot", "inserts", "zipf"].map(|name| settings.wants(name));
    if !(wants_hotspot || wants_inserts || wants_zipf) {
        return Ok(Vec::new());
    }
    let Size { count, budgets } = Size::new(settings.scale);
    let tuning = Tuning::for_budgets(budgets);
    eprintln!("loading");
    let files = Rig::write_files(&records(count), budgets, tuning).await?;
    let originals = Originals::load(settings).await?;

    eprintln!("warming up and screening");
    let warm_up = async |is_wanted: bool, work: Work, reads_per_record: f64| -> Result<_> {
        if !is_wanted {
            return Ok(None);
        }
        let rig = Rig::reopen(&files, false, budgets, tuning).await?;
        slow_down(&rig.dir().join("store"))?;
        let table = Loaded::attach(rig, records(count));
        work.run(&table, Until::Operations((count as f64 * reads_per_record) as u64)).await?;
        Ok(Some(table))
    };
    let screen = async |is_wanted: bool, work| if is_wanted { originals.best_tiered(work).await } else { Ok(None) };
    let screen_all = async {
        Ok([
            screen(wants_hotspot, HOTSPOT).await?,
            screen(wants_inserts, INSERTS).await?,
            screen(wants_zipf, ZIPF).await?,
        ])
    };
    let (hot, zipf, [hot_peer, inserts_peer, zipf_peer]) = futures::try_join!(
        warm_up(wants_hotspot || wants_inserts, HOTSPOT, HOTSPOT_WARM_UP),
        warm_up(wants_zipf, ZIPF, ZIPF_WARM_UP),
        screen_all,
    )?;

    let mut rows = Vec::new();
    if let Some(table) = hot.as_ref().filter(|_| wants_hotspot) {
        eprintln!("measuring the hotspot");
        let peers = [
            ("Hotspot, reads/s", 8.0, hot_peer),
            ("The same, RocksDB wholly on the fast disk", 0.9, originals.best_all_fast(HOTSPOT).await?),
        ];
        rows.extend(measure_reads(settings, HOTSPOT, table, &peers).await?);
    }
    if let Some(table) = hot.filter(|_| wants_inserts) {
        eprintln!("measuring Terrace with inserts");
        let ours = measure_inserts(settings, table).await?;
        eprintln!("measuring RocksDB with inserts");
        let theirs = match inserts_peer {
            Some(Peer { setup, table }) => Some((setup.to_string(), measure_inserts(settings, table).await?)),
            None => None,
        };
        let name = "Hotspot with 25% inserts, operations/s".into();
        rows.push(Row { name, kind: Kind::Rate { target: Some(5.0) }, ours, theirs });
    }
    if let Some(table) = zipf {
        eprintln!("measuring Zipfian reads");
        rows.extend(measure_reads(settings, ZIPF, &table, &[("Zipfian, reads/s", 2.0, zipf_peer)]).await?);
    }
    Ok(rows)
}

/// Measures Terrace and each peer in turn. Returns a row for each peer, with its title and target.
async fn measure_reads(
    settings: &Settings,
    work: Work,
    table: &Table<Rig>,
    peers: &[(&str, f64, Option<Peer>)],
) -> Result<Vec<Row>> {
    let row = |(title, target, peer): &(&str, f64, Option<Peer>)| Row {
        name: (*title).into(),
        kind: Kind::Rate { target: Some(*target) },
        ours: Vec::new(),
        theirs: peer.as_ref().map(|peer| (peer.setup.to_string(), Vec::new())),
    };
    let (mut rows, time) = (Vec::from_iter(peers.iter().map(row)), settings.time(READ_SECONDS));
    for _ in 0..settings.runs {
        let ours = show("Terrace", work.measure(table, RUN_IN, time).await?.ops_per_second);
        for (row, (.., peer)) in rows.iter_mut().zip(peers) {
            row.ours.push(ours);
            if let Some(((_, theirs), peer)) = row.theirs.as_mut().zip(peer.as_ref()) {
                theirs.push(show(peer.setup, work.measure(&peer.table, RUN_IN, time).await?.ops_per_second));
            }
        }
    }
    Ok(rows)
}

/// The measurements follow the warm-up and one another without a pause, in which compactions could catch up. The table is
/// then closed, so that they do not disturb the next.
async fn measure_inserts(settings: &Settings, table: Table<impl Store>) -> Result<Vec<f64>> {
    INSERTS.run(&table, Until::Elapsed(INSERTS_WARM_UP.mul_f64(settings.scale))).await?;
    let mut rates = Vec::new();
    for round in 1..=settings.runs {
        let timing = INSERTS.run(&table, Until::Elapsed(settings.time(INSERT_SECONDS))).await?;
        rates.push(show(format!("run {round}"), timing.ops_per_second));
    }
    Ok(rates)
}

fn show(who: impl std::fmt::Display, rate: f64) -> f64 {
    eprintln!("{who}: {}", number(rate));
    rate
}

fn records(count: u64) -> Records {
    Records::new(count, 1, Lengths::Fixed(1000))
}

#[derive(Clone, Copy)]
struct Size {
    count: u64,
    budgets: Budgets,
}

impl Size {
    fn new(scale: f64) -> Self {
        let [count, cache, memtables, fast] =
            [RECORDS, BUDGETS.cache, BUDGETS.memtables, BUDGETS.fast].map(|usual| (usual as f64 * scale).ceil() as u64);
        Self { count, budgets: Budgets { cache, memtables, fast } }
    }
}

/// A loaded RocksDB for each size of block, from which the set-ups are copied.
struct Originals<'a> {
    settings: &'a Settings,
    loaded: Vec<(usize, Rocks)>,
}

impl<'a> Originals<'a> {
    /// Loads in key order, as Terrace's table is.
    async fn load(settings: &'a Settings) -> Result<Self> {
        let Size { count, budgets } = Size::new(settings.scale);
        let (records, mut keys) = (records(count), Vec::from_iter((0..count).map(Records::key)));
        keys.sort_unstable();
        let mut loaded = Vec::new();
        for block_kib in BLOCK_KIBS.into_iter().filter(|_| !settings.alone) {
            let mut rocks = Rocks::create(Setup { block_kib, has_row_cache: false }, budgets, true)?;
            for key in &keys {
                rocks.write(records.insert(key)).await?;
            }
            rocks.settle()?;
            let [indexes, fast] = [rocks.index_bytes()?, bytes_under(&rocks.dir.path().join("fast"))];
            eprintln!(
                "RocksDB, {block_kib} KiB blocks: {indexes} bytes of indexes and filters, {fast} on the fast disk"
            );
            loaded.push((block_kib, rocks));
        }
        Ok(Self { settings, loaded })
    }

    fn copy_each_setup(&self) -> Result<Vec<Peer>> {
        let (Size { count, budgets }, mut peers) = (Size::new(self.settings.scale), Vec::new());
        for (block_kib, original) in &self.loaded {
            for setup in Setup::all([*block_kib].into_iter()) {
                peers.push(Peer { setup, table: Loaded::attach(original.copy(setup, budgets)?, records(count)) });
            }
        }
        Ok(peers)
    }

    async fn best_tiered(&self, work: Work) -> Result<Option<Peer>> {
        let (warm_up, time) = (PEER_WARM_UP.mul_f64(self.settings.scale), self.settings.time(READ_SECONDS));
        let screen = async |peer: Peer| -> Result<_> {
            slow_down(&peer.table.store.dir.path().join("store"))?;
            Ok((work.measure(&peer.table, warm_up, time).await?.ops_per_second, peer))
        };
        Ok(best(try_join_all(self.copy_each_setup()?.into_iter().map(screen)).await?))
    }

    /// No slow disk bounds these, so they take turns. Their caches fill within the run-in.
    async fn best_all_fast(&self, work: Work) -> Result<Option<Peer>> {
        let mut screened = Vec::new();
        for peer in self.copy_each_setup()? {
            let timing = work.measure(&peer.table, RUN_IN, self.settings.time(READ_SECONDS) / 5).await?;
            screened.push((timing.ops_per_second, peer));
        }
        Ok(best(screened))
    }
}

fn best(screened: Vec<(f64, Peer)>) -> Option<Peer> {
    for (rate, peer) in &screened {
        show(format!("screening, {}", peer.setup), *rate);
    }
    screened.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, peer)| peer)
}

/// The hotspot on three replicas. Each server has the budgets of an engine alone, and they share the slow disk.
pub async fn in_cluster(settings: &Settings) -> Result<Vec<Row>> {
    let Size { count, budgets: Budgets { cache, fast, .. } } = Size::new(CLUSTER_SHARE * settings.scale);
    // The large memtables speed up loading, and are empty during the measurement.
    let sizes = [("cache.size", cache), ("memtable.size", 64 << 20), ("fast.capacity", fast)];
    let cluster = Cluster::with(3, &sizes.map(|(key, bytes)| format!("{key}={bytes}"))).await?;
    cluster.client.create_table(NewTable::new("t").family(Family::new(FAMILY))).await?;
    let table = Loaded::new(cluster.client.table("t"), records(count)).await?;
    table.store.compact().await?;
    slow_down(&cluster.store())?;
    let work = Work { clients: 64, ..HOTSPOT };
    // Hot copies reach the followers too, which takes a little longer.
    work.run(&table, Until::Operations((2.0 * HOTSPOT_WARM_UP * count as f64) as u64)).await?;
    let ours = async || {
        let timing = work.run(&table, Until::Elapsed(settings.time(READ_SECONDS))).await?;
        Ok(vec![
            Figure::rate("Hotspot, reads/s", timing.ops_per_second, None),
            Figure::cost("p50, µs", timing.p50_us, None),
        ])
    };
    contest::<Setup>(settings, &[], ours, async |_| Ok(Vec::new())).await
}

/// Has the preloaded library slow down a store. The library has made the file of that disk's state by now.
fn slow_down(store: &Path) -> Result {
    let state = File::options().write(true).open(store.with_file_name("slow-disk"));
    let state =
        state.map_err(|cause| format!("there is no slow disk: start this through bench/peers/run ({cause})"))?;
    Ok(state.write_all_at(&[1], 0)?)
}
