//! What one get, or one page of a scan, has had to touch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_env::time::Instant;

/// Where a read finds its bytes, cheapest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Memtable,
    /// Or the promotion buffer.
    RowCache,
    BlockCache,
    FastFiles,
    HotLevel,
    BucketCache,
    SlowTier,
}

impl Layer {
    const ALL: [Self; 7] = [
        Self::Memtable,
        Self::RowCache,
        Self::BlockCache,
        Self::FastFiles,
        Self::HotLevel,
        Self::BucketCache,
        Self::SlowTier,
    ];
}

/// One place that a get looked in.
#[derive(Debug, Clone)]
pub struct Step {
    /// Empty for the memtables, which hold all families together.
    pub family: Arc<str>,
    /// In words, such as `row cache` or `level 3, file 1-….sst`.
    pub place: String,
    /// The costliest that it touched.
    pub layer: Layer,
    /// Whether the place had anything of the row.
    pub found: bool,
    /// The blocks that came from a disk or the store.
    pub reads: u32,
    pub elapsed: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct Cost {
    layer: AtomicU8,
    reads: AtomicU32,
    index_reads: AtomicU32,
    /// The memory that the read has asked for, and the most that it may.
    spent_bytes: AtomicUsize,
    pub most_bytes: Option<usize>,
    trace: Option<Box<Mutex<Trace>>>,
}

/// The steps so far, and when the last one ended.
type Trace = (Vec<Step>, Instant);

impl Cost {
    /// One that also keeps the steps. Its own layer is then only that of the step under way.
    pub fn traced() -> Self {
        Self { trace: Some(Box::new(Mutex::new((Vec::new(), Instant::now())))), ..Self::default() }
    }

    pub fn within(most_bytes: Option<usize>) -> Self {
        Self { most_bytes, ..Self::default() }
    }

    /// Fails if the read may not have so much more memory.
    pub fn spend(&self, bytes: usize) -> Result<()> {
        self.spent_bytes.fetch_add(bytes, Relaxed);
        if self.is_overspent() { Err(Error::unavailable("the read needs more memory")) } else { Ok(()) }
    }

    pub fn is_overspent(&self) -> bool {
        self.most_bytes.is_some_and(|most| self.spent_bytes.load(Relaxed) > most)
    }

    pub fn touch(&self, layer: Layer) {
        if self.layer.load(Relaxed) < layer as u8 {
            self.layer.store(layer as u8, Relaxed);
        }
    }

    /// The costliest that has been touched.
    pub fn layer(&self) -> Layer {
        Layer::ALL[usize::from(self.layer.load(Relaxed))]
    }

    pub fn count_read(&self, is_index: bool) {
        self.reads.fetch_add(1, Relaxed);
        self.index_reads.fetch_add(is_index.into(), Relaxed);
    }

    /// The blocks that came from a disk or the store, and the index partitions among them. One that is read in place
    /// costs less than caching its row would.
    pub fn reads(&self) -> (u32, u32) {
        (self.reads.load(Relaxed), self.index_reads.load(Relaxed))
    }

    /// Ends a step, if steps are kept. `describe` gives its family and its place.
    #[inline]
    pub fn end_step(&self, found: bool, describe: impl FnOnce() -> (Arc<str>, String)) {
        let Some(trace) = &self.trace else { return };
        let (steps, since) = &mut *trace.lock();
        let (elapsed, (family, place)) = (since.elapsed(), describe());
        let reads = self.reads().0 - steps.iter().map(|step| step.reads).sum::<u32>();
        steps.push(Step { family, place, layer: self.layer(), found, reads, elapsed });
        self.layer.store(0, Relaxed);
        *since = Instant::now();
    }

    pub fn into_steps(self) -> Vec<Step> {
        self.trace.map(|trace| trace.into_inner().0).unwrap_or_default()
    }
}
