//! What one get, or one page of a scan, has cost: the slowest layer, the block reads and the memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::time::Instant;

use crate::stats::Layer;

/// One place that a get looked in.
#[derive(Debug, Clone)]
pub struct ExplainStep {
    /// Empty for the memtables, which hold all families together.
    pub family: Arc<str>,
    /// A description, such as `row cache` or `level 3, file 1-….sst`.
    pub place: String,
    /// The slowest layer that the step touched.
    pub layer: Layer,
    /// Whether the place had a fragment of the row.
    pub found: bool,
    /// The number of blocks that came from a disk or the store.
    pub reads: u32,
    /// Steps of different families may overlap in time.
    pub elapsed: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct ReadCost {
    layer: AtomicU8,
    reads: AtomicU32,
    index_reads: AtomicU32,
    /// The memory that the read has allocated for blocks.
    charged_bytes: AtomicUsize,
    /// The limit on that memory, if there is one.
    pub max_bytes: Option<usize>,
    step_log: Option<Box<Mutex<StepLog>>>,
}

/// The steps so far, and when the last one ended.
type StepLog = (Vec<ExplainStep>, Instant);

/// The layer, reads and steps of one of several searches that a get runs concurrently. Memory is not kept apart, since
/// the get has one limit.
#[derive(Debug)]
pub(crate) struct CostBranch {
    layer: u8,
    reads: u32,
    index_reads: u32,
    step_log: Option<StepLog>,
}

impl ReadCost {
    /// A cost that also records steps, for `explain`. [`Self::layer`] then covers only the current step.
    pub fn with_steps() -> Self {
        Self { step_log: Some(Box::new(Mutex::new((Vec::new(), Instant::now())))), ..Self::default() }
    }

    pub fn with_limit(max_bytes: Option<usize>) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    /// Adds to the read's memory, and fails if that passes its limit.
    pub fn charge(&self, bytes: usize) -> Result<()> {
        self.charged_bytes.fetch_add(bytes, Relaxed);
        if self.is_over_limit() { Err(Error::unavailable("the read needs more memory")) } else { Ok(()) }
    }

    pub fn is_over_limit(&self) -> bool {
        self.max_bytes.is_some_and(|max| self.charged_bytes.load(Relaxed) > max)
    }

    pub fn touch(&self, layer: Layer) {
        if self.layer.load(Relaxed) < layer as u8 {
            self.layer.store(layer as u8, Relaxed);
        }
    }

    /// The slowest layer that has been touched.
    pub fn layer(&self) -> Layer {
        Layer::ALL[usize::from(self.layer.load(Relaxed))]
    }

    pub fn count_read(&self, is_index: bool) {
        self.reads.fetch_add(1, Relaxed);
        self.index_reads.fetch_add(is_index.into(), Relaxed);
    }

    /// The number of blocks that came from a disk or the store, and how many of them were index partitions. Blocks that
    /// are read in place from a mapping do not count, because such a read costs less than caching the row would.
    pub fn reads(&self) -> (u32, u32) {
        (self.reads.load(Relaxed), self.index_reads.load(Relaxed))
    }

    /// Ends a step, if steps are recorded. `describe` gives the step's family and place.
    #[inline]
    pub fn end_step(&self, found: bool, describe: impl FnOnce() -> (Arc<str>, String)) {
        let Some(step_log) = &self.step_log else { return };
        let (steps, since) = &mut *step_log.lock();
        let (elapsed, (family, place)) = (since.elapsed(), describe());
        let reads = self.reads().0 - steps.iter().map(|step| step.reads).sum::<u32>();
        steps.push(ExplainStep { family, place, layer: self.layer(), found, reads, elapsed });
        self.layer.store(0, Relaxed);
        *since = Instant::now();
    }

    /// Starts a branch that has cost nothing yet.
    pub fn branch(&self) -> CostBranch {
        let step_log = self.step_log.as_ref().map(|_| (Vec::new(), Instant::now()));
        CostBranch { layer: 0, reads: 0, index_reads: 0, step_log }
    }

    /// Runs `work`, during which this cost reports and records that of `branch`. Nothing else may use the cost
    /// meanwhile, which holds when one task polls all the searches.
    pub fn within<T>(&self, branch: &mut CostBranch, work: impl FnOnce() -> T) -> T {
        self.swap(branch);
        let result = work();
        self.swap(branch);
        result
    }

    fn swap(&self, branch: &mut CostBranch) {
        branch.layer = self.layer.swap(branch.layer, Relaxed);
        branch.reads = self.reads.swap(branch.reads, Relaxed);
        branch.index_reads = self.index_reads.swap(branch.index_reads, Relaxed);
        if let (Some(own), Some(other)) = (&self.step_log, &mut branch.step_log) {
            std::mem::swap(&mut *own.lock(), other);
        }
    }

    /// Adds a finished branch, as if its search had run after everything so far.
    pub fn merge(&self, branch: CostBranch) {
        self.layer.fetch_max(branch.layer, Relaxed);
        self.reads.fetch_add(branch.reads, Relaxed);
        self.index_reads.fetch_add(branch.index_reads, Relaxed);
        if let (Some(own), Some((steps, _))) = (&self.step_log, branch.step_log) {
            own.lock().0.extend(steps);
        }
    }

    pub fn into_steps(self) -> Vec<ExplainStep> {
        self.step_log.map(|step_log| step_log.into_inner().0).unwrap_or_default()
    }
}
