//! One run of one seed, in a process of its own.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::process::{Command, Stdio};
use std::sync::Arc;

use terrace_env::sim;

use super::report::Report;
use crate::isolation::{Failure, simulate_reporting};
use crate::run::{self, Selection};
use crate::{trace, watchdog};

/// Begins the line of a child's output that has its report.
const REPORT_PREFIX: &str = "report: ";

/// All that decides a run, apart from the code.
#[derive(Clone)]
pub(super) struct Case {
    pub seed: u64,
    /// `None` for all faults.
    pub only: Option<Vec<usize>>,
    pub plant: Option<String>,
    pub wants_trace: bool,
}

impl Case {
    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = vec!["--seed".to_owned(), self.seed.to_string()];
        if let Some(bug) = &self.plant {
            arguments.extend(["--plant".to_owned(), bug.clone()]);
        }
        if let Some(only) = &self.only {
            arguments.push("--only".to_owned());
            let numbers: Vec<_> = only.iter().map(usize::to_string).collect();
            arguments.extend((!numbers.is_empty()).then(|| numbers.join(",")));
        }
        arguments.extend(self.wants_trace.then(|| "--trace".to_owned()));
        arguments
    }

    pub fn run_in_child(&self) -> io::Result<Report> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--child").args(self.arguments()).stdin(Stdio::null()).stderr(Stdio::inherit());
        if !self.wants_trace {
            command.env("RUST_BACKTRACE", "0");
        }
        let output = command.output().map_err(|error| io::Error::other(format!("cannot start a run: {error}")))?;
        let mut report = None;
        for line in String::from_utf8_lossy(&output.stdout).lines() {
            match line.strip_prefix(REPORT_PREFIX) {
                Some(json) => report = serde_json::from_str(json).ok(),
                None => println!("{line}"),
            }
        }
        Ok(report.unwrap_or_else(|| {
            let message = format!("the process has ended without a report, with {}", output.status);
            Report { failure: Some(Failure { message, location: None }), ..Report::default() }
        }))
    }

    /// The child's side of [`Self::run_in_child`].
    pub fn run_here(self) {
        let selection = Arc::new(Selection::new(self.only));
        let on_failure = {
            let selection = selection.clone();
            move |failure| print(Report { failure: Some(failure), begun: selection.begun(), ..Report::default() }, true)
        };
        let report = simulate_reporting(self.seed, on_failure, async move || {
            self.plant.iter().for_each(|bug| sim::plant(bug));
            let tally = run::run(selection.clone()).await;
            Report {
                begun: selection.begun(),
                faults: tally.faults.into_iter().map(|(kind, count)| (format!("{kind:?}"), count)).collect(),
                counters: tally.counters,
                rare_states: sim::rare_states().into_iter().map(|(name, count)| (name.to_owned(), count)).collect(),
                simulated: sim::now(),
                hash: sim::fingerprint(),
                ..Report::default()
            }
        });
        print(report, self.wants_trace);
    }
}

/// Completes the report from the trace, and prints it.
fn print(mut report: Report, with_trace: bool) {
    trace::with_lines(|lines| {
        let mut hasher = DefaultHasher::new();
        (report.hash, lines).hash(&mut hasher);
        report.hash = hasher.finish();
        report.simulated = lines.iter().map(|line| line.at).fold(report.simulated, Ord::max);
        if with_trace {
            report.trace = lines.to_vec();
        }
    });
    report.cpu = watchdog::cpu_time();
    println!("{REPORT_PREFIX}{}", serde_json::to_string(&report).expect("a report has only strings as keys"));
}
