//! The rate limiter for background work on files.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;

/// How long after a user's read of a file the limit stays on. It bridges the gaps between the reads of a light
/// workload, at the cost of as much needless limiting after the last read.
const BUSY_PERIOD: Duration = Duration::from_secs(1);
/// The rate is multiplied by this factor for each unit of debt, so work that falls behind soon catches up.
const GROWTH: f64 = 4.0;
/// From this debt on there is no limit: slower reads are then better than stalled writes.
const MAX_DEBT: f64 = 2.0;

/// Limits a node's background work on files to a rate, but only while users are reading files too.
#[derive(Debug)]
pub(crate) struct Pacer {
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    bytes_per_second: u64,
    /// The value that the last call passed. A change shows that users have read since.
    user_read_bytes: u64,
    busy_until: Instant,
    /// When the work so far would have finished at the permitted rate.
    next: Instant,
}

impl Pacer {
    pub fn new(bytes_per_second: u64) -> Self {
        let now = Instant::now();
        let state = State { bytes_per_second, user_read_bytes: 0, busy_until: now, next: now };
        Self { state: Mutex::new(state) }
    }

    pub fn set_rate(&self, bytes_per_second: u64) {
        self.state.lock().bytes_per_second = bytes_per_second;
    }

    /// How long to wait after working on `bytes`. `user_read_bytes` is the total that users have read from files, and
    /// `debt` measures the backlog: it is 0 while the work keeps up.
    pub fn pause(&self, bytes: u64, debt: f64, user_read_bytes: u64, now: Instant) -> Duration {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.user_read_bytes, user_read_bytes) != user_read_bytes {
            state.busy_until = now + BUSY_PERIOD;
        }
        if now >= state.busy_until || debt >= MAX_DEBT {
            state.next = now;
            return Duration::ZERO;
        }
        let time = Duration::from_secs_f64(bytes as f64 / (state.bytes_per_second.max(1) as f64 * GROWTH.powf(debt)));
        // The time that the work itself took counts towards the pause. Pauses are capped, so that the caller soon
        // reports its debt again.
        state.next = (state.next + time).clamp(now, now + BUSY_PERIOD / 2);
        state.next - now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_yields_only_to_reads_and_less_as_debt_grows() {
        // How many milliseconds 100 steps of 10 bytes take, at 1,000 bytes a second.
        let took_ms = |debt, users_read: bool| {
            let (pacer, start) = (Pacer::new(1000), Instant::now());
            let step = |now, n| now + pacer.pause(10, debt, if users_read { n } else { 0 }, now);
            ((1..=100).fold(start, step) - start).as_millis().div_ceil(10) * 10
        };
        assert_eq!(
            [took_ms(0.0, false), took_ms(0.0, true), took_ms(1.0, true), took_ms(2.0, true)],
            [0, 1000, 250, 0]
        );
    }
}
