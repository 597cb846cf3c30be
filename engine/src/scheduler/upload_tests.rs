//! Observes how many uploads wait for the store at once, on a store that answers a PUT only when the test lets it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions,
    PutOptions, PutPayload, PutResult, Result,
};
use terrace_common::{Family, FamilyId, Mutation, NodeId};
use terrace_env::sim::SimDisk;
use terrace_env::task::OwnedTask;
use terrace_store::{FileId, Purpose, Store};
use tokio::sync::Semaphore;

use super::tests::{Owner, Scheduler, TERM, eventually, region_with};
use super::{NodeScheduler, RegionOwner};
use crate::hash::mix;
use crate::{Budgets, Engine, Goal, Options};

const WORKERS: usize = 2;

#[derive(Debug)]
struct HeldStore {
    memory: InMemory,
    /// Each PUT consumes a permit before it succeeds. All succeed once this is closed.
    answers: Semaphore,
    /// Each permit fails one PUT, and its retries.
    failures: Semaphore,
    failed: parking_lot::Mutex<Vec<Path>>,
    waiting: AtomicUsize,
    max_waiting: AtomicUsize,
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl fmt::Display for HeldStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("held")
    }
}

#[async_trait]
impl ObjectStore for HeldStore {
    async fn put_opts(&self, name: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.max_waiting.fetch_max(self.waiting.fetch_add(1, SeqCst) + 1, SeqCst);
        let _waiting = Waiting(&self.waiting);
        if !self.failed.lock().contains(name) {
            tokio::select! {
                answer = self.answers.acquire() => {
                    answer.into_iter().for_each(|permit| permit.forget());
                    return self.memory.put_opts(name, payload, options).await;
                }
                failure = self.failures.acquire() => failure.unwrap().forget(),
            }
            self.failed.lock().push(name.clone());
        }
        Err(object_store::Error::Generic { store: "held", source: "it broke".into() })
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        unreachable!("the SSTs are small")
    }

    async fn get_opts(&self, name: &Path, options: GetOptions) -> Result<GetResult> {
        self.memory.get_opts(name, options).await
    }

    fn delete_stream(&self, names: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.memory.delete_stream(names)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.memory.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.memory.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.memory.copy_opts(from, to, options).await
    }
}

struct Rig {
    store: Arc<HeldStore>,
    node: Arc<NodeScheduler>,
}

impl Rig {
    /// Each kind of job may have 1 MiB of uploads under way, and SSTs close at 256 KiB.
    async fn new() -> Self {
        Self::with_packs(false).await
    }

    async fn with_packs(packs: bool) -> Self {
        let store = Arc::new(HeldStore {
            memory: InMemory::new(),
            answers: Semaphore::new(0),
            failures: Semaphore::new(0),
            failed: Default::default(),
            waiting: AtomicUsize::new(0),
            max_waiting: AtomicUsize::new(0),
        });
        let budgets = Budgets { cache: 1 << 20, memtables: 4 << 20, fast: 16 << 20 };
        let mut options = Options::new("/fast".into(), Store::over(store.clone()), budgets);
        options.disk = Arc::new(SimDisk::default());
        options.packs = packs;
        options.tuning.flush_workers = WORKERS;
        options.tuning.compaction_workers = WORKERS;
        Self { store, node: NodeScheduler::new(NodeId(1), Engine::open(options).await.unwrap()) }
    }

    /// A region with one small cell in each family.
    fn region(&self, id: u64, families: usize) -> (Arc<Owner>, Scheduler) {
        let schema = (1..=families).map(|n| (FamilyId(n as _), Family::new(format!("f{n}")))).collect();
        let (owner, scheduler) = region_with(&self.node, id, schema);
        owner.apply(&(1..=families).fold(Mutation::new("row"), |row, n| row.put(&format!("f{n}"), "q", "v")));
        (owner, scheduler)
    }

    fn max_uploads(&self, purpose: Purpose) -> usize {
        self.node.engine.store().with_purpose(purpose).upload_concurrency()
    }

    async fn until_waiting(&self, puts: usize) {
        eventually(&format!("{puts} PUTs wait at once"), || self.store.waiting.load(SeqCst) == puts).await;
    }

