//! Reshaping, membership and snapshots.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use terrace_common::{ClusterVersion, check_table_name, limits};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;
use tonic::Status;

use crate::{Client, Result};

pub(super) type Operations = v1::operations_client::OperationsClient<crate::net::Channel>;

/// A table as it was at one time.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name, which is unique in the cluster.
    pub name: String,
    /// The table that it was taken of.
    pub table: String,
    /// The snapshot has every write that was acknowledged before this time.
    pub created: SystemTime,
    /// The size of its files. They take no extra space while the table also uses them.
    pub bytes: u64,
}

impl SnapshotInfo {
    pub(super) fn decode(v1::Snapshot { name, table, created_ms, bytes }: v1::Snapshot) -> Self {
        Self { name, table, created: UNIX_EPOCH + Duration::from_millis(created_ms), bytes }
    }
}

/// Which snapshot to restore, and as which table.
#[derive(Debug, Clone)]
#[must_use]
pub struct Restore(v1::RestoreSnapshotRequest);

impl Restore {
    /// Restores one of the cluster's snapshots as a new table.
    pub fn new(snapshot: impl Into<String>, new_table: impl Into<String>) -> Self {
        Self(v1::RestoreSnapshotRequest { name: snapshot.into(), new_table: new_table.into(), ..Default::default() })
    }

    /// Takes the snapshot from a store that it was [exported](Client::export_snapshot) to, by any cluster.
    pub fn from_store(mut self, url: impl Into<String>) -> Self {
        self.0.from = url.into();
        self
    }

    /// Sets the new table's number of replicas. The default is that of the snapshot's table, or for an exported
    /// snapshot the cluster's default.
    pub fn replicas(mut self, replicas: u32) -> Self {
        self.0.replicas = Some(replicas);
        self
    }

    /// Puts the new table, disabled, in the place of the disabled one of its name.
    #[doc(hidden)]
    pub fn replace(mut self) -> Self {
        self.0.replace = true;
        self
    }
}

/// Regions, servers and snapshots. The cluster splits, merges and moves regions by itself; these calls do so on demand.
///
/// They take as long as their work does: the client's timeout only limits retries. If a move or a drain is not
/// done within a minute or that timeout, whichever is longer, the call fails with
/// [`OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown) and the work goes on.
impl Client {
    /// Splits each of a table's regions in the middle, unless it has fewer than two rows. Returns the new regions' ids.
    pub async fn split_table(&self, table: impl AsRef<str>) -> Result<Vec<u64>> {
        self.split(table.as_ref(), None).await
    }

    /// Makes a new region of a table start at `key`, and returns its id.
    pub async fn split_table_at(&self, table: impl AsRef<str>, key: impl AsRef<[u8]>) -> Result<u64> {
        limits::check_row_key(key.as_ref())?;
        let created = self.split(table.as_ref(), Some(Bytes::copy_from_slice(key.as_ref()))).await?;
        Ok(created.first().copied().unwrap_or_default())
    }

    async fn split(&self, table: &str, at: Option<Bytes>) -> Result<Vec<u64>> {
        check_table_name(table)?;
        let regions = if at.is_none() { self.table(table).regions().await? } else { Vec::new() };
        let newest_region_id = regions.iter().map(|region| region.id).max().unwrap_or(0);
        let request = v1::SplitRegionsRequest {
            request_id: random_id(),
            table: table.to_owned(),
            at,
            newest_region_id,
            region_id: 0,
        };
        Ok(self
            .run_operation(request, |mut master, request| async move { master.split_regions(request).await })
            .await?
            .region_ids)
    }

    /// Merges two neighbouring regions, and returns the id of the result.
    pub async fn merge_regions(&self, first: u64, second: u64) -> Result<u64> {
        let request = v1::MergeRegionsRequest { request_id: random_id(), first_id: first, second_id: second };
        Ok(self
            .run_operation(request, |mut master, request| async move { master.merge_regions(request).await })
            .await?
            .region_id)
    }

