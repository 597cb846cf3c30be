//! Slows a region's writers down as flushes, compactions and demotions fall behind, and then refuses them.
//!
//! Pressure runs from 0 to 1, and comes and goes with each flush. A rate that followed it alone would swing between a
//! flood and a halt. So a region also learns the rate that it can sustain, and forgets that only gradually.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_engine::Engine;
use terrace_env::time::{Instant, sleep, timeout};

use super::Replica;

/// The range of the learnt rate, in bytes a second. At its top, and with no pressure, writes are not paced at all.
const RATES: (f64, f64) = ((1 << 20) as f64, (128 << 20) as f64);
/// The learnt rate doubles each second with no pressure, stays at this one, and falls above it.
const STEADY_PRESSURE: f64 = 0.2;
/// Short of a pressure of 1, one write goes this often, whatever the rate.
const LONGEST_GAP: Duration = Duration::from_millis(300);
/// How often the first write in line looks at the pressure, and how far writes may be ahead of the rate.
const TICK: Duration = Duration::from_millis(10);
/// A write that has waited so long is refused, and its client tries again.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Between these, pressure rises from 0 to 1.
const MEMTABLE_LOAD: (f64, f64) = (0.6, 1.0);
const DEMOTION_DEBT: (f64, f64) = (1.0, 3.0);
const LEVEL0_RUNS: (f64, f64) = (12.0, 32.0);

fn ramp(value: f64, (low, high): (f64, f64)) -> f64 {
    ((value - low) / (high - low)).clamp(0.0, 1.0)
}

/// From writes that have yet to leave the node's memory, or its disk.
pub(crate) fn node_pressure(engine: &Engine) -> f64 {
    ramp(engine.memtable_load(), MEMTABLE_LOAD).max(ramp(engine.demotion_debt(), DEMOTION_DEBT))
}

/// Spaces writes out in time, in the order in which they came.
#[derive(Debug, Default)]
pub(super) struct Throttle {
    line: tokio::sync::Mutex<()>,
    pace: Mutex<Option<Pace>>,
}

#[derive(Debug)]
struct Pace {
    learnt_rate: f64,
    /// The bytes that have gone, and that time has yet to pay for.
    owed: f64,
    looked: Instant,
    admitted: Instant,
}

impl Throttle {
    /// Whether the first write in line may go `now`.
    fn admits(&self, bytes: usize, pressure: f64, now: Instant) -> bool {
        let mut state = self.pace.lock();
        let pace = state.get_or_insert(Pace { learnt_rate: RATES.1, owed: 0.0, looked: now, admitted: now });
        let elapsed = now - std::mem::replace(&mut pace.looked, now);
        // Nothing is known of a pause in the writes, but that it has left time to catch up.
        let pressed = elapsed.min(LONGEST_GAP).as_secs_f64() * pressure / STEADY_PRESSURE;
        pace.learnt_rate = (pace.learnt_rate * (elapsed.as_secs_f64() - pressed).exp2()).clamp(RATES.0, RATES.1);
        let rate = pace.learnt_rate * (1.0 - pressure).powi(2);
        pace.owed = (pace.owed - rate * elapsed.as_secs_f64()).max(0.0);
        let is_overdue = now - pace.admitted >= LONGEST_GAP;
        if pressure >= 1.0 || pace.owed > 2.0 * rate * TICK.as_secs_f64() && !is_overdue {
            return false;
        }
        (pace.owed, pace.admitted) = (bytes as f64 + if is_overdue { 0.0 } else { pace.owed }, now);
        state.take_if(|pace| pressure == 0.0 && pace.learnt_rate == RATES.1);
        true
    }
}

impl Replica {
    /// Waits until a write of this size may be proposed. It refuses well within the call's `limit`, whose end would
    /// leave the client in doubt.
    pub(super) async fn admit(&self, bytes: usize, limit: Duration) -> Result<()> {
        let (id, signals) = (self.id(), &self.machine.signals);
        if self.host.node.is_disk_full() || signals.is_follower_disk_full() {
            return Err(Error::unavailable(format!("a server of region {id} has a full disk: see 'terrace status'")));
        }
        let of_nodes = || node_pressure(&self.host.engine).max(signals.follower_pressure());
        let pressure = || of_nodes().max(ramp(self.view().level0_runs() as f64, LEVEL0_RUNS));
        if pressure() == 0.0 && self.throttle.pace.lock().is_none() {
            return Ok(());
        }
        let turn = async {
            let _first = self.throttle.line.lock().await;
            self.host.squeezed.notify_one();
            while !self.throttle.admits(bytes, pressure(), Instant::now()) {
                sleep(TICK).await;
            }
        };
        Box::pin(timeout(LONGEST_WAIT.min(limit / 2), turn)).await.map_err(|_| {
            let behind = if of_nodes() >= pressure() { "flushed" } else { "compacted" };
            Error::unavailable(format!("region {id} is written faster than it can be {behind}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WRITE_BYTES: usize = 64 << 10;

    /// How many writes go in each second, if there is always one waiting. `pressure` is given the tick, and how many
    /// have gone.
    fn admitted(seconds: u32, mut pressure: impl FnMut(u32, usize) -> f64) -> Vec<usize> {
        let (throttle, start, mut all) = (Throttle::default(), Instant::now(), 0);
        let mut counts = vec![0; seconds as usize];
        for tick in 0..100 * seconds {
            for _ in (0..100).take_while(|_| {
                let goes = throttle.admits(WRITE_BYTES, pressure(tick, all), start + tick * TICK);
                all += usize::from(goes);
                goes
            }) {
                counts[tick as usize / 100] += 1;
            }
        }
        counts
    }

    #[test]
    fn only_full_pressure_halts_writes_and_the_pace_ends_after_it() {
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
