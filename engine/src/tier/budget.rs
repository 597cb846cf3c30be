//! How the budget for local disk is divided.
//!
//! ```text
//! 13/16   the fast levels, and buckets in whatever those leave free
//!  1/16   buckets, or with the bucket cache off the fast levels too
//!  2/16   working room for flushes and compactions; the compaction buffer may borrow half of it
//! ```

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug)]
pub(crate) struct FastBudget {
    pub capacity: u64,
    /// The bytes in the fast levels of all regions.
    pub level_bytes: AtomicU64,
    /// What buckets keep however large the fast levels are.
    bucket_share: u64,
}

impl FastBudget {
    pub fn new(capacity: u64, has_buckets: bool) -> Self {
        Self { capacity, level_bytes: AtomicU64::new(0), bucket_share: if has_buckets { capacity / 16 } else { 0 } }
    }

    /// The bytes by which the fast levels should shrink.
    pub fn excess(&self) -> u64 {
        self.level_bytes.load(Relaxed).saturating_sub(self.level_target())
    }

    /// The bytes by which the fast levels may grow.
    pub fn room(&self) -> u64 {
        self.level_target().saturating_sub(self.level_bytes.load(Relaxed))
    }

    /// The most that buckets may take, beside so many bytes of table files.
    pub fn bucket_limit(&self, local_bytes: u64) -> u64 {
        let share = if self.bucket_share > 0 { self.bucket_share + self.room() } else { 0 };
        share.min(self.capacity.saturating_sub(local_bytes))
    }

    /// By how much compaction buffers that pin so many bytes may grow.
    pub fn buffer_room(&self, pinned_bytes: u64) -> u64 {
        (self.capacity / 16).saturating_sub(pinned_bytes + self.excess())
    }

    fn level_target(&self) -> u64 {
        self.capacity - self.capacity / 8 - self.bucket_share
    }
}
