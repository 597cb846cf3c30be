use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use terrace_env::disk::{Disk, OsDisk};

use crate::Store;

const LARGEST_FILE_BYTES: u64 = 64 << 20;

/// A node's three budgets, in bytes, each shared by all its regions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budgets {
    pub cache: u64,
    pub memtables: u64,
    /// Local disk for the fast and hot levels, and the bucket cache.
    pub fast: u64,
}

/// What an [`Engine`](crate::Engine) is opened with.
#[derive(Debug, Clone)]
pub struct Options {
    pub disk: Arc<dyn Disk>,
    /// The folder for local copies of table files.
    pub dir: PathBuf,
    pub store: Store,
    pub budgets: Budgets,
    /// Whether local files are read in place through a mapping, as suits persistent memory.
    pub mapped: bool,
    pub tuning: Tuning,
}

impl Options {
    /// On the real disk, tuned for `budgets`.
    pub fn new(dir: PathBuf, store: Store, budgets: Budgets) -> Self {
        Self { disk: Arc::new(OsDisk), dir, store, budgets, mapped: false, tuning: Tuning::for_budgets(budgets) }
    }
}

/// Sizes and switches, most of which only tests and experiments choose. None of them changes the answer to a read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tuning {
    /// A data block closes at `block_max_bytes`, or at `block_min_bytes` once it has more than
    /// `block_records` records. Equal sizes give fixed blocks.
    pub block_min_bytes: usize,
    pub block_max_bytes: usize,
    pub block_records: usize,
    /// The size of an index partition with its filter.
    pub partition_bytes: usize,
    /// The size of a wide row's pieces in files. Those in memtables, which every write copies, are an eighth.
    pub piece_bytes: usize,
    /// The size at which a region's memtable is flushed.
    pub flush_bytes: u64,
    /// The size of a file on local disk. A compaction takes about nine times as much working room.
    pub file_bytes: u64,
    /// How many runs gather in level 0 before they are compacted.
    pub level0_runs: usize,
    /// The size that any level may reach. Past it, a tier's topmost level gets another above it.
    pub level_bytes: u64,
    /// A scan's page ends after the row that reaches this size, and inside a row of eight times as much.
    pub page_bytes: usize,
    /// How often the compaction buffer gives up the files that have left the cache.
    pub trim_every: Duration,
    /// How often hot rows are worked out at least, and how long they wait in the promotion buffer.
    pub review_every: Duration,
    pub promote_after: Duration,
    /// How long flushed data stays in the files after it has been deleted or has expired.
    pub purge_within: Duration,
    /// The bytes a second that compactions write while users read files and no debt has built up.
    pub compaction_rate: u64,
    pub caching: Caching,
}

impl Tuning {
    pub fn for_budgets(budgets: Budgets) -> Self {
        let flush_bytes = (budgets.memtables / 4).clamp(1, 64 << 20);
        Self {
            block_min_bytes: 4 << 10,
            block_max_bytes: 64 << 10,
            block_records: 3,
            partition_bytes: 4 << 10,
            piece_bytes: 32 << 10,
            flush_bytes,
            file_bytes: (budgets.fast / 64).clamp(256 << 10, LARGEST_FILE_BYTES),
            level0_runs: 4,
            level_bytes: (8 * flush_bytes).max(1 << 20),
            page_bytes: 1 << 20,
            trim_every: Duration::from_secs(30),
            review_every: Duration::from_secs(1),
            promote_after: Duration::from_secs(2),
            purge_within: Duration::from_hours(7 * 24),
            compaction_rate: 128 << 20,
            caching: Caching::DEFAULT,
        }
    }

    /// Slow files pass through local disk one at a time, and each costs requests.
    pub(crate) fn slow_file_bytes(&self) -> u64 {
        (4 * self.file_bytes).min(LARGEST_FILE_BYTES.max(self.file_bytes))
    }
}

/// Which of the cache's mechanisms are on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Caching {
    /// Whether a full cache takes a block only on its second miss.
    pub two_queue: bool,
    pub rows: bool,
    pub pointers: bool,
    /// The shares of rows and of pointers, if the borders are not to move. Blocks have the rest.
    pub fixed_percent: Option<[u8; 2]>,
    pub buckets: bool,
    /// How large a region's compaction buffer may be, against the region. 0 turns it off.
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
        buffer_percent: 10,
        refresh: true,
        promotion: true,
    };

    /// Blocks by least recent use, and nothing else.
    pub const LRU: Self = Self {
        two_queue: false,
        rows: false,
        pointers: false,
        fixed_percent: None,
        buckets: false,
        buffer_percent: 0,
        refresh: false,
        promotion: false,
    };
}
