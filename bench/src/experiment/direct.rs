//! The simplest owner of an engine's region: it commits writes, seals and edits directly, with no log and no
//! replication.
//!
//! Flushes, compactions and write pacing are left to the engine's scheduler, exactly as in a region server.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures::future::try_join_all;
use terrace_client::Bytes;
use terrace_common::{
    Cell, ClusterId, Error, Family, FamilyId, KeyRange, Mutation, NodeId, Outcome, RegionId, Result, ScanPage, Schema,
    Select, TableId,
};
use terrace_engine::scheduler::{Feedback, NodeScheduler, RegionOwner, RegionScheduler, Signals, run_budget_loop};
use terrace_engine::{Edit, Engine, Goal, Options, PageRequest, Region, View};
use terrace_env::random::random_id;
use terrace_env::task::OwnedTask;
use terrace_env::time::wall_clock_ms;
use terrace_store::{FileId, Manifest, ObjectId, Purpose, Store};
use tokio::sync::Mutex;

/// The size of the memtables that [`DirectRegion::load`] fills. Large flushes save most of a load's compactions,
/// however small the budget that the experiment is about.
const LOAD_MEMTABLE_BYTES: u64 = 128 << 20;

/// A table of one region, for experiments. It does not outlive its process.
pub struct DirectRegion {
    node: Arc<DirectNode>,
    owner: Arc<DirectOwner>,
    scheduler: Arc<RegionScheduler<DirectOwner>>,
    /// Runs the scheduler, from the first read or write on. Until then a load has the region to itself.
    background: OnceLock<OwnedTask<()>>,
}

/// What the regions of one engine share.
struct DirectNode {
    engine: Engine,
    scheduler: Arc<NodeScheduler>,
    running: Arc<RunningRegions>,
    _budget_loop: OwnedTask<()>,
}

/// The regions whose schedulers have been started.
type RunningRegions = parking_lot::Mutex<Vec<Weak<RegionScheduler<DirectOwner>>>>;

struct DirectOwner {
    region: Region,
    signals: Signals,
    /// Held while the region is changed, which puts the changes into one order as a log would.
    state: Mutex<State>,
    collector: Collector,
}

struct State {
    seals: u64,
    /// The region's files in the store, as of the last edit.
    files: HashSet<ObjectId>,
}

impl DirectRegion {
    /// Starts a table in a store that has no marker. `manifest` is empty, or names files that are there already.
    pub async fn open(options: Options, mut families: Vec<Family>, manifest: Manifest) -> Result<Self> {
        families.sort_by(|a, b| a.name.cmp(&b.name));
        let families = (1..).map(FamilyId).zip(families).collect();
        let schema = Schema {
            id: TableId(1),
            name: "bench".into(),
            generation: 1,
            enabled: true,
            families,
            ..Schema::default()
        };
        schema.validate()?;
        options.store.claim(ClusterId(random_id())).await?;
        Self::new(DirectNode::start(Engine::open(options).await?), schema, manifest)
    }

    /// Starts another empty table with the same families, which shares this one's budgets and caches.
    pub fn sibling(&self) -> Result<Self> {
        let schema = Schema::clone(self.view().schema());
        Self::new(self.node.clone(), Schema { id: TableId(schema.id.0 + 1), ..schema }, Manifest::default())
    }

    fn new(node: Arc<DirectNode>, schema: Schema, manifest: Manifest) -> Result<Self> {
        let id = RegionId(schema.id.0);
        let owner = Arc::new(DirectOwner {
            state: Mutex::new(State { seals: 0, files: manifest.files().map(FileId::object).collect() }),
            region: Region::open(&node.engine, schema.into(), KeyRange::all(), manifest)?,
            signals: Signals::default(),
            collector: Collector {
                store: node.engine.store().with_purpose(Purpose::Collection),
                task: Mutex::default(),
            },
        });
        let scheduler = RegionScheduler::new(id, owner.clone(), node.scheduler.clone());
        Ok(Self { node, owner, scheduler, background: OnceLock::new() })
    }

    fn start_scheduler(&self) {
        self.background.get_or_init(|| {
            self.node.running.lock().push(Arc::downgrade(&self.scheduler));
            let scheduler = self.scheduler.clone();
            OwnedTask::spawn(async move {
                scheduler.run(()).await;
                Ok(())
            })
        });
    }

    pub fn engine(&self) -> &Engine {
        &self.node.engine
    }

    pub fn view(&self) -> View {
        self.owner.region.view()
    }

    /// Fails if the scheduler's flushes or compactions keep failing, in which case a measurement means nothing.
    pub fn check_background_work(&self) -> Result<()> {
        self.scheduler.failure().map_or(Ok(()), |failure| Err(Error::unavailable(failure)))
    }

    /// A write that the scheduler refuses is tried again, as a client would.
    pub async fn write(&self, mutation: &Mutation) -> Result<Outcome> {
        self.start_scheduler();
        while self.scheduler.admit_write(mutation.size(), Duration::MAX).await.is_err() {
            self.check_background_work()?;
        }
        self.owner.apply(mutation).await
    }

    /// A write for filling a new table quickly, before it is measured. The memtable grows far past its budget, and the
    /// call that fills it waits for the flush and the compactions that follow.
    pub async fn load(&self, mutation: &Mutation) -> Result<()> {
        self.owner.apply(mutation).await?;
        if self.view().usage().active_bytes >= LOAD_MEMTABLE_BYTES {
            self.flush().await?;
        }
        Ok(())
    }

