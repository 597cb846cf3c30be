//! Owns a region as a region server would: with a log, and a checkpoint after each flush.

use std::sync::Arc;

use object_store::memory::InMemory;
use prost::Message;
use terrace_common::{Family, FamilyId, KeyRange, Mutation, Outcome, Result, Row, Schema, TableId};
use terrace_engine::{Budgets, Delta, Engine, Goal, Options, Output, PageRequest, PendingRow, Region, Tuning};
use terrace_env::sim::SimDisk;
use terrace_store::{Manifest, Store};

pub const LARGE_BUDGETS: Budgets = Budgets { cache: 64 << 20, memtables: 256 << 20, fast: 1 << 30 };

pub struct Owner {
    pub engine: Engine,
    pub region: Region,
    pub disk: SimDisk,
    pub objects: Arc<InMemory>,
    /// For the next start.
    pub options: Options,
    /// The deltas since the last flush. A seal's mark is the number of deltas ever logged before it.
    log: Vec<Delta>,
    flushed: u64,
}

impl Owner {
    pub async fn new(families: Vec<Family>, budgets: Budgets, tuning: Tuning) -> Self {
        let (disk, objects) = (SimDisk::default(), Arc::new(InMemory::new()));
        let store = Store::over(objects.clone());
        // Most tests count or damage objects as if each were one SST. The random histories also cover packs.
        let options = Options {
            disk: Arc::new(disk.clone()),
            tuning,
            packs: false,
            ..Options::new("/fast".into(), store, budgets)
        };
        let families = (1..).map(FamilyId).zip(families).collect();
        let schema =
            Schema { id: TableId(1), name: "t".into(), generation: 1, enabled: true, families, ..Schema::default() };
        let engine = Engine::open(options.clone()).await.unwrap();
        let region = Region::open(&engine, schema.into(), KeyRange::all(), Manifest::default()).unwrap();
        Self { engine, region, disk, objects, options, log: Vec::new(), flushed: 0 }
    }

    pub async fn mutate(&mut self, mutation: &Mutation, now: u64) -> Result<Outcome> {
        let view = self.region.view();
        let (delta, outcome) = match view.write_evaluator().needs_read(mutation, now)? {
            true => view.write_evaluator().evaluate(mutation, now).await?,
            false => (Some(view.write_evaluator().blind(mutation, now)?), Outcome::new(true, Vec::new())),
        };
        if let Some(delta) = delta {
            self.region.apply(&delta).unwrap();
            self.log.push(delta);
        }
        Ok(outcome)
    }

    /// Evaluates mutations of one row, each on top of those before it, and only then applies their deltas.
    pub async fn mutate_together(&mut self, mutations: &[Mutation], now: u64) -> Vec<Result<Outcome>> {
        let (view, mut pending) = (self.region.view(), PendingRow::default());
        let (evaluator, first) = (view.write_evaluator(), self.log.len());
        let mut outcomes = Vec::new();
        for mutation in mutations {
            let read = evaluator.read(mutation, &mut pending, now).await.unwrap();
            outcomes.push(evaluator.finish(mutation, &read, &mut pending).map(|(delta, outcome)| {
                self.log.extend(delta);
                outcome
            }));
        }
        self.log[first..].iter().for_each(|delta| self.region.apply(delta).unwrap());
        outcomes
    }

    pub fn seal(&self) {
        self.region.seal(self.flushed + self.log.len() as u64);
    }

    /// Returns whether the edit was accepted.
    pub fn commit(&mut self, output: Output) -> bool {
        let accepted = self.region.apply_edit(&output.edit).is_ok();
        if let Some(mark) = output.edit.flushed_mark().filter(|_| accepted) {
            self.log.drain(..(mark - self.flushed) as usize);
            self.flushed = mark;
        }
        accepted
    }

    pub async fn flush(&mut self, now: u64) {
        self.seal();
        while let Some(job) = self.region.view().planner().plan_flush(now) {
            assert!(self.commit(job.run().await.unwrap()));
        }
    }

    pub async fn compact(&mut self, goal: Goal, now: u64) {
        if let Some(job) = self.region.view().planner().plan_compaction(goal, now) {
            assert!(self.commit(job.run().await.unwrap()));
        }
    }

    /// Loses the memtables, the cache and the unsynced writes, and recovers.
    pub async fn crash(&mut self, seed: u64) {
        self.disk = self.disk.crash(seed);
        self.restart().await;
    }

    pub async fn restart(&mut self) {
        let view = self.region.view();
        let manifest = Manifest::decode(&view.manifest().encode_to_vec()[..]).unwrap();
        self.engine.close();
        self.options.disk = Arc::new(self.disk.clone());
        self.engine = Engine::open(self.options.clone()).await.unwrap();
        self.region = Region::open(&self.engine, view.schema().clone(), view.range().clone(), manifest).unwrap();
        self.log.iter().for_each(|delta| self.region.apply(delta).unwrap());
    }

    /// Reads all pages as a client would, calling `between` after each. Returns the rows and the count.
    pub async fn scan(
        &mut self,
        mut request: PageRequest,
        now: u64,
        mut between: impl AsyncFnMut(&mut Self),
    ) -> (Vec<Row>, u64) {
        let (mut rows, mut counted) = (Vec::<Row>::new(), 0);
        loop {
            let page = self.region.view().scan(&request, now).await.unwrap();
            counted += page.counted;
            for row in page.rows {
                match rows.last_mut().filter(|last| last.key == row.key) {
                    Some(last) => last.cells.extend(row.cells),
                    None => rows.push(row),
                }
            }
            let Some(range) = page.rest else { return (rows, counted) };
            assert!(range != request.range || page.resume != request.resume, "a page makes progress");
            (request.range, request.resume) = (range, page.resume);
            between(self).await;
        }
    }
}
