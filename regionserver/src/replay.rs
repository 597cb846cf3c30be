//! Writes the archive's changes to SSTs, for a restore, a salvage or a recovery.
//!
//! The changes are applied to a region of the engine that belongs to no Raft group, in the way that its replicas applied
//! them. Only the times of its flushes and compactions differ, which change no answer.

use std::sync::Arc;

use futures::future::BoxFuture;
use prost::Message;
use terrace_archive::{Archive, ReplayStep, Replayer};
use terrace_common::{Error, Result, Schema};
use terrace_engine::{Delta, Engine, Goal, Job, Region};
use terrace_proto::cluster::change_record::Change;
use terrace_proto::cluster::{self, ChangeRecord, Chunk, RegionDescriptor, ReplayProgress, ReplayRequest};
use terrace_proto::key_range;
use terrace_store::{Manifest, Purpose};
use tokio::sync::Semaphore;

/// How many replays may hold a memtable at once.
const PARALLEL_REPLAYS: usize = 2;
/// A replay compacts once level 0 has more runs than this. With fewer, the region's first leader does.
const MAX_LEVEL0_RUNS: usize = 8;

/// Replays on one engine.
pub struct EngineReplayer {
    engine: Engine,
    archive: Archive,
    now_ms: Box<dyn Fn() -> u64 + Send + Sync>,
    turns: Semaphore,
}

impl EngineReplayer {
    pub fn new(engine: Engine, now_ms: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        let archive = Archive::for_replays(engine.store().with_purpose(Purpose::Archive));
        Self { engine, archive, now_ms: Box::new(now_ms), turns: Semaphore::new(PARALLEL_REPLAYS) }
    }

    async fn run(&self, request: ReplayRequest) -> Result<ReplayProgress> {
        let _turn = self.turns.acquire().await;
        let mut step = ReplayStep::new(&self.archive, request);
        // An open region fetches its fast SSTs, which is not worth it for one that has not changed.
        let Some(first) = step.next().await? else { return Ok(step.finish()) };
        let mut replayed = ReplayedRegion::open(&self.engine, &step.descriptor, (self.now_ms)())?;
        replayed.apply_chunk(first).await?;
        while let Some(chunk) = step.next().await? {
            replayed.apply_chunk(chunk).await?;
        }
        replayed.flush().await?;
        let view = replayed.region.view();
        step.descriptor.schema = Some((&**view.schema()).into());
        step.descriptor.manifest = view.manifest().encode_to_vec().into();
        Ok(step.finish())
    }
}

impl Replayer for EngineReplayer {
    fn replay(&self, request: ReplayRequest) -> BoxFuture<'_, Result<ReplayProgress>> {
        Box::pin(self.run(request))
    }
}

struct ReplayedRegion {
    region: Region,
    now_ms: u64,
    /// The time by which flushes and compactions drop expired cells. It is no later than the change that is being applied,
    /// since a later change may raise a time to live in time to save them.
    job_ms: u64,
    seals: u64,
}

impl ReplayedRegion {
    fn open(engine: &Engine, descriptor: &RegionDescriptor, now_ms: u64) -> Result<Self> {
        let schema = Arc::new(descriptor.schema.clone().unwrap_or_default().try_into()?);
        let region =
            Region::open(engine, schema, key_range(&descriptor.range), Manifest::parse(&descriptor.manifest)?)?;
        Ok(Self { region, now_ms, job_ms: 0, seals: 0 })
    }

    async fn apply_chunk(&mut self, chunk: Chunk) -> Result<()> {
        for record in chunk.records {
            self.apply(record).await?;
        }
        Ok(())
    }

    /// A region that never wrote a checkpoint is replayed with the catalog's schema, which may be newer than the changes.
    /// So this leaves out the families that have been dropped since, and the alters that lie behind.
    async fn apply(&mut self, record: ChangeRecord) -> Result<()> {
        // The region's clock may have been ahead.
        self.job_ms = record.committed_ms.min(self.now_ms);
        let unknown = || Error::corrupt("the archive has a change that this build does not know");
        match record.change.ok_or_else(unknown)? {
            Change::Writes(writes) => {
                let view = self.region.view();
                let has_family = |id| view.schema().families.iter().any(|(known, _)| *known == id);
                for delta in writes.deltas.into_iter().map(Delta) {
                    if view.range().contains(delta.row()?) {
                        self.region.apply(&delta.retain_families(has_family)?)?;
                    }
                }
                if self.region.view().is_full() {
                    self.flush().await?;
                }
            }
            Change::DeleteRanges(deleted) => {
                self.flush().await?;
                deleted.ranges.into_iter().try_for_each(|range| self.region.delete_range(&range.into()))?;
            }
            Change::Load(files) => {
                self.flush().await?;
                self.region.load(Manifest::parse(&files)?)?;
            }
            Change::Alter(schema) if schema.generation <= self.region.view().schema().generation => {}
            Change::Alter(schema) => {
                self.flush().await?;
                let current = self.region.view().schema().clone();
                let schema = cluster::Schema { table_id: current.id.0, name: current.name.clone(), ..schema };
                self.region.alter(Arc::new(Schema::try_from(schema)?), record.committed_ms)?;
            }
            Change::Merge(_) => {}
        }
        // Yield, so that a long replay does not delay the Raft pings that share this thread.
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        self.seals += 1;
        self.region.seal(self.seals);
        while let Some(job) = { self.region.view().planner().plan_flush(self.job_ms) } {
            self.run(job).await?;
        }
        while self.region.view().level0_runs() > MAX_LEVEL0_RUNS
            && let Some(job) = { self.region.view().planner().plan_compaction(Goal::Automatic, self.job_ms) }
        {
            self.run(job).await?;
        }
        Ok(())
    }

    async fn run(&self, job: Job) -> Result<()> {
        self.region.apply_edit(&job.run().await?.edit)
    }
}
