//! Undoing changes to tables.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use terrace_common::{ClusterVersion, check_table_name};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;
use tonic::Status;

use crate::{Client, Error, Result, TableInfo};

type History = v1::history_client::HistoryClient<crate::net::Channel>;

/// A table that had [history](crate::NewTable::history) when it was dropped, and can still be brought back.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DroppedTable {
    /// Tells it from other dropped tables of its name.
    pub id: u64,
    /// Its name and settings.
    pub table: TableInfo,
    /// When it was dropped.
    pub dropped: SystemTime,
    /// When it will be given up.
    pub expires: SystemTime,
    /// The size of its files when it was dropped.
    pub bytes: u64,
}

impl DroppedTable {
    fn decode(v1::DroppedTable { id, table, dropped_ms, bytes }: v1::DroppedTable) -> Result<Self> {
        let table = TableInfo::decode(table.unwrap_or_default())?;
        let dropped = UNIX_EPOCH + Duration::from_millis(dropped_ms);
        Ok(Self { id, dropped, expires: dropped + table.history.unwrap_or_default(), table, bytes })
    }
}

/// Which dropped table to [bring back](Client::undrop_table), and under which name. A name alone converts into one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Undrop(v1::UndropTableRequest);

impl Undrop {
    /// The table of this name that was dropped last.
    pub fn new(table: impl Into<String>) -> Self {
        Self(v1::UndropTableRequest { table: table.into(), ..Default::default() })
    }

    /// Chooses among the dropped tables of the name, by [`DroppedTable::id`].
    pub fn id(mut self, id: u64) -> Self {
        self.0.dropped_id = id;
        self
    }

    /// Gives the table another name, as is needed if its own has been taken again.
    pub fn new_name(mut self, name: impl Into<String>) -> Self {
        self.0.new_name = name.into();
        self
    }
}

impl<T: AsRef<str>> From<T> for Undrop {
    fn from(table: T) -> Self {
        Self::new(table.as_ref())
    }
}

/// Restoring, undropping, renaming and purging tables. These calls take as long as their work does: the client's timeout
/// only limits retries. They need cluster version 2.
impl Client {
    /// Creates `new_table` with the rows and families that `table` had at a moment within its
    /// [history](crate::NewTable::history). That table is not changed, and may have been dropped since.
    ///
    /// The new table has every write that was acknowledged before `at`, and none that began after it, as far as the clocks
    /// of the caller and the servers agree. Fails with [`Invalid`](crate::ErrorKind::Invalid), and names the moments that can
    /// be restored, if `at` is not among them.
    pub async fn restore_table(
        &self,
        table: impl AsRef<str>,
        new_table: impl AsRef<str>,
        at: SystemTime,
    ) -> Result<TableInfo> {
        let (table, new_table) = (checked(table.as_ref())?, checked(new_table.as_ref())?);
        let at_ms = at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis().try_into().unwrap_or(u64::MAX);
        let request = v1::RestoreTableRequest { request_id: random_id(), table, new_table, at_ms };
        let rpc = |mut master: History, request| async move { master.restore_table(request).await };
        self.added(self.change_history("restoring a table to a moment", request, rpc).await?)
    }

    /// Brings back a [dropped table](Self::list_dropped_tables), with every write that it had acknowledged, its settings and
    /// its history.
    ///
    /// Fails with [`AlreadyExists`](crate::ErrorKind::AlreadyExists) if its name has been taken again.
    pub async fn undrop_table(&self, undrop: impl Into<Undrop>) -> Result<TableInfo> {
        let request = v1::UndropTableRequest { request_id: random_id(), ..undrop.into().0 };
        check_table_name(&request.table)?;
        let rpc = |mut master: History, request| async move { master.undrop_table(request).await };
        self.added(self.change_history("undropping a table", request, rpc).await?)
    }

    /// Gives a table another name. It keeps its rows, settings, quota and history, and serves nothing while it gets new
    /// regions. Once this returns, no client reaches the table by its old name.
    pub async fn rename_table(&self, table: impl AsRef<str>, new_name: impl AsRef<str>) -> Result<TableInfo> {
        let (table, new_name) = (table.as_ref(), checked(new_name.as_ref())?);
        let request = v1::RenameTableRequest { request_id: random_id(), table: checked(table)?, new_name };
        let rpc = |mut master: History, request| async move { master.rename_table(request).await };
        let renamed = self.change_history("renaming a table", request, rpc).await?;
        self.table(table).routes.clear();
        self.added(renamed)
    }

    /// Removes the table of this name with its history, and every dropped table of this name. Nothing can bring them back.
    /// This works at any cluster version.
    pub async fn purge_table(&self, table: impl AsRef<str>) -> Result<()> {
        if self.cluster_version().await? < ClusterVersion::V2 {
            // No table has history yet.
            return self.drop_table(table).await;
        }
        self.purge(table.as_ref(), 0).await?;
        self.table(table).routes.clear();
        Ok(())
    }

    /// Gives up one dropped table for good, and leaves any other of its name. `id` is its [`DroppedTable::id`].
    pub async fn purge_dropped_table(&self, table: impl AsRef<str>, id: u64) -> Result<()> {
        if id == 0 {
            return Err(Error::not_found("there is no dropped table with id 0"));
        }
        self.purge(table.as_ref(), id).await
    }

    async fn purge(&self, table: &str, dropped_id: u64) -> Result<()> {
        let request = v1::PurgeTableRequest { request_id: random_id(), table: checked(table)?, dropped_id };
        let rpc = |mut master: History, request| async move { master.purge_table(request).await };
        self.change_history("purging a dropped table", request, rpc).await.map(drop)
    }

    /// The tables that can be [brought back](Self::undrop_table), sorted by name and then by the time of their drop.
    pub async fn list_dropped_tables(&self) -> Result<Vec<DroppedTable>> {
        if self.cluster_version().await? < ClusterVersion::V2 {
            return Ok(Vec::new());
        }
        let rpc =
            |mut master: History| async move { master.list_dropped_tables(v1::ListDroppedTablesRequest {}).await };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        listed.tables.into_iter().map(DroppedTable::decode).collect()
    }

    async fn change_history<R: Clone, T, F>(&self, what: &str, request: R, rpc: impl Fn(History, R) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.cluster_version().await?.require(ClusterVersion::V2, what)?;
        self.shared.masters.long_change(self.read_deadline(Instant::now()), |master| rpc(master, request.clone())).await
    }

    /// Forgets the routes of any earlier table with the new one's name.
    fn added(&self, table: v1::Table) -> Result<TableInfo> {
        self.table(&table.name).routes.clear();
        TableInfo::decode(table)
    }
}

fn checked(name: &str) -> Result<String> {
    check_table_name(name).map(|()| name.to_owned())
}
