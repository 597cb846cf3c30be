//! Asking before data is destroyed.

use std::io::{self, IsTerminal, Write};

use super::{Failure, Result};

/// Whether there is a user to ask.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal()
}

/// Asks on a terminal. Without one it refuses, so scripts must pass `--yes`. `action` completes "this would ...".
pub fn confirm(action: &str) -> Result {
    if !is_interactive() {
        return Err(Failure::usage(format!("this would {action}: add --yes to go ahead")));
    }
    confirm_on_terminal(action)
}

/// Asks on a terminal. Without one it succeeds, so scripts need no `--yes`.
pub fn confirm_on_terminal(action: &str) -> Result {
    if !is_interactive() {
        return Ok(());
    }
    write!(io::stderr(), "This will {action}. Go ahead? [y/N] ")?;
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer).is_ok() && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        return Ok(());
    }
    Err(Failure::failed("not confirmed, and nothing was changed"))
}