    /// Moves a region's replica to the server at `to`: the one at `from`, or else the leader's. If `to` has a
    /// replica already and there is no `from`, only the leadership moves.
    pub async fn move_region(&self, region: u64, to: impl AsRef<str>, from: Option<&str>) -> Result<()> {
        let (to, from) = (to.as_ref().to_owned(), from.unwrap_or_default().to_owned());
        let request = v1::MoveRegionRequest { request_id: random_id(), region_id: region, to, from };
        self.run_operation(request, |mut master, request| async move { master.move_region(request).await })
            .await
            .map(drop)
    }

    /// Moves all replicas off a region server, and keeps new ones away from it.
    pub async fn drain_server(&self, address: impl AsRef<str>) -> Result<()> {
        self.drain(address.as_ref(), false).await
    }

    /// Lets a server that is being drained, or has been, take replicas again.
    pub async fn cancel_drain(&self, address: impl AsRef<str>) -> Result<()> {
        self.drain(address.as_ref(), true).await
    }

    async fn drain(&self, address: &str, cancel: bool) -> Result<()> {
        let request = v1::DrainServerRequest { request_id: random_id(), address: address.to_owned(), cancel };
        self.run_operation(request, |mut master, request| async move { master.drain_server(request).await })
            .await
            .map(drop)
    }

    /// Drains a region server, up or down, and takes it out of the cluster. Also removes a master.
    pub async fn remove_server(&self, address: impl AsRef<str>) -> Result<()> {
        let request = v1::RemoveServerRequest { request_id: random_id(), address: address.as_ref().to_owned() };
        self.run_operation(request, |mut master, request| async move { master.remove_server(request).await })
            .await
            .map(drop)
    }

    /// Flushes a table and keeps its files under a name. Nothing is copied.
    ///
    /// Each row is as of one instant, but regions are not flushed at the same one.
    pub async fn create_snapshot(&self, table: impl AsRef<str>, name: impl AsRef<str>) -> Result<SnapshotInfo> {
        let (table, name) = (table.as_ref().to_owned(), name.as_ref().to_owned());
        let request = v1::CreateSnapshotRequest { request_id: random_id(), table, name };
        self.run_operation(request, |mut master, request| async move { master.create_snapshot(request).await })
            .await
            .map(SnapshotInfo::decode)
    }

    /// Every snapshot, sorted by name.
    pub async fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let rpc = |mut master: Operations| async move { master.list_snapshots(v1::ListSnapshotsRequest {}).await };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.snapshots.into_iter().map(SnapshotInfo::decode).collect())
    }

    /// Creates a table from a snapshot. Files are copied only if they come from another store.
    pub async fn restore_snapshot(&self, restore: Restore) -> Result<()> {
        let request = v1::RestoreSnapshotRequest { request_id: random_id(), ..restore.0 };
        if request.replace {
            self.cluster_version().await?.require(ClusterVersion::V2, "replacing a table")?;
        }
        let table = self.table(&request.new_table);
        self.run_operation(request, |mut master, request| async move { master.restore_snapshot(request).await })
            .await?;
        table.routes.clear();
        Ok(())
    }

    /// Has the leading master copy a snapshot to the store at `url`, as a backup. Files that an earlier backup
    /// there has are not copied again.
    pub async fn export_snapshot(&self, name: impl AsRef<str>, url: impl AsRef<str>) -> Result<SnapshotInfo> {
        let (name, to) = (name.as_ref().to_owned(), url.as_ref().to_owned());
        let request = v1::ExportSnapshotRequest { request_id: random_id(), name, to };
        self.run_operation(request, |mut master, request| async move { master.export_snapshot(request).await })
            .await
            .map(SnapshotInfo::decode)
    }

    /// Deletes a snapshot. Tables restored from it, and its exports, are not affected.
    pub async fn delete_snapshot(&self, name: impl AsRef<str>) -> Result<()> {
        let request = v1::DeleteSnapshotRequest { request_id: random_id(), name: name.as_ref().to_owned() };
        self.run_operation(request, |mut master, request| async move { master.delete_snapshot(request).await })
            .await
            .map(drop)
    }

    /// Sends `request` to the leading master, and waits for as long as the work takes.
    pub(super) async fn run_operation<R: Clone, T, F>(&self, request: R, rpc: impl Fn(Operations, R) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.shared.masters.long_change(self.read_deadline(Instant::now()), |master| rpc(master, request.clone())).await
    }
}
