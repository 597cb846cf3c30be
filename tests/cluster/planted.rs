//! Shows that the fault harness catches planted bugs. These tests need a build with `sim/planted/bugs.patch`, which
//! `sim/planted/run` makes.

use std::path::Path;
use std::time::Duration;

use terrace_env::sim::test_seed;
use terrace_tests::{Fault, FaultRun};

const BINARY: &str = env!("CARGO_BIN_EXE_terrace");

/// Injects the faults that expose the bug until the harness finds it, which usually takes one round. The bug may first
/// show as a finding that is not in `as_one_of`, and the run is then repeated.
async fn catches(bug: &'static str, faults: &[Fault], as_one_of: &[&str]) {
    for _ in 0..3 {
        let fault_run = FaultRun {
            seed: test_seed(),
            duration: Duration::from_mins(3),
            faults: faults.to_vec(),
            coverage_timeout: None,
            planted: Some(bug),
            namespaces: false,
            s3: false,
            log_dir: Path::new(env!("CARGO_TARGET_TMPDIR")).join(bug),
        };
        let report = fault_run.run(BINARY).await;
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
