//! The handlers that create, alter, drop, describe and list tables.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{
    ClusterVersion, Error, ErrorKind, Family, FamilyId, History, KeyRange, RegionId, Result, RowGroups, Schema,
    TableId, check_table_name, limits, text,
};
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::{Catalog, InitialRegion, TableRecord};
use terrace_proto::v1;

use super::{attributes, history, replicas};
use crate::active::history::{bases, begin_closing};
use crate::active::{ActiveMaster, check_schema_is_current, place_initial_regions};
use crate::plan::ClusterView;
use crate::{catalog, unrecorded};

/// The most split keys of a new table. Its initial regions are all in one change of the catalog, whose size this
/// bounds.
const MAX_SPLITS: usize = 100_000;

pub(super) async fn create(active: Arc<ActiveMaster>, request: v1::CreateTableRequest) -> Result<v1::Table> {
    let v1::CreateTableRequest {
        request_id,
        name,
        families,
        mut splits,
        replicas,
        descending,
        attributes,
        replace,
        history_ms,
        row_groups,
    } = request;
    let row_groups = row_groups.map(RowGroups::try_from).transpose()?;
    let mut schema =
        Schema { name: name.clone(), generation: 1, enabled: true, descending, row_groups, ..Schema::default() };
    schema.families =
        (1..).zip(families).map(|(id, family)| Ok((FamilyId(id), family.try_into()?))).collect::<Result<_>>()?;
    sort_and_check(&mut schema)?;
    splits.iter().try_for_each(|key| limits::check_row_key(key)).map_err(|error| error.context("bad split key"))?;
    if let Some(groups) = row_groups {
        catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "a table with row groups")?;
        splits.iter().try_for_each(|key| groups.check_split_key(key))?;
    }
    splits.sort();
    splits.dedup();
    if splits.len() > MAX_SPLITS {
        return Err(Error::invalid(format!("there are {} split keys, and the limit is {MAX_SPLITS}", splits.len())));
    }
    let replicas = replicas.unwrap_or(active.default_replicas);
    let make = |catalog: &mut Catalog| {
        schema.id = TableId(catalog::allocate_id(catalog));
        let length_ms = match history_ms {
            Some(length_ms) => check_history(catalog, length_ms)?,
            None if catalog::cluster_version(catalog) < ClusterVersion::V2 => 0,
            None => active.state.policy(catalog).default_history_ms,
        };
        schema.history = History::default().with_length(length_ms, active.node.clock().guess_ms());
        let starts = [Bytes::new()].into_iter().chain(splits);
        let initial_regions = starts
            .map(|start| InitialRegion { region_id: catalog::allocate_id(catalog), start, members: Vec::new() })
            .collect();
        let next_family_id = schema.families.len() as u32 + 1;
        Ok(TableRecord {
            schema: Some((&schema).into()),
            replicas,
            next_family_id,
            initial_regions,
            attributes,
            ..TableRecord::default()
        })
    };
    let addition = Addition { request_id, name: &name, replace };
    addition.complete_replaced_history(&active).await?;
    addition.commit(&active, replicas, make).await?;
    addition.wait(&active).await
}

fn check_history(catalog: &Catalog, length_ms: u64) -> Result<u64> {
    if length_ms != 0 {
        catalog::cluster_version(catalog).require(ClusterVersion::V2, "a table with history")?;
    }
    History::check_length(Duration::from_millis(length_ms))
}

/// A request that adds a table to the catalog, by creating or by restoring it.
pub(super) struct Addition<'a> {
    pub request_id: u64,
    pub name: &'a str,
    /// Whether the table takes the place of a disabled one.
    pub replace: bool,
}

