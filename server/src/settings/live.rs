//! Applies the cluster's settings to a running node, and tells the leading master what is in force.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use terrace_budget::RequestMemory;
use terrace_common::Error;
use terrace_common::text::quote;
use terrace_env::disk::Disk;
use terrace_env::task::blocking;
use terrace_proto::cluster::node_settings_server::{NodeSettings, NodeSettingsServer};
use terrace_proto::cluster::{DescribeNodeSettingsRequest, Header, NodeSettingsReply, SettingList};
use terrace_proto::status;
use terrace_raft::Node;
use terrace_regionserver::RegionServer;
use terrace_store::Store;
use terrace_telemetry::events;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use super::effective::{Effective, Machine};
use super::saved;
use crate::config::Config;
use crate::options::Role;

/// What the settings are applied to.
pub(crate) struct Targets {
    pub node: Node,
    pub store: Store,
    pub request_memory: RequestMemory,
    pub region_server: Option<RegionServer>,
    /// The data directory, for the copy.
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
}

/// The settings in force on a node. Clones share them.
#[derive(Clone)]
pub(crate) struct LiveSettings {
    own: Arc<Config>,
    pub machine: Machine,
    applied: watch::Sender<Applied>,
}

struct Applied {
    /// 0 until this process has heard from the catalog.
    catalog_version: u64,
    effective: Arc<Effective>,
}

impl LiveSettings {
    /// `cluster` has the settings that the node starts with.
    pub fn new(own: &Config, cluster: &BTreeMap<String, String>, machine: Machine) -> Self {
        let effective = Arc::new(Effective::new(own, cluster, &machine));
        Self {
            own: Arc::new(own.clone()),
            machine,
            applied: watch::Sender::new(Applied { catalog_version: 0, effective }),
        }
    }

    pub fn current(&self) -> Arc<Effective> {
        self.applied.borrow().effective.clone()
    }

    pub fn service(&self, node: &Node, role: &Role) -> NodeSettingsServer<impl NodeSettings + use<>> {
        NodeSettingsServer::new(Service {
            node: node.clone(),
            settings: self.clone(),
            is_master: !matches!(role, Role::RegionServer { .. }),
            is_region_server: !matches!(role, Role::Master { .. }),
        })
    }

    /// Applies each list from `lists`, until its sender has stopped.
    pub async fn follow(self, mut lists: watch::Receiver<SettingList>, targets: Targets) {
        loop {
            let list = lists.borrow_and_update().clone();
            // A master that has been deposed, and does not know it yet, has an older catalog.
            if list.catalog_version > self.applied.borrow().catalog_version {
                let (catalog_version, mut effective) = (list.catalog_version, self.current());
                if list.settings != effective.cluster {
                    let changed = Arc::new(Effective::new(&self.own, &list.settings, &self.machine));
                    targets.apply(&changed);
                    log_changes(&effective, &changed, targets.region_server.is_some());
                    targets.save(list).await;
                    effective = changed;
                }
                self.applied.send_replace(Applied { catalog_version, effective });
            }
            if lists.changed().await.is_err() {
                return;
            }
        }
    }
}

impl Targets {
    fn apply(&self, settings: &Effective) {
        self.node.set_log_bytes(settings.raft_log_bytes);
        self.request_memory.resize(settings.request_bytes);
        // Before the engine, which sizes its uploads by these.
        self.store.set_limits(settings.requests);
        if let Some(server) = &self.region_server {
            server.set_limits(settings.engine, settings.config.slow_request);
        }
    }

    async fn save(&self, list: SettingList) {
        let (disk, dir) = (self.disk.clone(), self.dir.clone());
        if let Err(error) = blocking(move || saved::save(&*disk, &dir, &list)).await {
            tracing::warn!("{error}; after a restart, this server will need a master for the cluster's settings");
        }
    }
}

fn log_changes(before: &Effective, after: &Effective, is_region_server: bool) {
    let settings = |effective: &Effective| effective.describe(true, is_region_server);
    for (_, setting) in settings(before).into_iter().zip(settings(after)).filter(|(old, new)| old != new) {
        for value in setting.values {
            let (key, shown) = (&setting.key, quote(&value.value));
            tracing::info!(target: events::TARGET, event = "setting", %key, value = %shown);
            if !value.limited_by.is_empty() {
                tracing::warn!("{key} is {shown} here, because it is limited by {}", value.limited_by);
            }
        }
    }
}

struct Service {
    node: Node,
    settings: LiveSettings,
    is_master: bool,
    is_region_server: bool,
}

#[tonic::async_trait]
impl NodeSettings for Service {
    async fn describe(
        &self,
        request: Request<DescribeNodeSettingsRequest>,
    ) -> Result<Response<NodeSettingsReply>, Status> {
        let DescribeNodeSettingsRequest { header, catalog_version } = request.into_inner();
        if Header::check(header, self.node.cluster()).map_err(status)? != self.node.id() {
            return Err(status(Error::unavailable("another node has taken that address")));
        }
        self.settings.applied.subscribe().wait_for(|applied| applied.catalog_version >= catalog_version).await.ok();
        let settings = self.settings.current().describe(self.is_master, self.is_region_server);
        Ok(Response::new(NodeSettingsReply { settings }))
    }
}
