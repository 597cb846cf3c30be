use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use terrace_common::{
    Cell, Error, Family, FamilyId, KeyRange, Mutation, Outcome, Result, ScanPage, Schema, Select, TableId,
};
use terrace_env::random::random_id;
use terrace_env::task::OwnedTask;
use terrace_env::time::timeout;
use terrace_env::time::wall_clock_ms;
use terrace_store::{FileId, Manifest};
use tokio::sync::{Mutex, MutexGuard, Notify, OnceCell};
use tokio::task::JoinHandle;

use crate::{Engine, Goal, Job, Options, PageRequest, Region, View};

const LOAD_BYTES: u64 = 128 << 20;
/// How often it looks for work that nothing has announced.
const INTERVAL: Duration = Duration::from_millis(250);
const MOST_RUNS: usize = 12;

/// One region that does its own flushes and compactions, with no log and no replication: for experiments.
/// It does not outlive its process.
#[derive(Debug)]
pub struct Embedded {
    owner: Arc<Owner>,
    /// Flushes and compacts.
    worker: JoinHandle<()>,
}

#[derive(Debug)]
struct Owner {
    engine: Engine,
    region: Region,
    /// Held while the region is changed.
    state: Mutex<State>,
    /// One flush and one compaction at a time.
    flushing: Mutex<()>,
    compacting: Mutex<()>,
    /// Deletes one job's inputs while the next job runs.
    deleting: Mutex<Option<OwnedTask<()>>>,
    sealed: Notify,
    /// Says that a job has been applied, or that the worker has failed.
    changed: Notify,
    failure: OnceCell<Error>,
}

#[derive(Debug)]
struct State {
    seals: u64,
    /// Those that are in the store for this region.
    files: HashSet<FileId>,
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
        options.store.claim(terrace_common::ClusterId(random_id())).await?;
        Self::start(Engine::open(options).await?, schema, manifest)
    }

    /// Starts another empty table with the same families, which shares this one's budgets and caches.
    pub fn sibling(&self) -> Result<Self> {
        let schema = Schema::clone(self.view().schema());
        Self::start(self.engine().clone(), Schema { id: TableId(schema.id.0 + 1), ..schema }, Manifest::default())
    }

    fn start(engine: Engine, schema: Schema, manifest: Manifest) -> Result<Self> {
        let state = Mutex::new(State { seals: 0, files: manifest.files().collect() });
        let region = Region::open(&engine, schema.into(), KeyRange::all(), manifest)?;
        let (flushing, compacting, deleting, sealed, changed, failure) = Default::default();
        let owner = Arc::new(Owner { engine, region, state, flushing, compacting, deleting, sealed, changed, failure });
        Ok(Self { worker: tokio::spawn(owner.clone().keep_working()), owner })
    }

    pub fn engine(&self) -> &Engine {
        &self.owner.engine
    }

    pub fn view(&self) -> View {
        self.owner.region.view()
    }

    /// Waits while flushes or compactions are far behind.
    pub async fn write(&self, mutation: &Mutation) -> Result<Outcome> {
        let Owner { engine, changed, .. } = &*self.owner;
        let is_behind = || {
            let view = self.view();
            engine.memtable_load() >= 1.0 && view.usage().sealed_memtables > 0
                || view.level0_runs() > MOST_RUNS
                || engine.demotion_debt() >= 1.0
        };
        while is_behind() {
            self.owner.check()?;
            timeout(INTERVAL, changed.notified()).await.ok();
        }
        self.apply(mutation, View::is_full).await.map(|(outcome, _)| outcome)
    }

    /// A write for filling the table quickly: it lets the memtable grow far past its budget, and the one that fills
    /// it waits for all the work that follows.
    pub async fn load(&self, mutation: &Mutation) -> Result<()> {
        let (_, has_sealed) = self.apply(mutation, |view| view.usage().active_bytes >= LOAD_BYTES).await?;
        if has_sealed { self.owner.settle().await } else { Ok(()) }
    }

    async fn apply(&self, mutation: &Mutation, is_full: impl Fn(&View) -> bool) -> Result<(Outcome, bool)> {
        mutation.validate()?;
        let state = self.owner.state.lock().await;
        let (view, now_ms) = (self.view(), wall_clock_ms());
        let (delta, outcome) = match view.needs_read(mutation, now_ms)? {
            true => view.evaluate(mutation, now_ms).await?,
            false => (Some(view.blind(mutation, now_ms)?), Outcome::new(true, Vec::new())),
        };
        delta.map_or(Ok(()), |delta| self.owner.region.apply(&delta))?;
        Ok((outcome, is_full(&view).then(|| self.owner.seal(state)).is_some()))
    }

    pub async fn get(&self, row: &Bytes, select: &Select) -> Result<Vec<Cell>> {
        self.owner.check()?;
        self.view().reader(select, wall_clock_ms())?.get(row).await
    }

    pub async fn scan(&self, request: &PageRequest) -> Result<ScanPage> {
        self.owner.check()?;
        self.view().scan(request, wall_clock_ms()).await
    }

    /// Flushes, and compacts until there is nothing more to do.
    pub async fn flush(&self) -> Result<()> {
        self.owner.seal(self.owner.state.lock().await);
        self.owner.settle().await
    }

    /// Flushes, and merges each family's files.
    pub async fn compact(&self) -> Result<()> {
        self.flush().await?;
        self.owner.run(&self.owner.compacting, |view, now_ms| view.plan_compaction(Goal::Full, now_ms)).await.map(drop)
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.worker.abort();
    }
}