impl Addition<'_> {
    pub fn check(&self, catalog: &Catalog, replicas: u32) -> Result<()> {
        check_table_name(self.name)?;
        replicas::check_count(replicas)?;
        if catalog.requests.contains(&self.request_id) {
            return Ok(());
        }
        let name = text::quote(self.name);
        if self.replace {
            catalog::cluster_version(catalog).require(ClusterVersion::V2, "replacing a table")?;
            history::check_is_open(catalog::table(catalog, self.name)?)?;
            if catalog::schema(catalog::table(catalog, self.name)?).enabled {
                return Err(Error::new(
                    ErrorKind::Denied,
                    format!("table {name} is enabled, so it cannot be replaced"),
                ));
            }
        } else if catalog.tables.iter().any(|(name, table)| name == self.name || history::is_closing(table, self.name))
        {
            return Err(Error::new(ErrorKind::AlreadyExists, format!("table {name} already exists")));
        }
        Ok(())
    }

    /// Archives the last changes of the table that is to be replaced, since its history goes on in the new one.
    pub async fn complete_replaced_history(&self, active: &ActiveMaster) -> Result<()> {
        let catalog = active.state.catalog();
        let replaced =
            catalog.tables.get(self.name).filter(|_| self.replace && !catalog.requests.contains(&self.request_id));
        let Some(replaced) = replaced.filter(|table| bases::history_of(table).is_on()) else { return Ok(()) };
        self.check(&catalog, replaced.replicas)?;
        active.history.add_base(catalog::table_id(replaced)).await
    }

    /// Adds the table that `make` returns to the catalog, and chooses the servers for its initial regions.
    pub async fn commit(
        &self,
        active: &ActiveMaster,
        replicas: u32,
        make: impl FnOnce(&mut Catalog) -> Result<TableRecord> + Send,
    ) -> Result<()> {
        self.check(&active.state.catalog(), replicas)?;
        replicas::wait_for_servers(active, replicas).await;
        active
            .writer
            .edit_once(self.request_id, |catalog| {
                self.check(catalog, replicas)?;
                let mut table = make(catalog)?;
                // Only an undropped table comes with bases, and its `make` has seen to the schedules.
                if table.bases.is_empty() {
                    crate::backups::hand_over_schedules(catalog, self.name, 0);
                }
                if let Some(replaced) = catalog.tables.remove(self.name) {
                    table.schema.get_or_insert_default().history_ms = bases::history_of(&replaced).length_ms;
                    table = TableRecord { quota: replaced.quota, bases: replaced.bases, ..table };
                }
                attributes::check_for_table(catalog, &table.attributes)?;
                let id = catalog::table_id(&table);
                catalog.tables.insert(self.name.to_owned(), table);
                place_initial_regions(&active.state, catalog, id)
            })
            .await
    }

    /// Waits until the table serves, and the one that it replaces is gone.
    pub async fn wait(&self, active: &ActiveMaster) -> Result<v1::Table> {
        if self.replace {
            wait_for_removals(active).await?;
        }
        let created =
            |view: ClusterView| view.catalog.tables.get(self.name).is_none_or(|table| table.initial_regions.is_empty());
        active.state.wait_until_done("starting the table's regions", created).await?;
        catalog::table(&active.state.catalog(), self.name).map(|table| to_public(active, table))
    }
}

