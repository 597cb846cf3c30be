//! How results look.

mod grid;
mod rows;

use std::io::{self, Write};
use std::time::Duration;

pub use grid::Grid;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub use rows::{JsonRows, RowPrinter};

/// A progress line on standard error. It shows only on a terminal, and is wiped when dropped.
pub fn progress(template: &str, length: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("templates are constants");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    bar
}

/// Shows that `work` is going on.
pub async fn waiting<T>(doing: &'static str, work: impl Future<Output = T>) -> T {
    let _shown = progress("{spinner} {msg} ({elapsed})", None).with_message(doing);
    work.await
}

/// A remark on standard error.
pub fn note(remark: &str) {
    writeln!(io::stderr(), "note: {remark}").ok();
}

/// Such as "1 row" or "2 rows".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A measured time, rounded for reading.
pub fn brief_time(time: Duration) -> String {
    match time.as_micros() {
        micros @ ..1000 => format!("{micros} µs"),
        1000..1_000_000 => format!("{:.1} ms", time.as_secs_f64() * 1e3),
        _ => format!("{:.1} s", time.as_secs_f64()),
    }
}
