//! Paces a region's writes according to the [pressure](super::pressure).
//!
//! Pressure rises and falls with each flush, so a rate that depended on the pressure alone would swing between full
//! speed and a halt. The throttle therefore also estimates the rate that the region can sustain, and changes that
//! estimate only gradually. Writes are admitted at `sustained_rate * (1 - pressure)²` bytes a second, through a leaky
//! bucket.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::Instant;

/// The bounds of the sustained rate, in bytes a second. Pacing starts at the maximum, and ends when the rate is back
/// there and there is no pressure. They are seven doublings apart, so pacing ends within 7 s of the last pressure.
const MIN_RATE: f64 = (1 << 20) as f64;
const MAX_RATE: f64 = (128 << 20) as f64;
/// The sustained rate doubles each second without pressure, holds at this pressure, and falls above it. A low value
/// leaves most of the range as headroom for a slow flush.
const STEADY_PRESSURE: f64 = 0.2;
/// Below a pressure of 1, a write is admitted at least this often, so that one large write cannot halt the region for
/// long.
const MAX_GAP: Duration = Duration::from_millis(300);
/// How often the first write in the queue checks the pressure. Writes may run two ticks ahead of the rate, so that
/// sleeping for a tick costs no throughput.
pub(super) const TICK: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Throttle {
    /// `None` while writes are not paced.
    pacing: Mutex<Option<Pacing>>,
}

#[derive(Debug)]
struct Pacing {
    sustained_rate: f64,
    /// The level of the leaky bucket: admitted bytes that have not yet drained at the current rate.
    backlog_bytes: f64,
    last_checked: Instant,
    last_admitted: Instant,
}

impl Throttle {
    pub fn is_pacing(&self) -> bool {
        self.pacing.lock().is_some()
    }

    /// Admits a write of `bytes` if the rate allows one at `now`.
    pub fn try_admit(&self, bytes: usize, pressure: f64, now: Instant) -> bool {
        let mut state = self.pacing.lock();
        let start = Pacing { sustained_rate: MAX_RATE, backlog_bytes: 0.0, last_checked: now, last_admitted: now };
        let pacing = state.get_or_insert(start);
        let elapsed = now - std::mem::replace(&mut pacing.last_checked, now);

        // The pressure during a long pause in the writes is unknown, and background work has had time to catch up. So
        // all of the pause raises the rate, and only a short part of it counts as time under pressure.
        let halvings = elapsed.min(MAX_GAP).as_secs_f64() * pressure / STEADY_PRESSURE;
        let doublings = elapsed.as_secs_f64() - halvings;
        pacing.sustained_rate = (pacing.sustained_rate * doublings.exp2()).clamp(MIN_RATE, MAX_RATE);

        let rate = pacing.sustained_rate * (1.0 - pressure).powi(2);
        pacing.backlog_bytes = (pacing.backlog_bytes - rate * elapsed.as_secs_f64()).max(0.0);
        let is_ahead = pacing.backlog_bytes > 2.0 * rate * TICK.as_secs_f64();
        let is_overdue = now - pacing.last_admitted >= MAX_GAP;
        if pressure >= 1.0 || (is_ahead && !is_overdue) {
            return false;
        }
        if is_overdue {
            pacing.backlog_bytes = 0.0;
        }
        pacing.backlog_bytes += bytes as f64;
        pacing.last_admitted = now;
        if pressure == 0.0 && pacing.sustained_rate == MAX_RATE {
            *state = None;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheduler::pressure::{MEMTABLE_LOAD, ramp};

    const WRITE_BYTES: usize = 64 << 10;

    /// How many writes are admitted in each second, if one is always waiting. `pressure` is given the tick, and the
    /// number of writes admitted so far.
    fn admitted(seconds: u32, mut pressure: impl FnMut(u32, usize) -> f64) -> Vec<usize> {
        let (throttle, start, mut all) = (Throttle::default(), Instant::now(), 0);
        let mut counts = vec![0; seconds as usize];
        for tick in 0..100 * seconds {
            for _ in (0..100).take_while(|_| {
                let is_admitted = throttle.try_admit(WRITE_BYTES, pressure(tick, all), start + tick * TICK);
                all += usize::from(is_admitted);
                is_admitted
            }) {
                counts[tick as usize / 100] += 1;
            }
        }
        counts
    }

    #[test]
    fn only_full_pressure_halts_writes_and_pacing_ends_after_it() {
        assert_eq!(admitted(4, |_, _| 0.999)[1..], [3, 3, 4]);
        let counts = admitted(13, |tick, _| if tick < 300 { 1.0 } else { 0.0 });
        assert!(counts[..3] == [0; 3] && counts[3..].is_sorted() && counts[3] < 30, "{counts:?}");
        assert_eq!(counts[12], 10_000);
    }

    #[test]
    fn flushes_that_take_seconds_leave_no_second_without_writes() {
        // The memtables hold 256 writes, and every two seconds a flush takes 128 of them.
        let mut flushed = 0;
        let counts = admitted(60, |tick, all| {
            flushed = all.min(128 * (tick / 200) as usize).max(flushed);
            ramp((all - flushed) as f64 / 256.0, MEMTABLE_LOAD)
        });
        assert!(counts[6..].iter().all(|count| *count >= 16), "{counts:?}");
        assert!(counts[6..].iter().sum::<usize>() >= 54 * 60, "{counts:?}");
    }
}
