use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{
    Cell, Error, Family, FamilyId, KeyRange, Mutation, Outcome, Result, ScanPage, Schema, Select, TableId, env,
};
use tokio::sync::{Mutex, MutexGuard, OnceCell};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::{Engine, FileId, Goal, Job, Manifest, Options, PageRequest, Region, Usage, View};

const LOAD_BYTES: u64 = 128 << 20;
/// How often it looks for work that nothing has announced.
const INTERVAL: Duration = Duration::from_millis(250);

/// One region that does its own flushes and compactions, with no log and no replication: for experiments.
/// It does not outlive its process.
#[derive(Debug)]
pub struct Embedded {
    owner: Arc<Owner>,
    /// Does the work that reads and time call for.
    worker: JoinHandle<()>,
}

#[derive(Debug)]
struct Owner {
    engine: Engine,
    region: Region,
    /// Held while the region is changed. It counts the memtables that have been sealed.
    changing: Mutex<u64>,
    /// Held while a job runs. It has the files that are in the store for this region.
    working: Mutex<HashSet<FileId>>,
    /// Why the worker has stopped.
    failure: OnceCell<Error>,
}

impl Embedded {
    /// Starts a table in a store that has no marker. `manifest` is empty, or names files that are there already.
    pub async fn open(options: Options, mut families: Vec<Family>, manifest: Manifest) -> Result<Self> {
        families.sort_by(|a, b| a.name.cmp(&b.name));
        let families = (1..).map(FamilyId).zip(families).collect();
        let schema = Schema {
            id: TableId(1),
            name: "embedded".into(),
            generation: 1,
            enabled: true,
            descending: false,
            families,
        };
        schema.validate()?;
        options.store.claim(terrace_common::ClusterId(env::random_id())).await?;
        Self::start(Engine::open(options).await?, schema, manifest)
    }

    /// Starts another empty table with the same families, which shares this one's budgets and caches.
    pub fn sibling(&self) -> Result<Self> {
        let schema = Schema::clone(self.view().schema());
        Self::start(self.engine().clone(), Schema { id: TableId(schema.id.0 + 1), ..schema }, Manifest::default())
    }

    fn start(engine: Engine, schema: Schema, manifest: Manifest) -> Result<Self> {
        let working = Mutex::new(manifest.files().collect());
        let region = Region::open(&engine, schema.into(), KeyRange::all(), manifest)?;
        let owner = Arc::new(Owner { engine, region, changing: Mutex::new(0), working, failure: OnceCell::new() });
        Ok(Self { worker: tokio::spawn(owner.clone().keep_working()), owner })
    }

    pub fn engine(&self) -> &Engine {
        &self.owner.engine
    }

    pub fn view(&self) -> View {
        self.owner.region.view()
    }

    /// The write that fills the memtable also flushes it and compacts, while others go on.
    pub async fn write(&self, mutation: &Mutation) -> Result<Outcome> {
        self.write_until(mutation, View::is_full).await
    }

    /// A write for filling the table quickly: it lets the memtable grow far past its budget.
    pub async fn load(&self, mutation: &Mutation) -> Result<()> {
        self.write_until(mutation, |view| view.0.active.bytes() >= LOAD_BYTES).await.map(drop)
    }

    async fn write_until(&self, mutation: &Mutation, is_full: impl Fn(&View) -> bool) -> Result<Outcome> {
        mutation.validate()?;
        let changing = self.owner.changing.lock().await;
        let (view, now_ms) = (self.view(), env::wall_clock_ms());
        let (delta, outcome) = match view.needs_read(mutation, now_ms)? {
            true => view.evaluate(mutation, now_ms).await?,
            false => (Some(view.blind(mutation, now_ms)?), Outcome::new(true, Vec::new())),
        };
        delta.map_or(Ok(()), |delta| self.owner.region.apply(&delta))?;
        if is_full(&view) {
            drop(view);
            self.owner.seal(changing);
            self.owner.settle().await?;
        }
        Ok(outcome)
    }

    pub async fn get(&self, row: &Bytes, select: &Select) -> Result<Vec<Cell>> {
        self.owner.check()?;
        self.view().reader(select, env::wall_clock_ms())?.get(row).await
    }

    pub async fn scan(&self, request: &PageRequest) -> Result<ScanPage> {
        self.owner.check()?;
        self.view().scan(request, env::wall_clock_ms()).await
    }

    /// Flushes, and compacts until there is nothing more to do.
    pub async fn flush(&self) -> Result<()> {
        self.owner.seal(self.owner.changing.lock().await);
        self.owner.settle().await
    }

    /// Flushes, and merges each family's files.
    pub async fn compact(&self) -> Result<()> {
        self.flush().await?;
        self.owner.run(|view, now_ms| view.plan_compaction(Goal::Full, now_ms)).await.map(drop)
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.worker.abort();
    }
}

impl Owner {
    async fn keep_working(self: Arc<Self>) {
        loop {
            timeout(INTERVAL, self.engine.stirred()).await.ok();
            if let Usage { is_littered: true, .. } = { self.region.view().usage() } {
                self.seal(self.changing.lock().await);
            }
            if let Err(error) = self.settle().await {
                return drop(self.failure.set(error));
            }
        }
    }

    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn seal(&self, mut sealed: MutexGuard<'_, u64>) {
        *sealed += 1;
        self.region.seal(*sealed);
    }

    async fn settle(&self) -> Result<()> {
        let next = |view: &View, now_ms| {
            let for_room = if view.usage().demotable_bytes > 0 { Goal::Demote } else { Goal::Evict };
            let goal = || view.next_goal((self.engine.fast_excess() > 0).then_some(for_room), now_ms);
            view.plan_flush(now_ms).or_else(|| view.plan_compaction(goal()?, now_ms))
        };
        while self.run(next).await? {}
        Ok(())
    }

    /// Runs a job if one is planned, and then deletes the files that nothing uses any more.
    async fn run(&self, plan: impl FnOnce(&View, u64) -> Option<Job>) -> Result<bool> {
        let mut files = self.working.lock().await;
        let Some(job) = plan(&self.region.view(), env::wall_clock_ms()) else { return Ok(false) };
        let output = job.run().await?;
        let changing = self.changing.lock().await;
        self.region.apply_edit(&output.edit)?;
        drop((changing, output));
        let used: HashSet<_> = {
            let view = self.region.view();
            view.0.manifest.files().chain(view.busy_files()).collect()
        };
        for unused in std::mem::replace(&mut *files, used.clone()).difference(&used) {
            self.engine.store().delete_file(*unused).await?;
        }
        Ok(true)
    }
}
