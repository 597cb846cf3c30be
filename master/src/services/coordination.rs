use terrace_env::time::Instant;

use terrace_common::{ClusterId, Error, ErrorKind, NodeId, Result};
use terrace_proto::cluster::coordination_server::Coordination;
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::{
    Header, Heartbeat, HeartbeatReply, IdentifyRequest, Identity, JoinRequest, Member, NodeState, Overview,
    ServerRecord, SurveyRequest, TokenList,
};
use terrace_proto::status;
use tonic::{Request, Response};

use super::{Answer, Service};
use crate::office::Office;
use crate::{GROUP, catalog};

impl Service {
    fn cluster(&self) -> Option<ClusterId> {
        self.0.member.get().map(|(_, machine)| machine.cluster())
    }
}

#[tonic::async_trait]
impl Coordination for Service {
    async fn identify(&self, _: Request<IdentifyRequest>) -> Answer<Identity> {
        let status = self.0.member.get().map(|(group, _)| group.status().borrow().clone());
        if status.is_none() && self.0.node.stored_snapshot(GROUP).is_some() {
            // To name no cluster would invite the caller to found one.
            return Err(tonic::Status::unavailable("this master is starting"));
        }
        let (members, members_index) = status.map(|status| (status.members, status.members_index)).unwrap_or_default();
        let header = Some(Header::new(self.cluster(), self.0.node.id()));
        let state = NodeState::new(self.0.node.cluster_version(), self.0.node.clock(), self.0.store.failure());
        Ok(Response::new(Identity { header, members, members_index, state: Some(state) }))
    }

    async fn enlist(&self, request: Request<JoinRequest>) -> Answer<Member> {
        let JoinRequest { header, address } = request.into_inner();
        let node = Header::check(header, self.cluster()).map_err(status)?;
        self.lead(async |office| {
            check_binary(&office, header)?;
            office.enlist(node, address).await
        })
        .await
    }

    async fn beat(&self, request: Request<Heartbeat>) -> Answer<HeartbeatReply> {
        let mut heartbeat = request.into_inner();
        let node = Header::check(heartbeat.header, self.cluster()).map_err(status)?;
        let office = self.office()?;
        check_binary(&office, heartbeat.header).map_err(status)?;
        register(&office, node, &heartbeat).await.map_err(status)?;
        let catalog = office.catalog();
        let is_behind = heartbeat.catalog_version != catalog.version;
        let tokens =
            || TokenList { catalog_version: catalog.version, tokens: catalog.tokens.values().cloned().collect() };
        let caught_up = office.pulse.lock().hear(node, heartbeat.catalog_version, heartbeat.stats.take());
        let addresses = catalog.servers.iter().filter(|_| is_behind);
        let addresses = addresses.map(|(node, server)| (*node, server.address.clone())).collect();
        let has_predecessor = |(other, server): (&u64, &ServerRecord)| {
            *other != node.0 && server.address == heartbeat.address && server.state() != State::Removed
        };
        let is_refilling = catalog.servers.iter().any(has_predecessor);
        let has_news = caught_up
            || heartbeat.full
            || !heartbeat.reports.is_empty()
            || !heartbeat.gone_region_ids.is_empty()
            || heartbeat.leaving;
        office.hear_suspicions(&heartbeat.reports);
        let wants_full = office.board.lock().map.hear(node, heartbeat, Instant::now());
        if has_news {
            office.touch();
        }
        office.heartbeats.send_replace(());
        Ok(Response::new(HeartbeatReply {
            wants_full,
            masters: self.0.masters(),
            catalog_version: catalog.version,
            addresses,
            tokens: is_behind.then(tokens),
            cluster_version: catalog.cluster_version,
            is_refilling,
        }))
    }

    async fn survey(&self, request: Request<SurveyRequest>) -> Answer<Overview> {
        let SurveyRequest { header, table } = request.into_inner();
        Header::check(header, self.cluster()).map_err(status)?;
        let json = crate::page::survey(&*self.office()?, self.0.masters(), &table).await;
        Ok(Response::new(Overview { json }))
    }
}

/// Turns away a binary that is too old for the cluster. A region server exits on this kind of error.
fn check_binary(office: &Office, header: Option<Header>) -> Result<()> {
    let admitted = catalog::cluster_version(&office.catalog()).admit(Header::newest_version(header));
    admitted.map_err(|error| Error::new(ErrorKind::Denied, error.message()))
}

/// Enters a server into the catalog, or its new address or zone.
async fn register(office: &Office, node: NodeId, Heartbeat { address, zone, .. }: &Heartbeat) -> Result<()> {
    match office.catalog().servers.get(&node.0) {
        Some(known) if known.state() == State::Removed => {
            return Err(Error::new(
                ErrorKind::Denied,
                "it has been removed from the cluster; empty its data folder to add it again",
            ));
        }
        Some(known) if known.address == *address && known.zone == *zone => return Ok(()),
        _ => drop(terrace_proto::channel(address)?),
    }
    office
        .edit(0, |catalog| {
            let record: &mut ServerRecord = catalog.servers.entry(node.0).or_default();
            (record.address, record.zone) = (address.clone(), zone.clone());
            Ok(())
        })
        .await
}
