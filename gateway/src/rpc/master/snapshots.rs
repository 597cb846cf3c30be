//! The calls about snapshots. They are Terrace's own snapshots, which `terrace snapshot list` shows too.

use std::time::UNIX_EPOCH;

use terrace_client::{Client, ErrorKind, Restore};
use terrace_common::text::quote;

use super::namespaces;
use super::tables::user_table;
use crate::hbase::names::{is_hbase_table_name, split_table_name, table_name};
use crate::hbase::tables::describe_disabled;
use crate::rpc::exception::Exception;
use crate::rpc::pb;

const SNAPSHOT_EXISTS: &str = "org.apache.hadoop.hbase.snapshot.SnapshotExistsException";
const SNAPSHOT_CREATION: &str = "org.apache.hadoop.hbase.snapshot.SnapshotCreationException";
const SNAPSHOT_DOES_NOT_EXIST: &str = "org.apache.hadoop.hbase.snapshot.SnapshotDoesNotExistException";
const UNKNOWN_SNAPSHOT: &str = "org.apache.hadoop.hbase.snapshot.UnknownSnapshotException";
/// `SnapshotDescription.Type.FLUSH`. Terrace always flushes first.
const FLUSH_TYPE: u32 = 1;
/// The version of HBase's current snapshots.
const VERSION: i32 = 2;

pub async fn take(client: &Client, pb::SnapshotRequest { snapshot }: pb::SnapshotRequest) -> Result<(), Exception> {
    let table = user_table(table_name(snapshot.table().as_bytes())?)?;
    client.create_snapshot(table, &snapshot.name).await.map(drop).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Exception::new(SNAPSHOT_EXISTS, error.message()),
        ErrorKind::NotFound => Exception::new(SNAPSHOT_CREATION, error.message()),
        _ => error.into(),
    })
}

pub async fn require(client: &Client, pb::SnapshotRequest { snapshot }: pb::SnapshotRequest) -> Result<(), Exception> {
    if exists(client, &snapshot.name).await? { Ok(()) } else { Err(missing(UNKNOWN_SNAPSHOT, &snapshot.name)) }
}

pub async fn list(client: &Client) -> Result<pb::GetCompletedSnapshotsResponse, Exception> {
    let mut snapshots = client.list_snapshots().await?;
    snapshots.retain(|snapshot| is_hbase_table_name(&snapshot.table));
    let snapshots = snapshots.into_iter().map(|snapshot| pb::SnapshotDescription {
        name: snapshot.name,
        table: Some(snapshot.table),
        creation_time: Some(snapshot.created.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64),
        r#type: Some(FLUSH_TYPE),
        version: Some(VERSION),
    });
    Ok(pb::GetCompletedSnapshotsResponse { snapshots: snapshots.collect() })
}

pub async fn delete(client: &Client, pb::SnapshotRequest { snapshot }: pb::SnapshotRequest) -> Result<(), Exception> {
    client.delete_snapshot(&snapshot.name).await.map_err(|error| match error.kind() {
        ErrorKind::NotFound => Exception::new(SNAPSHOT_DOES_NOT_EXIST, error.message()),
        _ => error.into(),
    })
}

/// Clones the snapshot if the table does not exist. Otherwise it replaces the table, which is and stays disabled.
pub async fn restore(client: &Client, pb::SnapshotRequest { snapshot }: pb::SnapshotRequest) -> Result<(), Exception> {
    let table = user_table(table_name(snapshot.table().as_bytes())?)?;
    namespaces::require(client, split_table_name(&table).0).await?;
    if !exists(client, &snapshot.name).await? {
        return Err(missing(SNAPSHOT_DOES_NOT_EXIST, &snapshot.name));
    }
    let restore = Restore::new(&snapshot.name, &table);
    let restore = match client.describe_table(&table).await {
        Err(error) if error.kind() == ErrorKind::NotFound => restore,
        _ => restore.replicas(describe_disabled(client, &table, "restoring it").await?.replicas).replace(),
    };
    Ok(client.restore_snapshot(restore).await?)
}

async fn exists(client: &Client, name: &str) -> Result<bool, Exception> {
    Ok(client.list_snapshots().await?.iter().any(|snapshot| snapshot.name == name))
}

fn missing(class: &'static str, name: &str) -> Exception {
    Exception::new(class, format!("there is no snapshot {}", quote(name)))
}