impl Owner {
    async fn keep_working(self: Arc<Self>) {
        let Err(error) = tokio::try_join!(self.keep_flushing(), self.keep_compacting());
        self.failure.set(error).ok();
        self.changed.notify_waiters();
    }

    async fn keep_flushing(&self) -> Result<Infallible> {
        loop {
            timeout(INTERVAL, self.sealed.notified()).await.ok();
            if self.region.view().usage().is_littered {
                self.seal(self.state.lock().await);
            }
            while self.run(&self.flushing, View::plan_flush).await? {}
        }
    }

    async fn keep_compacting(&self) -> Result<Infallible> {
        loop {
            let changed = self.changed.notified();
            if !self.compact_once().await? {
                tokio::select! {
                    () = changed => {}
                    _ = timeout(INTERVAL, self.engine.stirred()) => {}
                }
            }
        }
    }

    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn seal(&self, mut state: MutexGuard<'_, State>) {
        state.seals += 1;
        self.region.seal(state.seals);
        self.sealed.notify_one();
    }

    async fn settle(&self) -> Result<()> {
        while self.run(&self.flushing, View::plan_flush).await? || self.compact_once().await? {}
        self.delete(Vec::new()).await
    }

    async fn compact_once(&self) -> Result<bool> {
        let next = |view: &View, now_ms| {
            let for_room = if view.usage().demotable_bytes > 0 { Goal::Demote } else { Goal::Evict };
            view.plan_compaction(view.next_goal((self.engine.fast_excess() > 0).then_some(for_room), now_ms)?, now_ms)
        };
        self.run(&self.compacting, next).await
    }

    /// Runs a job if one is planned, and then starts to delete the files that nothing uses any more.
    async fn run(&self, turn: &Mutex<()>, plan: impl FnOnce(&View, u64) -> Option<Job>) -> Result<bool> {
        let _turn = turn.lock().await;
        let Some(job) = plan(&self.region.view(), wall_clock_ms()) else { return Ok(false) };
        let output = job.run().await?;
        let unused: Vec<_> = {
            let mut state = self.state.lock().await;
            self.region.apply_edit(&output.edit)?;
            drop(output);
            let view = self.region.view();
            let before =
                std::mem::replace(&mut state.files, view.manifest().files().chain(view.busy_files()).collect());
            before.difference(&state.files).copied().collect()
        };
        self.changed.notify_waiters();
        if !unused.is_empty() {
            self.delete(unused).await?;
        }
        Ok(true)
    }

    /// Waits until the files of the last call are gone, and starts on these.
    async fn delete(&self, files: Vec<FileId>) -> Result<()> {
        let (mut deleting, store) = (self.deleting.lock().await, self.engine.store().clone());
        if let Some(earlier) = deleting.take() {
            earlier.await?;
        }
        let deletes = async move { try_join_all(files.into_iter().map(|id| store.delete_file(id))).await.map(drop) };
        *deleting = Some(OwnedTask::spawn(deletes));
        Ok(())
    }
}
