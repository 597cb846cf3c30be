//! Runs the command `terrace-sim` on fixed seeds.

#![allow(clippy::disallowed_methods, reason = "the tests are outside the simulation")]

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::process::Command;

/// A debug build takes about 30 s of CPU time for a seed. With those of `seeds.txt`, these take two to three minutes on two cores.
const FIXED_SEEDS: RangeInclusive<u64> = 1..=2;

/// Returns whether the command has succeeded, and what it has printed.
fn run(command: &mut Command) -> (bool, String) {
    let output = command.env_remove("TERRACE_LOG").output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

fn simulator(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_terrace-sim"));
    command.args(arguments);
    command
}

/// Returns the seed of a line of `seeds.txt`, and the faults after its `--only`.
fn parse_line(line: &str) -> (u64, Option<&str>) {
    match line.split(' ').collect::<Vec<_>>()[..] {
        [seed, "--only", faults, _, ..] => (seed.parse().expect(line), Some(faults)),
        [seed, word, ..] if !word.starts_with("--") => (seed.parse().expect(line), None),
        _ => panic!("a line is SEED [--only FAULTS] DESCRIPTION, unlike: {line}"),
    }
}

fn failed_seeds() -> impl Iterator<Item = (u64, Option<&'static str>)> {
    include_str!("seeds.txt").lines().filter(|line| !line.starts_with('#')).map(parse_line)
}

#[test]
fn a_line_of_the_list_may_name_faults() {
    assert_eq!(parse_line("12 A lost write"), (12, None));
    assert_eq!(parse_line("12 --only 3,17 A lost write"), (12, Some("3,17")));
}

#[test]
fn the_fixed_seeds_and_all_that_have_found_a_fault_pass() {
    let failed = failed_seeds().filter_map(|(seed, only)| only.is_none().then_some(seed));
    let seeds: Vec<_> = FIXED_SEEDS.chain(failed).collect::<BTreeSet<_>>().iter().map(u64::to_string).collect();
    let (has_passed, output) = run(&mut simulator(&["--seed", &seeds.join(",")]));
    assert!(has_passed, "{output}");
    assert!(output.contains(&format!("{} seeds, 0 failed", seeds.len())), "{output}");
}

#[test]
fn the_failures_that_have_been_cut_down_pass() {
    for (seed, faults) in failed_seeds().filter_map(|(seed, only)| Some((seed, only?))) {
        let (has_passed, output) = run(&mut simulator(&["--seed", &seed.to_string(), "--only", faults]));
        assert!(has_passed && output.contains("1 seeds, 0 failed"), "{output}");
    }
}

fn hashes(command: &mut Command) -> Vec<String> {
    let (has_passed, output) = run(command);
    assert!(has_passed, "{output}");
    output.lines().filter_map(|line| Some(line.split_once("with the hash ")?.1.to_owned())).collect()
}

#[test]
fn a_seed_gives_the_same_run_in_another_process_and_other_seeds_do_not() {
    let arguments = ["--seed", "1,2", "--jobs", "1"];
    let first = hashes(&mut simulator(&arguments));
    assert_eq!(first.iter().collect::<BTreeSet<_>>().len(), 2, "{first:?}");
    // The second time, as on a smaller machine.
    let mut limited = Command::new("sh");
    let script = r#"ulimit -n 200; taskset -p 1 $$ >/dev/null 2>&1; exec "$@""#;
    limited.args(["-c", script, "sh", env!("CARGO_BIN_EXE_terrace-sim")]).args(arguments);
    assert_eq!(hashes(&mut limited), first);
}

#[test]
fn only_the_named_faults_are_injected() {
    let (has_passed, output) = run(&mut simulator(&["--seed", "1", "--only", "0,2", "--trace"]));
    assert!(has_passed, "{output}");
    let numbers = output.lines().filter_map(|line| line.split_once(" test     fault ")?.1.split([',', ' ']).next());
    assert_eq!(numbers.collect::<BTreeSet<_>>(), ["0", "2"].into(), "{output}");
}

#[test]
fn a_bug_that_cannot_be_planted_is_refused() {
    for (bug, cause) in [("stale-reed", "there is no such bug"), ("stale-read", "this build lacks")] {
        let (has_passed, output) = run(&mut simulator(&["--seed", "1", "--plant", bug]));
        assert!(!has_passed && output.contains(cause), "{output}");
    }
}
