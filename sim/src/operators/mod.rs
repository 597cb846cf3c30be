//! Operators' calls, which reshape the cluster while faults strike, and the runbooks for what faults alone never cause.
//!
//! | Module | Does |
//! | --- | --- |
//! | `regions` | Splits, merges, moves, flushes, compacts and alters every table |
//! | `tables` | Creates, fills, snapshots, restores, renames, drops, undrops and purges tables of its own, and checks what each call has promised |
//! | `copies` | Snapshots, exports and restores the workloads' tables |
//! | `undo` | Restores the workloads' tables to random moments |
//! | `standby` | Keeps a standby of a workload's table in a second cluster, promotes it, and checks its rows |
//! | `backups` | Exports, deletes and cleans in one target at once, beside a schedule |
//! | `servers` | Drains, adds and removes servers, changes settings, and raises the cluster version |
//! | `flood` | Writes far more than the memtables hold |
//! | `impatient` | Gives up increments of a hot row |
//! | `recovery` | Loses most or all disks once the run is over, and follows the runbook |

mod backups;
mod copies;
mod flood;
mod impatient;
mod operator;
mod recovery;
mod regions;
mod servers;
mod standby;
mod tables;
mod undo;

use std::sync::Arc;
use std::time::Duration;

use operator::Operator;
pub use recovery::recover;
use terrace_client::Client;
use terrace_env::sim::now;
use terrace_env::time::{timeout, wall_clock_ms};
use tokio::task::JoinHandle;

use crate::run::Context;

/// An operator may be in a call that waits two minutes for a server, and then has to clean up.
const FINISH_TIMEOUT: Duration = Duration::from_mins(6);

pub struct Operators(Vec<(&'static str, JoinHandle<()>)>);

pub async fn start(context: &Arc<Context>) -> Operators {
    let process = context.client_process("operator");
    let client = process.spawn(Client::connect(context.cluster.addresses())).await.unwrap().unwrap();
    let operator = |name| Operator::new(context, &client, name);
    Operators(vec![
        // Two, so that their calls race.
        ("regions", process.spawn(regions::run(operator("regions")))),
        ("more regions", process.spawn(regions::run(operator("more regions")))),
        ("tables", process.spawn(tables::run(operator("tables")))),
        ("copies", process.spawn(copies::run(operator("copies")))),
        ("undo", process.spawn(undo::run(operator("undo"), wall_clock_ms() - now().as_millis() as u64))),
        ("a standby", process.spawn(standby::run(operator("a standby")))),
        ("backups", process.spawn(backups::run(operator("backups")))),
        ("flood", process.spawn(flood::run(operator("flood")))),
        ("a counter", process.spawn(impatient::run(operator("a counter")))),
        ("servers", process.spawn(servers::run(operator("servers")))),
    ])
}

impl Operators {
    /// Waits until each operator has checked its results and has cleaned up. The run must have been stopped.
    pub async fn finish(self) {
        for (name, task) in self.0 {
            assert!(timeout(FINISH_TIMEOUT, task).await.is_ok(), "the operator of {name} does not finish");
        }
    }
}
