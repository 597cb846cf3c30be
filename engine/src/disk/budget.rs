//! How the budget for local disk, `fast.capacity`, is divided.
//!
//! ```text
//!   2/16          working space for flushes and compactions; the compaction buffer may borrow half of it
//!   1/32 - 12/16  the bucket cache, by the store reads that it saves, plus whatever the levels leave free
//!   up to 4/16    the index files of slow SSTs
//!   up to 1/16    the heat tracker's files
//!   the rest      the hot levels, as far as rows are hot, and the fast levels, which keep at least 1/16
//! ```

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::usage::Usage;

/// The denominator of `followed_fraction`, which is a fixed-point number so that it fits an atomic integer.
const FRACTION_SCALE: u64 = 1 << 16;

#[derive(Debug, Default)]
pub(crate) struct DiskBudget {
    capacity: AtomicU64,
    has_buckets: bool,
    /// The bytes in the fast and hot levels of all regions.
    pub level_bytes: AtomicU64,
    /// The bytes in the hot levels alone.
    pub hot_bytes: AtomicU64,
    /// The bytes in the fast levels of families with `placement=fast`.
    undemotable_bytes: AtomicU64,
    slow_bytes: AtomicU64,
    /// The size of the heat tracker's files.
    pub tracker_bytes: AtomicU64,
    /// The size of the index files of slow SSTs.
    index_bytes: AtomicU64,
    /// The space that the bucket cache keeps however large the levels grow. 0 if the bucket cache is off.
    pub bucket_share: AtomicU64,
    /// The hot bytes of the regions that other nodes lead.
    followed_hot_bytes: AtomicU64,
    /// Those regions' fraction of this node's data.
    followed_fraction: AtomicU64,
}

/// How many reads each user of local disk has served, and so kept from the store, during one sampling period. For the
/// bucket cache, only the hits count that would have been misses with a quarter less space.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SavedReads {
    pub fast: u64,
    pub hot: u64,
    pub buckets: u64,
}

