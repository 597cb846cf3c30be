//! The handlers for snapshots and backups. A snapshot is a manifest that lists a table's SSTs, so taking or restoring
//! one copies no data.

use std::sync::Arc;

use terrace_common::{ClusterVersion, Error, ErrorKind, Result, TableId, check_table_name, text};
use terrace_env::crash_point;
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Catalog, SnapshotManifest, SnapshotRecord};
use terrace_proto::v1;
use terrace_store::Purpose;

use super::quotas;
use super::tables::Addition;
use crate::active::{ActiveMaster, PinGuard};
use crate::metadata::{backup, documents, manifests};
use crate::{backups, catalog};

fn find(catalog: &Catalog, name: &str) -> Result<SnapshotRecord> {
    catalog.snapshots.get(name).cloned().ok_or_else(|| no_snapshot(name))
}

fn no_snapshot(name: &str) -> Error {
    Error::not_found(format!("there is no snapshot {}", text::quote(name)))
}

fn table_of(record: &SnapshotRecord) -> &str {
    record.snapshot.as_ref().map_or("", |snapshot| &snapshot.table)
}

pub(super) fn check_name(name: &str) -> Result<()> {
    check_table_name(name).map_err(|error| error.context("a snapshot is named like a table"))
}

pub(super) async fn create(active: Arc<ActiveMaster>, request: v1::CreateSnapshotRequest) -> Result<v1::Snapshot> {
    create_and_edit(active, request, |_| Ok(())).await
}

/// Takes a snapshot. `edit` is part of the change that adds the snapshot to the catalog, and can refuse it.
pub(crate) async fn create_and_edit(
    active: Arc<ActiveMaster>,
    request: v1::CreateSnapshotRequest,
    edit: impl FnOnce(&mut Catalog) -> Result<()> + Send,
) -> Result<v1::Snapshot> {
    let v1::CreateSnapshotRequest { request_id, table: table_name, name } = request;
    check_name(&name)?;
    active.state.wait_for_first_heartbeats().await;
    let _references = active.references.lock().await;
    let catalog = active.state.catalog();
    match find(&catalog, &name) {
        Ok(record) if catalog.requests.contains(&request_id) && table_of(&record) == table_name => {
            return Ok(record.snapshot.unwrap_or_default());
        }
        Ok(_) => {
            return Err(Error::new(
                ErrorKind::AlreadyExists,
                format!("snapshot {} already exists", text::quote(&name)),
            ));
        }
        Err(_) => {}
    }
    let (table, created_ms) = (catalog::table(&catalog, &table_name)?, active.node.clock().guess_ms());
    let (regions, _) = active.steps.fan_out(catalog::table_id(table), Action::Flush(Empty {})).await?;
    // Read after the flushes, during which an upgrade may have been finished.
    let version = catalog::cluster_version(&active.state.catalog());
    let mut snapshot_manifest = SnapshotManifest {
        schema: table.schema.clone(),
        replicas: table.replicas,
        regions,
        snapshot: None,
        is_base: false,
        scheduled: None,
        attributes: table.attributes.clone(),
        cluster_version: if version >= ClusterVersion::V2 { version.0 } else { 0 },
    };
    let snapshot = v1::Snapshot {
        name: name.clone(),
        table: table_name,
        created_ms,
        bytes: manifests::file_sizes(&snapshot_manifest.regions)?.values().sum(),
    };
    snapshot_manifest.snapshot = Some(snapshot.clone());
    let manifest_id = active.writer.allocate_id(0).await?;
    documents::put_manifest(&active.store, manifest_id, &snapshot_manifest).await?;
    let record = SnapshotRecord { snapshot: snapshot_manifest.snapshot, manifest_id, schedule_id: 0 };
    active
        .writer
        .edit_once(request_id, |catalog| {
            catalog.snapshots.insert(name, record);
            edit(catalog)
        })
        .await
        .map(|()| snapshot)
}

pub(super) async fn list(active: Arc<ActiveMaster>, caller: Caller) -> Result<v1::ListSnapshotsResponse> {
    let catalog = active.state.catalog();
    let readable = catalog.snapshots.values().filter(|record| caller.may(Right::Read, table_of(record)));
    Ok(v1::ListSnapshotsResponse { snapshots: readable.filter_map(|record| record.snapshot.clone()).collect() })
}

