//! One seed's run: a cluster, its clients and operators, faults, and checks.

mod context;
mod fault;
mod plan;

use std::sync::Arc;
use std::time::Duration;

pub use context::Context;
pub use fault::{FaultKind, FaultLog};
pub use plan::Plan;

use crate::{Cluster, checks, operators, workloads};

pub async fn run() {
    let plan = Plan::draw();
    let cluster = Cluster::new(&plan.settings.iter().map(String::as_str).collect::<Vec<_>>());
    cluster.grow(plan.masters, plan.region_servers).await;
    let context = Arc::new(Context::new(plan, cluster));
    let workloads = workloads::start(&context).await;
    let operators = operators::start(&context).await;
    for server in context.cluster.all() {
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
    println!("{:#?}", context.counters.lock());
}