    fn partial_files(&self) -> usize {
        let dir = self.node.engine.local_dir();
        dir.disk.list(&dir.path).unwrap().iter().filter(|name| name.ends_with(".partial")).count()
    }

    async fn until_nothing_is_left(&self, owner: &Owner) {
        self.until_waiting(0).await;
        eventually("the thread has ended", || self.node.flush_workers.available_permits() == WORKERS).await;
        eventually("no file is left", || self.partial_files() == 0 && owner.region().live_files().is_empty()).await;
        assert_eq!((owner.view().manifest().files().count(), owner.view().usage().sealed_memtables), (0, 1));
    }
}

fn flush(scheduler: &Scheduler) -> OwnedTask<()> {
    let scheduler = scheduler.clone();
    OwnedTask::spawn(async move { scheduler.flush_with_permit(TERM).await })
}

#[tokio::test]
async fn a_flush_uploads_all_families_at_once_and_commits_only_after_the_last() {
    let rig = Rig::new().await;
    let (owner, scheduler) = rig.region(1, 60);
    let flushing = flush(&scheduler);
    rig.until_waiting(60).await;
    rig.store.answers.add_permits(59);
    rig.until_waiting(1).await;
    eventually("the others are local copies", || rig.partial_files() == 1).await;
    assert_eq!((owner.view().manifest().files().count(), owner.region().live_files().len()), (0, 60));

    rig.store.answers.add_permits(1);
    flushing.await.unwrap();
    assert_eq!(owner.view().manifest().files().count(), 60);
    assert_eq!(rig.node.engine.store().list_files().await.unwrap().len(), 60);
}

#[tokio::test]
async fn many_regions_wait_for_the_store_at_once_without_holding_workers() {
    let rig = Rig::new().await;
    let regions: Vec<_> = (1..=80).map(|id| rig.region(id, 1)).collect();
    let flushes: Vec<_> = regions.iter().map(|(_, scheduler)| flush(scheduler)).collect();
    rig.until_waiting(64).await;
    eventually("the workers are idle", || rig.node.flush_workers.available_permits() == WORKERS).await;
    rig.store.answers.close();
    futures::future::try_join_all(flushes).await.unwrap();
    assert_eq!(rig.store.max_waiting.load(SeqCst), 64);
}

#[tokio::test]
async fn a_requested_flush_does_not_wait_behind_one_that_queues_for_a_worker() {
    let rig = Rig::new().await;
    rig.store.answers.close();
    let _all_workers = rig.node.flush_workers.acquire_many(WORKERS as u32).await.unwrap();
    let (owner, scheduler) = rig.region(1, 1);
    let queued = flush(&scheduler);
    eventually("the queued flush has sealed", || owner.view().usage().sealed_memtables == 1).await;

    let requested = OwnedTask::spawn(async move { scheduler.flush(TERM).await });
    eventually("the region is flushed", || owner.view().is_flushed()).await;
    futures::future::try_join(queued, requested).await.unwrap();
}

#[tokio::test]
async fn uploads_and_their_local_files_are_bounded_in_number() {
    let rig = Rig::new().await;
    let max_uploads = rig.max_uploads(Purpose::Flush);
    let regions: Vec<_> = (1..=10).map(|id| rig.region(id, 60)).collect();
    let flushes: Vec<_> = regions.iter().map(|(_, scheduler)| flush(scheduler)).collect();
    rig.until_waiting(max_uploads).await;
    eventually("each worker waits with one file", || rig.partial_files() == max_uploads + WORKERS).await;
    assert_eq!(rig.node.flush_workers.available_permits(), 0);
    rig.store.answers.close();
    futures::future::try_join_all(flushes).await.unwrap();
    assert_eq!(rig.store.max_waiting.load(SeqCst), max_uploads);
}

#[tokio::test]
async fn the_files_of_one_family_overlap_up_to_the_budget_in_bytes() {
    let rig = Rig::new().await;
    let (owner, scheduler) = rig.region(1, 1);
    for row in 0..300u64 {
        let noise: Vec<_> = (0..1024).flat_map(|at| mix(row << 16 | at).to_le_bytes()).collect();
        owner.apply(&Mutation::new(row.to_string()).put("f1", "q", noise));
    }
    let flushing = flush(&scheduler);
    rig.until_waiting(3).await;
    eventually("the worker waits with a fourth file", || rig.partial_files() == 4).await;
    rig.store.answers.close();
    flushing.await.unwrap();
    assert!(owner.view().manifest().files().count() >= 8);
    // The last SST is smaller, and may fit beside three full ones.
    assert!(rig.store.max_waiting.load(SeqCst) <= 4);
}

