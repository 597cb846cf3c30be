//! The components that one server runs, as a whole: for token checks, readiness, metrics and shutdown.

use std::sync::Arc;
use std::time::Duration;

use terrace_master::Master;
use terrace_proto::access::{Caller, Credential};
use terrace_raft::Node;
use terrace_regionserver::RegionServer;
use terrace_store::Store;
use terrace_telemetry::audit::AuditLog;
use terrace_telemetry::metrics::Exposition;

use crate::certs::Tls;

#[derive(Clone, Default)]
pub(crate) struct Components {
    /// A standalone server's master and region server share these. A gateway process has neither.
    pub node_and_store: Option<(Node, Store)>,
    pub master: Option<Master>,
    pub region_server: Option<RegionServer>,
    pub gateway: Option<Arc<terrace_gateway::Meter>>,
    pub audit: Arc<AuditLog>,
    pub tls: Option<Tls>,
}

impl Components {
    /// The rights of a credential that is known and has not expired.
    pub fn caller(&self, credential: Credential) -> terrace_common::Result<Caller> {
        let caller = self.identify(credential)?;
        match &self.node_and_store {
            Some((node, _)) => caller.unexpired(node.clock()),
            None => Ok(caller),
        }
    }

    /// Looks a credential up, in the master's catalog or else in the region server's copy of the tokens.
    pub fn identify(&self, credential: Credential) -> terrace_common::Result<Caller> {
        match (&self.master, &self.region_server) {
            (Some(master), _) => master.caller(credential),
            (_, Some(server)) => server.caller(credential),
            _ => Caller::among(credential, [].into_iter()),
        }
    }

    /// Why `/readyz` fails, if it does. The reasons name no table and no key, because that endpoint needs no token.
    pub fn unready_reasons(&self) -> Vec<String> {
        let mut reasons = Vec::new();
        if let Some((node, store)) = &self.node_and_store {
            reasons.extend(store.failure().map(|_| "it cannot use the store".to_owned()));
            reasons.extend(node.clock().now_ms().is_none().then(|| "it does not know the time".to_owned()));
        }
        reasons.extend(self.master.iter().flat_map(Master::unready_reasons));
        reasons.extend(self.region_server.iter().flat_map(RegionServer::unready_reasons));
        reasons
    }

    pub fn expose(&self, page: &mut Exposition) {
        if let Some((node, store)) = &self.node_and_store {
            page.gauge("store_up", "Whether this server can use the store").value(u8::from(store.failure().is_none()));
            page.gauge("clock_wrong", "Whether this server's system clock has jumped, or disagrees with the others'")
                .value(u8::from(node.clock().problem().is_some()));
            node.expose(page);
            store.expose(page);
        }
        self.tls.iter().for_each(|tls| tls.expose(page));
        self.master.iter().for_each(|master| master.expose(page));
        self.region_server.iter().for_each(|server| server.expose(page));
        self.gateway.iter().for_each(|gateway| gateway.expose(page));
    }

    /// Adds the metrics of the tables that `caller` may read.
    pub fn expose_tables(&self, caller: &Caller, page: &mut Exposition) {
        self.master.iter().for_each(|master| master.expose_tables(caller, page));
        self.region_server.iter().for_each(|server| server.expose_tables(caller, page));
    }

    /// Prepares a graceful shutdown: transfers leaderships to other nodes, and flushes the regions whose unflushed
    /// writes no running node would hold. `timeout` limits the region server's part.
    pub async fn hand_over(&self, timeout: Duration) {
        if let Some(server) = &self.region_server
            && let unflushed @ 1.. = server.leave(timeout).await
        {
            tracing::warn!("{unflushed} regions may have writes that are not in the store: keep this data directory");
        }
        if let Some(master) = &self.master {
            master.hand_over().await;
        }
    }

    pub fn stop(&self) {
        self.region_server.iter().for_each(RegionServer::stop);
        self.master.iter().for_each(Master::stop);
    }
}
