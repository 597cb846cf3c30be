//! The event log: one structured line for each flush, compaction, election and the like.
//!
//! An event carries ids, counts, sizes and durations, and never a row key or a value. A node with a thousand regions
//! could log a thousand elections in a second, so each kind gets [`MAX_LINES_PER_WINDOW`] lines in each [`WINDOW`].
//! Further events of that kind are added up, and [`summarize_forever`] logs the totals as one line.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::time::sleep;
#[doc(hidden)]
pub use tracing;

/// The `tracing` target of every event, by which `TERRACE_LOG` can switch them off.
pub const TARGET: &str = "terrace::event";

/// A summary is at most this late, which is short enough to line it up with a scrape of the metrics.
pub(crate) const WINDOW: Duration = Duration::from_secs(10);
/// Enough for every event of a few dozen busy regions, while one kind adds at most about 100 MB of log a day.
const MAX_LINES_PER_WINDOW: u64 = 50;

static WINDOWS: Mutex<Windows> = Mutex::new(Windows(Vec::new()));

/// What has happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EventKind {
    Flush,
    Compaction,
    Election,
    Split,
    Merge,
    Move,
    SchemaChange,
    Drop,
    Stall,
    Sickness,
    Collection,
    Archive,
}

impl EventKind {
    /// The value of a line's `event` field.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flush => "flush",
            Self::Compaction => "compaction",
            Self::Election => "election",
            Self::Split => "split",
            Self::Merge => "merge",
            Self::Move => "move",
            Self::SchemaChange => "schema_change",
            Self::Drop => "drop",
            Self::Stall => "stall",
            Self::Sickness => "sickness",
            Self::Collection => "collection",
            Self::Archive => "archive",
        }
    }
}

/// Logs an event, or adds it to its kind's summary.
///
/// The kind is followed by `bytes` and `duration`, which a summary adds up, and then by fields in `tracing`'s syntax.
/// An event that has no size leaves `bytes` out.
///
/// ```
/// # let (size, took) = (1, std::time::Duration::ZERO);
/// terrace_telemetry::event!(Flush, bytes = size, duration = took, region = 7, files = 2);
/// ```
#[macro_export]
macro_rules! event {
    ($kind:ident, bytes = $bytes:expr, duration = $duration:expr, $($fields:tt)+) => {{
        let bytes: u64 = $bytes;
        $crate::event!(@log $kind, bytes, $duration, bytes, $($fields)+)
    }};
    ($kind:ident, duration = $duration:expr, $($fields:tt)+) => {
        $crate::event!(@log $kind, 0, $duration, $($fields)+)
    };
    (@log $kind:ident, $bytes:expr, $duration:expr, $($fields:tt)+) => {{
        let (kind, duration): (_, ::std::time::Duration) = ($crate::events::EventKind::$kind, $duration);
        if $crate::events::count(kind, $bytes, duration) {
            $crate::events::tracing::info!(
                target: $crate::events::TARGET,
                event = kind.name(),
                duration_ms = duration.as_millis() as u64,
                $($fields)+
            );
        }
    }};
}

/// Counts an event, and returns whether it gets a line of its own.
#[doc(hidden)]
pub fn count(kind: EventKind, bytes: u64, duration: Duration) -> bool {
    WINDOWS.lock().count(kind, bytes, duration)
}

/// Ends a window every [`WINDOW`]. A process runs this once.
pub async fn summarize_forever() {
    loop {
        sleep(WINDOW).await;
        summarize();
    }
}

/// Logs the totals of the events that got no line, and starts a new window. A process also calls this before it exits.
pub fn summarize() {
    let ended = WINDOWS.lock().end();
    for Window { kind, omitted, omitted_bytes, omitted_time, longest_omitted, .. } in ended {
        tracing::info!(
            target: TARGET,
            event = kind.name(),
            summarized = omitted,
            bytes = omitted_bytes,
            duration_ms = omitted_time.as_millis() as u64,
            max_duration_ms = longest_omitted.as_millis() as u64,
        );
    }
}

/// The current window of each kind that has had an event in it.
struct Windows(Vec<Window>);

#[derive(Debug, PartialEq, Eq)]
struct Window {
    kind: EventKind,
    logged: u64,
    omitted: u64,
    omitted_bytes: u64,
    omitted_time: Duration,
    longest_omitted: Duration,
}

impl Window {
    fn new(kind: EventKind) -> Self {
        let zero = Duration::ZERO;
        Self { kind, logged: 0, omitted: 0, omitted_bytes: 0, omitted_time: zero, longest_omitted: zero }
    }
}

impl Windows {
    fn count(&mut self, kind: EventKind, bytes: u64, duration: Duration) -> bool {
        let window = match self.0.iter().position(|window| window.kind == kind) {
            Some(index) => &mut self.0[index],
            None => self.0.push_mut(Window::new(kind)),
        };
        if window.logged < MAX_LINES_PER_WINDOW {
            window.logged += 1;
            return true;
        }
        window.omitted += 1;
        window.omitted_bytes = window.omitted_bytes.saturating_add(bytes);
        window.omitted_time = window.omitted_time.saturating_add(duration);
        window.longest_omitted = window.longest_omitted.max(duration);
        false
    }

    /// Starts new windows, and returns the old ones that omitted any event.
    fn end(&mut self) -> Vec<Window> {
        self.0.drain(..).filter(|window| window.omitted > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_kind_is_added_up_and_hides_no_other_kind() {
        let mut windows = Windows(Vec::new());
        let lines = (1..=1000).filter(|&ms| windows.count(EventKind::Flush, 10, Duration::from_millis(ms))).count();
        assert_eq!(lines, 50);
        assert!(windows.count(EventKind::Split, 0, Duration::ZERO));

        let summary = Window {
            kind: EventKind::Flush,
            logged: 50,
            omitted: 950,
            omitted_bytes: 9500,
            omitted_time: Duration::from_millis((51..=1000).sum()),
            longest_omitted: Duration::from_secs(1),
        };
        assert_eq!(windows.end(), [summary]);
        assert!(windows.count(EventKind::Flush, 10, Duration::ZERO));
        assert_eq!(windows.end(), []);
    }
}
