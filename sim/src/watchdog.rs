//! Ends a simulation that hangs.
//!
//! It goes by CPU time and not by real time, so a busy machine does not set it off.

#![allow(clippy::disallowed_methods, reason = "this module is outside the simulation")]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use terrace_env::sim::after;

/// The simulated time between two signs of life.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The real time between two looks at the simulation.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Far more than a simulated second takes in a debug build, even one with a check of all histories.
const MAX_CPU_BETWEEN_HEARTBEATS: Duration = Duration::from_secs(60);
/// Ends a simulation that waits for something without a timeout.
const MAX_CPU: Duration = Duration::from_mins(10);
/// A thread that can run gets some CPU time while the watchdog is scheduled this often, however busy the machine is.
const MAX_IDLE_POLLS: u32 = 20;
/// Less than this is the error of reading two clocks in turn.
const MIN_CPU_USE: Duration = Duration::from_millis(1);

static HEARTBEATS: AtomicU64 = AtomicU64::new(0);

/// The simulation calls this once, and it then repeats.
pub(crate) fn beat() {
    HEARTBEATS.fetch_add(1, Relaxed);
    after(HEARTBEAT, beat);
}

/// Returns only if the simulation hangs, and says how.
pub(crate) fn wait_for_hang() -> &'static str {
    let mut progress = Progress::default();
    loop {
        std::thread::sleep(POLL_INTERVAL);
        let cpu = cpu_time().saturating_sub(read(ClockId::ThreadCPUTime));
        if let Some(hang) = progress.observe(HEARTBEATS.load(Relaxed), cpu) {
            return hang;
        }
    }
}

/// The CPU time of this process.
pub(crate) fn cpu_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().expect("a CPU time is not negative")
}

#[derive(Default)]
struct Progress {
    heartbeats: u64,
    cpu_at_heartbeat: Duration,
    cpu_before_idling: Duration,
    idle_polls: u32,
}

impl Progress {
    fn observe(&mut self, heartbeats: u64, cpu: Duration) -> Option<&'static str> {
        if heartbeats != self.heartbeats {
            (self.heartbeats, self.cpu_at_heartbeat) = (heartbeats, cpu);
        }
        self.idle_polls += 1;
        if cpu >= self.cpu_before_idling + MIN_CPU_USE {
            (self.cpu_before_idling, self.idle_polls) = (cpu, 0);
        }
        if self.idle_polls >= MAX_IDLE_POLLS {
            Some("the simulation's thread is blocked, as by a lock that a suspended coroutine holds")
        } else if cpu.saturating_sub(self.cpu_at_heartbeat) > MAX_CPU_BETWEEN_HEARTBEATS {
            Some("a task computes, and the simulated time stands still")
        } else {
            (cpu > MAX_CPU).then_some("the simulation does not end")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What an hour of polls finds, if the heartbeats and the milliseconds of CPU time grow so with each.
    fn first_finding(heartbeats: u64, cpu_ms: u64) -> Option<&'static str> {
        let mut progress = Progress::default();
        (0..3600).find_map(|poll| progress.observe(poll * heartbeats, Duration::from_millis(poll * cpu_ms)))
    }

    #[test]
    fn a_simulation_that_is_starved_of_cpu_time_does_not_hang() {
        assert_eq!(first_finding(0, 1), None);
    }

    #[test]
    fn each_kind_of_hang_is_named() {
        assert!(first_finding(0, 0).unwrap().contains("blocked"));
        assert!(first_finding(0, 1000).unwrap().contains("stands still"));
        assert!(first_finding(1, 1000).unwrap().contains("does not end"));
    }
}