#[tokio::test]
async fn a_flush_does_not_wait_for_a_compaction_that_has_used_up_its_budget() {
    let rig = Rig::new().await;
    let max_uploads = rig.max_uploads(Purpose::Compaction);
    let (_, compacted) = rig.region(1, max_uploads + 5);
    rig.store.answers.add_permits(max_uploads + 5);
    compacted.flush(TERM).await.unwrap();
    let compacting = OwnedTask::spawn(async move { compacted.compact(TERM, Goal::Full).await });
    rig.until_waiting(max_uploads).await;

    let flushing = flush(&rig.region(2, 10).1);
    rig.until_waiting(max_uploads + 10).await;
    rig.store.answers.close();
    futures::try_join!(compacting, flushing).unwrap();
}

/// With 10 families the thread has ended by the time of the failure. With more, it is waiting for the budget.
fn small_and_large(rig: &Rig) -> [(usize, usize); 2] {
    let max_uploads = rig.max_uploads(Purpose::Flush);
    [(10, 10), (max_uploads + 5, max_uploads)]
}

#[tokio::test]
async fn one_failed_upload_fails_the_flush_and_stops_the_others() {
    let rig = Rig::new().await;
    for (families, uploads) in small_and_large(&rig) {
        let (owner, scheduler) = rig.region(1, families);
        let flushing = flush(&scheduler);
        rig.until_waiting(uploads).await;
        rig.store.failures.add_permits(1);
        let error = flushing.await.unwrap_err();
        assert!(error.message().contains("it broke"), "{error}");
        assert_eq!(rig.store.waiting.load(SeqCst), 0);
        rig.until_nothing_is_left(&owner).await;

        rig.store.answers.add_permits(families);
        flush(&scheduler).await.unwrap();
        assert_eq!(owner.view().manifest().files().count(), families);
    }
}

#[tokio::test]
async fn a_cancelled_flush_leaves_nothing_running() {
    let rig = Rig::new().await;
    for (families, uploads) in small_and_large(&rig) {
        let (owner, scheduler) = rig.region(1, families);
        let flushing = flush(&scheduler);
        rig.until_waiting(uploads).await;
        drop(flushing);
        rig.until_nothing_is_left(&owner).await;
    }
}

#[tokio::test]
async fn every_job_in_a_pack_names_it_before_it_exists_and_outlives_the_others() {
    let rig = Rig::with_packs(true).await;
    let [(cancelled, first), (survivor, second)] = [rig.region(1, 2), rig.region(1, 2)];
    let flushes = [flush(&first), flush(&second)];
    let named = |owner: &Owner| owner.region().live_files().into_iter().map(FileId::object).collect::<Vec<_>>();
    eventually("both jobs name their pack", || named(&cancelled).len() == 2 && named(&survivor).len() == 2).await;
    let ([first, second], objects) = (flushes, named(&survivor));
    drop(first);
    eventually("the cancelled job names nothing", || named(&cancelled).is_empty()).await;
    assert_eq!(rig.node.engine.store().list_files().await.unwrap(), []);

    rig.store.answers.close();
    second.await.unwrap();
    let stored = rig.node.engine.store().list_files().await.unwrap();
    assert!(
        survivor.view().manifest().files().all(|id| objects.contains(&id.object()) && stored.contains(&id.object()))
    );
}

#[tokio::test]
async fn a_pack_that_fails_or_is_cancelled_leaves_nothing_running() {
    let rig = Rig::with_packs(true).await;
    let (owner, scheduler) = rig.region(1, 5);
    let flushing = flush(&scheduler);
    eventually("a pack is sent", || rig.store.waiting.load(SeqCst) > 0).await;
    drop(flushing);
    rig.until_nothing_is_left(&owner).await;

    rig.store.failures.add_permits(1);
    assert!(flush(&scheduler).await.unwrap_err().message().contains("it broke"));
    rig.until_nothing_is_left(&owner).await;
}