pub(super) async fn restore(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::RestoreSnapshotRequest,
) -> Result<v1::RestoreSnapshotResponse> {
    let v1::RestoreSnapshotRequest { request_id, name, new_table, from, replicas, replace } = request;
    check_name(&name)?;
    let addition = Addition { request_id, name: &new_table, replace };
    if !active.state.catalog().requests.contains(&request_id) {
        addition.check(&active.state.catalog(), replicas.unwrap_or(1))?;
        let mut source = if from.is_empty() {
            prepare_snapshot(&active, &caller, &name, &new_table).await?
        } else {
            prepare_backup(&active, &caller, &from, &name, &new_table).await?
        };
        addition.complete_replaced_history(&active).await?;
        crash_point("restore", "prepared").await;
        let _references = active.references.lock().await;
        if !source.is_stored {
            documents::put_manifest(&active.store, source.manifest_id, &source.manifest).await?;
        }
        let usual_replicas = if from.is_empty() { source.manifest.replicas } else { active.default_replicas };
        source.manifest.replicas = replicas.unwrap_or(usual_replicas);
        let make = |catalog: &mut Catalog| {
            let mut table = manifests::restored_table(catalog, &new_table, source.manifest_id, &source.manifest)?;
            table.schema.get_or_insert_default().enabled = !replace;
            Ok(table)
        };
        addition.commit(&active, source.manifest.replicas, make).await?;
    }
    addition.wait(&active).await.map(|_| v1::RestoreSnapshotResponse {})
}

/// What a table is restored from. All its SSTs are in the cluster's store.
struct RestoreSource<'a> {
    manifest_id: u64,
    manifest: SnapshotManifest,
    /// Whether the store has the manifest already.
    is_stored: bool,
    _pin: PinGuard<'a>,
}

async fn prepare_snapshot<'a>(
    active: &'a ActiveMaster,
    caller: &Caller,
    name: &str,
    new_table: &str,
) -> Result<RestoreSource<'a>> {
    let (record, pin) = active.references.pin_snapshot(&active.state, name).ok_or_else(|| no_snapshot(name))?;
    caller.require(Right::Read, table_of(&record))?;
    quotas::check_room(active, caller, new_table, record.snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes))
        .await?;
    let mut manifest = documents::get_manifest(&active.store, record.manifest_id).await?;
    if !backup::check_snapshot(&active.store, &mut manifest).await? {
        return Ok(RestoreSource { manifest_id: record.manifest_id, manifest, is_stored: true, _pin: pin });
    }
    // Damaged SSTs were left out, so the table gets a manifest of its own. A recovery must not mistake that for the
    // snapshot's.
    manifest.snapshot = None;
    Ok(RestoreSource { manifest_id: active.writer.allocate_id(0).await?, manifest, is_stored: false, _pin: pin })
}

async fn prepare_backup<'a>(
    active: &'a ActiveMaster,
    caller: &Caller,
    from: &str,
    name: &str,
    new_table: &str,
) -> Result<RestoreSource<'a>> {
    let store = active.store.with_purpose(Purpose::Backup);
    let source = store.open_secondary(from)?;
    let bytes = backup::read_manifest(&source, name).await?.snapshot.map_or(0, |snapshot| snapshot.bytes);
    quotas::check_room(active, caller, new_table, bytes).await?;
    // The copies are filed under the manifest's id, as if that were the id of a table that has since been dropped.
    let manifest_id = active.writer.allocate_id(0).await?;
    let pin = active.references.pin_files_of(TableId(manifest_id));
    let version = catalog::cluster_version(&active.state.catalog());
    let manifest = backup::import(&active.copy_limits, &source, &store, name, TableId(manifest_id), version).await?;
    Ok(RestoreSource { manifest_id, manifest, is_stored: false, _pin: pin })
}

pub(super) async fn export(active: Arc<ActiveMaster>, request: v1::ExportSnapshotRequest) -> Result<v1::Snapshot> {
    let pinned = active.references.pin_snapshot(&active.state, &request.name);
    let (record, _pin) = pinned.ok_or_else(|| no_snapshot(&request.name))?;
    crash_point("export", "starting").await;
    let snapshot_manifest = documents::get_manifest(&active.store, record.manifest_id).await?;
    let store = active.store.with_purpose(Purpose::Backup);
    let target = store.open_secondary(&request.to)?;
    backups::export(&active.copy_limits, &store, &target, &request.name, snapshot_manifest).await?;
    Ok(record.snapshot.unwrap_or_default())
}

pub(super) async fn delete(
    active: Arc<ActiveMaster>,
    caller: Caller,
    request: v1::DeleteSnapshotRequest,
) -> Result<v1::DeleteSnapshotResponse> {
    let remove = |catalog: &mut Catalog| {
        let record = find(catalog, &request.name)?;
        caller.require(Right::Admin, table_of(&record))?;
        catalog.snapshots.remove(&request.name);
        Ok(())
    };
    active.writer.edit_once(request.request_id, remove).await.map(|()| v1::DeleteSnapshotResponse {})
}
