//! Remembers whether other tables have lately had small calls.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use terrace_common::TableId;

use crate::time::Instant;

/// Time is kept in ticks, so that a busy table writes to the shared words only once in each.
const TICK_MS: u64 = 8;
/// A small call counts for this many ticks. A table with 10 calls a second on a node thus counts all the time, and one
/// with a call now and then hardly slows the others.
const ACTIVE_TICKS: u64 = 13;
/// A slot has the tick in its high bits, and in these the table's id. Ids are given out in order, so two tables in use
/// seldom agree in so many bits.
const TABLE_BITS: u32 = 24;
const TABLE_MASK: u64 = (1 << TABLE_BITS) - 1;

/// The two tables with the latest small calls. Whichever table asks, one of two is another.
#[derive(Debug)]
pub(super) struct Activity {
    started: Instant,
    slots: [AtomicU64; 2],
}

impl Activity {
    pub fn new() -> Self {
        Self { started: Instant::now(), slots: Default::default() }
    }

    /// Begins above [`ACTIVE_TICKS`], so that an empty slot counts as long ago.
    #[inline]
    pub fn tick(&self, now: Instant) -> u64 {
        (now - self.started).as_millis() as u64 / TICK_MS + ACTIVE_TICKS
    }

    /// Of two threads that race, one may be forgotten, until its table's next call.
    #[inline]
    pub fn record(&self, table: TableId, tick: u64) {
        let (table, seen) = (table.0 & TABLE_MASK, self.slots.each_ref().map(|slot| slot.load(Relaxed)));
        let at = seen.iter().position(|slot| slot & TABLE_MASK == table).unwrap_or(usize::from(seen[1] < seen[0]));
        if seen[at] >> TABLE_BITS < tick {
            self.slots[at].store(tick << TABLE_BITS | table, Relaxed);
        }
    }

    #[inline]
    pub fn has_other_than(&self, table: TableId, tick: u64) -> bool {
        let is_other =
            |slot: u64| slot & TABLE_MASK != table.0 & TABLE_MASK && (slot >> TABLE_BITS) + ACTIVE_TICKS > tick;
        self.slots.iter().any(|slot| is_other(slot.load(Relaxed)))
    }
}
