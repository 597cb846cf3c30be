//! The bare engine as a store under test, and the figures that only it can give.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use terrace_client::{Bytes, Error, Family, KeyRange, Mutation, Result, Row, Select};
use terrace_common::Placement;
use terrace_engine::{Budgets, Caching, Options, PageRequest, Stats, Tuning};
use terrace_env::disk::{Disk, OsDisk};
use terrace_env::fs;
use terrace_env::time::sleep;
use terrace_store::Manifest;

use super::direct::DirectRegion;
use super::slow_disk::{SlowDisk, Traffic};
use crate::measure::{Until, run};
use crate::report::{Figures, Metric};
use crate::workload::{FAMILY, Records, Store, Worker};

/// An engine with one region, in a temporary directory that is removed when the rig is dropped.
pub struct Rig {
    pub region: DirectRegion,
    slow_disk: Option<Arc<SlowDisk>>,
    dir: Arc<TempDir>,
}

/// The files of a loaded table, kept after their rig has closed so that each run can start from a copy.
pub struct Files {
    dir: Arc<TempDir>,
    manifest: Manifest,
}

impl Rig {
    /// Opens an empty table, whose store is on the fast disk too.
    pub async fn open(budgets: Budgets, caching: Caching, tune: impl FnOnce(&mut Options)) -> Result<Self> {
        Self::start(temporary_dir()?, false, Family::new(FAMILY), Manifest::default(), budgets, |options| {
            options.tuning.caching = caching;
            tune(options);
        })
        .await
    }

    pub(super) async fn with_family(budgets: Budgets, family: Family) -> Result<Self> {
        Self::start(temporary_dir()?, false, family, Manifest::default(), budgets, |_| {}).await
    }

    /// Opens an empty table that keeps all data below level 0 on the slow disk.
    pub(super) async fn open_slow(budgets: Budgets, caching: Caching) -> Result<Self> {
        let (family, tune) =
            (Family::new(FAMILY).placement(Placement::Slow), |it: &mut Options| it.tuning.caching = caching);
        Self::start(temporary_dir()?, true, family, Manifest::default(), budgets, tune).await
    }

    /// Loads and compacts a table, in key order, which is quickest. After a full compaction the order makes no
    /// difference.
    pub async fn write_files(records: &Records, budgets: Budgets, tuning: Tuning) -> Result<Files> {
        let rig = Self::open(budgets, tuning.caching, |options| options.tuning = tuning).await?;
        let mut keys: Vec<_> = (0..records.count).map(Records::key).collect();
        keys.sort_unstable();
        for key in keys {
            rig.region.load(&records.insert(&key)).await?;
        }
        rig.region.compact().await?;
        rig.region.flush().await?;
        Ok(Files { manifest: rig.region.view().manifest(), dir: rig.dir })
    }

    /// Starts from a copy of `files`, and returns once those of the fast levels are local. `is_slow` puts the store
    /// behind the model of a slow disk.
    pub async fn reopen(files: &Files, is_slow: bool, budgets: Budgets, tuning: Tuning) -> Result<Self> {
        let (dir, Files { dir: other, manifest }) = (temporary_dir()?, files);
        for id in manifest.files() {
            let [from, to] =
                [other.as_ref(), &dir].map(|dir| dir.path().join(format!("store/tables/{}/{id}", id.table)));
            let link = || fs::create_dir_all(to.parent().unwrap_or(&to)).and_then(|()| OsDisk.hard_link(&from, &to));
            link().map_err(|cause| Error::io("link", &to, cause))?;
        }
        let rig =
            Self::start(dir, is_slow, Family::new(FAMILY), manifest.clone(), budgets, |it| it.tuning = tuning).await?;
        while !rig.region.view().is_warm() {
            sleep(Duration::from_millis(10)).await;
        }
        Ok(rig)
    }

    /// Another region, in the same engine.
    pub(super) fn sibling(&self) -> Result<Self> {
        Ok(Self { region: self.region.sibling()?, slow_disk: self.slow_disk.clone(), dir: self.dir.clone() })
    }

