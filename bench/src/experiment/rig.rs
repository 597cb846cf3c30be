//! The bare engine as a store under test, and the figures that only it can give.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use terrace_client::{Bytes, Error, Family, KeyRange, Mutation, Result, Row, Select};
use terrace_common::Placement;
use terrace_engine::{Budgets, Caching, Embedded, Options, PageRequest, Stats};
use tokio::time::sleep;

use super::slow_disk::SlowDisk;
use crate::measure::{Until, run};
use crate::report::{Figures, Metric};
use crate::workload::{FAMILY, Store, Worker};

/// An engine with one region, in a folder that is removed with it.
pub struct Rig {
    pub region: Embedded,
    folder: Arc<TempDir>,
}

impl Rig {
    /// With all data on the fast disk.
    pub async fn open(budgets: Budgets, caching: Caching, tune: impl FnOnce(&mut Options)) -> Result<Self> {
        Self::start(Placement::Auto, budgets, caching, tune).await
    }

    /// With all data below level 0 on the slow disk.
    pub async fn open_slow(budgets: Budgets, caching: Caching) -> Result<Self> {
        Self::start(Placement::Slow, budgets, caching, |_| {}).await
    }

    /// Another region, in the same engine.
    pub fn sibling(&self) -> Result<Self> {
        Ok(Self { region: self.region.sibling()?, folder: self.folder.clone() })
    }

    async fn start(
        placement: Placement,
        budgets: Budgets,
        caching: Caching,
        tune: impl FnOnce(&mut Options),
    ) -> Result<Self> {
        let folder = TempDir::with_prefix("terrace-bench-");
        let folder = folder.map_err(|cause| Error::io("create a folder in", &std::env::temp_dir(), cause))?;
        let store = match placement {
            Placement::Slow => terrace_engine::Store::over(Arc::new(SlowDisk::new(folder.path())?)),
            _ => terrace_engine::Store::open(&folder.path().join("store").to_string_lossy())?,
        };
        let mut options = Options::new(folder.path().join("fast"), store, budgets);
        options.tuning.caching = caching;
        tune(&mut options);
        let region = Embedded::open(options, vec![Family::new(FAMILY).placement(placement)]).await?;
        Ok(Self { region, folder: Arc::new(folder) })
    }

    /// Runs clients of this rig, which should be warm by now.
    pub async fn measure(&self, clients: Vec<Worker<Self>>, until: Until) -> Result<Figures> {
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
