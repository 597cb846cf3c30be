//! One seed's run: a cluster, its clients and operators, faults, and checks.
//!
//! | Module | Job |
//! | --- | --- |
//! | `plan`, `schedule` | Draw the cluster and the faults from the seed |
//! | `selection` | Leaves faults out, to cut a failure down |
//! | `startup` | Starts the cluster |
//! | `context`, `fault` | What workloads, operators and checks may know of the run |
//! | `nemesis` | Injects the faults, and restarts servers |

mod context;
mod fault;
mod nemesis;
mod plan;
mod schedule;
mod selection;
mod startup;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use terrace_env::sim::after;

pub use context::Context;
pub use fault::{FaultKind, FaultLog};
use nemesis::Nemesis;
pub use plan::Plan;
pub(crate) use selection::Selection;

use crate::{checks, operators, trace, workloads};

/// A run takes a few simulated minutes. This ends one in which something waits without a timeout.
const MAX_SIMULATED_TIME: Duration = Duration::from_hours(1);

/// What a run that has passed has done.
pub(crate) struct Tally {
    /// The faults that have taken effect.
    pub faults: BTreeMap<FaultKind, u64>,
    pub counters: BTreeMap<String, u64>,
}

pub(crate) async fn run(selection: Arc<Selection>) -> Tally {
    after(MAX_SIMULATED_TIME, || panic!("the run has not ended in time"));
    let plan = Plan::draw();
    trace::heading(format_args!("{plan:?}"));
    let passes = schedule::draw(&plan);
    let cluster = startup::start_cluster(&plan).await;
    let context = Arc::new(Context::new(plan, cluster));
    checks::start(&context);
    let nemesis = Nemesis::start(&context, selection);
    let workloads = workloads::start(&context).await;
    let operators = operators::start(&context).await;
    for pass in &passes {
        nemesis.inject(pass).await;
        trace::heading("the pass is over, and the cluster must heal");
        checks::heal(&context).await;
    }
    trace::heading("the final checks begin");
    context.stop.cancel();
    operators.finish().await;
    workloads.finish().await;
    checks::at_end(&context).await;
    let faults = nemesis.stop();
    operators::recover(&context).await;
    Tally { faults, counters: context.counters.lock().clone() }
}