    pub async fn get(&self, row: &Bytes, select: &Select) -> Result<Vec<Cell>> {
        self.start_scheduler();
        self.view().reader(select, wall_clock_ms())?.get(row).await
    }

    pub async fn scan(&self, request: &PageRequest) -> Result<ScanPage> {
        self.start_scheduler();
        self.view().scan(request, wall_clock_ms()).await
    }

    /// Flushes, and compacts until no compaction is due.
    pub async fn flush(&self) -> Result<()> {
        self.scheduler.flush(()).await?;
        self.scheduler.compact_until_idle(()).await?;
        self.owner.collector.wait().await
    }

    /// Flushes, and merges all files of each family.
    pub async fn compact(&self) -> Result<()> {
        self.flush().await?;
        self.scheduler.compact((), Goal::Full).await
    }
}

impl DirectNode {
    fn start(engine: Engine) -> Arc<Self> {
        let scheduler = NodeScheduler::new(NodeId(1), engine.clone());
        let running = Arc::<RunningRegions>::default();
        let budget_loop = OwnedTask::spawn({
            let (scheduler, running) = (scheduler.clone(), running.clone());
            async move {
                run_budget_loop(&scheduler, || running.lock().iter().filter_map(Weak::upgrade).collect()).await;
                Ok(())
            }
        });
        Arc::new(Self { engine, scheduler, running, _budget_loop: budget_loop })
    }
}

impl DirectOwner {
    async fn apply(&self, mutation: &Mutation) -> Result<Outcome> {
        mutation.validate()?;
        let _ordered = self.state.lock().await;
        let (view, now_ms) = (self.region.view(), wall_clock_ms());
        let evaluator = view.write_evaluator();
        let (delta, outcome) = if evaluator.needs_read(mutation, now_ms)? {
            evaluator.evaluate(mutation, now_ms).await?
        } else {
            (Some(evaluator.blind(mutation, now_ms)?), Outcome::new(true, Vec::new()))
        };
        if let Some(delta) = delta {
            self.region.apply(&delta)?;
            self.signals.on_write(&view);
        }
        Ok(outcome)
    }
}

impl RegionOwner for DirectOwner {
    type Context = ();

    fn region(&self) -> &Region {
        &self.region
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }

    fn job_time_ms(&self) -> u64 {
        wall_clock_ms()
    }

    fn is_leader(&self) -> bool {
        true
    }

    fn is_frozen(&self) -> bool {
        false
    }

    fn is_disk_full(&self) -> bool {
        false
    }

    fn send_feedback(&self, _: Feedback) {}

    async fn commit_seal(&self, (): ()) -> Result<()> {
        let mut state = self.state.lock().await;
        state.seals += 1;
        self.signals.on_seal();
        self.region.seal(state.seals);
        Ok(())
    }

    async fn commit_edit(&self, (): (), edit: &Edit) -> Result<()> {
        let unused: Vec<_> = {
            let mut state = self.state.lock().await;
            self.region.apply_edit(edit)?;
            self.signals.on_files_changed();
            let in_use =
                self.region.view().manifest().files().chain(self.region.live_files()).map(FileId::object).collect();
            let before = std::mem::replace(&mut state.files, in_use);
            before.difference(&state.files).copied().collect()
        };
        self.collector.delete(unused).await
    }
}

/// Deletes unused files from the store, as a master would. One job's inputs are deleted while the next job runs.
struct Collector {
    store: Store,
    task: Mutex<Option<OwnedTask<()>>>,
}

impl Collector {
    /// Waits until the files of the last call are gone, and starts on these.
    async fn delete(&self, files: Vec<ObjectId>) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let mut task = self.task.lock().await;
        if let Some(earlier) = task.take() {
            earlier.await?;
        }
        let store = self.store.clone();
        let deletes = async move { try_join_all(files.into_iter().map(|id| store.delete_file(id))).await.map(drop) };
        *task = Some(OwnedTask::spawn(deletes));
        Ok(())
    }

    async fn wait(&self) -> Result<()> {
        match self.task.lock().await.take() {
            Some(task) => task.await,
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use terrace_engine::Budgets;

    use super::*;

    #[tokio::test]
    async fn writes_far_beyond_the_budget_are_flushed_by_the_scheduler_and_replaced_files_are_deleted() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::over(Arc::new(object_store::memory::InMemory::new()));
        let budgets = Budgets { cache: 1 << 20, memtables: 1 << 20, fast: 1 << 30 };
        let options = Options::new(dir.path().into(), store.clone(), budgets);
        let region = DirectRegion::open(options, vec![Family::new("f")], Manifest::default()).await.unwrap();
        for row in 0..200 {
            region.write(&Mutation::new(format!("{row:03}")).put("f", "q", vec![row; 10_000])).await.unwrap();
        }
        assert!(region.view().usage().fast_bytes > 0);

        region.compact().await.unwrap();
        region.flush().await.unwrap();
        let in_use: HashSet<_> = region.view().manifest().files().map(FileId::object).collect();
        assert_eq!(store.list_files().await.unwrap().into_iter().collect::<HashSet<_>>(), in_use);
        let cells = region.get(&Bytes::from("007"), &Select::new()).await.unwrap();
        assert_eq!(cells[0].value, vec![7; 10_000]);
    }
}