pub(super) async fn alter(active: Arc<ActiveMaster>, request: v1::AlterTableRequest) -> Result<v1::Table> {
    let name = &request.name;
    if let Some(wanted) = request.replicas {
        replicas::check_count(wanted)?;
        if catalog::table(&active.state.catalog(), name)?.replicas != wanted {
            replicas::wait_for_servers(&active, wanted).await;
        }
    }
    active
        .writer
        .edit_once(request.request_id, |catalog| {
            history::check_is_open(catalog::table(catalog, name)?)?;
            check_schema_is_current(&active.state, catalog::table(catalog, name)?)?;
            if let Some(wanted) = request.replicas {
                replicas::check_change(&active, catalog, catalog::table(catalog, name)?.replicas, wanted)?;
            }
            if request.history_ms == Some(0) {
                crate::standby::check_needs_no_history(catalog, name)?;
            }
            let now_ms = match request.history_ms.map(|length_ms| check_history(catalog, length_ms)).transpose()? {
                None | Some(0) => 0,
                Some(_) => active.history.now_ms()?,
            };
            let table = altered(catalog::table(catalog, name)?.clone(), &request, now_ms)?;
            attributes::check_for_table(catalog, &table.attributes)?;
            // A region's first replicas must all start from one schema, however late some of them are created.
            if !table.initial_regions.is_empty() {
                return Err(Error::unavailable("the table is still being created"));
            }
            catalog.tables.insert(name.clone(), table);
            Ok(())
        })
        .await?;
    let table = catalog::table(&active.state.catalog(), name)?.clone();
    let (id, generation) = (catalog::table_id(&table), catalog::schema(&table).generation);
    let applied = |ClusterView { map, catalog, .. }: ClusterView| {
        let all = map
            .contiguous_regions(id)
            .is_some_and(|regions| regions.iter().all(|region| region.generation >= generation));
        all || catalog::table_by_id(catalog, id).is_none()
    };
    active.state.wait_until_done("the change of the table's regions", applied).await?;
    if request.history_ms.is_some() {
        active.history.wake.notify_one();
        let has_begun = |view: ClusterView| !catalog::table_by_id(view.catalog, id).is_some_and(bases::lacks_base);
        active.state.wait_until_done("the start of the table's history", has_begun).await?;
    }
    if let Some(wanted) = request.replicas {
        replicas::wait_until_changed(&active, id, wanted).await?;
    }
    let bases = catalog::table_by_id(&active.state.catalog(), id).map(|table| table.bases.clone()).unwrap_or_default();
    Ok(to_public(&active, &TableRecord { bases, ..table }))
}

/// `now_ms` matters only if the request gives the table a history.
fn altered(mut table: TableRecord, request: &v1::AlterTableRequest, now_ms: u64) -> Result<TableRecord> {
    let before = Schema::try_from(catalog::schema(&table))?;
    let mut schema = Schema { enabled: request.enabled.unwrap_or(before.enabled), ..before.clone() };
    schema.history = before.history.with_length(request.history_ms.unwrap_or(before.history.length_ms), now_ms);
    if !schema.history.is_on() {
        table.bases = Vec::new();
    }
    if before.is_standby
        && !(request.drop_families.is_empty()
            && request.set_families.is_empty()
            && schema.enabled
            && request.attributes.is_empty())
    {
        let (quoted, escaped) = (text::quote(&before.name), text::escape(&before.name));
        let message = format!(
            "table {quoted} is a standby, and is altered only by its source until 'terrace standby promote {escaped}'"
        );
        return Err(Error::new(ErrorKind::Denied, message));
    }
    for name in &request.drop_families {
        schema.families.remove(schema.position(name)?);
    }
    for family in &request.set_families {
        let family = Family::try_from(family.clone())?;
        match schema.position(&family.name) {
            Ok(at) => schema.families[at].1 = family,
            Err(_) => {
                schema.families.push((FamilyId(table.next_family_id), family));
                table.next_family_id += 1;
            }
        }
    }
    sort_and_check(&mut schema)?;
    schema.generation += u64::from(schema != before);
    table.attributes.extend(request.attributes.clone());
    table.attributes.retain(|_, value| !value.is_empty());
    Ok(TableRecord { schema: Some((&schema).into()), replicas: request.replicas.unwrap_or(table.replicas), ..table })
}

fn sort_and_check(schema: &mut Schema) -> Result<()> {
    schema.families.sort_by(|a, b| a.1.name.cmp(&b.1.name));
    schema.validate()
}

