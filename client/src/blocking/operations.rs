//! The blocking forms of the operators' calls.

use std::time::Duration;

use super::Client;
use crate::{
    Grant, Quota, QuotaHolder, QuotaInfo, Restore, Result, Salvage, SnapshotInfo, TokenInfo, UpgradeStatus, Usage,
    Verification,
};

/// Regions, servers and snapshots.
impl Client {
    /// Splits each region in the middle. See [`crate::Client::split_table`].
    pub fn split_table(&self, table: impl AsRef<str>) -> Result<Vec<u64>> {
        self.runtime.wait(self.inner.split_table(table))
    }

    /// Makes a new region start at `key`. See [`crate::Client::split_table_at`].
    pub fn split_table_at(&self, table: impl AsRef<str>, key: impl AsRef<[u8]>) -> Result<u64> {
        self.runtime.wait(self.inner.split_table_at(table, key))
    }

    /// Merges two neighbouring regions. See [`crate::Client::merge_regions`].
    pub fn merge_regions(&self, first: u64, second: u64) -> Result<u64> {
        self.runtime.wait(self.inner.merge_regions(first, second))
    }

    /// Moves a replica or a leadership. See [`crate::Client::move_region`].
    pub fn move_region(&self, region: u64, to: impl AsRef<str>, from: Option<&str>) -> Result<()> {
        self.runtime.wait(self.inner.move_region(region, to, from))
    }

    /// Checks a table's files and replicas. See [`crate::Client::verify_table`].
    pub fn verify_table(&self, table: impl AsRef<str>) -> Result<Verification> {
        self.runtime.wait(self.inner.verify_table(table))
    }

    /// Says what a salvage would do. See [`crate::Client::plan_salvage`].
    pub fn plan_salvage(&self, region: u64) -> Result<Salvage> {
        self.runtime.wait(self.inner.plan_salvage(region))
    }

    /// Rebuilds a region that has lost most of its replicas. See [`crate::Client::salvage_region`].
    pub fn salvage_region(&self, region: u64) -> Result<Salvage> {
        self.runtime.wait(self.inner.salvage_region(region))
    }

    /// Rebuilds a region, unless it would lose more than planned. See [`crate::Client::salvage_as_planned`].
    pub fn salvage_as_planned(&self, plan: &Salvage) -> Result<Salvage> {
        self.runtime.wait(self.inner.salvage_as_planned(plan))
    }

    /// Moves all replicas off a server. See [`crate::Client::drain_server`].
    pub fn drain_server(&self, address: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.drain_server(address))
    }

    /// Lets a server take replicas again. See [`crate::Client::cancel_drain`].
    pub fn cancel_drain(&self, address: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.cancel_drain(address))
    }

    /// Takes a server out of the cluster. See [`crate::Client::remove_server`].
    pub fn remove_server(&self, address: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.remove_server(address))
    }

    /// Keeps a table's files under a name. See [`crate::Client::create_snapshot`].
    pub fn create_snapshot(&self, table: impl AsRef<str>, name: impl AsRef<str>) -> Result<SnapshotInfo> {
        self.runtime.wait(self.inner.create_snapshot(table, name))
    }

    /// Every snapshot. See [`crate::Client::list_snapshots`].
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        self.runtime.wait(self.inner.list_snapshots())
    }

    /// Creates a table from a snapshot. See [`crate::Client::restore_snapshot`].
    pub fn restore_snapshot(&self, restore: Restore) -> Result<()> {
        self.runtime.wait(self.inner.restore_snapshot(restore))
    }

    /// Copies a snapshot to another store. See [`crate::Client::export_snapshot`].
    pub fn export_snapshot(&self, name: impl AsRef<str>, url: impl AsRef<str>) -> Result<SnapshotInfo> {
        self.runtime.wait(self.inner.export_snapshot(name, url))
    }

    /// Deletes a snapshot. See [`crate::Client::delete_snapshot`].
    pub fn delete_snapshot(&self, name: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.delete_snapshot(name))
    }
}

/// The store's bill.
impl Client {
    /// The object store's requests and bytes by table, and their prices. See [`crate::Client::usage`].
    pub fn usage(&self) -> Result<Usage> {
        self.runtime.wait(self.inner.usage())
    }
}

/// Tokens.
impl Client {
    /// Makes a token, and returns its secret. See [`crate::Client::create_token`].
    pub fn create_token(&self, name: impl AsRef<str>, grants: impl IntoIterator<Item = Grant>) -> Result<String> {
        self.runtime.wait(self.inner.create_token(name, grants))
    }

    /// Makes a token that expires, and returns its secret. See [`crate::Client::create_expiring_token`].
    pub fn create_expiring_token(
        &self,
        name: impl AsRef<str>,
        grants: impl IntoIterator<Item = Grant>,
        lifetime: Duration,
    ) -> Result<String> {
        self.runtime.wait(self.inner.create_expiring_token(name, grants, lifetime))
    }

    /// Ends a token's rights. See [`crate::Client::revoke_token`].
    pub fn revoke_token(&self, name: impl AsRef<str>) -> Result<()> {
        self.runtime.wait(self.inner.revoke_token(name))
    }

    /// Every token. See [`crate::Client::list_tokens`].
    pub fn list_tokens(&self) -> Result<Vec<TokenInfo>> {
        self.runtime.wait(self.inner.list_tokens())
    }
}

/// Quotas.
impl Client {
    /// Limits a table or a token. See [`crate::Client::set_quota`].
    pub fn set_quota(&self, holder: QuotaHolder, quota: Quota) -> Result<Quota> {
        self.runtime.wait(self.inner.set_quota(holder, quota))
    }

    /// Lifts all limits of a table or a token. See [`crate::Client::remove_quota`].
    pub fn remove_quota(&self, holder: QuotaHolder) -> Result<()> {
        self.runtime.wait(self.inner.remove_quota(holder))
    }

    /// Every quota, with its use. See [`crate::Client::list_quotas`].
    pub fn list_quotas(&self) -> Result<Vec<QuotaInfo>> {
        self.runtime.wait(self.inner.list_quotas())
    }
}

/// Upgrades and clocks.
impl Client {
    /// The cluster version, and what each server supports. See [`crate::Client::upgrade_status`].
    pub fn upgrade_status(&self) -> Result<UpgradeStatus> {
        self.runtime.wait(self.inner.upgrade_status())
    }

    /// Raises the cluster version. See [`crate::Client::finish_upgrade`].
    pub fn finish_upgrade(&self) -> Result<UpgradeStatus> {
        self.runtime.wait(self.inner.finish_upgrade())
    }

    /// Confirms the jump of a server's system clock. See [`crate::Client::accept_clock`].
    pub fn accept_clock(&self, address: impl AsRef<str>) -> Result<i64> {
        self.runtime.wait(self.inner.accept_clock(address))
    }

    /// Repairs regions whose clocks are in the future. See [`crate::Client::reset_clocks`].
    pub fn reset_clocks(&self, table: impl AsRef<str>) -> Result<Vec<u64>> {
        self.runtime.wait(self.inner.reset_clocks(table))
    }
}
