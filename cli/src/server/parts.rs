//! What one process runs, as the HTTP port and a shutdown see it.

use std::sync::Arc;
use std::time::Duration;

use terrace_master::Master;
use terrace_proto::access::{Caller, Credential};
use terrace_raft::Node;
use terrace_regionserver::RegionServer;
use terrace_store::Store;
use terrace_telemetry::metrics::Exposition;

#[derive(Clone, Default)]
pub(super) struct Parts {
    /// A gateway has neither.
    pub node: Option<(Node, Store)>,
    pub master: Option<Master>,
    pub regions: Option<RegionServer>,
    pub gateway: Option<Arc<terrace_gateway::Meter>>,
}

impl Parts {
    pub fn caller(&self, credential: Credential) -> terrace_common::Result<Caller> {
        match (&self.master, &self.regions) {
            (Some(master), _) => master.caller(credential),
            (_, Some(server)) => server.caller(credential),
            _ => Caller::among(credential, [].into_iter()),
        }
    }

    /// Why the server should not be relied on now. They name no table and no key, since anyone may ask.
    pub fn unready_reasons(&self) -> Vec<String> {
        let mut reasons = Vec::new();
        if let Some((node, store)) = &self.node {
            reasons.extend(store.failure().map(|_| "it cannot use the store".to_owned()));
            reasons.extend(node.clock().now_ms().is_none().then(|| "it does not know the time".to_owned()));
        }
        reasons.extend(self.master.iter().flat_map(Master::unready_reasons));
        reasons.extend(self.regions.iter().flat_map(RegionServer::unready_reasons));
        reasons
    }

    pub fn expose(&self, page: &mut Exposition) {
        if let Some((node, store)) = &self.node {
            page.gauge("store_up", "Whether this server can use the store").value(u8::from(store.failure().is_none()));
            page.gauge("clock_wrong", "Whether this server's system clock has jumped, or disagrees with the others'")
                .value(u8::from(node.clock().problem().is_some()));
        }
        self.master.iter().for_each(|master| master.expose(page));
        self.regions.iter().for_each(|server| server.expose(page));
        self.gateway.iter().for_each(|gateway| gateway.expose(page));
    }

    /// Hands the leaderships over, and flushes what no other server will be left to keep.
    pub async fn leave(&self, limit: Duration) {
        if let Some(server) = &self.regions
            && let unflushed @ 1.. = server.leave(limit).await
        {
            tracing::warn!("{unflushed} regions may have writes that are not in the store: keep this data directory");
        }
        if let Some(master) = &self.master {
            master.hand_over().await;
        }
    }

    pub fn stop(&self) {
        self.regions.iter().for_each(RegionServer::stop);
        self.master.iter().for_each(Master::stop);
    }
}
