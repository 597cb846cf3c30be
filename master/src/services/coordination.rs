//! The internal service that region servers and the other masters call.

use terrace_common::{ClusterVersion, Error, ErrorKind, NodeId, Result};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::cluster::coordination_server::Coordination;
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::{
    Header, Heartbeat, HeartbeatReply, IdentifyRequest, Identity, JoinRequest, Member, NodeState, Overview,
    ServerRecord, SurveyRequest, TokenList, TrafficReport,
};
use terrace_proto::status;
use tonic::{Request, Response};

use super::service::{RpcResult, Service, run_while_leading};
use crate::active::ActiveMaster;
use crate::context::GROUP;
use crate::{catalog, page};

#[tonic::async_trait]
impl Coordination for Service {
    async fn identify(&self, request: Request<IdentifyRequest>) -> RpcResult<Identity> {
        let status = self.0.replica.get().map(|(group, _)| group.status().borrow().clone());
        if status.is_none() && self.0.node.stored_snapshot(GROUP).is_some() {
            // An answer without a cluster id could lead the caller to create a second cluster.
            return Err(tonic::Status::unavailable("this master is starting"));
        }
        let (members, members_index) = status.map(|status| (status.members, status.members_index)).unwrap_or_default();
        let header = Some(Header::new(self.cluster(), self.0.node.id()));
        let state = NodeState::new(self.0.node.cluster_version(), self.0.node.clock(), self.0.store.failure());
        let traffic = request.get_ref().takes_traffic.then(|| self.0.store.take_traffic());
        let traffic = traffic.map(|(traffic, age)| TrafficReport::new(random_id(), &traffic, age));
        Ok(Response::new(Identity { header, members, members_index, state: Some(state), traffic }))
    }

    async fn enlist(&self, request: Request<JoinRequest>) -> RpcResult<Member> {
        let JoinRequest { header, address } = request.into_inner();
        let node = Header::check(header, self.cluster()).map_err(status)?;
        let active = self.confirm_leadership().await?;
        let call = Box::pin(async {
            check_binary(&active, header)?;
            active.masters.add_master(node, address).await
        });
        run_while_leading(active.ended.clone(), call).await
    }

    async fn beat(&self, request: Request<Heartbeat>) -> RpcResult<HeartbeatReply> {
        let mut heartbeat = request.into_inner();
        let node = Header::check(heartbeat.header, self.cluster()).map_err(status)?;
        let active = self.active()?;
        check_binary(&active, heartbeat.header).map_err(status)?;
        register(&active, node, &heartbeat).await.map_err(status)?;
        let catalog = active.state.catalog();
        let is_behind = heartbeat.catalog_version != catalog.version;
        let tokens =
            || TokenList { catalog_version: catalog.version, tokens: catalog.tokens.values().cloned().collect() };
        let has_newer_catalog =
            active.stats.lock().record_heartbeat(node, heartbeat.catalog_version, heartbeat.stats.take());
        active.stats.lock().traffic.record_heartbeat(
            node,
            &heartbeat.address,
            heartbeat.traffic.take(),
            Instant::now(),
        );
        let addresses = catalog.servers.iter().filter(|_| is_behind);
        let addresses = addresses.map(|(node, server)| (*node, server.address.clone())).collect();
        let has_predecessor = |(other, server): (&u64, &ServerRecord)| {
            *other != node.0 && server.address == heartbeat.address && server.state() != State::Removed
        };
        let is_refilling = catalog.servers.iter().any(has_predecessor);
        let has_changes = has_newer_catalog
            || heartbeat.full
            || !heartbeat.reports.is_empty()
            || !heartbeat.gone_region_ids.is_empty()
            || heartbeat.leaving;
        active.suspects.add_reported(&heartbeat.reports);
        let demands = heartbeat.quota_demands.take();
        let wants_full = active.state.lock().map.apply_heartbeat(node, heartbeat, Instant::now());
        if has_changes {
            active.state.notify_changed();
        }
        active.health.notify_heartbeat();
        let wants_shares = is_behind || demands.is_some();
        let quota_shares = wants_shares.then(|| active.quotas.shares_for(&active.state, node, demands)).flatten();
        Ok(Response::new(HeartbeatReply {
            wants_full,
            masters: self.0.masters(),
            catalog_version: catalog.version,
            settings: (is_behind && catalog::cluster_version(&catalog) >= ClusterVersion::V2)
                .then(|| catalog::settings(&catalog)),
            addresses,
            tokens: is_behind.then(tokens),
            quota_shares,
            cluster_version: catalog.cluster_version,
            is_refilling,
        }))
    }

    async fn survey(&self, request: Request<SurveyRequest>) -> RpcResult<Overview> {
        let SurveyRequest { header, table } = request.into_inner();
        Header::check(header, self.cluster()).map_err(status)?;
        let json = page::overview_json(&*self.active()?, self.0.masters(), &table).await;
        Ok(Response::new(Overview { json }))
    }
}

/// Refuses a node whose binary is too old for the cluster version. A region server exits on a `Denied` error.
fn check_binary(active: &ActiveMaster, header: Option<Header>) -> Result<()> {
    let admitted = catalog::cluster_version(&active.state.catalog()).admit(Header::newest_version(header));
    admitted.map_err(|error| Error::new(ErrorKind::Denied, error.message()))
}

/// Adds a region server to the catalog, or updates its address or zone. Refuses a server that has been removed.
async fn register(active: &ActiveMaster, node: NodeId, Heartbeat { address, zone, .. }: &Heartbeat) -> Result<()> {
    match active.state.catalog().servers.get(&node.0) {
        Some(known) if known.state() == State::Removed => {
            return Err(Error::new(
                ErrorKind::Denied,
                "it has been removed from the cluster; empty its data directory to add it again",
            ));
        }
        Some(known) if known.address == *address && known.zone == *zone => return Ok(()),
        // Only checks that the address is well formed.
        _ => drop(terrace_proto::channel(address)?),
    }
    active
        .writer
        .edit(0, |catalog| {
            let record: &mut ServerRecord = catalog.servers.entry(node.0).or_default();
            record.address = address.clone();
            record.zone = zone.clone();
            Ok(())
        })
        .await
}
