//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Parser};

use super::case::Case;
use super::planted::parse_bug;

/// Each try costs up to a whole run. Halving 40 faults down to a few takes about this many.
const DEFAULT_SHRINK_RUNS: usize = 40;

/// Runs Terrace clusters under faults in a deterministic simulation.
#[derive(Parser)]
#[command(name = "terrace-sim")]
#[command(group(ArgGroup::new("extent").required(true).multiple(true).args(["seed", "seeds", "duration", "faults"])))]
pub(super) struct Arguments {
    /// Runs these seeds.
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["seeds", "first_seed"])]
    pub seed: Vec<u64>,
    /// Runs this many seeds.
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    pub seeds: Option<u64>,
    /// Starts no seed after this time, such as 10m.
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub duration: Option<Duration>,
    /// Starts no seed once this many faults have taken effect.
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..))]
    pub faults: Option<u64>,
    /// The seed to count up from. The default is random.
    #[arg(long, value_name = "SEED")]
    pub first_seed: Option<u64>,
    /// How many seeds run at once. The default is one for each core.
    #[arg(long, value_name = "COUNT")]
    pub jobs: Option<NonZeroUsize>,
    /// Goes on after a failure. Only the first of each kind is printed and cut down.
    #[arg(long)]
    pub keep_going: bool,
    /// Writes each failure's whole trace under this directory, in a directory for each kind of failure.
    #[arg(long, value_name = "DIR")]
    pub failures: Option<PathBuf>,
    /// The most runs to spend on cutting a failure down. The default is 40, but 0 with --seed.
    #[arg(long, value_name = "RUNS")]
    shrink: Option<usize>,
    /// Injects only the faults with these numbers, or none if no number follows.
    #[arg(long, value_name = "FAULTS", value_delimiter = ',', num_args = 0..=1, requires = "seed")]
    only: Option<Vec<usize>>,
    /// Prints the whole trace, and with RUST_BACKTRACE=1 the stack of a panic.
    #[arg(long, requires = "seed")]
    pub trace: bool,
    /// Runs each seed twice, and fails if the runs differ.
    #[arg(long)]
    pub check_determinism: bool,
    /// Switches a planted bug on. The build must have sim/planted/bugs.patch applied.
    #[arg(long, value_name = "BUG", value_parser = parse_bug)]
    plant: Option<String>,
    /// Runs the seed in this process, and prints its report as JSON.
    #[arg(long, hide = true, requires = "seed")]
    pub child: bool,
}

impl Arguments {
    pub fn case(&self, seed: u64) -> Case {
        Case { seed, only: self.only.clone(), plant: self.plant.clone(), wants_trace: self.trace }
    }

    pub fn shrink_runs(&self) -> usize {
        self.shrink.unwrap_or(if self.seed.is_empty() { DEFAULT_SHRINK_RUNS } else { 0 })
    }
}
