//! Runs the fault harness.

use std::env;
use std::path::Path;
use std::time::Duration;

use terrace_common::text::parse_duration;
use terrace_env::random::random_id;
use terrace_tests::{Fault, FaultRun, Report};

use crate::BINARY;

/// Coverage takes seconds on an idle machine, so this only ends a round that never gets it.
const COVERAGE_TIMEOUT: Duration = Duration::from_mins(3);
/// The least that the clients must complete for each fault. The run in `docs/reliability.md` had 77 operations and 13
/// links for each, and a fifth of that leaves room for a busy machine.
const MIN_OPERATIONS_PER_FAULT: u64 = 15;
const MIN_LINKS_PER_FAULT: u64 = 2;
const OPERATIONS: [&str; 7] = ["get", "stale get", "scanned row", "put", "delete", "increment", "check-and-mutate"];
/// The faults that can miss, such as a failed sync on a server that does not sync in time.
const MAY_MISS: [Fault; 5] =
    [Fault::Pause, Fault::FailedSync, Fault::FlippedBit, Fault::DamagedLog, Fault::StaleDirectory];

fn fault_run(name: &str, faults: &[Fault]) -> FaultRun {
    let given = env::var("TERRACE_SEED").ok().map(|seed| seed.parse().expect("TERRACE_SEED is a number"));
    let seed = given.unwrap_or_else(|| random_id() >> 16);
    // Runs with different given seeds may run side by side, so each gets its own directory.
    let directory = given.map_or_else(|| name.to_owned(), |seed| format!("{name}-{seed}"));
    let log_dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(directory);
    FaultRun {
        seed,
        duration: Duration::ZERO,
        faults: faults.to_vec(),
        coverage_timeout: None,
        planted: None,
        namespaces: false,
        s3: false,
        log_dir,
    }
}

/// One round, unless `TERRACE_DURATION` asks for more.
#[tokio::test]
async fn mixed() {
    let duration = env::var("TERRACE_DURATION").map_or(Duration::ZERO, |time| parse_duration(&time).unwrap());
    let namespaces = env::var_os("TERRACE_NAMESPACES").is_some();
    let s3 = env::var_os("TERRACE_S3_MODEL").is_some();
    let named = |name| Fault::ALL.into_iter().find(|fault| format!("{fault:?}") == name).expect("no such fault");
    let deck = env::var("TERRACE_DECK").ok();
    let faults = deck.as_ref().map_or(Fault::ALL.to_vec(), |names| names.split(',').map(named).collect());
    let report =
        FaultRun { duration, namespaces, s3, coverage_timeout: Some(COVERAGE_TIMEOUT), ..fault_run("mixed", &faults) }
            .run(BINARY)
            .await;
    println!("{report}");
    assert!(report.findings.is_empty(), "the run has failed");
    assert_enough_work(&report, &faults);
}

/// A run in which the faults missed, or the clients were stuck, would find nothing and prove nothing.
fn assert_enough_work(report: &Report, faults: &[Fault]) {
    for fault in faults.iter().filter(|fault| !MAY_MISS.contains(fault)) {
        let count = report.faults.get(&format!("{fault:?}")).copied().unwrap_or(0);
        assert!(count >= report.rounds, "{fault:?} took effect {count} times in {} rounds", report.rounds);
    }
    let injected = report.rounds * faults.len() as u64;
    let answered = report.operations.values().sum::<u64>() - report.in_doubt;
    assert!(answered >= injected * MIN_OPERATIONS_PER_FAULT, "only {answered} operations were answered");
    assert!(report.links >= injected * MIN_LINKS_PER_FAULT, "only {} links were written", report.links);
    // A short list of faults may be over before the rarest operation is drawn.
    if injected >= Fault::ALL.len() as u64 {
        for kind in OPERATIONS {
            assert!(report.operations.contains_key(kind), "no {kind} was checked");
        }
    }
}

#[tokio::test]
async fn a_round_that_has_not_put_the_cluster_to_work_fails() {
    let report = FaultRun { coverage_timeout: Some(Duration::ZERO), ..fault_run("idle", &[]) }.run(BINARY).await;
    assert!(report.findings.iter().any(|finding| finding.contains("no promotion")), "{report}");
}
