use std::sync::Arc;

use bytes::Bytes;
use terrace_common::{
    Cell, Family, FamilyId, KeyRange, Mutation, Outcome, Result, ScanPage, Schema, Select, TableId, env,
};
use tokio::sync::Mutex;

use crate::{Engine, Goal, Job, Manifest, Options, PageRequest, Region, View};

const LOAD_BYTES: u64 = 128 << 20;

/// One region that does its own flushes and compactions, with no log and no replication: for experiments.
/// It does not outlive its process.
#[derive(Debug)]
pub struct Embedded {
    engine: Engine,
    region: Region,
    /// Held while the region is changed. It counts the memtables that have been sealed.
    changing: Mutex<u64>,
    /// Held while jobs run.
    working: Mutex<()>,
}

impl Embedded {
    /// Starts an empty table in an empty store.
    pub async fn open(options: Options, mut families: Vec<Family>) -> Result<Self> {
        families.sort_by(|a, b| a.name.cmp(&b.name));
        let families = (1..).map(FamilyId).zip(families).collect();
        let schema = Schema { id: TableId(1), name: "embedded".into(), generation: 1, enabled: true, families };
        schema.validate()?;
        options.store.claim(terrace_common::ClusterId(env::random_id())).await?;
        Self::start(Engine::open(options).await?, Arc::new(schema))
    }

    /// Starts another empty table with the same families, which shares this one's budgets and caches.
    pub fn sibling(&self) -> Result<Self> {
        Self::start(self.engine.clone(), self.region.view().schema().clone())
    }

    fn start(engine: Engine, schema: Arc<Schema>) -> Result<Self> {
        let region = Region::open(&engine, schema, KeyRange::all(), Manifest::default())?;
        Ok(Self { engine, region, changing: Mutex::new(0), working: Mutex::new(()) })
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The size of its fast and slow levels together.
    pub fn file_bytes(&self) -> u64 {
        let usage = self.region.view().usage();
        usage.fast_bytes + usage.slow_bytes
    }

    /// The write that fills the memtable also flushes it and compacts, while others go on.
    pub async fn write(&self, mutation: &Mutation) -> Result<Outcome> {
        self.write_until(mutation, View::is_full).await
    }

    /// A write for filling the table quickly: it lets the memtable grow far past its budget.
    pub async fn load(&self, mutation: &Mutation) -> Result<()> {
        self.write_until(mutation, |view| view.usage().active_bytes >= LOAD_BYTES).await.map(drop)
    }

    async fn write_until(&self, mutation: &Mutation, is_full: impl Fn(&View) -> bool) -> Result<Outcome> {
        mutation.validate()?;
        let changing = self.changing.lock().await;
        let (view, now_ms) = (self.region.view(), env::wall_clock_ms());
        let (delta, outcome) = match view.needs_read(mutation, now_ms)? {
            true => view.evaluate(mutation, now_ms).await?,
            false => (Some(view.blind(mutation, now_ms)?), Outcome::new(true, Vec::new())),
        };
        delta.map_or(Ok(()), |delta| self.region.apply(&delta))?;
        if is_full(&view) {
            drop(view);
            self.seal_and_settle(changing).await?;
        }
        Ok(outcome)
    }

    pub async fn get(&self, row: &Bytes, select: &Select) -> Result<Vec<Cell>> {
        self.region.view().reader(select, env::wall_clock_ms())?.get(row).await
    }

    pub async fn scan(&self, request: &PageRequest) -> Result<ScanPage> {
        self.region.view().scan(request, env::wall_clock_ms()).await
    }

    /// Flushes, and compacts until there is nothing more to do.
    pub async fn flush(&self) -> Result<()> {
        self.seal_and_settle(self.changing.lock().await).await
    }

    /// Flushes, and merges each family's files.
    pub async fn compact(&self) -> Result<()> {
        self.flush().await?;
        let _working = self.working.lock().await;
        let job = self.region.view().plan_compaction(Goal::Full, env::wall_clock_ms());
        match job {
            Some(job) => self.run(job).await,
            None => Ok(()),
        }
    }

    async fn seal_and_settle(&self, mut sealed: tokio::sync::MutexGuard<'_, u64>) -> Result<()> {
        *sealed += 1;
        self.region.seal(*sealed);
        drop(sealed);
        let _working = self.working.lock().await;
        while let Some(job) = self.next_job() {
            self.run(job).await?;
        }
        Ok(())
    }

    fn next_job(&self) -> Option<Job> {
        let (view, now_ms) = (self.region.view(), env::wall_clock_ms());
        let demotion = || view.plan_compaction(Goal::Demote, now_ms).filter(|_| self.engine.fast_excess() > 0);
        view.plan_flush(now_ms).or_else(|| view.plan_compaction(Goal::Upkeep, now_ms)).or_else(demotion)
    }

    async fn run(&self, job: Job) -> Result<()> {
        let output = job.run().await?;
        let _changing = self.changing.lock().await;
        self.region.apply_edit(&output.edit)
    }
}
