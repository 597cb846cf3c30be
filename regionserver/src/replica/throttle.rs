//! Slows a region's writers down as flushes, compactions and demotions fall behind, and then refuses them.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_common::{Error, Result};
use terrace_engine::Engine;
use tokio::time::{Instant, sleep, sleep_until};

use super::Replica;

/// The rate when slowing begins. It falls with the square of the room that is left.
const TOP_BYTES_PER_SECOND: f64 = (128 << 20) as f64;
/// A write that would wait longer is refused, and its client tries again.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Between these, pressure rises from 0 to 1.
const MEMTABLE_LOAD: (f64, f64) = (0.7, 1.0);
const DEMOTION_DEBT: (f64, f64) = (1.0, 3.0);
const LEVEL0_RUNS: (f64, f64) = (12.0, 32.0);

fn ramp(value: f64, (low, high): (f64, f64)) -> f64 {
    ((value - low) / (high - low)).clamp(0.0, 1.0)
}

/// From writes that have yet to leave the node's memory, or its disk.
pub(crate) fn node_pressure(engine: &Engine) -> f64 {
    ramp(engine.memtable_load(), MEMTABLE_LOAD).max(ramp(engine.demotion_debt(), DEMOTION_DEBT))
}

/// Spaces writes out in time.
#[derive(Debug, Default)]
pub(super) struct Throttle {
    /// When the next write may go.
    next: Mutex<Option<Instant>>,
}

impl Throttle {
    /// When a write may go, or `None` if that is after `latest`.
    fn reserve(&self, bytes: usize, pressure: f64, now: Instant, latest: Instant) -> Option<Instant> {
        let mut next = self.next.lock();
        let turn = Some(next.unwrap_or(now).max(now)).filter(|turn| *turn <= latest)?;
        let seconds = bytes as f64 / (TOP_BYTES_PER_SECOND * (1.0 - pressure).powi(2));
        *next = Some(turn + Duration::from_secs_f64(seconds.min(LONGEST_WAIT.as_secs_f64() / 4.0)));
        Some(turn)
    }
}

impl Replica {
    /// Waits until a write of this size may be proposed. It refuses well within the call's `limit`, whose end would
    /// leave the client in doubt.
    pub(super) async fn admit(&self, bytes: usize, limit: Duration) -> Result<()> {
        if self.host.node.is_disk_full() || self.machine.signals.is_follower_disk_full() {
            let id = self.id();
            return Err(Error::unavailable(format!("a server of region {id} has a full disk: see 'terrace status'")));
        }
        let (patience, mut started) = (LONGEST_WAIT.min(limit / 2), None);
        loop {
            let node = node_pressure(&self.host.engine).max(self.machine.signals.follower_pressure());
            let pressure = node.max(ramp(self.view().level0_runs() as f64, LEVEL0_RUNS));
            if pressure == 0.0 {
                return Ok(());
            }
            self.host.squeezed.notify_one();
            let now = Instant::now();
            let latest = *started.get_or_insert(now) + patience;
            if let Some(turn) = (pressure < 1.0).then(|| self.throttle.reserve(bytes, pressure, now, latest)).flatten()
            {
                if turn > now {
                    sleep_until(turn).await;
                }
                return Ok(());
            }
            if now >= latest {
                let behind = if node == pressure { "flushed" } else { "compacted" };
                return Err(Error::unavailable(format!(
                    "region {} is written faster than it can be {behind}",
                    self.id()
                )));
            }
            sleep(patience / 50).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_falls_gradually_and_the_queue_is_bounded() {
        let admitted = |pressure| {
            let (throttle, now) = (Throttle::default(), Instant::now());
            std::iter::from_fn(|| throttle.reserve(1 << 16, pressure, now, now + LONGEST_WAIT)).count()
        };
        let counts = [0.01, 0.25, 0.5, 0.75, 0.9, 0.999].map(admitted);
        assert!(counts.is_sorted_by(|more, fewer| more > fewer), "{counts:?}");
        assert_eq!((counts[2], counts[5]), (513, 5));
    }
}
