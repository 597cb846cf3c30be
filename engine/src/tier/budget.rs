//! How the budget for local disk is divided.
//!
//! ```text
//!   2/16          working room for flushes and compactions; the compaction buffer may borrow half of it
//!   1/32 - 12/16  buckets, by what they earn, and whatever the levels leave free
//!   up to 1/16    the tracker of hot rows
//!   the rest      the hot levels, as far as rows are hot, and the fast levels, which keep at least 1/16
//! ```

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::Usage;

/// The share of its regions that a node leads is kept in so many parts.
const PARTS: u64 = 1 << 16;

#[derive(Debug, Default)]
pub(crate) struct FastBudget {
    pub capacity: u64,
    /// Of all regions: the bytes in the fast and hot levels, in the hot ones alone, in those that cannot be demoted,
    /// and in the slow levels.
    pub level_bytes: AtomicU64,
    pub hot_bytes: AtomicU64,
    fixed_bytes: AtomicU64,
    slow_bytes: AtomicU64,
    pub heat_bytes: AtomicU64,
    /// What buckets keep however large the levels are. 0 if they are off.
    pub bucket_share: AtomicU64,
    /// Of the regions that other nodes lead: their hot bytes, and their part of all data.
    followed_hot_bytes: AtomicU64,
    followed_parts: AtomicU64,
}

/// How many reads each user of local disk has kept from the store in some time. For buckets, only those count that
/// a quarter less room would have lost.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Earnings {
    pub fast: u64,
    pub hot: u64,
    pub buckets: u64,
}

impl FastBudget {
    pub fn new(capacity: u64, has_buckets: bool) -> Self {
        Self { capacity, bucket_share: (if has_buckets { capacity / 16 } else { 0 }).into(), ..Self::default() }
    }

    /// Notes that a region has changed from `old` to `new`.
    pub fn account(&self, old: Usage, new: Usage) {
        let add =
            |total: &AtomicU64, part: fn(Usage) -> u64| total.fetch_add(part(new).wrapping_sub(part(old)), Relaxed);
        add(&self.level_bytes, |usage| usage.fast_bytes);
        add(&self.hot_bytes, |usage| usage.hot_bytes);
        add(&self.fixed_bytes, |usage| usage.fast_bytes - usage.hot_bytes - usage.demotable_bytes);
        add(&self.slow_bytes, |usage| usage.slow_bytes);
    }

    /// Notes how much of its data other nodes lead, and how much of that is in hot levels.
    pub fn set_followed(&self, data_bytes: u64, hot_bytes: u64) {
        let parts = u128::from(data_bytes) * u128::from(PARTS) / u128::from(self.data_bytes().max(data_bytes).max(1));
        self.followed_parts.store(parts as u64, Relaxed);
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
        self.level_bytes.load(Relaxed).saturating_sub(self.hot_bytes.load(Relaxed) + self.fixed_bytes.load(Relaxed))
    }

    /// The bytes by which those levels may grow.
    pub fn room(&self) -> u64 {
        self.level_target().saturating_sub(self.level_bytes.load(Relaxed))
    }

    /// Whether data will soon have to move to the slow levels.
    pub fn is_tight(&self) -> bool {
        self.room() < self.capacity / 8
    }

    /// The most that the hot levels of all regions should take.
    pub fn hot_limit(&self) -> u64 {
        self.level_target().saturating_sub(self.capacity / 16 + self.fixed_bytes.load(Relaxed))
    }

    /// The bytes by which the hot levels of the regions that this node leads may grow.
    pub fn hot_room(&self) -> u64 {
        let own = self.hot_bytes.load(Relaxed).saturating_sub(self.followed_hot_bytes.load(Relaxed));
        self.hot_allowance().saturating_sub(own)
    }

    /// Whether those should give up their cold rows now.
    pub fn is_hot_full(&self) -> bool {
        self.hot_room() <= self.hot_allowance() / 32
    }

