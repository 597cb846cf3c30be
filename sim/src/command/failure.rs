//! A run that has failed: its kind, cutting it down, and its description.

use std::fmt::Write;
use std::io;
use std::path::Path;

use super::case::Case;
use super::report::Report;
use super::shrink::shrink;
use crate::isolation::Failure;

/// A message starts with what has gone wrong, and goes on with details that differ from run to run.
const KIND_WORDS: usize = 8;
/// How much of the trace is printed beside its outline.
const TAIL_LINES: usize = 100;

pub(super) struct FailedRun {
    pub case: Case,
    pub report: Report,
}

impl FailedRun {
    /// Equal for failures that probably have one cause. It can be a file's name.
    pub fn kind(&self) -> String {
        self.report.failure.as_ref().map(kind).unwrap_or_default()
    }

    /// Looks for a run with fewer faults that fails in the same way.
    pub fn shrink(&mut self, max_runs: usize) -> io::Result<()> {
        let wanted = self.kind();
        shrink(self.report.begun.clone(), max_runs, |faults| {
            let mut case = Case { only: Some(faults.to_vec()), ..self.case.clone() };
            let report = case.run_in_child()?;
            if report.failure.as_ref().is_none_or(|failure| kind(failure) != wanted) {
                return Ok(None);
            }
            // A fault changes nothing before it has begun.
            case.only = Some(report.begun.clone());
            *self = Self { case, report };
            Ok(self.case.only.clone())
        })
        .map(drop)
    }

    pub fn describe(&self, with_whole_trace: bool) -> String {
        let (Report { failure, begun, trace, .. }, seed) = (&self.report, self.case.seed);
        let mut text = format!("=== seed {seed} has failed\n");
        let tail = if with_whole_trace { 0 } else { trace.len().saturating_sub(TAIL_LINES) };
        for (at, line) in trace.iter().enumerate().filter(|(at, line)| *at >= tail || line.is_heading) {
            if at == tail && tail > 0 {
                writeln!(text, "--- every line from here on").ok();
            }
            writeln!(text, "{line}").ok();
        }
        let message = failure.as_ref().map_or("", |failure| &failure.message);
        let arguments = Case { wants_trace: false, ..self.case.clone() }.arguments().join(" ");
        writeln!(text, "=== seed {seed} has failed after {} faults: {message}", begun.len()).ok();
        writeln!(text, "Replay it, with --trace for the whole trace:").ok();
        writeln!(text, "    cargo run --profile sim -p terrace-sim -- {arguments}").ok();
        text
    }

    pub fn save(&self, directory: &Path) -> io::Result<()> {
        let directory = directory.join(self.kind());
        let path = directory.join(format!("{}.txt", self.case.seed));
        std::fs::create_dir_all(&directory)
            .and_then(|()| std::fs::write(&path, self.describe(true)))
            .map_err(|error| io::Error::other(format!("cannot write {}: {error}", path.display())))
    }
}

/// The place of the panic, and the first words of its message that have no digit.
fn kind(failure: &Failure) -> String {
    let place = failure.location.as_deref().and_then(|location| location.rsplit('/').next());
    let words = failure.message.lines().next().unwrap_or_default().split_whitespace().take(KIND_WORDS);
    let words = words.filter(|word| !word.contains(|letter: char| letter.is_ascii_digit()));
    let parts = place.into_iter().chain(words).flat_map(|word| word.split(|it: char| !it.is_ascii_alphanumeric()));
    // A key or a value can be long.
    parts.filter(|part| (1..=20).contains(&part.len())).take(KIND_WORDS + 3).collect::<Vec<_>>().join("-")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind_of(location: &str, message: &str) -> String {
        kind(&Failure { message: message.into(), location: Some(location.into()) })
    }

    #[test]
    fn failures_are_of_one_kind_if_only_their_numbers_and_details_differ() {
        let first = kind_of("sim/src/a.rs:7", "region 12 on server3 has lost a row: ada");
        assert_eq!(first, "a-rs-7-region-on-has-lost-a-row");
        assert_eq!(first, kind_of("sim/src/a.rs:7", "region 5 on server1 has lost a row: zoe"));
        assert_ne!(first, kind_of("sim/src/a.rs:8", "region 12 on server3 has lost a row: ada"));
        assert_ne!(first, kind_of("sim/src/a.rs:7", "region 12 on server3 has no leader"));
    }
}
