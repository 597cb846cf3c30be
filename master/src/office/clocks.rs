//! An operator's repairs of a server's clock, and of regions' clocks.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{ClusterVersion, Error, NodeId, RegionId, Result, TableId, text};
use terrace_proto::cluster::AcceptClockRequest;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::witness_client::WitnessClient;

use super::Office;
use super::steps::{Given, PARALLEL_STEPS};
use crate::catalog;
use crate::plan::Situation;

const ACCEPT_TIMEOUT: Duration = Duration::from_secs(5);

impl Office {
    /// Makes the server at `address` take its system clock as right. Returns how far its time has moved.
    pub async fn accept_clock(&self, address: &str) -> Result<i64> {
        if address == self.node.address() {
            return self.node.clock().accept();
        }
        let catalog = self.catalog();
        let master = self.other_masters().into_iter().find(|master| self.node.address_of(master) == address);
        let server = catalog.servers.iter().find(|(_, server)| server.address == address);
        let node = master.map(|master| master.node_id).or(server.map(|(node, _)| *node)).ok_or_else(|| {
            Error::not_found(format!("there is no server at {}: see 'terrace status'", text::quote(address)))
        })?;
        let mut witness = WitnessClient::new(self.channel(NodeId(node), address)?);
        let accepted = witness.accept_clock(AcceptClockRequest { cluster_id: catalog.cluster_id });
        match terrace_env::time::timeout(ACCEPT_TIMEOUT, accepted).await {
            Ok(Ok(reply)) => Ok(reply.get_ref().moved_ms),
            Ok(Err(status)) if status.code() == tonic::Code::Unimplemented => {
                Err(Error::invalid(format!("{address} runs an old binary, which always follows its system clock")))
            }
            Ok(Err(status)) => Err(terrace_proto::failure(address, &status).into()),
            Err(_) => Err(Error::unavailable(format!("{address} does not answer"))),
        }
    }

    /// Repairs the table's regions whose clocks are in the future, and returns them.
    pub async fn reset_clocks(self: &Arc<Self>, table: TableId) -> Result<Vec<RegionId>> {
        catalog::cluster_version(&self.catalog()).require(ClusterVersion::V2, "resetting a region's clock")?;
        self.refresh().await;
        let unrepaired = |Situation { map, now, .. }: Situation| {
            let chain = map.chain(table).filter(|chain| chain.iter().all(|it| map.leader(it, now).is_some()))?;
            let wrong = chain.into_iter().filter(|region| region.future_clock_ms != 0 || region.is_resetting_clock);
            Some(wrong.map(|region| region.id).collect::<Vec<_>>())
        };
        let unsettled = || Error::unavailable("some of the table's regions have no leader: see 'terrace status'");
        let regions = self.look(unrepaired).ok_or_else(unsettled)?;
        let begin = |id| {
            let office = self.clone();
            async move { office.ask_leader(id, Given::default(), Action::ResetClock(Empty {})).await.map(drop) }
        };
        stream::iter(regions.clone()).map(Ok).try_for_each_concurrent(PARALLEL_STEPS, begin).await?;
        let is_done = |situation: Situation| unrepaired(situation).is_some_and(|left| left.is_empty());
        self.until_done("resetting the clocks", is_done).await.map(|()| regions)
    }
}
