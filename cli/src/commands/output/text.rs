//! Notes, progress lines, and numbers in words.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A progress line on standard error. It shows only on a terminal, and is cleared when dropped.
pub fn progress(template: &str, length: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("templates are constants");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(120));
    }
    bar
}

/// A progress line for work of unknown length. `doing` is a present participle, such as "splitting".
pub fn spinner(doing: &'static str) -> ProgressBar {
    progress("{spinner} {msg} ({elapsed})", None).with_message(doing)
}

/// Shows a [`spinner`] until `work` is done.
pub async fn with_spinner<T>(doing: &'static str, work: impl Future<Output = T>) -> T {
    let _shown = spinner(doing);
    work.await
}

/// Prints a line that begins with `note:` on standard error.
pub fn note(text: &str) {
    writeln!(io::stderr(), "note: {text}").ok();
}

/// Such as "1 row" or "2 rows".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A measured time, rounded for reading.
pub fn format_elapsed(time: Duration) -> String {
    match time.as_micros() {
        micros @ ..1000 => format!("{micros} µs"),
        1000..1_000_000 => format!("{:.1} ms", time.as_secs_f64() * 1e3),
        _ => format!("{:.1} s", time.as_secs_f64()),
    }
}
