//! What the scenarios share. The writers and the rows are those of the tests with real processes.

mod clusters;
mod crash_points;
#[path = "../../../../tests/src/load.rs"]
mod load;
mod recovery;
#[path = "../../../../tests/cluster/rows.rs"]
mod rows;
mod store;

pub use clusters::{
    COLLECTING, UNBALANCED, cluster, has_stale_log, kill, lead, readiness, refusal, refuses, standalone,
    wait_for_problem, wait_unready, wipe,
};
pub use crash_points::{Held, arm, arm_on, reached, reached_on};
pub use load::Load;
pub use recovery::{inspect, recover, recover_accepting_loss, recover_masters, recover_with, recovered, successor};
pub use rows::{expect, fill, key, value};
pub use store::{Object, collect, contents, objects};
