//! A clock that slows down when the machine is busy.
//!
//! The cluster tests use real sockets and a real log thread, and the code under test has timeouts of a second or so. On
//! the real clock, a test that gets too little CPU time would see leaders step down and transfers fail. Tokio's paused
//! clock alone would not do either: it jumps to the next timer whenever all tasks wait, even for a socket or a thread.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Small beside the shortest timeout, so that every timeout spans hundreds of turns of the runtime.
const STEP: Duration = Duration::from_millis(2);

/// Advances the paused clock of a current-thread runtime by [`STEP`] at a time, until the guard is dropped. A step
/// waits both for as much real time and for the runtime to have had a turn, so time in which the test did not run is
/// not counted.
pub fn drive_paused_clock() -> DropGuard {
    let (sender, mut steps) = mpsc::channel(1);
    // Tokio does not advance a paused clock by itself while a blocking task is running.
    tokio::task::spawn_blocking(move || {
        while sender.blocking_send(()).is_ok() {
            std::thread::sleep(STEP);
        }
    });
    let stop = CancellationToken::new();
    tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
        while steps.recv().await.is_some() {
            tokio::time::advance(STEP).await;
        }
    }));
    stop.drop_guard()
}
