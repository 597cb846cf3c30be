//! The handlers for snapshots and backups. A snapshot is a manifest that lists a table's SSTs, so taking or restoring
//! one copies no data.

use std::sync::Arc;

use terrace_common::{Error, ErrorKind, Result, TableId, check_table_name, text};
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Catalog, SnapshotManifest, SnapshotRecord};
use terrace_proto::v1;
use terrace_store::Purpose;

use super::tables;
use crate::active::ActiveMaster;
use crate::catalog;
use crate::metadata::{backup, documents, manifests};

fn find(catalog: &Catalog, name: &str) -> Result<SnapshotRecord> {
    catalog
        .snapshots
        .get(name)
        .cloned()
        .ok_or_else(|| Error::not_found(format!("there is no snapshot {}", text::quote(name))))
}

fn table_of(record: &SnapshotRecord) -> &str {
    record.snapshot.as_ref().map_or("", |snapshot| &snapshot.table)
}

fn check_name(name: &str) -> Result<()> {
    check_table_name(name).map_err(|error| error.context("a snapshot is named like a table"))
}

pub(super) async fn create(active: Arc<ActiveMaster>, request: v1::CreateSnapshotRequest) -> Result<v1::Snapshot> {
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
    let mut snapshot_manifest =
        SnapshotManifest { schema: table.schema.clone(), replicas: table.replicas, regions, snapshot: None };
    let snapshot = v1::Snapshot {
        name: name.clone(),
        table: table_name,
        created_ms,
        bytes: manifests::file_sizes(&snapshot_manifest.regions)?.values().sum(),
    };
    snapshot_manifest.snapshot = Some(snapshot.clone());
    let manifest_id = active.writer.allocate_id(0).await?;
    documents::put_manifest(&active.store, manifest_id, &snapshot_manifest).await?;
    let record = SnapshotRecord { snapshot: snapshot_manifest.snapshot, manifest_id };
    active
        .writer
        .edit_once(request_id, |catalog| {
            catalog.snapshots.insert(name, record);
            Ok(())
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
    let v1::RestoreSnapshotRequest { request_id, name, new_table, from, replicas } = request;
    check_name(&name)?;
    let references = active.references.lock().await;
    if !active.state.catalog().requests.contains(&request_id) {
        tables::check_new(&active.state.catalog(), request_id, &new_table, replicas.unwrap_or(1))?;
        let (manifest_id, mut snapshot_manifest) = if from.is_empty() {
            let record = find(&active.state.catalog(), &name)?;
            caller.require(Right::Read, table_of(&record))?;
            let (mut manifest_id, mut snapshot_manifest) =
                (record.manifest_id, documents::get_manifest(&active.store, record.manifest_id).await?);
            if backup::check_snapshot(&active.store, &mut snapshot_manifest).await? {
                // Damaged SSTs were left out, so the table gets a manifest of its own. A recovery must not mistake that
                // for the snapshot's.
                snapshot_manifest.snapshot = None;
                manifest_id = active.writer.allocate_id(0).await?;
                documents::put_manifest(&active.store, manifest_id, &snapshot_manifest).await?;
            }
            (manifest_id, snapshot_manifest)
        } else {
            // The copies are filed under the manifest's id, as if that were the id of a table that has since been
            // dropped.
            let manifest_id = active.writer.allocate_id(0).await?;
            let store = active.store.with_purpose(Purpose::Backup);
            let snapshot_manifest =
                backup::import(&store.open_secondary(&from)?, &store, &name, TableId(manifest_id)).await?;
            documents::put_manifest(&active.store, manifest_id, &snapshot_manifest).await?;
            (manifest_id, SnapshotManifest { replicas: active.default_replicas, ..snapshot_manifest })
        };
        snapshot_manifest.replicas = replicas.unwrap_or(snapshot_manifest.replicas);
        let make =
            |catalog: &mut Catalog| manifests::restored_table(catalog, &new_table, manifest_id, &snapshot_manifest);
        tables::add(&active, request_id, &new_table, snapshot_manifest.replicas, make).await?;
    }
    drop(references);
    tables::wait_until_created(&active, &new_table).await.map(|_| v1::RestoreSnapshotResponse {})
}

pub(super) async fn export(active: Arc<ActiveMaster>, request: v1::ExportSnapshotRequest) -> Result<v1::Snapshot> {
    let record = find(&active.state.catalog(), &request.name)?;
    let snapshot_manifest = documents::get_manifest(&active.store, record.manifest_id).await?;
    let store = active.store.with_purpose(Purpose::Backup);
    backup::export(&store, &store.open_secondary(&request.to)?, &request.name, &snapshot_manifest).await?;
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
