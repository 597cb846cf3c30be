//! The engine's counters and gauges. Each field's name and doc comment become a metric's name and help text.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Where a read finds its bytes, cheapest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Memtable,
    /// The row cache or the promotion buffer.
    RowCache,
    BlockCache,
    FastFiles,
    HotLevel,
    /// The bucket cache or an index file.
    BucketCache,
    SlowTier,
}

impl Layer {
    pub(crate) const ALL: [Self; 7] = [
        Self::Memtable,
        Self::RowCache,
        Self::BlockCache,
        Self::FastFiles,
        Self::HotLevel,
        Self::BucketCache,
        Self::SlowTier,
    ];
}

/// Declares [`Stats`], and [`Counters`] with an atomic for each `shared` counter. The `sharded` counters are kept by
/// the cache's shards or derived from others, and the gauges are read from their owners.
macro_rules! stats {
    (
        shared: $(#[doc = $shared_doc:literal] $shared:ident,)*;
        sharded: $(#[doc = $sharded_doc:literal] $sharded:ident,)*;
        gauges: $(#[doc = $gauge_doc:literal] $gauge:ident,)*
    ) => {
        #[derive(Debug, Default)]
        pub(crate) struct Counters {
            $(pub $shared: AtomicU64,)*
        }

        impl Counters {
            pub fn read(&self) -> Stats {
                Stats { $($shared: self.$shared.load(Relaxed),)* ..Stats::default() }
            }
        }

        /// What a node's engine has done since it started, and what it holds now.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        pub struct Stats {
            $(#[doc = $shared_doc] pub $shared: u64,)*
            $(#[doc = $sharded_doc] pub $sharded: u64,)*
            $(#[doc = $gauge_doc] pub $gauge: u64,)*
        }

        impl Stats {
            /// The name, help text and value of each counter.
            pub fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
                vec![
                    $((stringify!($shared), help($shared_doc), self.$shared),)*
                    $((stringify!($sharded), help($sharded_doc), self.$sharded),)*
                ]
            }

            /// The name, help text and value of each gauge.
            pub fn gauges(&self) -> Vec<(&'static str, &'static str, u64)> {
                vec![$((stringify!($gauge), help($gauge_doc), self.$gauge),)*]
            }
        }
    };
}

impl Counters {
    pub fn served_by(&self, layer: Layer) -> &AtomicU64 {
        match layer {
            Layer::Memtable => &self.served_by_memtable,
            Layer::RowCache => &self.served_by_row_cache,
            Layer::BlockCache => &self.served_by_block_cache,
            Layer::FastFiles => &self.served_by_fast_files,
            Layer::HotLevel => &self.served_by_hot_level,
            Layer::BucketCache => &self.served_by_bucket_cache,
            Layer::SlowTier => &self.served_by_slow_tier,
        }
    }
}

fn help(doc: &str) -> &str {
    doc.trim().trim_end_matches('.')
}

stats! {
    shared:
    /// Gets that needed nothing but the memtables.
    served_by_memtable,
    /// Gets that needed nothing slower than the row cache or the promotion buffer.
    served_by_row_cache,
    /// Gets that needed nothing slower than the block cache.
    served_by_block_cache,
    /// Gets that needed nothing slower than the local files of the fast levels.
    served_by_fast_files,
    /// Gets that read a local file of the hot levels, and nothing slower.
    served_by_hot_level,
    /// Gets that needed blocks of slow files, and found them all on local disk.
    served_by_bucket_cache,
    /// Gets that read from the shared store.
    served_by_slow_tier,
    /// Pages of scans that were answered from memory alone.
    scan_hits,
    /// Pages of scans that needed a block from a file.
    scan_misses,
    /// Pages of scans that read from the shared store.
    slow_scans,
    /// Reads that gets and scans made of local files of the fast levels.
    fast_reads,
    /// Reads that gets made of local files of the hot levels.
    hot_reads,
    /// Bytes that gets and scans read from files.
    read_bytes,
    /// Range reads from the shared store.
    store_reads,
    /// Blocks that a reader got from a concurrent read of the same block.
    shared_reads,
    /// Blocks that were read in place from a mapped file.
    mapped_reads,
    /// Blocks of slow files that were found on local disk.
    bucket_hits,
    /// Blocks of slow files that were not found on local disk.
    bucket_misses,
    /// Index partitions of slow files that gets and scans read from local index files.
    index_hits,
    /// Slow files whose indexes were fetched from the shared store for a local index file.
    index_fetches,
    /// Blocks of a compaction's output that were loaded ahead of their readers.
    refreshed_blocks,
    /// Rows whose pointers were looked up again after a compaction.
    refreshed_pointers,
    /// Bytes that flushes wrote.
    flushed_bytes,
    /// Bytes that compactions wrote.
    compacted_bytes,
    /// Packs that were uploaded: objects that hold several small files.
    packs,
    /// Files in those packs.
    packed_files,
    /// Bytes of files that were copied out of packs, so that those could be deleted.
    repacked_bytes,
    /// Microseconds that compactions waited, to let users' reads go first.
    compaction_pause_us,
    /// Rows that were copied to the hot levels on their way to the slow ones.
    rows_retained,
    /// Slow rows that a compaction came across and copied to the hot levels.
    rows_promoted_by_compaction,
    /// Rows that went from the promotion buffer to the hot levels.
    rows_promoted_by_flush,
    /// Rows that left the hot levels because they had gone cold.
    rows_cooled,
    /// Times that the heat tracker has merged its scores to find the hot rows.
    heat_reviews,
    /// Gets that the heat tracker dropped because its log was busy or full.
    untracked_gets,
    ;
    sharded:
    /// Gets of a row that were answered from memory alone.
    cache_hits,
    /// Gets of a row that needed a block from a file.
    cache_misses,
    /// Lookups of one family of a row that the row cache answered.
    row_hits,
    /// Lookups of one family of a row that found pointers.
    pointer_hits,
    /// Lookups of data blocks and index partitions that the block cache answered.
    block_hits,
    /// Lookups of data blocks and index partitions that the block cache did not answer.
    block_misses,
    /// Blocks that a full cache did not take on their first miss.
    refused_blocks,
    /// Rows that entered the row cache.
    promoted_rows,
    ;
    gauges:
    /// Memory in the cache, pinned indexes included.
    cache_bytes,
    /// Memory in the row cache.
    row_bytes,
    /// Memory in the pointer cache.
    pointer_bytes,
    /// Memory in the block cache.
    block_bytes,
    /// The row cache's current share of the memory.
    row_share_bytes,
    /// The pointer cache's current share of the memory.
    pointer_share_bytes,
    /// Memory in memtables.
    memtable_bytes,
    /// Memory for what scans have requested from the shared store ahead of their position.
    read_ahead_bytes,
    /// Memory in promotion buffers.
    promotion_bytes,
    /// Memory that the tracker of hot rows takes at most.
    tracker_memory_bytes,
    /// Bytes of the tracker of hot rows on local disk.
    tracker_disk_bytes,
    /// Bytes in the fast and hot levels of all regions.
    fast_bytes,
    /// Bytes in the hot levels of all regions.
    hot_bytes,
    /// Bytes of local disk that the hot levels may take.
    hot_limit_bytes,
    /// Bytes of local disk that are set aside for the bucket cache.
    bucket_share_bytes,
    /// Bytes of table files on local disk.
    local_bytes,
    /// Bytes of the bucket cache on local disk.
    bucket_bytes,
    /// Bytes of the index files of slow files on local disk.
    index_bytes,
    /// Slow files that have no index file on local disk.
    missing_indexes,
    /// Bytes of the files that only the compaction buffer keeps.
    buffer_bytes,
    /// Bytes in the packs of this server's replicas that none of those replicas uses.
    dead_pack_bytes,
}
