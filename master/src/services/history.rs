//! The handlers that restore, undrop, rename and purge tables. [`crate::active::history`] has the design.

use std::sync::Arc;
use std::time::Duration;

use terrace_common::text::quote;
use terrace_common::{ClusterVersion, Error, ErrorKind, Result};
use terrace_env::crash_point;
use terrace_env::time::sleep;
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::{Catalog, TableRecord};
use terrace_proto::v1;

use super::tables::{self, Addition};
use super::{quotas, replicas};
use crate::active::history::{bases, begin_closing, rewind};
use crate::active::{ActiveMaster, check_schema_is_current, too_few_servers};
use crate::catalog;
use crate::metadata::{documents, manifests};
use crate::plan::{ClusterView, ServerLoads};

/// A restore waits for a moment that is at most this far ahead, since a client that means the present may have a clock
/// that is a little fast.
const MAX_WAIT_FOR_MOMENT_MS: u64 = 500;

pub(super) async fn restore(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::RestoreTableRequest,
) -> Result<v1::Table> {
    let v1::RestoreTableRequest { request_id, table: name, new_table, at_ms } = request;
    caller.require(Right::Read, &name)?;
    let addition = Addition { request_id, name: &new_table, replace: false };
    if active.state.catalog().requests.contains(&request_id) {
        return addition.wait(&active).await;
    }
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "restoring a table to a moment")?;
    active.state.wait_for_first_heartbeats().await;
    let mut now_ms = active.history.now_ms()?;
    if let Some(ahead_ms) = at_ms.checked_sub(now_ms).filter(|ahead_ms| *ahead_ms <= MAX_WAIT_FOR_MOMENT_MS) {
        sleep(Duration::from_millis(ahead_ms + 1)).await;
        now_ms = at_ms;
    }
    let catalog = active.state.catalog();
    let origin = bases::find_origin(&catalog, &name, at_ms, now_ms)?;
    let source = origin.table;
    addition.check(&catalog, source.replicas)?;
    check_servers(&active, source.replicas).await?;
    if origin.base.table_id != catalog::table_id(source).0 {
        terrace_env::rare_state("a restore replays the changes of a table's former id");
    }
    let rewound = rewind(&active, &origin, at_ms).await?;
    let bytes = manifests::file_sizes(&rewound.manifest.regions)?.values().sum();
    quotas::check_room(&active, &caller, &new_table, bytes).await?;
    crash_point("restore", "prepared").await;

    let references = active.references.lock().await;
    documents::put_manifest(&active.store, rewound.manifest_id, &rewound.manifest).await?;
    let make = |catalog: &mut Catalog| {
        let mut table = manifests::restored_table(catalog, &new_table, rewound.manifest_id, &rewound.manifest)?;
        // The table is meant to take its source's place, so what is no part of the rows is as the source has it now.
        table.schema.get_or_insert_default().history_ms = bases::history_of(source).length_ms;
        Ok(TableRecord {
            replicas: source.replicas,
            quota: source.quota,
            attributes: source.attributes.clone(),
            ..table
        })
    };
    addition.commit(&active, source.replicas, make).await?;
    drop((references, rewound));
    addition.wait(&active).await
}

/// Refuses an operation before its costly or disruptive part, if the new regions could not be placed after that.
async fn check_servers(active: &ActiveMaster, replicas: u32) -> Result<()> {
    replicas::wait_for_servers(active, replicas).await;
    let servers = active.state.with_view(|view| ServerLoads::new(view).accepting_servers());
    if servers < replicas as usize { Err(too_few_servers(replicas, servers)) } else { Ok(()) }
}

/// The dropped table with this name and id. The id 0 stands for the one that was dropped last.
fn find_dropped<'a>(catalog: &'a Catalog, name: &str, id: u64) -> Result<&'a TableRecord> {
    let mut named = bases::dropped_tables(catalog, name).into_iter().map(|(_, table)| table);
    named.rfind(|table| id == 0 || catalog::table_id(table).0 == id).ok_or_else(|| {
        let with_id = if id == 0 { String::new() } else { format!(" with id {id}") };
        Error::not_found(format!(
            "there is no dropped table {}{with_id}: a table is kept only if it has history, and only for that long. \
             See 'terrace table list --dropped'",
            quote(name)
        ))
    })
}

pub(super) async fn undrop(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::UndropTableRequest,
) -> Result<v1::Table> {
    let v1::UndropTableRequest { request_id, table: name, dropped_id, new_name } = request;
    let new_name = if new_name.is_empty() { &name } else { &new_name };
    caller.require(Right::Admin, new_name)?;
    let addition = Addition { request_id, name: new_name, replace: false };
    // A drop that is under way has yet to leave its table among the dropped.
    wait_until_closed(&active, &name, "").await.map_err(|error| Error::unavailable(error.message()))?;
    let catalog = active.state.catalog();
    if !catalog.requests.contains(&request_id) {
        let dropped = find_dropped(&catalog, &name, dropped_id)?;
        addition.check(&catalog, dropped.replicas).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Error::new(
                error.kind(),
                format!("{error}: rename that table, or give the dropped one another name with --as"),
            ),
            _ => error,
        })?;
        let last = dropped.bases.last().ok_or_else(|| Error::corrupt("the dropped table has no base"))?;
        quotas::check_room(&active, &caller, new_name, last.bytes).await?;
        let _pin = active.references.pin_base(&active.state, last)?;
        let manifest = documents::get_manifest(&active.store, last.manifest_id).await?;
        let _references = active.references.lock().await;
        let make = |catalog: &mut Catalog| {
            // Its older bases may have expired meanwhile, or all of it.
            let id = catalog::table_id(dropped).0;
            let table = find_dropped(catalog, &name, id)?.clone();
            catalog.dropped_tables.remove(&id);
            let last_base = if *new_name == name { last.manifest_id } else { 0 };
            crate::backups::hand_over_schedules(catalog, new_name, last_base);
            manifests::continued_table(catalog, new_name, table, last.manifest_id, &manifest)
        };
        addition.commit(&active, dropped.replicas, make).await?;
    }
    addition.wait(&active).await
}

