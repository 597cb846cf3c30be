//! Exponential backoff.

use std::time::Duration;

/// The delays between attempts at something that keeps failing. Each is a fixed multiple of the one before, up to a
/// limit. The caller sleeps, and adds jitter if it needs any.
#[derive(Debug, Clone)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    factor: u32,
    next: Duration,
}

impl Backoff {
    /// Delays that double from `first` up to `max`.
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self { first, max, factor: 2, next: first }
    }

    pub const fn with_factor(self, factor: u32) -> Self {
        Self { factor, ..self }
    }

    /// The time to wait after the attempt that has just failed.
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.next;
        self.next = delay.saturating_mul(self.factor).min(self.max);
        delay
    }

    /// Starts again from the first delay, after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[test]
fn delays_grow_to_the_limit_and_start_again_after_a_reset() {
    let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(200)).with_factor(4);
    assert_eq!([(); 5].map(|()| backoff.next_delay().as_millis()), [10, 40, 160, 200, 200]);
    backoff.reset();
    assert_eq!(backoff.next_delay().as_millis(), 10);
}
