//! Runs seeds side by side until the command's limit is reached.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::arguments::Arguments;
use super::case::Case;
use super::failure::FailedRun;
use super::report::Report;
use super::summary::Summary;
use crate::isolation::Failure;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

struct Sweep<'a> {
    arguments: &'a Arguments,
    first_seed: u64,
    started: Instant,
    seeds_started: AtomicU64,
    is_stopping: AtomicBool,
    last_progress: Mutex<Instant>,
    summary: Mutex<Summary>,
}

/// Returns whether all has passed.
pub(super) fn run(arguments: &Arguments) -> io::Result<bool> {
    // Short enough to type.
    let first_seed = arguments.first_seed.unwrap_or_else(|| terrace_env::random::random_id() >> 32);
    if arguments.seed.is_empty() {
        println!("running seeds from {first_seed} on");
    }
    let sweep = Sweep {
        arguments,
        first_seed,
        started: Instant::now(),
        seeds_started: 0.into(),
        is_stopping: false.into(),
        last_progress: Instant::now().into(),
        summary: Mutex::default(),
    };
    let jobs = arguments.jobs.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    std::thread::scope(|scope| {
        let work = || sweep.work().inspect_err(|_| sweep.is_stopping.store(true, Relaxed));
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker has panicked"))
    })?;
    let summary = sweep.summary.into_inner();
    print!("{summary}");
    Ok(summary.has_passed())
}

impl Sweep<'_> {
    fn work(&self) -> io::Result<()> {
        while let Some(seed) = self.next_seed() {
            let case = self.arguments.case(seed);
            let mut report = case.run_in_child()?;
            if self.arguments.check_determinism && case.run_in_child()?.hash != report.hash {
                report = explain_difference(&case)?;
            }
            self.summary.lock().add(&report);
            if report.failure.is_some() {
                self.handle_failure(FailedRun { case, report })?;
            } else if !self.arguments.seed.is_empty() {
                let trace: String = report.trace.iter().map(|line| format!("{line}\n")).collect();
                println!("{trace}seed {seed} has passed, with the hash {:016x}", report.hash);
            }
            let mut last_progress = self.last_progress.lock();
            if last_progress.elapsed() >= PROGRESS_INTERVAL {
                *last_progress = Instant::now();
                eprintln!("after {} s: {}", self.started.elapsed().as_secs(), self.summary.lock().totals());
            }
        }
        Ok(())
    }

    fn next_seed(&self) -> Option<u64> {
        let Arguments { seed, seeds, duration, faults, .. } = self.arguments;
        let index = self.seeds_started.fetch_add(1, Relaxed);
        let is_over = self.is_stopping.load(Relaxed)
            || seeds.is_some_and(|limit| index >= limit)
            || duration.is_some_and(|limit| index > 0 && self.started.elapsed() >= limit)
            || faults.is_some_and(|limit| self.summary.lock().faults() >= limit);
        match seed.as_slice() {
            _ if is_over => None,
            [] => Some(self.first_seed.wrapping_add(index)),
            listed => listed.get(index as usize).copied(),
        }
    }

    fn handle_failure(&self, mut failed: FailedRun) -> io::Result<()> {
        let (seed, kind, arguments) = (failed.case.seed, failed.kind(), self.arguments);
        self.is_stopping.fetch_or(!arguments.keep_going, Relaxed);
        eprintln!("seed {seed} has failed after {:.0?}, as {kind}", self.started.elapsed());
        if self.summary.lock().add_failure(kind, seed) {
            failed.shrink(arguments.shrink_runs())?;
            print!("{}", failed.describe(arguments.trace));
        }
        arguments.failures.iter().try_for_each(|directory| failed.save(directory))
    }
}

/// Runs a seed twice more, and reports a failure with the trace up to the first line that differs.
fn explain_difference(case: &Case) -> io::Result<Report> {
    let case = Case { wants_trace: true, ..case.clone() };
    let (mut trace, other) = (case.run_in_child()?.trace, case.run_in_child()?.trace);
    let detail = match trace.iter().zip(&other).position(|(line, other)| line != other) {
        Some(at) => {
            trace.truncate(at + 1);
            format!("in place of the last line, the other has: {}", other[at])
        }
        None => "two more had the same trace".to_owned(),
    };
    let message = format!("two runs of the same seed have differed, and {detail}");
    Ok(Report { failure: Some(Failure { message, location: None }), trace, ..Report::default() })
}
