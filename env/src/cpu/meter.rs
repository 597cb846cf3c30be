//! Measures the slice of the call that this thread is polling.
//!
//! The meter is thread-local only for the length of one poll, like Tokio's cooperative budget. Outside
//! [`CpuBudget::run`](super::CpuBudget::run) there is none, and no slice ever ends.

use std::cell::Cell;
use std::time::Duration;

use crate::time::Instant;

/// The longest that a small call waits for a thread. Each slice costs a few microseconds to schedule.
pub(super) const SLICE: Duration = Duration::from_micros(200);
/// The clock is read once for this much reported work, in nanoseconds. A get of an ordinary row reports far less.
const CHECK_NS: u64 = 40_000;

/// One call's use of its current slice.
#[derive(Debug, Clone, Copy)]
pub(super) struct Meter {
    pub used: Duration,
    /// Whether other tables have small calls on this node.
    pub is_shared: bool,
    /// Set if the clock has stood still while the call worked, as a simulated clock does.
    pub is_simulated: bool,
    /// Up to when the work is counted in `used`. `None` until the call has reported enough work to be worth timing.
    counted_until: Option<Instant>,
    /// The work that may be reported before the next look at the clock.
    unchecked_ns: u64,
}

thread_local! {
    static METER: Cell<Option<Meter>> = const { Cell::new(None) };
    /// The current meter's `unchecked_ns`, kept apart so that [`spend`] touches one word. It is 0 once the slice is spent.
    static UNCHECKED_NS: Cell<u64> = const { Cell::new(u64::MAX) };
}

impl Meter {
    pub fn new(is_shared: bool) -> Self {
        Self { used: Duration::ZERO, is_shared, is_simulated: false, counted_until: None, unchecked_ns: CHECK_NS }
    }

    /// A later slice of a costly call, which is timed from its start.
    pub fn timed(is_shared: bool) -> Self {
        Self { counted_until: Some(Instant::now()), ..Self::new(is_shared) }
    }

    pub fn is_spent(&self) -> bool {
        self.used >= SLICE
    }

    /// Runs one poll of the call with this as the thread's meter.
    #[inline]
    pub fn during<T>(&mut self, poll: impl FnOnce() -> T) -> T {
        self.counted_until = self.counted_until.map(|_| Instant::now());
        let outer = (METER.replace(Some(*self)), UNCHECKED_NS.replace(self.unchecked_ns));
        let result = poll();
        *self = METER.replace(outer.0).expect("polls nest");
        self.unchecked_ns = UNCHECKED_NS.replace(outer.1);
        self.used += self.counted_until.map_or(Duration::ZERO, |until| until.elapsed());
        result
    }

    fn read_clock(&mut self) {
        let now = Instant::now();
        match self.counted_until.replace(now).map(|until| now - until) {
            Some(Duration::ZERO) => {
                self.is_simulated = true;
                self.used += Duration::from_nanos(CHECK_NS);
            }
            elapsed => self.used += elapsed.unwrap_or_default(),
        }
    }
}

/// Reports work that has been done, and returns whether the call should now go to a [`checkpoint`].
///
/// `estimate_ns` decides only when the clock is read, so it may be rough, and should err on the high side.
#[inline]
pub fn spend(estimate_ns: u64) -> bool {
    let left = UNCHECKED_NS.get().saturating_sub(estimate_ns);
    UNCHECKED_NS.set(left);
    left == 0
        && update(|meter| {
            if !meter.is_spent() {
                meter.read_clock();
            }
        })
}

/// Counts work that is done for the call on another thread or node.
pub fn charge(time: Duration) {
    update(|meter| meter.used += time);
}

/// Changes the meter, if there is one, and returns whether its slice is spent.
#[cold]
fn update(change: impl FnOnce(&mut Meter)) -> bool {
    let Some(mut meter) = METER.get() else {
        UNCHECKED_NS.set(u64::MAX);
        return false;
    };
    change(&mut meter);
    METER.set(Some(meter));
    UNCHECKED_NS.set(if meter.is_spent() { 0 } else { CHECK_NS });
    meter.is_spent()
}

#[inline]
pub fn is_spent() -> bool {
    UNCHECKED_NS.get() == 0
}

/// Whether other tables have small calls on this node. Work that cannot be sliced should then be done in small parts.
pub fn is_shared() -> bool {
    METER.get().is_some_and(|meter| meter.is_shared)
}

/// Waits for the call's next turn, if its slice is spent.
#[inline]
pub async fn checkpoint() {
    if is_spent() {
        tokio::task::yield_now().await;
    }
}
