//! Whether a table's history reaches back to where a change stream stands. Masters and region servers refuse alike.

use std::time::Duration;

use terrace_common::text::{escape, format_duration, format_moment, quote};
use terrace_common::{Error, History, Result};

/// A stream may stand a tenth of the history before its start, and at most this long. Otherwise one that begins at that
/// start would be too old a moment later. If a change is really missing, its number shows that.
const MAX_GRACE_MS: u64 = 60_000;

pub fn require_history(table: &str, history: History) -> Result<()> {
    if history.is_on() {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "table {} keeps no history, which a change stream needs: turn it on with 'terrace table alter {} --history 1d'",
        quote(table),
        escape(table)
    )))
}

/// Fails if changes after `at_ms` may have been given up. `what` has that time, such as "the token".
pub fn check_reach(table: &str, history: History, what: &str, at_ms: u64, now_ms: u64) -> Result<()> {
    let earliest_ms = |now_ms| history.earliest_ms(now_ms).unwrap_or(now_ms);
    if at_ms >= earliest_ms(now_ms.saturating_sub(MAX_GRACE_MS.min(history.length_ms / 10))) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{what} is too old: it is of {}, which is older than the history of table {}. That is {} long, and begins at {}",
        format_moment(at_ms),
        quote(table),
        format_duration(Duration::from_millis(history.length_ms)),
        format_moment(earliest_ms(now_ms)),
    )))
}
