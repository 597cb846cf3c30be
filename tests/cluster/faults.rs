//! The fault harness, and the proof that it can fail.

use std::env;
use std::path::Path;
use std::time::Duration;

use terrace_common::text::parse_duration;
use terrace_env::random::random_id;
use terrace_tests::{Fault, Trial};

use crate::BINARY;

/// Coverage takes seconds on an idle machine, so this only ends a round that never gets it.
const COVERAGE_TIMEOUT: Duration = Duration::from_mins(3);

fn trial(name: &str, faults: &[Fault]) -> Trial {
    let given = env::var("TERRACE_SEED").ok().map(|seed| seed.parse().expect("TERRACE_SEED is a number"));
    let seed = given.unwrap_or_else(|| random_id() >> 16);
    // Trials with seeds of their own may run side by side.
    let folder = given.map_or_else(|| name.to_owned(), |seed| format!("{name}-{seed}"));
    let evidence = Path::new(env!("CARGO_TARGET_TMPDIR")).join(folder);
    Trial {
        seed,
        duration: Duration::ZERO,
        faults: faults.to_vec(),
        coverage_timeout: None,
        planted: None,
        namespaces: false,
        evidence,
    }
}

/// One round, unless `TERRACE_DURATION` asks for more.
#[tokio::test]
async fn mixed() {
    let duration = env::var("TERRACE_DURATION").map_or(Duration::ZERO, |time| parse_duration(&time).unwrap());
    let namespaces = env::var_os("TERRACE_NAMESPACES").is_some();
    let named = |name| Fault::ALL.into_iter().find(|fault| format!("{fault:?}") == name).expect("no such fault");
    let deck = env::var("TERRACE_DECK").ok();
    let faults = deck.as_ref().map_or(Fault::ALL.to_vec(), |names| names.split(',').map(named).collect());
    let report = Trial { duration, namespaces, coverage_timeout: Some(COVERAGE_TIMEOUT), ..trial("mixed", &faults) }
        .run(BINARY)
        .await;
    println!("{report}");
    assert!(report.findings.is_empty(), "the trial has failed");
    assert!(!report.operations.is_empty() && report.links > 0, "the clients have got nothing done");
}

#[tokio::test]
async fn a_round_that_has_not_put_the_cluster_to_work_fails() {
    let report = Trial { coverage_timeout: Some(Duration::ZERO), ..trial("idle", &[]) }.run(BINARY).await;
    assert!(report.findings.iter().any(|finding| finding.contains("no promotion")), "{report}");
}

/// Deals the faults that bring the bug out until it is found, which mostly takes one round. A bug may first break
/// something else, and the trial is then begun again.
async fn catches(bug: &'static str, faults: &[Fault], as_one_of: &[&str]) {
    for _ in 0..3 {
        let trial = Trial { planted: Some(bug), duration: Duration::from_mins(3), ..trial(bug, faults) };
        let report = trial.run(BINARY).await;
        println!("{report}");
        assert!(!report.findings.is_empty(), "the bug has gone unnoticed");
        if as_one_of.iter().any(|words| report.findings.iter().any(|finding| finding.contains(words))) {
            return;
        }
    }
    panic!("the bug has never been found as any of {as_one_of:?}");
}

#[tokio::test]
async fn a_planted_skipped_sync_is_caught() {
    catches("skipped-sync", &[Fault::PowerLoss], &["not linearizable", "a link is broken"]).await;
}

#[tokio::test]
async fn a_planted_stale_read_is_caught() {
    catches("stale-read", &[Fault::Isolation; 2], &["not linearizable", "a link is broken"]).await;
}

#[tokio::test]
async fn a_planted_repeated_increment_is_caught() {
    catches("repeated-write", &[Fault::LostReplies; 2], &["not linearizable"]).await;
}

#[tokio::test]
async fn a_planted_early_deletion_is_caught() {
    catches("early-deletion", &[Fault::Kill; 2], &["missing from the store"]).await;
}
