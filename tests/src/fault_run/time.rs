//! The harness's own clock, which faults never change.

use std::time::{Duration, Instant};

use tokio::time::sleep;

/// How often a condition is polled. Faults last half a second or more, so this adds little to them.
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub(super) fn true_time_ms() -> u64 {
    std::time::SystemTime::now().duration_since(std::time::UNIX_EPOCH).unwrap().as_millis() as u64
}

/// Waits until `is_done`, and returns false if the time ran out first.
pub(super) async fn poll_until(timeout: Duration, is_done: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while !is_done() {
        if started.elapsed() >= timeout {
            return false;
        }
        sleep(POLL_INTERVAL).await;
    }
    true
}

/// Prints a line with the time of day in UTC, so that it can be matched with the servers' logs.
pub(super) fn log_line(line: &str) {
    let ms = true_time_ms();
    eprintln!("{:02}:{:02}:{:02}.{:03} {line}", ms / 3_600_000 % 24, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000);
}
