//! The sizes of one region.

/// How much a region holds, and where.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// The size of the memtable that takes writes.
    pub active_bytes: u64,
    /// Whether scans have skipped so many dead rows in that memtable that flushing it would cost less.
    pub is_tombstone_dense: bool,
    pub sealed_memtables: usize,
    pub sealed_bytes: u64,
    /// The bytes in the fast and hot levels, which are pinned on local disk.
    pub fast_bytes: u64,
    /// The part of `fast_bytes` that is in the hot levels.
    pub hot_bytes: u64,
    /// The part of `fast_bytes` that may move to the slow levels.
    pub demotable_bytes: u64,
    pub slow_bytes: u64,
}
