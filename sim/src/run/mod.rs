//! One seed's run: a cluster, its clients and operators, faults, and checks.

mod context;
mod fault;
mod plan;
mod selection;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use context::Context;
pub use fault::{FaultKind, FaultLog};
pub use plan::Plan;
pub(crate) use selection::Selection;

use crate::{Cluster, checks, operators, workloads};

pub(crate) struct Tally {
    pub faults: BTreeMap<FaultKind, u64>,
    pub counters: BTreeMap<String, u64>,
}

pub(crate) async fn run(selection: Arc<Selection>) -> Tally {
    let plan = Plan::draw();
    let cluster = Cluster::new(&plan.settings.iter().map(String::as_str).collect::<Vec<_>>());
    cluster.grow(plan.masters, plan.region_servers).await;
    let context = Arc::new(Context::new(plan, cluster));
    let workloads = workloads::start(&context).await;
    let operators = operators::start(&context).await;
    for (_, server) in context.cluster.all().into_iter().enumerate().filter(|(at, _)| selection.admit(*at)) {
        context.fault_is_near.notify_waiters();
        terrace_env::time::sleep(Duration::from_millis(20)).await;
        context.faults.begin(FaultKind::Kill);
        server.kill();
        terrace_env::time::sleep(Duration::from_secs(3)).await;
        server.start().await;
        context.faults.end(FaultKind::Kill);
        checks::heal(&context).await;
    }
    context.stop.cancel();
    operators.finish().await;
    workloads.finish().await;
    checks::at_end(&context).await;
    operators::recover(&context).await;
    Tally { faults: BTreeMap::new(), counters: context.counters.lock().clone() }
}
