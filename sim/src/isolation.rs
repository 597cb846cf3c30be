//! Gives a simulation an operating system process of its own.
//!
//! Tokio and other libraries keep counters in static variables, which would make a run depend on the runs before it. A
//! fresh process also frees what killed servers have leaked, and can be ended if it hangs.

#![allow(clippy::disallowed_methods, reason = "this module is outside the simulation")]

use std::backtrace::{Backtrace, BacktraceStatus};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use terrace_env::sim;
use terrace_telemetry::events;

use crate::{trace, watchdog};

/// Set in the process that [`scenario`] starts.
const CHILD_VARIABLE: &str = "TERRACE_SCENARIO_CHILD";
/// The child prints this last, which tells a test that has passed from one that was not run.
const PASSED: &str = "the scenario has passed";
/// A scenario passes with any seed. This one is used unless `TERRACE_SEED` is set, so that CI gives the same result each time.
const DEFAULT_SEED: u64 = 1;
/// The simulation's thread polls all tasks, whose frames are large in a debug build.
const STACK_BYTES: usize = 64 << 20;
/// How much of the trace a failure prints.
const TRACE_TAIL_LINES: usize = 200;

/// Why a simulation has ended early.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub message: String,
    /// The file and line of a panic.
    pub location: Option<String>,
}

/// Runs `main` in a simulation, which must be the only one in this process.
///
/// Any panic, also in a server's task, prints the end of the trace and exits the process with status 101. So does a hang.
pub fn simulate<T, F>(seed: u64, main: impl FnOnce() -> F + Send + 'static) -> T
where
    T: Send + 'static,
    F: Future<Output = T> + 'static,
{
    let print = move |_| {
        trace::print_tail(TRACE_TAIL_LINES);
        eprintln!("TERRACE_SEED={seed}");
    };
    simulate_reporting(seed, print, main)
}

/// Like [`simulate`], but a failure calls `report` before the process exits.
pub(crate) fn simulate_reporting<T, F>(
    seed: u64,
    report: impl Fn(Failure) + Send + Sync + 'static,
    main: impl FnOnce() -> F + Send + 'static,
) -> T
where
    T: Send + 'static,
    F: Future<Output = T> + 'static,
{
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    assert!(!HAS_RUN.swap(true, Relaxed), "a process runs only one simulation");
    let fail = Arc::new(move |failure: Failure| {
        let place = failure.location.as_ref().map(|location| format!(" at {location}")).unwrap_or_default();
        trace::record(format_args!("FAILED{place}: {}", failure.message));
        report(failure);
        std::process::exit(101)
    });
    let on_panic = fail.clone();
    std::panic::set_hook(Box::new(move |panic| {
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            eprintln!("{backtrace}");
        }
        on_panic(Failure {
            message: panic.payload_as_str().unwrap_or("a panic without a message").to_owned(),
            location: panic.location().map(|at| format!("{}:{}", at.file(), at.line())),
        })
    }));
    std::thread::spawn(move || fail(Failure { message: watchdog::wait_for_hang().to_owned(), location: None }));
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
        #[cfg(target_os = "linux")]
        crate::system_calls::replace_on_this_thread(seed);
        trace::collect_logs();
        sim::run(seed, async {
            watchdog::beat();
            tokio::spawn(events::summarize_forever());
            main().await
        })
    });
    thread.unwrap().join().unwrap()
}

/// Runs the body of the calling `#[test]` in a simulation. It starts the test executable again, for that test alone.
pub fn scenario<F: Future<Output = ()> + 'static>(body: impl FnOnce() -> F + Send + 'static) {
    if std::env::var_os(CHILD_VARIABLE).is_some() {
        let seed = std::env::var("TERRACE_SEED").map(|seed| seed.parse().expect("TERRACE_SEED is a number"));
        simulate(seed.unwrap_or(DEFAULT_SEED), body);
        return println!("{PASSED}");
    }
    let thread = std::thread::current();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([thread.name().expect("a test's thread has its name"), "--exact", "--include-ignored", "--nocapture"]);
    let output = command.env(CHILD_VARIABLE, "1").stdin(Stdio::null()).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    print!("{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && printed.contains(PASSED), "the scenario has failed: {}", output.status);
}