/// A table with history is closed, and then kept among the dropped tables. Any other is removed at once.
pub(super) async fn drop(active: Arc<ActiveMaster>, request: v1::DropTableRequest) -> Result<v1::DropTableResponse> {
    let v1::DropTableRequest { request_id, name } = request;
    active.state.wait_for_first_heartbeats().await;
    let must_close = |table: &TableRecord| bases::history_of(table).is_on() && !history::is_closing(table, "");
    let cannot_keep = |error: Error| {
        error.context("the table cannot be kept for an undrop now, and only 'terrace table drop --purge' can drop it")
    };
    let catalog = active.state.catalog();
    if let Some(table) =
        catalog.tables.get(&name).filter(|it| must_close(it) && !catalog.requests.contains(&request_id))
    {
        history::check_can_close(&active, table).map_err(cannot_keep)?;
        active.history.flush(catalog::table_id(table)).await.map_err(cannot_keep)?;
    }
    let mut regions = None;
    active
        .writer
        .edit_once(request_id, |catalog| {
            crate::standby::check_not_fed(catalog, &name, "dropped")?;
            let table = catalog::table(catalog, &name)?;
            let id = catalog::table_id(table);
            if must_close(table) {
                history::check_can_close(&active, table).map_err(cannot_keep)?;
                catalog.tables.entry(name.clone()).and_modify(|table| begin_closing(table, ""));
            } else if !bases::history_of(table).is_on() {
                let of_table = |view: ClusterView| view.map.overlapping(id, &KeyRange::all()).map(|it| it.id).collect();
                regions = Some(active.state.with_view(of_table));
                catalog.tables.remove(&name);
            }
            Ok(())
        })
        .await?;
    history::wait_until_closed(&active, &name, "").await?;
    // A retry no longer finds the table's id in the catalog, and a table's regions can change while it is closed.
    let regions = regions.unwrap_or_else(|| active.state.with_view(regions_being_removed));
    wait_until_removed(&active, regions).await.map(|()| v1::DropTableResponse {})
}

/// Waits for the removal of the regions of every table that has left the catalog.
pub(super) async fn wait_for_removals(active: &ActiveMaster) -> Result<()> {
    // A retry may have reached a new master, which has yet to hear of the old regions.
    active.state.wait_for_first_heartbeats().await;
    wait_until_removed(active, active.state.with_view(regions_being_removed)).await
}

/// Waits for the replicas to be removed, since clients that know the regions could go on writing to them. Servers that
/// are down remove theirs later.
async fn wait_until_removed(active: &ActiveMaster, regions: HashSet<RegionId>) -> Result<()> {
    let removed = |ClusterView { map, now, .. }: ClusterView| {
        regions.iter().all(|id| map.region(*id).is_none())
            && !map.orphans.keys().any(|(node, id)| regions.contains(id) && map.is_up(*node, now))
    };
    active.state.wait_until_done("the removal of the table's regions", removed).await
}

/// The regions that have ceased to exist, or whose tables have been dropped, and that the map still has.
fn regions_being_removed(ClusterView { map, catalog, .. }: ClusterView) -> HashSet<RegionId> {
    let live: HashSet<_> = catalog.tables.values().map(catalog::table_id).collect();
    let is_dropped = |table: TableId| !live.contains(&table) && !unrecorded::is_unknown(catalog, table.0);
    let of_dropped_tables = map.regions.values().filter(|region| is_dropped(region.table)).map(|region| region.id);
    of_dropped_tables.chain(map.orphans.keys().map(|(_, id)| *id)).collect()
}

pub(super) async fn describe(active: Arc<ActiveMaster>, request: v1::DescribeTableRequest) -> Result<v1::Table> {
    catalog::table(&active.state.catalog(), &request.name).map(|table| to_public(&active, table))
}

pub(super) async fn list(active: Arc<ActiveMaster>, caller: Caller) -> Result<v1::ListTablesResponse> {
    let catalog = active.state.catalog();
    let tables = catalog
        .tables
        .values()
        .map(|table| to_public(&active, table))
        .filter(|table| caller.may(Right::Read, &table.name));
    // With their attributes, a few dozen tables could fill a reply.
    let tables = tables.map(|table| v1::Table { attributes: BTreeMap::new(), ..table });
    Ok(v1::ListTablesResponse { tables: tables.collect() })
}

pub(super) fn to_public(active: &ActiveMaster, table: &TableRecord) -> v1::Table {
    let schema = catalog::schema(table);
    let families = schema.families.into_iter().filter_map(|entry| entry.family).collect();
    v1::Table {
        name: schema.name,
        families,
        replicas: table.replicas,
        enabled: schema.enabled,
        descending: schema.descending,
        history_ms: schema.history_ms,
        history_start_ms: bases::window_start_ms(table, active.node.clock().guess_ms()).unwrap_or(0),
        row_groups: schema.row_groups,
        attributes: table.attributes.clone(),
    }
}
