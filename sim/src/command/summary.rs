//! The sums over all runs of one command.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::report::{Counts, Report};
use crate::checks::RARE_STATES;
use crate::run::FaultKind;

/// From this many faults on, every rare state and every kind of fault must have been reached.
const LONG_RUN_FAULTS: u64 = 50_000;
/// Begins the names of the counters of clients' operations.
const OPERATION_PREFIX: &str = "op.";

#[derive(Default)]
pub(super) struct Summary {
    seeds: u64,
    faults: Counts,
    counters: Counts,
    rare_states: Counts,
    simulated: Duration,
    cpu: Duration,
    /// The seeds that have failed, by the kind of failure.
    failures: BTreeMap<String, Vec<u64>>,
}

impl Summary {
    pub fn add(&mut self, report: &Report) {
        self.seeds += 1;
        self.simulated += report.simulated;
        self.cpu += report.cpu;
        add_counts(&mut self.faults, &report.faults);
        add_counts(&mut self.counters, &report.counters);
        add_counts(&mut self.rare_states, &report.rare_states);
    }

    /// Returns whether it is the first of its kind.
    pub fn add_failure(&mut self, kind: String, seed: u64) -> bool {
        let seeds = self.failures.entry(kind).or_default();
        seeds.push(seed);
        seeds.len() == 1
    }

    pub fn faults(&self) -> u64 {
        self.faults.values().sum()
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    pub fn has_passed(&self) -> bool {
        !self.has_failures() && !self.lacks_coverage()
    }

    fn lacks_coverage(&self) -> bool {
        self.faults() >= LONG_RUN_FAULTS && !self.never_reached().is_empty()
    }

    fn never_reached(&self) -> Vec<String> {
        let faults = FaultKind::ALL.iter().map(|kind| format!("{kind:?}"));
        let states = RARE_STATES.iter().map(ToString::to_string);
        let faults = faults.filter(|kind| !self.faults.contains_key(kind));
        faults.chain(states.filter(|state| !self.rare_states.contains_key(state))).collect()
    }

    pub fn totals(&self) -> String {
        let operations = self.counters.iter().filter(|(name, _)| name.starts_with(OPERATION_PREFIX));
        format!(
            "{} seeds, {} failed; {} faults and {} operations in {} simulated seconds and {:.1} s of CPU time",
            self.seeds,
            self.failures.values().map(Vec::len).sum::<usize>(),
            self.faults(),
            operations.map(|(_, count)| count).sum::<u64>(),
            self.simulated.as_secs(),
            self.cpu.as_secs_f64(),
        )
    }
}

fn add_counts(sums: &mut Counts, counts: &Counts) {
    for (name, count) in counts {
        *sums.entry(name.clone()).or_default() += count;
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections = [("Faults", &self.faults), ("Counters", &self.counters), ("Rare states", &self.rare_states)];
        for (title, counts) in sections.into_iter().filter(|(_, counts)| !counts.is_empty()) {
            writeln!(f, "{title}:")?;
            counts.iter().try_for_each(|(name, count)| writeln!(f, "{count:>12}  {name}"))?;
        }
        let missing = self.never_reached();
        if self.lacks_coverage() {
            writeln!(f, "FAILED, since a long run has never reached: {}", missing.join(", "))?;
        } else if !missing.is_empty() && self.seeds > 1 {
            writeln!(f, "Never reached:")?;
            missing.iter().try_for_each(|name| writeln!(f, "{:>12}  {name}", 0))?;
        }
        self.failures.iter().try_for_each(|(kind, seeds)| writeln!(f, "FAILED as {kind}: seeds {seeds:?}"))?;
        writeln!(f, "{}", self.totals())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(each: u64, kinds: &[FaultKind], states: &[&str]) -> Summary {
        let mut summary = Summary::default();
        summary.add(&Report {
            faults: kinds.iter().map(|kind| (format!("{kind:?}"), each)).collect(),
            rare_states: states.iter().map(|state| (state.to_string(), 1)).collect(),
            ..Report::default()
        });
        summary
    }

    #[test]
    fn only_a_long_run_must_reach_everything() {
        assert!(summary(1, &FaultKind::ALL[1..], &[]).has_passed());
        assert!(summary(LONG_RUN_FAULTS, FaultKind::ALL, RARE_STATES).has_passed());
        assert!(!summary(LONG_RUN_FAULTS, &FaultKind::ALL[1..], RARE_STATES).has_passed());
        assert!(!summary(LONG_RUN_FAULTS, FaultKind::ALL, &RARE_STATES[1..]).has_passed());
    }
}
