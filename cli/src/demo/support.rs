//! Printing and waiting, which all steps of the demo do.

use std::io::{self, Write};
use std::time::Duration;

use terrace_env::time::Instant;

use crate::commands::{Failure, Result};

/// The longest that the demo waits for anything. A few seconds are enough, unless the machine is very busy.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

pub fn print_line(line: impl std::fmt::Display) -> Result {
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// Calls `poll` until it returns a value. `what` completes "gave up waiting for ...".
pub async fn wait_until<T>(what: &str, mut poll: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    while started.elapsed() < WAIT_TIMEOUT {
        if let Some(found) = poll().await? {
            return Ok(found);
        }
        terrace_env::time::sleep(Duration::from_millis(50)).await;
    }
    Err(Failure::failed(format!("gave up waiting for {what}")))
}