    /// How much of their rows may count as hot. The rest of the room is for rows that have gone cold, without which
    /// a file would be rewritten for every row that leaves it.
    pub fn hot_target(&self) -> u64 {
        self.hot_allowance() / 10 * 9
    }

    /// How much gets return while scores halve.
    pub fn half_life_bytes(&self) -> u64 {
        self.led_part(self.capacity).max(self.capacity / 16).max(1)
    }

    /// The most that buckets may take, beside so many bytes of table files.
    pub fn bucket_limit(&self, local_bytes: u64) -> u64 {
        let share = self.bucket_share.load(Relaxed);
        let share = if share > 0 { share + self.room() } else { 0 };
        share.min(self.capacity.saturating_sub(local_bytes))
    }

    /// By how much compaction buffers that pin so many bytes may grow.
    pub fn buffer_room(&self, pinned_bytes: u64) -> u64 {
        (self.capacity / 16).saturating_sub(pinned_bytes + self.excess())
    }

    /// Moves the border of the buckets one step towards whoever earns clearly more for a byte. Their rival is the hot
    /// levels if rows with `hot_demand` bytes would not fit behind the next step, and otherwise the fast levels.
    pub fn move_border(&self, earnings: Earnings, hot_demand: u64) {
        let (share, step) = (self.bucket_share.load(Relaxed), self.capacity / 64);
        if share == 0 {
            return;
        }
        let hot_bytes = self.hot_bytes.load(Relaxed);
        let rate = |reads: u64, bytes: u64| reads as f64 / bytes.max(step).max(1) as f64;
        let rival = if hot_demand + step > self.hot_target() {
            rate(earnings.hot, hot_bytes)
        } else if self.room() < step {
            rate(earnings.fast, self.level_bytes.load(Relaxed).saturating_sub(hot_bytes))
        } else {
            return;
        };
        let own = rate(earnings.buckets, (share + self.room()) / 4);
        if own > 1.25 * rival && self.excess() == 0 && self.hot_limit() >= self.capacity / 16 + step {
            self.bucket_share.store(share + step, Relaxed);
        } else if rival > 1.25 * own && share >= self.capacity / 32 + step {
            self.bucket_share.store(share - step, Relaxed);
        }
    }

    /// What other leaders leave free, or else its fair share: they see the node's total rise, and give way.
    fn hot_allowance(&self) -> u64 {
        let limit = self.hot_limit();
        limit.saturating_sub(self.followed_hot_bytes.load(Relaxed)).max(self.led_part(limit))
    }

    fn led_part(&self, bytes: u64) -> u64 {
        (u128::from(bytes) * u128::from(PARTS - self.followed_parts.load(Relaxed)) / u128::from(PARTS)) as u64
    }

    fn level_target(&self) -> u64 {
        let others = self.bucket_share.load(Relaxed) + self.heat_bytes.load(Relaxed);
        (self.capacity - self.capacity / 8).saturating_sub(others)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 6,400 bytes, of which the levels have filled all that they may.
    fn full(hot_bytes: u64) -> FastBudget {
        let budget = FastBudget::new(6400, true);
        let usage = Usage { fast_bytes: 5200, hot_bytes, demotable_bytes: 5200 - hot_bytes, ..Usage::default() };
        budget.account(Usage::default(), Usage { slow_bytes: 54_800, ..usage });
        budget
    }

    #[test]
    fn the_border_moves_towards_whoever_earns_more() {
        for (hot_bytes, hot_demand, [fast, hot, buckets], share) in [
            (1000, 1000, [420, 9000, 20], 500),
            (1000, 1000, [420, 9000, 10], 400),
            (1000, 1000, [420, 9000, 5], 300),
            (4000, 9000, [0, 4000, 200], 500),
            (4000, 9000, [0, 4000, 20], 300),
        ] {
            let budget = full(hot_bytes);
            budget.move_border(Earnings { fast, hot, buckets }, hot_demand);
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
