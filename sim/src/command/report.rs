//! What a child process tells its parent about one run.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::isolation::Failure;
use crate::trace::Line;

pub(super) type Counts = BTreeMap<String, u64>;

/// A run that fails reports no counts.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Report {
    pub failure: Option<Failure>,
    /// The numbers of the faults that the nemesis has begun.
    pub begun: Vec<usize>,
    /// The faults that have taken effect, by kind.
    pub faults: Counts,
    pub counters: Counts,
    pub rare_states: Counts,
    pub simulated: Duration,
    pub cpu: Duration,
    /// Of the trace, and if the run has passed, of every event and every write to the network.
    pub hash: u64,
    /// Empty unless the run has failed, or the trace was asked for.
    pub trace: Vec<Line>,
}
