//! Polling with a timeout, which tests use in place of sleeping.

use std::time::Duration;

use terrace_env::time::{Instant, sleep};

/// How long a test waits for anything, in simulated time.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

/// Waits until `attempt` succeeds. Its error says what is still wrong.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T, String>) -> T {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(found) => return found,
            Err(wrong) => assert!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}: {wrong}"),
        }
        sleep((started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(200))).await;
    }
}

/// Waits until `holds` returns true.
pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(()).ok_or_else(|| "it did not happen".to_owned())).await;
}
