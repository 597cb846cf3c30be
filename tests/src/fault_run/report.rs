//! The counts and findings of a run.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

/// What a run has done and found.
#[derive(Debug, Clone, Default)]
pub struct Report {
    pub seed: u64,
    pub took: Duration,
    pub rounds: u64,
    /// The faults that took effect, by kind.
    pub faults: BTreeMap<String, u64>,
    /// The admin calls that succeeded meanwhile, by kind.
    pub reshapings: BTreeMap<String, u64>,
    /// The operations that were checked for linearizability, by kind. A scan counts once for each row.
    pub operations: BTreeMap<String, u64>,
    /// Some of the region servers' counters.
    pub engine: BTreeMap<String, u64>,
    /// The writes whose outcome their client was not told.
    pub in_doubt: u64,
    /// The acknowledged links of the lists.
    pub links: u64,
    /// From the end of a round's last call until the master saw no problem.
    pub longest_recovery: Duration,
    /// The violations. Empty if the run has passed.
    pub findings: Vec<String>,
}

pub(super) fn tally(counts: &mut BTreeMap<String, u64>, kind: &str) {
    *counts.entry(kind.to_owned()).or_default() += 1;
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "seed        {}", self.seed)?;
        writeln!(f, "rounds      {} in {} s", self.rounds, self.took.as_secs())?;
        for (name, counts) in
            [("faults", &self.faults), ("reshapings", &self.reshapings), ("operations", &self.operations)]
        {
            let kinds: Vec<_> = counts.iter().map(|(kind, count)| format!("{kind} {count}")).collect();
            writeln!(f, "{name:<11} {}: {}", counts.values().sum::<u64>(), kinds.join(", "))?;
        }
        let counters: Vec<_> = self.engine.iter().map(|(name, count)| format!("{name} {count}")).collect();
        writeln!(f, "engine      {}", counters.join(", "))?;
        writeln!(f, "in doubt    {}", self.in_doubt)?;
        writeln!(f, "list links  {}", self.links)?;
        writeln!(f, "recovery    {:.1} s at most", self.longest_recovery.as_secs_f64())?;
        self.findings.iter().take(10).try_for_each(|finding| writeln!(f, "found       {finding}"))?;
        write!(f, "verdict     {}", if self.findings.is_empty() { "PASSED" } else { "FAILED" })
    }
}
