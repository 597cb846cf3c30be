//! Limits how many requests are in flight, and decides which background request goes next.
//!
//! A request holds a *slot* while it is in flight. Foreground and background requests have separate slots, so a user's
//! read never waits behind background work.
//!
//! A table has only [`TABLE_PLACES`] places in the queue for a foreground slot. So a get overtakes the backlog of another
//! table's scans.
//!
//! Among background requests, flushes go first, because writers stall until a flush frees its memtable:
//!
//! - The other requests may hold only some of the slots, so their long transfers cannot shut flushes out.
//! - The queue for a slot is first in, first out, but has places for only [`FLUSH_PLACES`] requests of flushes and one
//!   other request. The rest wait for a place. So a flush overtakes any backlog of other requests, and those still get
//!   every fourth slot that becomes free.

use std::sync::Arc;

use parking_lot::Mutex;
use terrace_common::TableId;
use terrace_env::time::Instant;
use tokio::sync::Semaphore;

use crate::limiter::{Limiter, Permit};
use crate::throttle::Throttle;

/// More places would favour flushes further, at the expense of the compactions that have to keep up with them.
const FLUSH_PLACES: usize = 3;
/// More than one, so that a request whose task is slow to run does not hold up the rest of its table's.
const TABLE_PLACES: usize = 4;
/// Tables whose ids differ by a multiple of this share their places. That saves keeping track of which tables exist.
const TABLE_GROUPS: usize = 64;
/// While every foreground slot is in use, a background request takes this many slots, which leaves users more bandwidth
/// without stopping flushes.
const SLOTS_WHILE_YIELDING: usize = 4;
/// A store that throttles requests brings the limits down to these. With fewer, one slow request would hold up the rest, and
/// a yielding background request would not fit.
const MIN_THROTTLED: RequestLimits = RequestLimits { foreground: 4, background: 2 * SLOTS_WHILE_YIELDING };
/// Reads of the marker and of node records have slots of their own. Writes wait for the marker while they hold theirs, and a
/// full queue must not pass for an outage of the store.
const CHECK_SLOTS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    Foreground,
    Background,
}

impl Priority {
    pub fn foreground_if(is_foreground: bool) -> Self {
        if is_foreground { Self::Foreground } else { Self::Background }
    }
}

/// How many requests a process may have in flight to one store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RequestLimits {
    /// Foreground reads are small and mostly wait, so their throughput grows with this. It also bounds the connections,
    /// or in a directory the threads, that a hung store can tie up.
    pub foreground: usize,
    /// For flushes and all other background requests together.
    pub background: usize,
}

impl RequestLimits {
    /// A directory may be a single hard disk, which more cores make no faster, and each request to it takes a thread.
    pub(crate) const DIRECTORY: Self = Self { foreground: 128, background: 16 };

    /// The defaults for S3 and HDFS, where a request takes tens of milliseconds but little CPU time. The upper limits
    /// bound the connections of a large machine.
    pub(crate) fn for_cores(cores: usize) -> Self {
        let requests = cores.saturating_mul(32);
        Self { foreground: requests.clamp(128, 512), background: requests.clamp(64, 256) }
    }

    /// How many background slots requests other than flushes may hold: a quarter, or 16 if that still leaves a quarter
    /// to flushes. They move megabytes each, so more at once would take memory, and bandwidth from users' reads.
    pub(crate) fn non_flush(self) -> usize {
        let quarter = self.background / 4;
        quarter.max(16).min(self.background - quarter)
    }
}

pub(crate) struct Slots {
    control: Mutex<Control>,
    checks: Arc<Limiter>,
    foreground: Arc<Limiter>,
    background: Arc<Limiter>,
    /// A background request that is not a flush's needs a permit from here as well as from `background`.
    non_flush: Arc<Limiter>,
    /// The places in the queue for `background`.
    flush_places: Semaphore,
    non_flush_place: Semaphore,
    /// The places in the queue for `foreground`.
    table_places: Box<[Semaphore; TABLE_GROUPS]>,
}

/// What sets the number of slots.
struct Control {
    configured: RequestLimits,
    foreground: Throttle,
    background: Throttle,
}

/// Frees a request's slots when it is dropped.
pub(crate) struct SlotPermit {
    _slots: Permit,
    _non_flush: Option<Permit>,
}

impl Control {
    /// The throttle for a priority, and its configured limit.
    fn of(&mut self, priority: Priority) -> (&mut Throttle, usize) {
        match priority {
            Priority::Foreground => (&mut self.foreground, self.configured.foreground),
            Priority::Background => (&mut self.background, self.configured.background),
        }
    }

    fn current(&self) -> RequestLimits {
        RequestLimits {
            foreground: self.foreground.limit(self.configured.foreground),
            background: self.background.limit(self.configured.background),
        }
    }
}

impl Slots {
    pub fn new(limits: RequestLimits) -> Self {
        Self {
            control: Mutex::new(Control {
                configured: limits,
                foreground: Throttle::new(MIN_THROTTLED.foreground),
                background: Throttle::new(MIN_THROTTLED.background),
            }),
            checks: Limiter::new(CHECK_SLOTS),
            foreground: Limiter::new(limits.foreground),
            background: Limiter::new(limits.background),
            non_flush: Limiter::new(limits.non_flush()),
            flush_places: Semaphore::new(FLUSH_PLACES),
            non_flush_place: Semaphore::new(1),
            table_places: Box::new(std::array::from_fn(|_| Semaphore::new(TABLE_PLACES))),
        }
    }

