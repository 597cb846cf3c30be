//! The trace of a simulation: all hosts' log lines and the harness's own, in the order in which they happened.

use std::fmt::{self, Write};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_env::sim::{Process, now};
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// The servers' own default, without `TERRACE_LOG`.
const DEFAULT_LOG_FILTER: &str = "warn,terrace::event=info,openraft=off,h2=off";

static LINES: Mutex<Vec<Line>> = Mutex::new(Vec::new());

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Line {
    pub at: Duration,
    /// Empty for a line from outside any process.
    pub host: String,
    pub text: String,
    /// Whether it belongs to the outline of the run, which a failure prints in full.
    pub is_heading: bool,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:>11.6} {:<8} {}", self.at.as_secs_f64(), self.host, self.text)
    }
}

/// Adds a line, with the time and the host that is running.
pub fn record(text: impl fmt::Display) {
    push(text.to_string(), false);
}

/// Adds a line to the trace and to its outline: the plan, the stages of the run, and the faults.
pub fn heading(text: impl fmt::Display) {
    push(text.to_string(), true);
}

fn push(text: String, is_heading: bool) {
    let host = Process::current().map(|process| process.host().name().to_owned()).unwrap_or_default();
    let line = Line { at: now(), host, text, is_heading };
    LINES.lock().push(line);
}

/// Calls `read` with the lines so far. It must not log.
pub fn with_lines<T>(read: impl FnOnce(&[Line]) -> T) -> T {
    read(&LINES.lock())
}

pub(crate) fn print_tail(count: usize) {
    with_lines(|lines| lines[lines.len().saturating_sub(count)..].iter().for_each(|line| eprintln!("{line}")));
}

/// Sends the log lines that `TERRACE_LOG` selects to the trace.
pub(crate) fn collect_logs() {
    let filter = std::env::var("TERRACE_LOG").unwrap_or_else(|_| DEFAULT_LOG_FILTER.into());
    let filter: Targets = filter.parse().expect("TERRACE_LOG is a list of TARGET=LEVEL");
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(filter).with(Recorder)).unwrap();
}

struct Recorder;

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &Event, _: Context<S>) {
        let mut text = Text(format!("{} {}:", event.metadata().level(), event.metadata().target()));
        event.record(&mut text);
        record(text.0);
    }
}

struct Text(String);

impl Visit for Text {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => write!(self.0, " {value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        }
        .ok();
    }
}
