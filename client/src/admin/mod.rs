//! The calls that the master answers.

mod backups;
mod clocks;
mod gateway;
mod history;
mod info;
mod operations;
mod quotas;
mod request;
mod salvage;
mod schedules;
mod settings;
mod standbys;
mod tokens;
mod upgrade;
mod usage;
mod verify;

pub use backups::{BackupDamage, BackupInfo, BackupVerification, Freed};
pub use gateway::Attributes;
pub use history::{DroppedTable, Undrop};
pub use info::{ClusterStatus, RegionInfo, ServerInfo, ServerState, TableInfo};
pub use operations::{Restore, SnapshotInfo};
pub use quotas::{Quota, QuotaHolder, QuotaInfo};
pub use request::{Alter, NewTable};
pub use salvage::{Salvage, SalvageSource};
pub use schedules::{Schedule, ScheduleInfo};
pub use settings::{Setting, SettingSource, SettingValue, Settings};
pub use standbys::{CreatedStandby, NewStandby, Promotion, StandbyInfo, StandbyState};
use terrace_common::{ClusterVersion, check_table_name};
use terrace_env::random::random_id;
use terrace_env::time::Instant;
use terrace_proto::v1;
pub use tokens::{Grant, Right, TokenInfo};
pub(crate) use upgrade::too_old;
pub use upgrade::{UpgradeMember, UpgradeStatus};
pub use usage::{TableUsage, Usage};
pub use verify::{Finding, Verification};

use crate::{Client, Result};

/// Tables and servers. A change is complete when its call returns.
impl Client {
    /// Creates a table.
    ///
    /// Fails with [`AlreadyExists`](crate::ErrorKind::AlreadyExists) if the name is taken.
    pub async fn create_table(&self, table: NewTable) -> Result<TableInfo> {
        let request = &table.into_request()?;
        self.check_history_is_supported(request.history_ms).await?;
        if !request.attributes.is_empty() || request.replace {
            self.cluster_version().await?.require(ClusterVersion::V2, "replacing a table, or giving it attributes")?;
        }
        // A master of the release before would create the table without its groups.
        if request.row_groups.is_some() {
            self.cluster_version().await?.require(ClusterVersion::V2, "a table with row groups")?;
        }
        let rpc = |mut admin: Admin| async move { admin.create_table(request.clone()).await };
        let created = self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await?;
        self.table(&request.name).routes.clear();
        TableInfo::decode(created)
    }

    /// Adds, changes or removes families, or changes the number of replicas, while the table stays in use.
    ///
    /// If the regions take more than a minute to reach a new number of replicas, the call fails with
    /// [`OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown), and the change goes on.
    pub async fn alter_table(&self, name: impl AsRef<str>, alter: Alter) -> Result<TableInfo> {
        self.alter(name.as_ref(), alter.into_request()?).await
    }

    /// Lets a disabled table serve reads and writes again.
    pub async fn enable_table(&self, name: impl AsRef<str>) -> Result<TableInfo> {
        self.alter(name.as_ref(), v1::AlterTableRequest { enabled: Some(true), ..Default::default() }).await
    }

    /// Makes a table refuse reads and writes with [`Denied`](crate::ErrorKind::Denied). Its data is kept.
    pub async fn disable_table(&self, name: impl AsRef<str>) -> Result<TableInfo> {
        self.alter(name.as_ref(), v1::AlterTableRequest { enabled: Some(false), ..Default::default() }).await
    }

    async fn alter(&self, name: &str, changes: v1::AlterTableRequest) -> Result<TableInfo> {
        check_table_name(name)?;
        let request = &v1::AlterTableRequest { request_id: random_id(), name: name.to_owned(), ..changes };
        let rpc = |mut admin: Admin| async move { admin.alter_table(request.clone()).await };
        if !request.attributes.is_empty() {
            self.cluster_version().await?.require(ClusterVersion::V2, "a table with attributes")?;
        }
        self.check_history_is_supported(request.history_ms).await?;
        if request.replicas.is_none() {
            return TableInfo::decode(self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await?);
        }
        // A master of the release before would make the other changes, and report success.
        self.cluster_version().await?.require(ClusterVersion::V2, "changing a table's replicas")?;
        TableInfo::decode(self.shared.masters.long_change(self.write_deadline(Instant::now()), rpc).await?)
    }

    /// A master of the release before would ignore the field, and report success.
    async fn check_history_is_supported(&self, length_ms: Option<u64>) -> Result<()> {
        match length_ms {
            None | Some(0) => Ok(()),
            Some(_) => self.cluster_version().await?.require(ClusterVersion::V2, "a table with history"),
        }
    }

    /// Removes a table and all its data. One with [history](NewTable::history) can be [brought back](Self::undrop_table) for
    /// that long, and cannot be dropped while some of its regions are out of reach: see [`Self::purge_table`].
    pub async fn drop_table(&self, name: impl AsRef<str>) -> Result<()> {
        check_table_name(name.as_ref())?;
        let request = &v1::DropTableRequest { request_id: random_id(), name: name.as_ref().to_owned() };
        let rpc = |mut admin: Admin| async move { admin.drop_table(request.clone()).await };
        self.shared.masters.change(self.write_deadline(Instant::now()), rpc).await?;
        self.table(name).routes.clear();
        Ok(())
    }

    /// A table's families and settings.
    pub async fn describe_table(&self, name: impl AsRef<str>) -> Result<TableInfo> {
        check_table_name(name.as_ref())?;
        let request = &v1::DescribeTableRequest { name: name.as_ref().to_owned() };
        let rpc = |mut admin: Admin| async move { admin.describe_table(request.clone()).await };
        TableInfo::decode(self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?)
    }

    /// Every table, sorted by name.
    pub async fn list_tables(&self) -> Result<Vec<TableInfo>> {
        let rpc = |mut admin: Admin| async move { admin.list_tables(v1::ListTablesRequest {}).await };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        listed.tables.into_iter().map(TableInfo::decode).collect()
    }

    /// Every region server, sorted by address.
    pub async fn list_servers(&self) -> Result<Vec<ServerInfo>> {
        let rpc = |mut admin: Admin| async move { admin.list_servers(v1::ListServersRequest {}).await };
        let listed = self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await?;
        Ok(listed.servers.into_iter().map(ServerInfo::decode).collect())
    }

    /// The cluster's size and health.
    pub async fn status(&self) -> Result<ClusterStatus> {
        let rpc = |mut admin: Admin| async move { admin.status(v1::StatusRequest {}).await };
        self.shared.masters.query(self.read_deadline(Instant::now()), rpc).await.map(ClusterStatus::decode)
    }
}

type Admin = v1::admin_client::AdminClient<crate::net::Channel>;
