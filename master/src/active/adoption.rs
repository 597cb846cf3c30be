//! *Adoption* brings a recovered catalog up to date with what the lost masters did after their last checkpoint, as far
//! as the regions show it: the tables that they created, and their changes to schemas. See [`crate::unrecorded`].

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use terrace_common::{Error, KeyRange, Result, TableId, text};
use terrace_env::time::{Instant, sleep, timeout};
use terrace_proto::cluster::step::verify::Task;
use terrace_proto::cluster::step::{Action, Verify};
use terrace_proto::cluster::{Catalog, RegionDescriptor, Schema, TableRecord};
use terrace_store::checkpoints::CheckpointListing;
use terrace_store::{ObjectId, Store};

use super::catalog_writer::CatalogWriter;
use super::references::References;
use super::state::ClusterState;
use super::steps::{PARALLEL_STEPS, Precondition, StepSender};
use crate::map::Region;
use crate::metadata::checkpoints::TableCheckpoints;
use crate::metadata::manifests;
use crate::plan::ClusterView;
use crate::{catalog, unrecorded};

/// The pause between searches for tables to adopt. It is short because, until a table is adopted, clients are told that
/// it does not exist.
const ADOPTION_INTERVAL: Duration = Duration::from_millis(250);
/// How long a table's regions get to elect leaders, and again to answer. After that the table is adopted from those
/// that have, so that one lost region does not hide the whole table.
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(10);

fn regions_of<'a>(view: ClusterView<'a>, table: TableId) -> impl Iterator<Item = &'a Region> {
    view.map.overlapping(table, &KeyRange::all())
}

/// The unrecorded tables that servers report regions of.
pub(crate) fn unadopted_tables(view: ClusterView) -> BTreeSet<TableId> {
    let keys = |id| (TableId(id), bytes::Bytes::new());
    let ranges = view.catalog.unrecorded_ids.iter().filter(|range| range.start < range.end);
    let regions = ranges.flat_map(|range| view.map.regions.range(keys(range.start)..keys(range.end)));
    regions.map(|(_, region)| region.table).collect()
}

/// Whether lost masters may have altered this table.
fn predates_recovery(catalog: &Catalog, table: &TableRecord) -> bool {
    catalog.unrecorded_ids.iter().any(|range| catalog::table_id(table).0 < range.end)
}

fn has_later_schema(view: ClusterView, table: &TableRecord) -> bool {
    let generation = table.schema.as_ref().map_or(0, |schema| schema.generation);
    regions_of(view, catalog::table_id(table)).any(|region| region.generation > generation)
}

/// Refuses to alter a table whose regions may have a later schema than the catalog. Otherwise two different schemas
/// could get the same generation.
pub(crate) fn check_schema_is_current(state: &ClusterState, table: &TableRecord) -> Result<()> {
    let may_be_behind = state.with_view(|view| {
        let regions = || view.map.contiguous_regions(catalog::table_id(table));
        let all_heard = || regions().is_some_and(|regions| regions.iter().all(|region| region.generation > 0));
        predates_recovery(view.catalog, table) && (!all_heard() || has_later_schema(view, table))
    });
    if may_be_behind {
        return Err(Error::unavailable("the masters have been replaced, and have yet to hear the table's schema"));
    }
    Ok(())
}

/// The SSTs that unrecorded tables use, according to their checkpoints. The collector needs these because such a table
/// may share another's SSTs while all its servers are down. Fails while a server reports such a table, which is then
/// about to be adopted.
pub(super) async fn files_of_unrecorded_tables(
    state: &ClusterState,
    store: &Store,
    catalog: &Catalog,
    checkpoints: &CheckpointListing,
) -> Result<HashSet<ObjectId>> {
    if let Some(table) = state.with_view(unadopted_tables).first() {
        return Err(Error::unavailable(format!("table {table} is yet to be taken into the catalog")));
    }
    let mut files = HashSet::new();
    for table in checkpoints.tables() {
        if !unrecorded::contains(catalog, table.0) {
            continue;
        }
        let regions = TableCheckpoints::read(store, table, checkpoints).await?.intact;
        files.extend(manifests::objects(&regions)?);
    }
    Ok(files)
}

/// The background task that adopts tables. It ends at once in a cluster whose masters have never been recovered.
pub(super) struct Adopter {
    pub state: Arc<ClusterState>,
    pub writer: Arc<CatalogWriter>,
    pub steps: Arc<StepSender>,
    pub store: Store,
    pub references: Arc<References>,
    pub default_replicas: u32,
}