impl DiskBudget {
    pub fn new(capacity: u64, has_buckets: bool) -> Self {
        let budget = Self { has_buckets, ..Self::default() };
        budget.set_capacity(capacity);
        budget
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// The bucket cache keeps its fraction of the capacity, or starts with 1/16.
    pub fn set_capacity(&self, capacity: u64) {
        let before = self.capacity.swap(capacity, Relaxed);
        let share = match self.bucket_share.load(Relaxed) {
            0 if self.has_buckets => capacity / 16,
            share => (u128::from(share) * u128::from(capacity) / u128::from(before.max(1))) as u64,
        };
        self.bucket_share.store(share, Relaxed);
    }

    /// See [`Engine::demotion_debt`](crate::Engine::demotion_debt).
    pub fn demotion_debt(&self, memtable_budget: u64) -> f64 {
        self.excess().min(self.demotable_bytes()) as f64 / (self.capacity() / 8).max(memtable_budget) as f64
    }

    /// Updates the totals when a region's usage changes from `old` to `new`.
    pub fn account(&self, old: Usage, new: Usage) {
        let add =
            |total: &AtomicU64, part: fn(Usage) -> u64| total.fetch_add(part(new).wrapping_sub(part(old)), Relaxed);
        add(&self.level_bytes, |usage| usage.fast_bytes);
        add(&self.hot_bytes, |usage| usage.hot_bytes);
        add(&self.undemotable_bytes, |usage| usage.fast_bytes - usage.hot_bytes - usage.demotable_bytes);
        add(&self.slow_bytes, |usage| usage.slow_bytes);
    }

    /// Records the total size of the regions that other nodes lead, and the size of their hot levels.
    pub fn set_followed(&self, data_bytes: u64, hot_bytes: u64) {
        let fraction =
            u128::from(data_bytes) * u128::from(FRACTION_SCALE) / u128::from(self.data_bytes().max(data_bytes).max(1));
        self.followed_fraction.store(fraction as u64, Relaxed);
        self.followed_hot_bytes.store(hot_bytes, Relaxed);
    }

    pub fn data_bytes(&self) -> u64 {
        self.level_bytes.load(Relaxed) + self.slow_bytes.load(Relaxed)
    }

    /// The bytes by which the fast and hot levels should shrink.
    pub fn excess(&self) -> u64 {
        self.level_bytes.load(Relaxed).saturating_sub(self.level_target())
    }

    pub fn demotable_bytes(&self) -> u64 {
        self.level_bytes
            .load(Relaxed)
            .saturating_sub(self.hot_bytes.load(Relaxed) + self.undemotable_bytes.load(Relaxed))
    }

    /// The bytes by which the fast and hot levels may grow.
    pub fn room(&self) -> u64 {
        self.level_target().saturating_sub(self.level_bytes.load(Relaxed))
    }

    /// Whether data will soon have to move to the slow levels.
    pub fn is_tight(&self) -> bool {
        self.room() < self.capacity() / 8
    }

    /// The most that the hot levels of all regions should take.
    pub fn hot_limit(&self) -> u64 {
        self.level_target().saturating_sub(self.capacity() / 16 + self.undemotable_bytes.load(Relaxed))
    }

    /// The bytes by which the hot levels of the regions that this node leads may grow.
    pub fn hot_room(&self) -> u64 {
        let own = self.hot_bytes.load(Relaxed).saturating_sub(self.followed_hot_bytes.load(Relaxed));
        self.hot_allowance().saturating_sub(own)
    }

    /// Whether the regions that this node leads should drop their cold rows from the hot levels now.
    pub fn is_hot_full(&self) -> bool {
        self.hot_room() <= self.hot_allowance() / 32
    }

    /// How many bytes of rows the tracker may call hot. The last tenth of the allowance is slack for rows that have
    /// gone cold. Without slack, an SST would be rewritten for every row that leaves it.
    pub fn hot_target(&self) -> u64 {
        self.hot_allowance() / 10 * 9
    }

    /// The half-life of scores, measured in the bytes that gets return.
    pub fn half_life_bytes(&self) -> u64 {
        self.led_share(self.capacity()).max(self.capacity() / 16).max(1)
    }

    /// The most that the bucket cache may take beside `local_bytes` of SSTs.
    pub fn bucket_limit(&self, local_bytes: u64) -> u64 {
        let share = self.bucket_share.load(Relaxed);
        let share = if share > 0 { share + self.room() } else { 0 };
        share.min(self.copy_capacity().saturating_sub(local_bytes))
    }

    /// The most that the local copies of SSTs may take.
    pub fn copy_capacity(&self) -> u64 {
        self.capacity().saturating_sub(self.index_bytes())
    }

    pub fn index_bytes(&self) -> u64 {
        self.index_bytes.load(Relaxed)
    }

    /// The most that index files may take. A larger share would cover more slow data, at the cost of hot rows, each of
    /// which saves every request of its gets. Families with `placement=fast` come first.
    pub fn index_limit(&self) -> u64 {
        let capacity = self.capacity();
        let spare = (capacity - capacity / 8).saturating_sub(self.undemotable_bytes.load(Relaxed));
        spare.min(capacity / 4)
    }

    /// Index files take their space from the levels, or from the bucket cache if that has left the levels only their
    /// minimum.
    pub fn set_index_bytes(&self, bytes: u64) {
        self.index_bytes.store(bytes, Relaxed);
        let capacity = self.capacity();
        self.bucket_share.fetch_min(capacity - capacity / 4 - bytes.min(capacity / 4), Relaxed);
    }

    /// By how much the compaction buffers may grow, given that they keep `pinned_bytes` on local disk.
    pub fn buffer_room(&self, pinned_bytes: u64) -> u64 {
        (self.capacity() / 16).saturating_sub(pinned_bytes + self.excess())
    }

    /// Moves 1/64 of the capacity between the bucket cache and its rival, if one saves a quarter more reads per byte
    /// than the other. The margin keeps the share from oscillating. The rival is the hot levels if `hot_demand` bytes
    /// of hot rows would not fit after one more step, and otherwise the fast levels if they are short of space.
    pub fn rebalance(&self, saved: SavedReads, hot_demand: u64) {
        let (share, step) = (self.bucket_share.load(Relaxed), self.capacity() / 64);
        if share == 0 {
            return;
        }
        let hot_bytes = self.hot_bytes.load(Relaxed);
        let rate = |reads: u64, bytes: u64| reads as f64 / bytes.max(step).max(1) as f64;
        let rival = if hot_demand + step > self.hot_target() {
            rate(saved.hot, hot_bytes)
        } else if self.room() < step {
            rate(saved.fast, self.level_bytes.load(Relaxed).saturating_sub(hot_bytes))
        } else {
            return;
        };
        let own = rate(saved.buckets, (share + self.room()) / 4);
        if own > 1.25 * rival && self.excess() == 0 && self.hot_limit() >= self.capacity() / 16 + step {
            self.bucket_share.store(share + step, Relaxed);
        } else if rival > 1.25 * own && share >= self.capacity() / 32 + step {
            self.bucket_share.store(share - step, Relaxed);
        }
    }

    /// The space for the hot levels of the regions that this node leads: what other leaders leave free, but at least
    /// this node's fair share. If that exceeds the limit, the other leaders see this node's total rise, and shrink
    /// theirs.
    fn hot_allowance(&self) -> u64 {
        let limit = self.hot_limit();
        limit.saturating_sub(self.followed_hot_bytes.load(Relaxed)).max(self.led_share(limit))
    }

    /// Scales `bytes` by the fraction of this node's data that it leads.
    fn led_share(&self, bytes: u64) -> u64 {
        (u128::from(bytes) * u128::from(FRACTION_SCALE - self.followed_fraction.load(Relaxed))
            / u128::from(FRACTION_SCALE)) as u64
    }

    /// The most that the fast and hot levels should take together.
    fn level_target(&self) -> u64 {
        let others = self.bucket_share.load(Relaxed) + self.tracker_bytes.load(Relaxed) + self.index_bytes();
        let capacity = self.capacity();
        (capacity - capacity / 8).saturating_sub(others)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A budget of 6,400 bytes, of which the levels have filled all that they may.
    fn full(hot_bytes: u64) -> DiskBudget {
        let budget = DiskBudget::new(6400, true);
        let usage = Usage { fast_bytes: 5200, hot_bytes, demotable_bytes: 5200 - hot_bytes, ..Usage::default() };
        budget.account(Usage::default(), Usage { slow_bytes: 54_800, ..usage });
        budget
    }

    #[test]
    fn space_moves_to_the_user_that_saves_more_reads() {
        for (hot_bytes, hot_demand, [fast, hot, buckets], share) in [
            (1000, 1000, [420, 9000, 20], 500),
            (1000, 1000, [420, 9000, 10], 400),
            (1000, 1000, [420, 9000, 5], 300),
            (4000, 9000, [0, 4000, 200], 500),
            (4000, 9000, [0, 4000, 20], 300),
        ] {
            let budget = full(hot_bytes);
            budget.rebalance(SavedReads { fast, hot, buckets }, hot_demand);
            assert_eq!(budget.bucket_share.load(Relaxed), share, "{hot_demand}: {fast}, {hot}, {buckets}");
        }
    }

    #[test]
    fn a_leader_may_take_what_others_leave_free_and_always_its_share() {
        for (followed_hot_bytes, room) in [(0, 4800), (2000, 2800), (4800, 1200)] {
            let budget = full(followed_hot_bytes);
            budget.set_followed(45_000, followed_hot_bytes);
            assert_eq!((budget.hot_limit(), budget.hot_room()), (4800, room));
        }
    }
}
