use std::sync::atomic::AtomicU64;

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub read_bytes: AtomicU64,
    pub store_reads: AtomicU64,
    pub flushed_bytes: AtomicU64,
    pub compacted_bytes: AtomicU64,
}

/// What a node's engine has done since it started, and what it holds now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stats {
    /// Lookups of data blocks and index partitions that the cache answered.
    pub cache_hits: u64,
    pub cache_misses: u64,
    /// Bytes read from files after a miss. The data that compactions read is not counted.
    pub read_bytes: u64,
    /// Reads that went to the shared store.
    pub store_reads: u64,
    /// Bytes of the files that flushes and compactions wrote.
    pub flushed_bytes: u64,
    pub compacted_bytes: u64,
    pub cache_bytes: u64,
    pub memtable_bytes: u64,
    /// Bytes in the fast levels of all regions.
    pub fast_bytes: u64,
    /// Bytes of table files on local disk.
    pub local_bytes: u64,
}
