//! Standbys.

use super::Client;
use crate::{CreatedStandby, NewStandby, Promotion, Result, StandbyInfo};

/// Standbys.
impl Client {
    /// Keeps a copy of a table in another cluster. See [`crate::Client::create_standby`].
    pub fn create_standby(&self, standby: NewStandby) -> Result<CreatedStandby> {
        self.runtime.wait(self.inner.create_standby(standby))
    }

    /// The standbys of which this cluster has the source or the copy, sorted by table.
    pub fn list_standbys(&self) -> Result<Vec<StandbyInfo>> {
        self.runtime.wait(self.inner.list_standbys())
    }

    /// Makes a standby's copy an ordinary table. See [`crate::Client::promote_standby`].
    pub fn promote_standby(&self, table: impl AsRef<str>) -> Result<Promotion> {
        self.runtime.wait(self.inner.promote_standby(table))
    }

    /// Like [`Self::promote_standby`], without waiting for the source.
    pub fn force_promote_standby(&self, table: impl AsRef<str>) -> Result<Promotion> {
        self.runtime.wait(self.inner.force_promote_standby(table))
    }

    /// Stops a standby. See [`crate::Client::remove_standby`].
    pub fn remove_standby(&self, table: impl AsRef<str>) -> Result<Option<String>> {
        self.runtime.wait(self.inner.remove_standby(table))
    }
}
