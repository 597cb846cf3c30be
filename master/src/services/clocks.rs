//! The handlers of `terrace clock`, which repair a server's clock, and the replicated clocks of regions.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use terrace_common::{ClusterVersion, Error, NodeId, RegionId, Result, TableId, text};
use terrace_env::time::timeout;
use terrace_proto::cluster::AcceptClockRequest;
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::witness_client::WitnessClient;
use terrace_proto::v1;

use crate::active::history::bases;
use crate::active::{ActiveMaster, PARALLEL_STEPS, Precondition};
use crate::catalog;
use crate::plan::ClusterView;

/// How long the server gets to answer. It has little to do, and an operator is waiting.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn accept(
    active: Arc<ActiveMaster>,
    request: v1::AcceptClockRequest,
) -> Result<v1::AcceptClockResponse> {
    Ok(v1::AcceptClockResponse { moved_ms: accept_clock(&active, &request.address).await? })
}

pub(super) async fn reset(
    active: Arc<ActiveMaster>,
    request: v1::ResetClocksRequest,
) -> Result<v1::ResetClocksResponse> {
    let table = catalog::table_id(catalog::table(&active.state.catalog(), &request.table)?);
    active.state.wait_for_first_heartbeats().await;
    let regions = reset_clocks(&active, table).await?;
    if catalog::table_by_id(&active.state.catalog(), table).is_some_and(|table| bases::history_of(table).is_on()) {
        // A replay from an earlier base would stop at the first change that is dated in the future.
        active.history.add_base(table).await?;
    }
    Ok(v1::ResetClocksResponse { region_ids: regions.iter().map(|id| id.0).collect() })
}

/// Makes the server at `address` trust its system clock. Returns how far that has moved its time, in milliseconds.
async fn accept_clock(active: &ActiveMaster, address: &str) -> Result<i64> {
    if address == active.node.address() {
        return active.node.clock().accept();
    }
    let catalog = active.state.catalog();
    let master = active.state.other_masters().into_iter().find(|master| active.node.address_of(master) == address);
    let server = catalog.servers.iter().find(|(_, server)| server.address == address);
    let node = master.map(|master| master.node_id).or(server.map(|(node, _)| *node)).ok_or_else(|| {
        Error::not_found(format!("there is no server at {}: see 'terrace status'", text::quote(address)))
    })?;
    let mut witness = WitnessClient::new(active.steps.channel(NodeId(node), address)?);
    let accepted = witness.accept_clock(AcceptClockRequest { cluster_id: catalog.cluster_id });
    match timeout(ACCEPT_TIMEOUT, accepted).await {
        Ok(Ok(reply)) => Ok(reply.get_ref().moved_ms),
        Ok(Err(status)) if status.code() == tonic::Code::Unimplemented => {
            Err(Error::invalid(format!("{address} runs an old binary, which always follows its system clock")))
        }
        Ok(Err(status)) => Err(terrace_proto::call_error(address, &status).into()),
        Err(_) => Err(Error::unavailable(format!("{address} does not answer"))),
    }
}

/// Resets the clocks of those of the table's regions whose clocks are in the future, and returns those regions.
async fn reset_clocks(active: &ActiveMaster, table: TableId) -> Result<Vec<RegionId>> {
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "resetting a region's clock")?;
    active.health.refresh().await;
    let unrepaired = |ClusterView { map, now, .. }: ClusterView| {
        let regions = map.contiguous_regions(table).filter(|all| all.iter().all(|it| map.leader(it, now).is_some()))?;
        let wrong = regions.into_iter().filter(|region| region.future_clock_ms != 0 || region.is_resetting_clock);
        Some(wrong.map(|region| region.id).collect::<Vec<_>>())
    };
    let leaderless = || Error::unavailable("some of the table's regions have no leader: see 'terrace status'");
    let regions = active.state.with_view(unrepaired).ok_or_else(leaderless)?;
    let begin = |id| async move {
        active.steps.send_to_leader(id, Precondition::default(), Action::ResetClock(Empty {})).await.map(drop)
    };
    stream::iter(regions.clone()).map(Ok).try_for_each_concurrent(PARALLEL_STEPS, begin).await?;
    let is_done = |view: ClusterView| unrepaired(view).is_some_and(|left| left.is_empty());
    active.state.wait_until_done("resetting the clocks", is_done).await.map(|()| regions)
}
