//! Starts the first regions of new and restored tables.
//!
//! The catalog lists them in the table's `initial_regions` until all have a leader. Creating a replica twice changes
//! nothing, so a new master simply starts again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_common::{Error, KeyRange, NodeId, RegionId, Result, TableId};
use terrace_env::time::sleep;
use terrace_proto::cluster::step::{Action, Create, Empty};
use terrace_proto::cluster::{Catalog, InitialRegion, Member, RegionDescriptor, TableRecord};
use terrace_store::Store;
use tokio::task::JoinSet;

use super::catalog_writer::CatalogWriter;
use super::history::{HistoryKeeper, bases};
use super::state::ClusterState;
use super::steps::{PARALLEL_STEPS, Precondition, StepSender};
use crate::catalog;
use crate::metadata::documents;
use crate::plan::{ClusterView, ServerLoads};

/// The pause between attempts to start a table. Each attempt sends a step for every replica, and the table's creator is
/// waiting.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long an attempt waits for all regions to elect leaders, before the next attempt repeats the steps that may have
/// been lost.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// The background task that starts the regions of every table in the catalog that has initial regions.
pub(super) struct TableCreator {
    pub state: Arc<ClusterState>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub store: Store,
    pub history: Arc<HistoryKeeper>,
}

impl TableCreator {
    /// Runs one task for each table that has initial regions.
    pub async fn run(self: Arc<Self>) {
        self.state.wait_for_first_heartbeats().await;
        let (mut running, mut tasks) = (HashSet::new(), JoinSet::new());
        loop {
            let next_to_start = |view: ClusterView| {
                let creating = view.catalog.tables.values().filter(|table| !table.initial_regions.is_empty());
                creating.map(catalog::table_id).find(|id| !running.contains(id))
            };
            tokio::select! {
                Some(id) = self.state.wait_for(Duration::MAX, next_to_start) => {
                    running.insert(id);
                    tasks.spawn(self.clone().create_with_retries(id));
                }
                Some(Ok(id)) = tasks.join_next() => running.retain(|other| *other != id),
            }
        }
    }

    async fn create_with_retries(self: Arc<Self>, id: TableId) -> TableId {
        for failures in 0u32.. {
            let Err(error) = self.create_regions(id).await else { break };
            // The first few failures are normal while servers start. After those, warn less and less often.
            if failures.is_power_of_two() && failures >= 8 {
                tracing::warn!("cannot start the regions of table {id}, and will keep trying: {error}");
            }
            sleep(RETRY_PAUSE).await;
        }
        id
    }

    async fn create_regions(&self, id: TableId) -> Result<()> {
        self.writer.edit(0, |catalog| place_initial_regions(&self.state, catalog, id)).await?;
        let Some(table) = catalog::table_by_id(&self.state.catalog(), id).cloned() else { return Ok(()) };
        let sources = match table.manifest_id {
            0 => Vec::new(),
            manifest_id => documents::get_manifest(&self.store, manifest_id).await?.regions,
        };
        if bases::lacks_base(&table) {
            let regions = |table: &TableRecord| {
                (0..table.initial_regions.len()).map(|at| initial_descriptor(table, at, sources.get(at))).collect()
            };
            self.history.add_first_base(id, regions).await?;
        }
        if table.manifest_id != 0 || bases::history_of(&table).is_on() {
            // The checkpoint must record the placement and the first base, or masters recovered from it would choose them a
            // second time.
            self.writer.checkpoint().await?;
        }
        // The first base has set the time at which the schema's history begins.
        let Some(table) = catalog::table_by_id(&self.state.catalog(), id).cloned() else { return Ok(()) };
        let mut seeds = Vec::new();
        for (at, region) in table.initial_regions.iter().enumerate() {
            let descriptor = initial_descriptor(&table, at, sources.get(at));
            // The first member campaigns as soon as it exists, so its replica is created last.
            for member in region.members.iter().rev() {
                let create = Create {
                    replica_id: member.replica_id,
                    members: region.members.clone(),
                    descriptor: Some(descriptor.clone()),
                };
                seeds.push((NodeId(member.node_id), RegionId(region.region_id), create));
            }
        }
        let seed = |(node, region, create)| async move {
            // Errors are ignored: the planner later creates any replica that is missing, as on a server that is down.
            self.steps.send(node, region, Precondition::default(), Action::Create(create)).await.ok();
        };
        stream::iter(seeds).for_each_concurrent(PARALLEL_STEPS, seed).await;

        self.state
            .wait_for(ELECTION_TIMEOUT, |view| view.map.led_regions(id, view.now))
            .await
            .ok_or_else(|| Error::unavailable("some have no leader"))?;
        if table.manifest_id != 0 {
            // A fence makes each region write a checkpoint, which a recovery needs once the table no longer names the
            // snapshot manifest.
            self.steps.fan_out(id, Action::Fence(Empty {})).await?;
        }
        self.writer
            .edit(0, |catalog| {
                for table in catalog.tables.values_mut().filter(|table| catalog::table_id(table) == id) {
                    table.initial_regions = Vec::new();
                    table.manifest_id = 0;
                }
                Ok(())
            })
            .await
    }
}

/// Chooses the servers for those of a table's initial regions that have none yet.
pub(crate) fn place_initial_regions(state: &ClusterState, catalog: &mut Catalog, id: TableId) -> Result<()> {
    let Catalog { tables, servers, .. } = catalog;
    let Some(table) = tables.values_mut().find(|table| catalog::table_id(table) == id) else { return Ok(()) };
    let member = |(replica_id, node): (u64, NodeId)| {
        let address = servers.get(&node.0).map(|server| server.address.clone()).unwrap_or_default();
        Member { replica_id, node_id: node.0, address, learner: false }
    };
    state.with_view(|view| {
        let mut loads = ServerLoads::new(view);
        for region in table.initial_regions.iter_mut().filter(|region| region.members.is_empty()) {
            let nodes = loads
                .place(table.replicas as usize)
                .ok_or_else(|| too_few_servers(table.replicas, loads.accepting_servers()))?;
            region.members = (1..).zip(nodes).map(member).collect();
        }
        Ok(())
    })
}

pub(crate) fn too_few_servers(replicas: u32, up: usize) -> Error {
    let up = if up == 1 { "1 is".to_owned() } else { format!("{up} are") };
    Error::invalid(format!(
        "{replicas} replicas need as many region servers, and {up} up: start more, or ask for fewer replicas"
    ))
}

/// The descriptor that the table's initial region at index `at` starts from. For a restored table, `source` is that
/// region in the snapshot manifest.
pub(super) fn initial_descriptor(
    table: &TableRecord,
    at: usize,
    source: Option<&RegionDescriptor>,
) -> RegionDescriptor {
    let InitialRegion { region_id, start, .. } = &table.initial_regions[at];
    let next = table.initial_regions.get(at + 1);
    let range = KeyRange { start: start.clone(), end: next.map(|next| next.start.clone()).unwrap_or_default() };
    let (source, mut schema) = (source.cloned().unwrap_or_default(), catalog::schema(table));
    // The SSTs may predate the table's last schema change. The region starts with their schema, and the planner then
    // alters it.
    if let Some(theirs) = source.schema.clone() {
        schema.generation = theirs.generation;
        schema.families = theirs.families;
    }
    RegionDescriptor {
        region_id: *region_id,
        epoch: 1,
        range: Some(range.into()),
        next_region_id: next.map_or(0, |next| next.region_id),
        schema: Some(schema),
        manifest_index: 1,
        ..source
    }
}
