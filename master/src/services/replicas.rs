//! Changes a table's number of replicas. Only the catalog's number changes here. The planner then brings each region
//! to it, one replica at a time, so a new leading master goes on where the last one stopped.

use std::time::Duration;

use terrace_common::{ClusterVersion, Error, Result, TableId};
use terrace_proto::cluster::Catalog;

use crate::active::{ActiveMaster, too_few_servers};
use crate::catalog;
use crate::map::Region;
use crate::plan::{ClusterView, ServerLoads};

/// Nine replicas survive the loss of four. Each further one would add to the cost of every write.
const MAX_REPLICAS: u32 = 9;
/// How long a table waits for enough servers, which a script may have started just before. A table with too many
/// replicas is refused after this long.
const SERVER_JOIN_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) fn check_count(replicas: u32) -> Result<()> {
    if !(1..=MAX_REPLICAS).contains(&replicas) {
        return Err(Error::invalid(format!("a table has 1 to {MAX_REPLICAS} replicas, not {replicas}")));
    }
    Ok(())
}

pub(crate) async fn wait_for_servers(active: &ActiveMaster, replicas: u32) {
    active.state.wait_for_first_heartbeats().await;
    let has_enough = |view: ClusterView| ServerLoads::new(view).accepting_servers() >= replicas as usize;
    active.state.wait_until(SERVER_JOIN_TIMEOUT, has_enough).await;
}

/// Checks a table's change from `before` replicas to `after`, within the edit of `catalog` that makes it.
pub(super) fn check_change(active: &ActiveMaster, catalog: &Catalog, before: u32, after: u32) -> Result<()> {
    // A retry could otherwise reach a master of the old release, which would ignore the number.
    catalog::cluster_version(catalog).require(ClusterVersion::V2, "changing a table's replicas")?;
    let servers = active.state.with_view(|view| ServerLoads::new(view).accepting_servers());
    if after != before && servers < after as usize {
        return Err(too_few_servers(after, servers));
    }
    Ok(())
}

/// Waits until every region of the table has `replicas` voters.
pub(super) async fn wait_until_changed(active: &ActiveMaster, id: TableId, replicas: u32) -> Result<()> {
    let is_superseded = |catalog: &Catalog| catalog::table_by_id(catalog, id).is_none_or(|it| it.replicas != replicas);
    let has_them = |region: &&Region| region.voters().count() == replicas as usize;
    let is_done = |ClusterView { map, catalog, .. }: ClusterView| {
        is_superseded(catalog) || map.contiguous_regions(id).is_some_and(|regions| regions.iter().all(has_them))
    };
    active.state.wait_until_done("the change of the table's replicas", is_done).await?;
    if is_superseded(&active.state.catalog()) {
        return Err(Error::invalid("another call has dropped the table, or has given it another number of replicas"));
    }
    Ok(())
}
