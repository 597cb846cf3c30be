//! Lets a simulation look into its running nodes, past the network and its faults.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use terrace_budget::Budgets;
use terrace_env::sim::{Process, shared};
use terrace_raft::Node;
use terrace_regionserver::RegionServer;
use terrace_telemetry::metrics::Exposition;

use crate::components::Components;
use crate::settings::LiveSettings;
use crate::storage::Storage;

/// The latest node of each host, by the host's name.
#[derive(Default)]
struct Nodes(Mutex<BTreeMap<String, InspectedNode>>);

/// A node that has begun to serve.
#[derive(Clone)]
pub struct InspectedNode {
    pub process: Process,
    pub raft: Node,
    pub region_server: Option<RegionServer>,
    budgets: Budgets,
    settings: LiveSettings,
}

impl InspectedNode {
    /// The nodes whose processes are running or paused.
    pub fn all() -> Vec<Self> {
        shared::<Nodes>().0.lock().values().filter(|node| node.process.is_alive()).cloned().collect()
    }

    /// The value of `raft.log_size` that is in force.
    pub fn log_budget(&self) -> u64 {
        self.settings.current().raft_log_bytes
    }

    /// The metrics of Raft and of the memory for requests.
    pub fn metrics(&self) -> String {
        let mut page = Exposition::default();
        self.raft.expose(&mut page);
        self.budgets.expose(&mut page);
        page.into_text()
    }
}

pub(crate) fn publish(storage: &Storage, components: &Components, budgets: &Budgets) {
    let Some(process) = Process::current() else { return };
    let name = process.host().name().to_owned();
    let node = InspectedNode {
        process,
        raft: storage.node.clone(),
        region_server: components.region_server.clone(),
        budgets: budgets.clone(),
        settings: storage.settings.clone(),
    };
    // The node that this replaces has been killed, and a crash runs no destructors.
    std::mem::forget(shared::<Nodes>().0.lock().insert(name, node));
}
