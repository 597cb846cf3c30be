//! `terrace bench store`, which starts a cluster of its own.

use serde_json::Value;
use tempfile::TempDir;

use crate::standalone::{assert_error, terrace};

#[test]
fn the_store_benchmark_counts_requests_and_leaves_nothing_behind() {
    let temporary = TempDir::new().unwrap();
    let mut command = terrace("bench store load cold-get failover --scale 0.003 --runs 1 --json");
    let output = command.env("TMPDIR", temporary.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let text = String::from_utf8(output.stdout).unwrap();
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(Vec::from_iter(lines.iter().map(|line| &line["variant"])), ["load", "cold-get", "failover"]);
    let figure = |line: usize, name: &str| lines[line][name].as_f64().unwrap_or_else(|| panic!("no {name}: {text}"));
    assert!(figure(0, "rows_per_second") > 0.0 && figure(0, "peak_memory_mib") > 0.0, "{text}");
    // The table is ten times the local disk, so nearly every row was uploaded, and an old row is only in the store.
    assert!(figure(0, "upload_ratio") > 0.9 && figure(0, "puts") >= 12.0, "{text}");
    for gets in [1, 2] {
        assert!(figure(gets, "requests_per_op") > 0.5 && figure(gets, "p50_ms") > 5.0, "{text}");
    }
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_store_benchmark_refuses_a_scale_that_no_server_can_run() {
    assert_error(terrace("bench store --scale 0.0001").output().unwrap(), 2, "from 0.001");
}