pub(super) async fn rename(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::RenameTableRequest,
) -> Result<v1::Table> {
    let v1::RenameTableRequest { request_id, table: name, new_name } = request;
    caller.require(Right::Admin, &new_name)?;
    let addition = Addition { request_id, name: &new_name, replace: false };
    let check = |catalog: &Catalog| {
        catalog::cluster_version(catalog).require(ClusterVersion::V2, "renaming a table")?;
        crate::standby::check_not_fed(catalog, &name, "renamed")?;
        let table = catalog::table(catalog, &name)?;
        check_can_close(&active, table)?;
        addition.check(catalog, table.replicas).map(|()| (catalog::table_id(table), table.replicas))
    };
    active.state.wait_for_first_heartbeats().await;
    let catalog = active.state.catalog();
    if !catalog.requests.contains(&request_id) {
        let (id, replicas) = check(&catalog)?;
        check_servers(&active, replicas).await?;
        // This shows that the table can be closed, and shortens the time for which it is.
        active.history.flush(id).await?;
        let close = |catalog: &mut Catalog| {
            check(catalog)?;
            catalog.tables.entry(name.clone()).and_modify(|table| begin_closing(table, &new_name));
            Ok(())
        };
        active.writer.edit_once(request_id, close).await?;
    }
    wait_until_closed(&active, &name, &new_name).await?;
    tables::wait_for_removals(&active).await?;
    addition.wait(&active).await
}

pub(super) fn check_can_close(active: &ActiveMaster, table: &TableRecord) -> Result<()> {
    check_is_open(table)?;
    if !table.initial_regions.is_empty() {
        return Err(Error::unavailable("the table is still being created"));
    }
    check_schema_is_current(&active.state, table)
}

pub(super) fn check_is_open(table: &TableRecord) -> Result<()> {
    let Some(closing) = &table.closing else { return Ok(()) };
    let what = if closing.new_name.is_empty() { "dropped" } else { "renamed" };
    Err(Error::unavailable(format!("table {} is being {what}", quote(catalog::schema(table).name))))
}

/// Whether a table is being renamed to `new_name`, or dropped if that is empty.
pub(super) fn is_closing(table: &TableRecord, new_name: &str) -> bool {
    table.closing.as_ref().is_some_and(|closing| closing.new_name == new_name)
}

/// Waits while the table [`is_closing`].
pub(super) async fn wait_until_closed(active: &ActiveMaster, name: &str, new_name: &str) -> Result<()> {
    let is_closed = |catalog: &Catalog| catalog.tables.get(name).is_none_or(|table| !is_closing(table, new_name));
    if is_closed(&active.state.catalog()) {
        return Ok(());
    }
    active.history.wake.notify_one();
    let what = if new_name.is_empty() { "the drop" } else { "the rename" };
    active.state.wait_until_done(what, |view: ClusterView| is_closed(view.catalog)).await?;
    // A recovery must not bring back what the caller is told has gone.
    active.writer.try_checkpoint().await;
    Ok(())
}

pub(super) async fn purge(active: Arc<ActiveMaster>, request: v1::PurgeTableRequest) -> Result<v1::PurgeTableResponse> {
    let v1::PurgeTableRequest { request_id, table: name, dropped_id } = request;
    active.state.wait_for_first_heartbeats().await;
    let purge = |catalog: &mut Catalog| {
        if dropped_id == 0 {
            crate::standby::check_not_fed(catalog, &name, "dropped")?;
        }
        let dropped: Vec<_> = match dropped_id {
            0 => bases::dropped_tables(catalog, &name).into_iter().map(|(_, table)| catalog::table_id(table)).collect(),
            id => vec![catalog::table_id(find_dropped(catalog, &name, id)?)],
        };
        if dropped.is_empty() {
            catalog::table(catalog, &name)?;
        }
        catalog.dropped_tables.retain(|id, _| dropped.iter().all(|purged| purged.0 != *id));
        if dropped_id == 0 && catalog.tables.remove(&name).is_some_and(|table| table.closing.is_some()) {
            terrace_env::rare_state("a table is purged while it is closing");
        }
        Ok(())
    };
    active.writer.edit_once(request_id, purge).await?;
    tables::wait_for_removals(&active).await.map(|()| v1::PurgeTableResponse {})
}

pub(super) async fn list_dropped(active: Arc<ActiveMaster>, caller: Caller) -> Result<v1::ListDroppedTablesResponse> {
    let mut listed = Vec::new();
    for (&id, dropped) in &active.state.catalog().dropped_tables {
        let Some(record) = &dropped.table else { continue };
        // With their attributes, a few dozen tables could fill a reply.
        let table = v1::Table { attributes: Default::default(), ..tables::to_public(&active, record) };
        if caller.may(Right::Read, &table.name) {
            let bytes = record.bases.last().map_or(0, |base| base.bytes);
            listed.push(v1::DroppedTable { id, table: Some(table), dropped_ms: dropped.dropped_ms, bytes });
        }
    }
    listed.sort_by_cached_key(|dropped| dropped.table.as_ref().map(|table| table.name.clone()));
    Ok(v1::ListDroppedTablesResponse { tables: listed })
}
