//! A snapshot is a list of files. Taking and restoring one copies nothing.

use std::sync::Arc;

use terrace_common::{Error, ErrorKind, Result, TableId, check_table_name, text};
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::step::{Action, Empty};
use terrace_proto::cluster::{Catalog, SnapshotManifest, SnapshotRecord};
use terrace_proto::v1;
use terrace_store::Store;

use super::tables;
use crate::office::Office;
use crate::{catalog, images};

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

pub(super) async fn create(office: Arc<Office>, request: v1::CreateSnapshotRequest) -> Result<v1::Snapshot> {
    let v1::CreateSnapshotRequest { request_id, table: table_name, name } = request;
    check_name(&name)?;
    office.listen().await;
    let _references = office.references.lock().await;
    let catalog = office.catalog();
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
    let (table, created_ms) = (catalog::table(&catalog, &table_name)?, office.node.clock().guess_ms());
    let (regions, _) = office.survey(catalog::table_id(table), Action::Flush(Empty {})).await?;
    let mut descriptor =
        SnapshotManifest { schema: table.schema.clone(), replicas: table.replicas, regions, snapshot: None };
    let snapshot = v1::Snapshot {
        name: name.clone(),
        table: table_name,
        created_ms,
        bytes: images::files(&descriptor.regions)?.values().sum(),
    };
    descriptor.snapshot = Some(snapshot.clone());
    let manifest_id = office.edit(0, |catalog| Ok(catalog::allocate(catalog))).await?;
    images::put_image(&office.store, manifest_id, &descriptor).await?;
    let record = SnapshotRecord { snapshot: descriptor.snapshot, manifest_id };
    office.edit_once(request_id, |catalog| Ok(_ = catalog.snapshots.insert(name, record))).await.map(|()| snapshot)
}

pub(super) async fn list(office: Arc<Office>, caller: Caller) -> Result<v1::ListSnapshotsResponse> {
    let catalog = office.catalog();
    let readable = catalog.snapshots.values().filter(|record| caller.may(Right::Read, table_of(record)));
    Ok(v1::ListSnapshotsResponse { snapshots: readable.filter_map(|record| record.snapshot.clone()).collect() })
}

pub(super) async fn restore(
    office: Arc<Office>,
    caller: Caller,
    request: v1::RestoreSnapshotRequest,
) -> Result<v1::RestoreSnapshotResponse> {
    let v1::RestoreSnapshotRequest { request_id, name, new_table, from, replicas } = request;
    check_name(&name)?;
    let references = office.references.lock().await;
    if !office.catalog().requests.contains(&request_id) {
        tables::check_new(&office.catalog(), request_id, &new_table, replicas.unwrap_or(1))?;
        let (manifest_id, mut descriptor) = if from.is_empty() {
            let record = find(&office.catalog(), &name)?;
            caller.require(Right::Read, table_of(&record))?;
            let (mut manifest_id, mut descriptor) =
                (record.manifest_id, images::get_image(&office.store, record.manifest_id).await?);
            if images::check_snapshot(&office.store, &mut descriptor).await? {
                // The table gets an image of its own, which must not pass for the snapshot's in a recovery.
                descriptor.snapshot = None;
                manifest_id = office.edit(0, |catalog| Ok(catalog::allocate(catalog))).await?;
                images::put_image(&office.store, manifest_id, &descriptor).await?;
            }
            (manifest_id, descriptor)
        } else {
            // The copies are filed under the image's id, as if it were a table that has since been dropped.
            let manifest_id = office.edit(0, |catalog| Ok(catalog::allocate(catalog))).await?;
            let descriptor = images::import(&Store::open(&from)?, &office.store, &name, TableId(manifest_id)).await?;
            images::put_image(&office.store, manifest_id, &descriptor).await?;
            (manifest_id, SnapshotManifest { replicas: office.options.default_replicas, ..descriptor })
        };
        descriptor.replicas = replicas.unwrap_or(descriptor.replicas);
        let make = |catalog: &mut Catalog| images::restored_table(catalog, &new_table, manifest_id, &descriptor);
        tables::add(&office, request_id, &new_table, descriptor.replicas, make).await?;
    }
    drop(references);
    tables::until_founded(&office, &new_table).await.map(|_| v1::RestoreSnapshotResponse {})
}

pub(super) async fn export(office: Arc<Office>, request: v1::ExportSnapshotRequest) -> Result<v1::Snapshot> {
    let record = find(&office.catalog(), &request.name)?;
    let descriptor = images::get_image(&office.store, record.manifest_id).await?;
    images::export(&office.store, &Store::open(&request.to)?, &request.name, &descriptor).await?;
    Ok(record.snapshot.unwrap_or_default())
}

pub(super) async fn delete(
    office: Arc<Office>,
    caller: Caller,
    request: v1::DeleteSnapshotRequest,
) -> Result<v1::DeleteSnapshotResponse> {
    let remove = |catalog: &mut Catalog| {
        let record = find(catalog, &request.name)?;
        caller.require(Right::Admin, table_of(&record)).map(|()| _ = catalog.snapshots.remove(&request.name))
    };
    office.edit_once(request.request_id, remove).await.map(|()| v1::DeleteSnapshotResponse {})
}