    /// The configured limits.
    pub fn limits(&self) -> RequestLimits {
        self.control.lock().configured
    }

    /// The limits in force, which are lower while the store throttles requests.
    pub fn current_limits(&self) -> RequestLimits {
        self.control.lock().current()
    }

    pub fn set_limits(&self, limits: RequestLimits) {
        let mut control = self.control.lock();
        control.configured = limits;
        self.resize(&control);
    }

    /// The store has throttled a request that was `sent` at that time, and still holds its slot.
    pub fn slow_down(&self, priority: Priority, sent: Instant) {
        let limiter = if priority == Priority::Foreground { &self.foreground } else { &self.background };
        let mut control = self.control.lock();
        let (throttle, configured) = control.of(priority);
        throttle.slow_down(sent, limiter.in_use(), configured);
        self.resize(&control);
    }

    pub fn record_success(&self, priority: Priority) {
        let mut control = self.control.lock();
        let (throttle, configured) = control.of(priority);
        if throttle.is_cut() {
            throttle.succeed(configured);
            self.resize(&control);
        }
    }

    fn resize(&self, control: &Control) {
        let limits = control.current();
        self.foreground.resize(limits.foreground);
        self.background.resize(limits.background);
        self.non_flush.resize(limits.non_flush());
    }

    pub fn has_free_foreground(&self) -> bool {
        self.foreground.has_free()
    }

    pub fn is_throttled(&self) -> bool {
        self.control.lock().foreground.is_cut()
    }

    pub async fn acquire_check(&self) -> SlotPermit {
        SlotPermit { _slots: self.checks.acquire(1).await, _non_flush: None }
    }

    pub async fn acquire_foreground(&self, table: Option<TableId>) -> SlotPermit {
        let _place = self.table_places[table.map_or(0, |table| table.0 as usize % TABLE_GROUPS)].acquire().await;
        SlotPermit { _slots: self.foreground.acquire(1).await, _non_flush: None }
    }

    pub async fn acquire_background(&self, is_flush: bool) -> SlotPermit {
        let count = if self.has_free_foreground() { 1 } else { SLOTS_WHILE_YIELDING.min(self.non_flush.limit()) };
        let (non_flush, places) = match is_flush {
            true => (None, &self.flush_places),
            false => (Some(self.non_flush.acquire(count).await), &self.non_flush_place),
        };
        let _place = places.acquire().await;
        SlotPermit { _slots: self.background.acquire(count).await, _non_flush: non_flush }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    /// Takes background slots until a request would have to wait.
    fn take_all(slots: &Slots, is_flush: bool) -> Vec<SlotPermit> {
        std::iter::from_fn(|| slots.acquire_background(is_flush).now_or_never()).collect()
    }

    #[test]
    fn the_limits_grow_with_the_cores_within_bounds() {
        let limits = [1, 2, 8, 192].map(RequestLimits::for_cores);
        let limits = limits.map(|limits| (limits.foreground, limits.background, limits.non_flush()));
        assert_eq!(limits, [(128, 64, 16), (128, 64, 16), (256, 256, 64), (512, 256, 64)]);
    }

    #[test]
    fn other_requests_leave_slots_to_flushes_and_flushes_can_use_all() {
        for (background, non_flush) in [(4, 3), (16, 12), (64, 16)] {
            let slots = Slots::new(RequestLimits { foreground: 1, background });
            let others = take_all(&slots, false);
            assert_eq!((others.len(), take_all(&slots, true).len()), (non_flush, background - non_flush));
            drop(others);
            assert_eq!(take_all(&slots, true).len(), background);

            let _user = slots.acquire_foreground(None).now_or_never().unwrap();
            assert_eq!(take_all(&slots, false).len(), (non_flush / 4).max(1), "yielding must not stop them");
        }
    }

    #[test]
    fn a_read_overtakes_the_backlog_of_another_table() {
        let slots = Slots::new(RequestLimits { foreground: 1, background: 4 });
        let mut held = slots.acquire_foreground(None).now_or_never();
        let arrivals = [&[1; 100][..], &[2]].concat();
        let request = |table| (table, Box::pin(slots.acquire_foreground(Some(TableId(table)))));
        let (mut waiting, mut order) = (Vec::from_iter(arrivals.into_iter().map(request)), Vec::new());
        while !order.contains(&2) {
            let granted =
                waiting.iter_mut().enumerate().find_map(|(at, (_, request))| Some((at, request.now_or_never()?)));
            match granted {
                Some((at, _slot)) => order.push(waiting.remove(at).0),
                None => drop(held.take()),
            }
        }
        assert_eq!(order, [1, 1, 1, 1, 2]);
    }

    #[test]
    fn flushes_overtake_a_backlog_which_still_gets_every_fourth_slot() {
        let slots = Slots::new(RequestLimits::DIRECTORY);
        let mut held = take_all(&slots, true);
        let arrivals = [[false; 30], [true; 30]].concat();
        let mut waiting: Vec<_> =
            arrivals.into_iter().map(|is_flush| (is_flush, Box::pin(slots.acquire_background(is_flush)))).collect();
        let mut order = String::new();
        while order.len() < 12 {
            let granted =
                waiting.iter_mut().enumerate().find_map(|(at, (_, request))| Some((at, request.now_or_never()?)));
            match granted {
                Some((at, permit)) => {
                    order.push(if waiting.remove(at).0 { 'F' } else { 'o' });
                    held.push(permit);
                }
                None => drop(held.remove(0)),
            }
        }
        assert_eq!(order, "oFFFoFFFoFFF");
    }
}
