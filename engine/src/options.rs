//! An engine's budgets and settings.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use terrace_common::{ClusterVersion, SharedClusterVersion};
use terrace_env::disk::Disk;
use terrace_env::task::parallelism;
use terrace_store::Store;

/// The largest SST. Larger ones would need fewer requests to the store, but make each compaction step longer.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// A node's three budgets, in bytes, each shared by all its regions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budgets {
    pub cache: u64,
    pub memtables: u64,
    /// Local disk for the fast and hot levels, and the bucket cache.
    pub fast: u64,
}

/// What can be [changed](crate::Engine::set_limits) while an engine runs. [`Tuning`] describes the fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub budgets: Budgets,
    pub compaction_rate: u64,
    pub purge_within: Duration,
    pub flush_workers: usize,
    pub compaction_workers: usize,
}

impl Limits {
    /// The defaults for these budgets and this machine.
    pub fn new(budgets: Budgets) -> Self {
        Self::of(budgets, Tuning::for_budgets(budgets))
    }

    pub(crate) fn of(budgets: Budgets, tuning: Tuning) -> Self {
        let Tuning { compaction_rate, purge_within, flush_workers, compaction_workers, .. } = tuning;
        Self { budgets, compaction_rate, purge_within, flush_workers, compaction_workers }
    }
}

/// What an [`Engine`](crate::Engine) is opened with.
#[derive(Debug, Clone)]
pub struct Options {
    pub disk: Arc<dyn Disk>,
    /// The directory for local copies of SSTs.
    pub dir: PathBuf,
    pub store: Store,
    pub budgets: Budgets,
    /// Whether local files are read in place through a mapping, as suits persistent memory.
    pub mapped: bool,
    pub tuning: Tuning,
    /// Decides which formats new SSTs and edits have. All formats are read, whatever it is.
    pub cluster_version: SharedClusterVersion,
    /// Whether small SSTs share objects, from cluster version 2. That saves requests, but rules out hard links.
    pub packs: bool,
}

impl Options {
    /// On the real disk, tuned for `budgets`, and writing the newest formats.
    pub fn new(dir: PathBuf, store: Store, budgets: Budgets) -> Self {
        Self {
            disk: terrace_env::local_disk(),
            dir,
            packs: !store.is_directory(),
            store,
            budgets,
            mapped: false,
            tuning: Tuning::for_budgets(budgets),
            cluster_version: SharedClusterVersion::new(ClusterVersion::NEWEST),
        }
    }
}

/// Sizes and switches, most of which only tests and experiments choose. None of them changes the answer to a read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tuning {
    /// A data block closes at `block_max_bytes`, or at `block_min_bytes` once it has more than
    /// `block_records` records. So small rows get small blocks, which are cheap to read, and large rows still
    /// compress together. Equal sizes give fixed blocks.
    pub block_min_bytes: usize,
    pub block_max_bytes: usize,
    pub block_records: usize,
    /// The size of an index partition with its Bloom filter. Smaller ones read less, but enlarge the top index.
    pub partition_bytes: usize,
    /// The size of the pieces of a wide row or a long history in SSTs. Pieces in memtables are an eighth of that, since every write copies
    /// one.
    pub piece_bytes: usize,
    /// The size at which a region's memtable is flushed.
    pub flush_bytes: u64,
    /// The size of an SST on local disk. A compaction needs about nine times as much working space.
    pub file_bytes: u64,
    /// How many runs collect in level 0 before they are compacted. More runs mean less rewriting, but slower reads.
    pub level0_runs: usize,
    /// The least target size of a level. Once a tier's top level is larger, new data enters a level above it.
    pub level_bytes: u64,
    /// A scan's page ends after the row that reaches this size, or inside a row that reaches eight times this size.
    pub page_bytes: usize,
    /// How often the compaction buffer drops the SSTs whose blocks have left the cache.
    pub trim_every: Duration,
    /// The longest time between two score merges of the heat tracker, while enough rows are being read.
    pub score_merge_interval: Duration,
    /// How long rows wait in the promotion buffer for more to join them.
    pub promote_after: Duration,
    /// How long flushed data stays in the SSTs after it has been deleted or has expired.
    pub purge_within: Duration,
    /// The bytes a second that compactions may write while users read files and no backlog has built up.
    pub compaction_rate: u64,
    /// How many of the flushes that the scheduler starts may write SSTs at once, each on a thread. At least 1.
    pub flush_workers: usize,
    /// How many compactions of local SSTs may write at once, each on a thread, and how many merges of slow runs beside
    /// them. At least 1.
    pub compaction_workers: usize,
    pub caching: Caching,
}