    async fn start(
        dir: TempDir,
        is_slow: bool,
        family: Family,
        manifest: Manifest,
        budgets: Budgets,
        tune: impl FnOnce(&mut Options),
    ) -> Result<Self> {
        let path = dir.path().join("store");
        fs::create_dir_all(&path).map_err(|cause| Error::io("create", &path, cause))?;
        let slow_disk = is_slow.then(|| SlowDisk::new(&path).map(Arc::new)).transpose()?;
        let store = match &slow_disk {
            Some(disk) => terrace_store::Store::over(disk.clone()),
            None => terrace_store::Store::open(&path.to_string_lossy())?,
        };
        let mut options = Options::new(dir.path().join("fast"), store, budgets);
        // The slow disk is a directory too, behind a model of its delays.
        options.packs = false;
        tune(&mut options);
        Ok(Self { region: DirectRegion::open(options, vec![family], manifest).await?, slow_disk, dir: Arc::new(dir) })
    }

    /// The directory that has the local files under `fast`, and the store under `store`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub(super) fn traffic(&self) -> Traffic {
        self.slow_disk.as_ref().map(|disk| disk.traffic()).unwrap_or_default()
    }

    /// The size of the local files according to the file system, unfinished files included.
    pub(super) fn fast_disk_bytes(&self) -> u64 {
        let dirs = ["fast", "fast/buckets", "fast/indexes"].map(|name| fs::read_dir(self.dir.path().join(name)));
        let entries = dirs.into_iter().flatten().flatten().flatten();
        entries.filter_map(|entry| entry.metadata().ok()).filter(|it| it.is_file()).map(|it| it.len()).sum()
    }

    /// Measures a run of `clients`. The caller warms the caches up first.
    pub(super) async fn measure(&self, clients: Vec<Worker<Self>>, until: Until) -> Result<Figures> {
        let engine = self.region.engine();
        let before = engine.stats();
        let (mut running, mut window_start, mut worst) = (pin!(run(clients, until)), before, 1f64);
        let (_, timing) = loop {
            tokio::select! {
                finished = &mut running => break finished?,
                () = sleep(Duration::from_secs(1)) => {
                    let now = engine.stats();
                    worst = worst.min(hit_ratio(window_start, now));
                    window_start = now;
                }
            }
        };
        self.region.check_background_work()?;
        let after = engine.stats();
        let mut figures = timing.figures();
        figures.extend([
            (Metric::ReadBytesPerOp, (after.read_bytes - before.read_bytes) as f64 / timing.operations as f64),
            (Metric::CacheHitRatio, hit_ratio(before, after)),
            // A run of under a second is its own only window.
            (Metric::WorstCacheHitRatio, worst.min(hit_ratio(before, after))),
        ]);
        Ok(figures)
    }
}

fn temporary_dir() -> Result<TempDir> {
    TempDir::with_prefix("terrace-bench-")
        .map_err(|cause| Error::io("create a directory in", &std::env::temp_dir(), cause))
}

/// The share of gets that were answered from memory, or if there were none, of the pages of scans.
fn hit_ratio(from: Stats, to: Stats) -> f64 {
    let gets = (to.cache_hits - from.cache_hits, to.cache_misses - from.cache_misses);
    let scans = (to.scan_hits - from.scan_hits, to.scan_misses - from.scan_misses);
    let (hits, misses) = if gets == (0, 0) { scans } else { gets };
    1.0 - misses as f64 / (hits + misses).max(1) as f64
}

impl Store for Rig {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        let key = Bytes::copy_from_slice(key.as_bytes());
        let cells = self.region.get(&key, &Select::new()).await?;
        Ok((!cells.is_empty()).then(|| Row::new(key, cells)))
    }

    /// The rows of experiments are too narrow for a page to end inside one.
    async fn scan(&self, start: &str, limit: u64) -> Result<Vec<Row>> {
        let mut request = PageRequest { range: KeyRange::new(start, ""), max_rows: limit, ..Default::default() };
        let mut rows = Vec::new();
        loop {
            let page = self.region.scan(&request).await?;
            rows.extend(page.rows);
            request.max_rows = limit.saturating_sub(rows.len() as u64);
            let Some(rest) = page.rest.filter(|_| request.max_rows > 0) else { return Ok(rows) };
            (request.range, request.resume) = (rest, page.resume);
        }
    }

    async fn write(&self, mutation: Mutation) -> Result<()> {
        self.region.write(&mutation).await.map(drop)
    }

    async fn write_batch(&self, mutations: Vec<Mutation>) -> Result<()> {
        for mutation in mutations {
            self.region.load(&mutation).await?;
        }
        Ok(())
    }
}
