use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;

/// How long after a user's read of a file the disk counts as in demand.
const DEMAND_TIME: Duration = Duration::from_secs(1);
/// The rate grows by this factor with each unit of debt, and from `MOST_DEBT` on there is no limit.
const GROWTH: f64 = 4.0;
const MOST_DEBT: f64 = 2.0;

/// Limits a node's background work on files to a rate, but only while users read files too.
#[derive(Debug)]
pub(crate) struct Pacer {
    bytes_per_second: f64,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    users_bytes: u64,
    in_demand_until: Instant,
    /// When the work so far has been paid for.
    next: Instant,
}

impl Pacer {
    pub fn new(bytes_per_second: u64) -> Self {
        let now = Instant::now();
        let state = State { users_bytes: 0, in_demand_until: now, next: now };
        Self { bytes_per_second: bytes_per_second.max(1) as f64, state: Mutex::new(state) }
    }

    /// How long to wait after working on `bytes`. `users_bytes` is all that users have read from files so far, and
    /// `debt` is 0 while the work keeps up.
    pub fn pause(&self, bytes: u64, debt: f64, users_bytes: u64, now: Instant) -> Duration {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.users_bytes, users_bytes) != users_bytes {
            state.in_demand_until = now + DEMAND_TIME;
        }
        if now >= state.in_demand_until || debt >= MOST_DEBT {
            state.next = now;
            return Duration::ZERO;
        }
        let time = Duration::from_secs_f64(bytes as f64 / (self.bytes_per_second * GROWTH.powf(debt)));
        // The work itself took time, which counts. No pause is so long that debt could grow unnoticed.
        state.next = (state.next + time).clamp(now, now + DEMAND_TIME / 2);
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
