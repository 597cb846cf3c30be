//! Clocks and timers.
//!
//! [`Instant`] and the timers follow Tokio's clock, so they are simulated on a runtime whose clock is paused. For the
//! time that stamps and expires cells, see [`crate::clock`].

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

pub use tokio::time::error::Elapsed;
pub use tokio::time::{MissedTickBehavior, Sleep, Timeout};

use crate::real::current;

/// The wall clock, in milliseconds since the Unix epoch. It can jump either way, so it never measures an interval.
pub fn wall_clock_ms() -> u64 {
    current(|environment| environment.wall_clock_ms())
}

/// A clock that never jumps, in milliseconds since some moment before the process started. Unlike [`Instant`], it runs
/// while a Linux machine is suspended, so the wall clock does not seem to jump when a laptop wakes.
pub fn uptime_ms() -> u64 {
    current(|environment| environment.uptime_ms())
}

/// A reading of the monotonic clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(tokio::time::Instant);

impl Instant {
    #[inline]
    pub fn now() -> Self {
        Self(tokio::time::Instant::now())
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }

    /// Zero if `earlier` is later.
    #[inline]
    pub fn duration_since(&self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }

    pub fn checked_add(&self, duration: Duration) -> Option<Self> {
        self.0.checked_add(duration).map(Self)
    }

    pub fn checked_sub(&self, duration: Duration) -> Option<Self> {
        self.0.checked_sub(duration).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        self.0 += duration;
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0 - duration)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.duration_since(earlier)
    }
}

pub fn sleep(duration: Duration) -> Sleep {
    let sleep = tokio::time::sleep(duration);
    announce(|| Some(sleep.deadline()));
    sleep
}

pub fn sleep_until(deadline: Instant) -> Sleep {
    announce(|| Some(deadline.0));
    tokio::time::sleep_until(deadline.0)
}

pub fn timeout<F: IntoFuture>(duration: Duration, future: F) -> Timeout<F::IntoFuture> {
    announce(|| tokio::time::Instant::now().checked_add(duration));
    tokio::time::timeout(duration, future)
}

pub fn timeout_at<F: IntoFuture>(deadline: Instant, future: F) -> Timeout<F::IntoFuture> {
    announce(|| Some(deadline.0));
    tokio::time::timeout_at(deadline.0, future)
}

/// The first tick is at once.
pub fn interval(period: Duration) -> Interval {
    announce(|| Some(tokio::time::Instant::now()));
    Interval(tokio::time::interval(period))
}

#[derive(Debug)]
pub struct Interval(tokio::time::Interval);

impl Interval {
    pub fn set_missed_tick_behavior(&mut self, behavior: MissedTickBehavior) {
        self.0.set_missed_tick_behavior(behavior);
    }

    pub async fn tick(&mut self) {
        let due = self.0.tick().await;
        announce(|| due.checked_add(self.0.period()));
        // After a late tick, the next may be counted from now.
        announce(|| tokio::time::Instant::now().checked_add(self.0.period()));
    }
}

/// Tells a simulation when a timer is due, so that it need not poll for that.
#[inline(always)]
fn announce(_deadline: impl FnOnce() -> Option<tokio::time::Instant>) {
    #[cfg(feature = "sim")]
    if let Some(process) = crate::sim::Process::current()
        && let Some(deadline) = _deadline()
    {
        process.wake_at(deadline);
    }
}
