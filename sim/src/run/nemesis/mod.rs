//! The nemesis (Jepsen's term) injects the faults of a schedule. It deals only what `docs/reliability.md` promises to survive.
//!
//! | Module | Job |
//! | --- | --- |
//! | `victims` | Chooses the server that a fault is aimed at |
//! | `strike` | What all faults have while they are injected |
//! | `processes`, `network`, `disks`, `stale`, `store` | The faults |
//! | `clocks` | Lets the servers' clocks drift, or one jump |
//! | `supervisor` | Restarts servers, as a service manager would |

mod clocks;
mod disks;
mod network;
mod processes;
mod stale;
mod store;
mod strike;
mod supervisor;
mod victims;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use rand::Rng;
use terrace_env::sim::{random_source, sleep};
use tokio::task::JoinHandle;

use super::context::Context;
use super::fault::FaultKind;
use super::schedule::{Fault, Pass};
use super::selection::Selection;
use crate::{eventually, trace};
use clocks::Clocks;
use stale::OldCopy;
use strike::Strike;
use supervisor::Supervisor;

/// Clients are told of a fault up to this long before it, so that it finds their calls at every stage.
const MAX_WARNING: Duration = Duration::from_millis(150);

pub(super) struct Nemesis {
    context: Arc<Context>,
    selection: Arc<Selection>,
    clocks: Arc<Clocks>,
    supervisor: Arc<Supervisor>,
    tasks: [JoinHandle<()>; 2],
    effective: Mutex<BTreeMap<FaultKind, u64>>,
}

impl Nemesis {
    pub fn start(context: &Arc<Context>, selection: Arc<Selection>) -> Self {
        let clocks = Arc::new(Clocks::new(context));
        let supervisor = Arc::new(Supervisor::new(context.clone(), clocks.clone()));
        let tasks = [tokio::spawn(clocks.clone().drift()), tokio::spawn(supervisor.clone().run())];
        Self { context: context.clone(), selection, clocks, supervisor, tasks, effective: Mutex::default() }
    }

    /// Leaves the servers to the caller, and returns how many faults of each kind have taken effect.
    pub fn stop(self) -> BTreeMap<FaultKind, u64> {
        self.tasks.iter().for_each(JoinHandle::abort);
        self.supervisor.restart_servers();
        self.effective.into_inner()
    }

    /// The cluster must be healthy. When this returns, all faults have ended and all servers serve.
    pub async fn inject(&self, pass: &Pass) {
        let stale = pass.iter().filter(|fault| fault.kind == FaultKind::StaleDirectory);
        let admitted = stale.filter(|fault| self.selection.admit(fault.number));
        let copies: Vec<_> =
            join_all(admitted.map(|fault| self.take_copy(fault))).await.into_iter().flatten().collect();
        join_all(pass.iter().map(|fault| self.inject_when_due(fault, &copies))).await;
        eventually("all servers to start again", async || {
            let starting = self.context.cluster.all().into_iter().find(|server| !server.is_serving());
            starting.map_or(Ok(()), |server| Err(format!("{:?} does not serve", server.host)))
        })
        .await;
        for copy in &copies {
            copy.expect_set_aside().await;
        }
    }

    async fn take_copy(&self, fault: &Fault) -> Option<OldCopy<'_>> {
        let mut strike = self.aim(fault).await?;
        strike.describe("a copy is taken");
        OldCopy::take(&mut strike).await
    }

    async fn inject_when_due(&self, fault: &Fault, copies: &[OldCopy<'_>]) {
        // A fault that is left out still brings its burst of calls, so that the run changes as little as it can.
        let warning = random_source(&format!("warning {}", fault.number)).random_range(Duration::ZERO..MAX_WARNING);
        sleep(fault.start).await;
        self.context.fault_is_near.notify_waiters();
        sleep(warning).await;
        if !self.selection.admit(fault.number) {
            return;
        }
        let has_struck = if fault.kind == FaultKind::StaleDirectory {
            copies.iter().find(|copy| copy.fault_number == fault.number).inspect(|copy| copy.put_back()).is_some()
        } else {
            let Some(mut strike) = self.aim(fault).await else { return };
            let _in_force = self.context.faults.begin(fault.kind, &strike.victim.host);
            let has_struck = deal(&mut strike, &self.clocks).await;
            trace::record(format_args!("fault {} {}", fault.number, if has_struck { "ends" } else { "has missed" }));
            has_struck
        };
        if has_struck {
            *self.effective.lock().entry(fault.kind).or_default() += 1;
        }
    }

    async fn aim(&self, fault: &Fault) -> Option<Strike<'_>> {
        let mut random = random_source(&format!("fault {}", fault.number));
        let victim = victims::choose(&self.context, fault, &mut random).await?;
        let Fault { number, kind, length, .. } = *fault;
        Some(Strike { context: &self.context, supervisor: &self.supervisor, number, kind, length, victim, random })
    }
}

/// Returns once the fault is over, with whether it has taken effect.
async fn deal(strike: &mut Strike<'_>, clocks: &Clocks) -> bool {
    use FaultKind::*;
    match strike.kind {
        Kill => processes::kill(strike).await,
        Restart => processes::restart(strike).await,
        Pause => processes::pause(strike).await,
        PowerLoss => processes::lose_power(strike).await,
        CrashAtPoint => processes::crash_at_point(strike).await,
        ClockJump | WrongClockAtStart => processes::set_wrong_clock(strike, clocks).await,
        Isolation | Partition | OneWayPackets | OneWayCalls | LostReplies => network::cut(strike).await,
        DelayedMessages => network::delay(strike).await,
        ConnectionReset => network::reset(strike),
        CrashAtDiskOperation | TornWrite => disks::crash(strike).await,
        FailedSync | FailedRead | FailedWrite => disks::fail_once(strike).await,
        HungDisk | SlowDisk | FullDisk => disks::degrade(strike).await,
        FlippedBit => disks::flip_bits(strike).await,
        WipedDisk | DamagedLog => disks::lose_replicas(strike).await,
        StaleDirectory => unreachable!("its victim is chosen before its pass"),
        CrashAtStoreRequest => store::crash(strike).await,
        StoreOutage | StoreCutOff | StoreErrors | StoreHangs | StoreLostReplies => store::disturb(strike).await,
    }
}
