mod cluster;
mod data_dir;
mod idle;
mod journal;
mod log;
mod members;
mod network;
mod replication;
mod single;
mod wire;

use std::time::Duration;

use terrace_env::time::{Instant, sleep};

/// Far longer than anything should take, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(40);

async fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(())).await;
}