impl Adopter {
    pub async fn run(self) {
        self.state.wait_for_first_heartbeats().await;
        // Only a recovery adds unrecorded ids, before any master starts, so none can appear once this loop has ended.
        while !self.state.catalog().unrecorded_ids.is_empty() {
            let started = Instant::now();
            let tables = self.state.with_view(|view| {
                let catalog = view.catalog;
                let behind = catalog.tables.values().filter(|table| predates_recovery(catalog, table));
                let behind = behind.filter(|table| has_later_schema(view, table)).map(catalog::table_id);
                behind.chain(unadopted_tables(view)).collect::<Vec<_>>()
            });
            // The search holds the lock that heartbeats need, so it gets at most 1% of the time.
            let pause = ADOPTION_INTERVAL.max(100 * started.elapsed());
            let adopter = &self;
            let adopt = |table| async move {
                if let Err(error) = adopter.adopt(table).await {
                    tracing::debug!("table {table}: cannot adopt it yet: {error}");
                }
            };
            stream::iter(tables).for_each_concurrent(PARALLEL_STEPS, adopt).await;
            sleep(pause).await;
        }
    }

    async fn adopt(&self, id: TableId) -> Result<()> {
        terrace_env::rare_state("new masters adopt a table from its regions");
        self.state.wait_for(DESCRIBE_TIMEOUT, |view| view.map.led_regions(id, view.now)).await;
        let describe = Action::Verify(Verify { task: Task::Describe.into(), ..Verify::default() });
        let described = timeout(DESCRIBE_TIMEOUT, self.steps.fan_out(id, describe.clone())).await;
        let (regions, files): (_, Vec<ObjectId>) = match described {
            Ok(Ok((regions, _))) => {
                let files = manifests::objects(&regions)?.into_iter().collect();
                (regions, files)
            }
            // The regions that did not answer may use the SSTs of any table.
            _ => (self.describe_in_part(id, describe).await?, self.store.list_files().await?),
        };
        let schemas: Vec<_> = regions.into_iter().filter_map(|descriptor| descriptor.schema).collect();
        let newest = schemas.iter().max_by_key(|schema| schema.generation).cloned();
        let newest = newest.ok_or_else(|| Error::unavailable("none of its regions has a schema"))?;
        let next_family_id = unrecorded::next_family_id(&schemas);
        let shares: BTreeSet<_> = files.iter().map(|file| file.table.0).filter(|table| *table != id.0).collect();
        let replicas = self.state.with_view(|view| median_voters(view, id)).unwrap_or(self.default_replicas);

        let _references = self.references.lock().await;
        let mut adopted = None;
        self.writer
            .edit(0, |catalog| {
                if unrecorded::contains(catalog, id.0) {
                    let (schema, shares) = (Some(newest), shares.into_iter().collect());
                    let table = TableRecord { schema, replicas, next_family_id, shares, ..TableRecord::default() };
                    adopted = Some(unrecorded::insert_table(catalog, table));
                    return Ok(());
                }
                let mut tables = catalog.tables.iter_mut();
                let Some((name, table)) = tables.find(|(_, table)| catalog::table_id(table) == id) else {
                    return Ok(());
                };
                if catalog::schema(table).generation >= newest.generation {
                    return Ok(());
                }
                table.schema = Some(Schema { name: name.clone(), ..newest });
                table.next_family_id = table.next_family_id.max(next_family_id);
                adopted = Some(name.clone());
                Ok(())
            })
            .await?;
        if let Some(name) = adopted {
            tracing::info!("table {} has been taken into the catalog as its regions have it", text::quote(name));
        }
        Ok(())
    }

    /// The descriptor of the region that has the latest schema among those with a leader, or else the table's
    /// checkpoints.
    async fn describe_in_part(&self, id: TableId, describe: Action) -> Result<Vec<RegionDescriptor>> {
        let newest = self.state.with_view(|view| {
            let led = regions_of(view, id).filter(|region| view.map.leader(region, view.now).is_some());
            led.max_by_key(|region| region.generation).map(|region| region.id)
        });
        if let Some(region) = newest {
            let reply =
                timeout(DESCRIBE_TIMEOUT, self.steps.send_to_leader(region, Precondition::default(), describe)).await;
            let reply = reply.map_err(|_| Error::unavailable(format!("region {region} did not answer in time")))??;
            return Ok(reply.state.and_then(|state| state.descriptor).into_iter().collect());
        }
        let listed = CheckpointListing::read(&self.store, Some(id)).await?;
        let checkpoints = TableCheckpoints::read(&self.store, id, &listed).await?;
        if checkpoints.intact.is_empty() {
            return Err(Error::unavailable("none of its regions has a leader or a checkpoint"));
        }
        Ok(checkpoints.intact)
    }
}

/// The median number of voters of a table's regions. A region that is being moved or repaired has more or fewer.
fn median_voters(view: ClusterView, table: TableId) -> Option<u32> {
    let counts = regions_of(view, table).map(|region| region.voters().count() as u32);
    let mut counts: Vec<_> = counts.filter(|count| *count > 0).collect();
    counts.sort_unstable();
    counts.get(counts.len() / 2).copied()
}