impl Tuning {
    pub fn for_budgets(budgets: Budgets) -> Self {
        // A quarter of the budget leaves memory for writes while memtables are flushed.
        let flush_bytes = (budgets.memtables / 4).clamp(1, 64 << 20);
        // The inputs and outputs of one compaction then about fit in the working space, an eighth of the disk.
        let file_bytes = (budgets.fast / 64).clamp(256 << 10, MAX_FILE_BYTES);
        let workers = workers_for(parallelism());
        Self {
            block_min_bytes: 4 << 10,
            block_max_bytes: 64 << 10,
            block_records: 3,
            partition_bytes: 4 << 10,
            piece_bytes: 32 << 10,
            flush_bytes,
            file_bytes,
            level0_runs: 4,
            // A level of one or two SSTs would rewrite most of the next level each time that it overflows. Four SSTs, and
            // half as much from level 0, still fit in the working space.
            level_bytes: (8 * flush_bytes).max(4 * file_bytes),
            page_bytes: 1 << 20,
            trim_every: Duration::from_secs(30),
            score_merge_interval: Duration::from_secs(1),
            promote_after: Duration::from_secs(2),
            purge_within: Duration::from_hours(7 * 24),
            compaction_rate: 128 << 20,
            flush_workers: workers,
            compaction_workers: workers,
            caching: Caching::DEFAULT,
        }
    }

    /// Takes over the limits, and the sizes that follow from their budgets.
    pub fn with_limits(self, limits: Limits) -> Self {
        let Limits { budgets, compaction_rate, purge_within, flush_workers, compaction_workers } = limits;
        let Self { flush_bytes, file_bytes, level_bytes, .. } = Self::for_budgets(budgets);
        Self {
            flush_bytes,
            file_bytes,
            level_bytes,
            purge_within,
            compaction_rate,
            flush_workers,
            compaction_workers,
            ..self
        }
    }

    /// Slow SSTs are larger, since each costs requests to the store, and only passes through local disk.
    pub(crate) fn slow_file_bytes(&self) -> u64 {
        (4 * self.file_bytes).min(MAX_FILE_BYTES.max(self.file_bytes))
    }
}

/// Each worker keeps a thread busy, so flushes and compactions each take half the cores at most. The minimum of two
/// keeps one slow job from holding up every other region.
fn workers_for(cores: usize) -> usize {
    (cores / 2).max(2)
}

/// Which of the cache's mechanisms are on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caching {
    /// Whether a full cache takes a block only on its second miss.
    pub two_queue: bool,
    pub rows: bool,
    pub pointers: bool,
    /// Fixed percentages of the cache for rows and for pointers, with the rest for blocks. `None` lets the shares
    /// adapt.
    pub fixed_percent: Option<[u8; 2]>,
    pub buckets: bool,
    /// Whether the indexes and filters of slow SSTs are kept on local disk.
    pub indexes: bool,
    /// The largest size of a region's compaction buffer, in percent of the region's. 0 turns the buffer off.
    pub buffer_percent: u32,
    /// Whether hot blocks and pointers are carried over to a compaction's outputs.
    pub refresh: bool,
    /// Whether hot rows of the slow levels are copied to the hot ones.
    pub promotion: bool,
}

impl Caching {
    pub const DEFAULT: Self = Self {
        two_queue: true,
        rows: true,
        pointers: true,
        fixed_percent: None,
        buckets: true,
        indexes: true,
        buffer_percent: 10,
        refresh: true,
        promotion: true,
    };

    /// A plain LRU block cache, and nothing else.
    pub const LRU: Self = Self {
        two_queue: false,
        rows: false,
        pointers: false,
        fixed_percent: None,
        buckets: false,
        indexes: false,
        buffer_percent: 0,
        refresh: false,
        promotion: false,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_job_gets_half_the_cores_and_at_least_two_workers() {
        assert_eq!([1, 4, 7, 64].map(workers_for), [2, 2, 3, 32]);
    }
}
