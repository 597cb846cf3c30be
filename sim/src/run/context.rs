//! The state that all tasks of a run share.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_env::sim::{Host, Process};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::fault::FaultLog;
use super::plan::Plan;
use crate::Cluster;

pub struct Context {
    pub plan: Plan,
    pub cluster: Cluster,
    pub faults: FaultLog,
    /// Cancelled once the last fault has ended and the cluster has healed.
    pub stop: CancellationToken,
    /// The bytes of the largest mutation or batch that a model's writer has sent. The other clients' writes are small.
    pub(crate) largest_write_bytes: AtomicU64,
    pub(super) fault_is_near: Notify,
    pub(super) client_hosts: Mutex<Vec<Host>>,
    pub(super) counters: Mutex<BTreeMap<String, u64>>,
}

impl Context {
    pub(super) fn new(plan: Plan, cluster: Cluster) -> Self {
        Self {
            plan,
            cluster,
            faults: FaultLog::default(),
            stop: CancellationToken::new(),
            largest_write_bytes: AtomicU64::new(0),
            fault_is_near: Notify::new(),
            client_hosts: Mutex::default(),
            counters: Mutex::default(),
        }
    }

    pub fn is_running(&self) -> bool {
        !self.stop.is_cancelled()
    }

    /// Waits until a fault is a few milliseconds away, or the run stops. Clients come in bursts then.
    pub async fn next_fault(&self) {
        self.stop.run_until_cancelled(self.fault_is_near.notified()).await;
    }

    /// The most by which the time that any server uses may have been off so far.
    ///
    /// The nemesis deals only clock faults that the servers promise to notice. A wrong clock is off by minutes or more.
    pub fn clock_error(&self) -> Duration {
        self.plan.max_clock_skew
    }

    /// Starts a process on a new host, which the nemesis may cut off or pause, but never kills.
    pub fn client_process(&self, name: &str) -> Process {
        let host = Host::new(name);
        self.client_hosts.lock().push(host.clone());
        host.start()
    }

    /// Adds 1 to a counter of the run's summary.
    pub fn count(&self, name: &str) {
        self.add(name, 1);
    }

    pub fn add(&self, name: &str, amount: u64) {
        *self.counters.lock().entry(name.to_owned()).or_default() += amount;
    }
}
